"""Running a program, and judging the structure and the values of what it returns."""

import warnings
from dataclasses import replace

import jax
import numpy as np
from generated import density
from generated.program import ON_A_BUDGET, PULSES
from generated.refusals import REFUSALS
from generated.script import CIRCUIT_COST, TRAINING_BUDGET, script
from pennylane.exceptions import DeviceError
from scipy.stats import t as student

REPEATS = 16
FALSE_ALARM = 1e-6


class WrongResult(AssertionError):
    pass


def slopes(function, point, step=2e-3):
    """The derivatives of an array by each parameter, on a last axis, to sixth order."""
    columns = []
    for unit in step * np.eye(len(point)):
        pairs = [function(point + k * unit) - function(point - k * unit) for k in (1, 2, 3)]
        columns.append((45 * pairs[0] - 9 * pairs[1] + pairs[2]) / (60 * step))
    return np.stack(columns, axis=-1)


def curvatures(function, point, step=4e-3):
    """The Hessian, from sixth-order second derivatives along the sums of two axes."""
    units, centre = np.eye(len(point)), function(point)
    along = np.zeros_like(units)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        move = step * (units[i] + units[j]) / 2
        pairs = [function(point + k * move) + function(point - k * move) for k in (1, 2, 3)]
        along[i, j] = along[j, i] = np.dot([270, -27, 2, -490], [*pairs, centre]) / (180 * step**2)
    return 2 * along - np.add.outer(np.diag(along), np.diag(along)) / 2


def packed(items):
    """PennyLane returns one thing as it is, and several as a tuple."""
    return tuple(items) if len(items) > 1 else items[0]


def for_each_shot_count(program, result):
    return (result,) * len(program.shots) if isinstance(program.shots, tuple) else result


def true_forward(program, point):
    return for_each_shot_count(program, packed(density.outputs(program, point)))


def true_result(program, point):
    """What the entry point must return, by parameters whose unit is 1."""

    def by_argument(derivative):
        is_split = program.arguments == "scalars"
        return packed(list(np.moveaxis(derivative, -1, 0))) if is_split else derivative

    def flat(at):
        return np.concatenate([output.ravel() for output in density.outputs(program, at)])

    if program.entry == "value":
        return density.cost(program, point)
    if program.entry == "minimize":  # the error of the value that it reports, wherever it ends
        return 0.0
    if program.entry in ("gradient", "budget of a cost", "hessian"):
        differences = curvatures if program.entry == "hessian" else slopes
        return differences(lambda at: density.cost(program, at), point)
    if program.entry == "metric":
        entry = program.batch[0] if program.batch_shape else 1.0  # a larger batch is refused
        moves = slopes(lambda at: density.state(program, at, entry), point)
        metric = np.einsum("abi,baj->ij", moves, moves).real / 2
        is_split = program.arguments == "scalars"  # PennyLane gives a block for each argument
        return for_each_shot_count(program, by_argument(np.diag(metric)) if is_split else metric)
    jacobian = slopes(flat, point)
    if program.entry == "jacobian":
        return jacobian
    shapes = program.output_shapes
    blocks = np.split(jacobian, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    blocks = [block.reshape(*shape, -1) for block, shape in zip(blocks, shapes, strict=True)]
    return for_each_shot_count(program, packed(list(map(by_argument, blocks))))


def at_each_point(truth, program):
    results = [truth(program, np.array(point)) for point in program.points]
    return jax.tree.map(lambda *rows: np.stack(rows), *results) if program.vmap else results[0]


def structure(result):
    if isinstance(result, tuple | list):
        return tuple(map(structure, result))
    return list(np.shape(result))


def entries(result):
    """All the numbers in nested arrays of any framework."""
    if isinstance(result, tuple | list):
        return np.concatenate(list(map(entries, result)))
    return np.ravel(np.asarray(result.detach() if hasattr(result, "detach") else result))


def run(program):
    """The forward result, that of the entry point, and its standard errors if it has any."""
    names, was_64_bits = {}, jax.config.jax_enable_x64
    try:
        exec(compile(script(program), "<program>", "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", was_64_bits)
        if "patch" in names:
            names["patch"].undo()
    if "service" in names and names["service"].violations:
        raise WrongResult(f"It broke the machine's limits: {names['service'].violations}")
    forward, result = names["forward"], names["result"]
    if program.entry not in ON_A_BUDGET:
        return forward, result, None
    if program.entry == "minimize":
        if (bill := result.total_shots + CIRCUIT_COST * result.num_circuits) > TRAINING_BUDGET:
            raise WrongResult(f"Its bill is {bill}, which is over the budget.")
        reached = density.cost(program, entries(result.x).astype(float) / program.argument_unit)
        return forward, float(result.fun) - reached, result.std_error
    if result.total_shots > (program.option("total_shots") or np.inf):
        raise WrongResult(f"It spent {result.total_shots} shots, which is over the budget.")
    return forward, result.value, result.std_error


def has_shots(program):
    is_paid = program.option("total_shots") or program.option("precision")
    return bool(program.shots or is_paid or program.entry == "minimize")


def bias(program):
    """The error that the manual allows, for a result of size 1."""
    allowed = [1e-6]  # of the differences and the integrator that give the truth
    allowed += [3e-4] * (program.bits == 32 or program.device == "cirq.simulator")
    allowed += [1e-4] * (program.option("lowering") == "native" and program.has(*PULSES))
    allowed += [1e-2] * (program.option("lowering") == "trotter")
    allowed += [5e-3] * program.rule.startswith("DriftLimited")
    allowed += [5e-2] * program.rule.startswith("Nyquist(max_shift")
    allowed += [1e-2] * has_shots(program)
    return max(allowed)


def is_sampled(program):
    return bool(
        has_shots(program)
        or program.option("estimator")
        or program.option("sampler") in ("stratified", "uniform")
        or program.rule == "Nyquist()"
        or (
            program.option("sampler") is None
            and (program.is_traced or program.option("num_samples"))
        )
    )


def compare(program):
    """Raise `WrongResult` unless the program returns what the oracle does.

    A sampled result passes if it is as near as its shots or its error bar make likely. If it is
    not, the program runs with further seeds until their mean is, or lies within its standard error.
    """
    truths = at_each_point(true_forward, program), at_each_point(true_result, program)
    order = {"value": 0, "minimize": 0, "hessian": 2, "metric": 2}.get(program.entry, 1)
    unit = program.argument_unit**order

    def sample(seed):
        *results, error_bar = run(replace(program, seed=seed))
        for name, result, truth in zip(("forward", "result"), results, truths, strict=True):
            if structure(result) != structure(truth):
                raise WrongResult(
                    f"The structure of `{name}` is {structure(result)}, not {structure(truth)}."
                )
        forward, result = map(entries, results)
        bars = np.full(len(expected), np.inf)
        if error_bar is not None:
            bars[len(forward) :] = entries(error_bar) * unit
        return np.concatenate([forward, result * unit]), bars

    expected = entries(truths)
    size = max(1, np.abs(expected).max())
    allowed = bias(program) * size
    samples, bars = [], []
    for seed in range(program.seed, program.seed + (REPEATS if is_sampled(program) else 1)):
        found, bar = sample(seed)
        samples, bars = [*samples, found], [*bars, bar]
        mean, claimed = np.mean(samples, axis=0), np.sqrt(np.mean(np.square(bars), axis=0))
        likely = np.minimum(4 * claimed / np.sqrt(len(samples)), 0.05 * size) * is_sampled(program)
        if np.all(np.abs(mean - expected) <= allowed + likely):
            return
    if is_sampled(program):
        spread = np.std(samples, axis=0, ddof=1)
        if not np.all(spread <= 2.5 * claimed + allowed):
            raise WrongResult(f"The spread is {spread}, but the error bars are {claimed}.")
        allowed += student.isf(FALSE_ALARM, REPEATS - 1) * spread / np.sqrt(REPEATS)
    if not np.all(np.abs(mean - expected) <= allowed):
        raise WrongResult(f"The values of `forward` and `result` are\n{mean}, not\n{expected}.")


def judge(program):
    """Return "right" or "refused", or raise what went wrong, with the script in a note."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compare(program)
    except Exception as error:
        kinds = ValueError | TypeError | jax.errors.JaxRuntimeError | DeviceError
        if isinstance(error, kinds) and any(one.excuses(program, error) for one in REFUSALS):
            return "refused"
        error.add_note(f"\n# Program {program.seed}\n{script(program)}")
        raise
    return "right"

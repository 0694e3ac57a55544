"""The speed table. Every call gets new parameter values, and every result is checked."""

import multiprocessing
import resource
from bisect import bisect_left
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps

from .common import (
    X,
    Y,
    Z,
    check,
    field_circuit,
    field_gradient,
    frechet,
    model_a,
    print_header,
    print_machine,
    print_row,
    timed,
    verdict,
)

RNG = np.random.default_rng(0)
DEVICE = qml.device("default.qubit")


def fields(n):
    return pnp.array(0.5 + 0.05 * RNG.normal(size=n))


def ours(circuit, device=DEVICE, **options):
    return qml.QNode(circuit, device, diff_method="stochastic-shift", gradient_kwargs=options)


def median_time(function, draw, repeats, oracle, tolerance):
    """Time first and check afterwards, so that the oracle's threads do not disturb the timing."""
    points = [draw() for _ in range(repeats + 1)]
    runs = [timed(function, point) for point in points]
    for point, (_, result) in zip(points, runs, strict=True):
        check(result, oracle(point), tolerance, getattr(function, "__name__", "a result"))
    return np.median([seconds for seconds, _ in runs[1:]])


def dense_model(values):
    n = len(values)
    drift, observable = model_a(n)
    generator = drift + qml.dot(np.array(values), [Z(j) for j in range(n)])
    return qml.matrix(generator, wire_order=range(n)), observable


def field_value(values):
    x, observable = dense_model(values)
    state = expm(1j * x)[:, 0]
    return np.real(state.conj() @ qml.matrix(observable) @ state)


def by_hand(values):
    """What users write today: one circuit of QubitUnitary(expm(...)) per term, time and sign."""
    n = len(values)
    x, observable = dense_model(values)

    @qml.qnode(DEVICE)
    def split(s, wire, angle):
        qml.QubitUnitary(expm(1j * (1 - s) * x), range(n))
        qml.RZ(angle, wire)
        qml.QubitUnitary(expm(1j * s * x), range(n))
        return qml.expval(observable)

    times = (np.arange(16) + 0.5) / 16
    return [
        np.mean([split(s, j, -np.pi / 2) - split(s, j, np.pi / 2) for s in times]) for j in range(n)
    ]


def overhead_only(n):
    """A floor for any method: the same Hamiltonian is written, and one RZ is differentiated."""
    drift, observable = model_a(n)

    def circuit(values):
        hamiltonian = qml.sum(drift, *(qml.s_prod(values[j], Z(j)) for j in range(n)))
        qml.QueuingManager.remove(hamiltonian)
        qml.RZ(values[0], 0)
        return qml.expval(observable)

    options = {"broadcast": True}
    return qml.grad(
        qml.QNode(circuit, DEVICE, diff_method="parameter-shift", gradient_kwargs=options)
    )


def narrow(n, least_speedup):
    circuit = field_circuit(n)
    contenders = [
        (qml.QNode(circuit, DEVICE), 15, field_value, 1e-9),
        (qml.grad(ours(circuit, num_samples=16)), 15, field_gradient, 2e-2),
        (overhead_only(n), 15, np.zeros_like, 1e-9),
        (by_hand, 1, field_gradient, 2e-2),
    ]
    # They take turns, so that a change in the machine's speed reaches all alike.
    turns = [
        [median_time(function, lambda: fields(n), *rest) for function, *rest in contenders]
        for _ in range(7 if n < 8 else 1)
    ]
    forward, seconds, floor, loop = np.median(turns, axis=0)
    name = f"model A, {n} qubits: "
    report(name + "`qml.grad` / stock forward", seconds, forward, most=3)
    report(name + "hand-written loop / `qml.grad`", loop, seconds, least=least_speedup)
    if n < 8:
        report(name + "hand-written loop / PennyLane's overhead alone", loop, floor)


def report(name, numerator, denominator, most=None, least=None):
    ratio = numerator / denominator
    target = ("", "")
    if most or least:
        target = (
            (f"≤ {most:.2g}", verdict(ratio <= most))
            if most
            else (f"≥ {least}", verdict(ratio >= least))
        )
    times = " / ".join(map(duration, (numerator, denominator)))
    print_row(name, times, f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}", *target)


def duration(seconds):
    scale, unit = next(
        pair for pair in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if seconds * pair[0] >= 1
    )
    return f"{seconds * scale:.3g} {unit}"


def stock_pulse_time(circuit, draw, oracle, tolerance):
    """The better of eager and jitted, compilation left out."""
    import jax

    options = {"num_split_times": 16}
    times = []
    for broadcast in (False, True):
        kwargs = {**options, "use_broadcasting": broadcast}
        qnode = qml.QNode(
            circuit, DEVICE, "jax", qml.gradients.stoch_pulse_grad, gradient_kwargs=kwargs
        )
        for gradient in (jax.grad(qnode), jax.jit(jax.grad(qnode))):
            times.append(
                median_time(lambda x, g=gradient: np.array(g(x)), draw, 1, oracle, tolerance)
            )
    return min(times[:2]), min(times[2:])


def cross_resonance():
    import jax

    jax.config.update("jax_enable_x64", True)
    drift, direction, observable = X(0) + 2**0.5 * X(1), -Z(0) @ X(1), Y(0) @ Y(1)

    def gate(x):
        qml.exp(drift + x * direction, 1j)
        return qml.expval(observable)

    def pulse(x):
        qml.evolve(-drift + qml.pulse.constant * (Z(0) @ X(1)))([x], 1.0)
        return qml.expval(observable)

    def oracle(x):
        return frechet(drift + float(x) * direction, [direction], observable, 2)[0]

    seconds = median_time(
        qml.grad(ours(gate, num_samples=16)), lambda: 2 * fields(1)[0], 15, oracle, 1e-2
    )
    stock = stock_pulse_time(pulse, lambda: jax.numpy.array(2 * fields(1)[0]), oracle, 1.0)
    report_pulse("cross-resonance", stock, seconds, 300)


def report_pulse(name, stock, seconds, least):
    for label, own in zip(("", " with `use_broadcasting`"), stock, strict=True):
        report(f"{name}: `stoch_pulse_grad`{label} / ours", own, seconds, least=least)


def smooth_pulse():
    import jax

    hamiltonian = 0.5 * Z(0) @ Z(1) + Y(1) + (lambda p, t: p * jax.numpy.sin(1.7 * t)) * X(0)

    def pulse(p):
        qml.evolve(hamiltonian, atol=1e-10, rtol=1e-10)([p], 2.0)
        return qml.expval(Z(0))

    def draw():
        return jax.numpy.array(2 * fields(1)[0])

    oracle = jax.jit(jax.grad(qml.QNode(pulse, DEVICE, diff_method="backprop")))
    gradient = jax.grad(ours(pulse, sampler="gauss", num_samples=16))
    seconds = median_time(lambda p: np.array(gradient(p)), draw, 5, oracle, 1e-5)
    report_pulse("smooth pulse", stock_pulse_time(pulse, draw, oracle, 2.0), seconds, 10)


def wide_run(n):
    """In a process of its own, so that the peak memory is this gradient's."""
    values = fields(n)
    gradient = qml.grad(ours(field_circuit(n), num_samples=8, sampler="gauss"))
    seconds, found = timed(gradient, values)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    drift, observable = model_a(n)
    start, a = np.eye(1, 2**n, dtype=complex)[0], observable.sparse_matrix(range(n))

    def forward(own):
        x = (drift + qml.dot(np.array(own), [Z(j) for j in range(n)])).sparse_matrix(range(n))
        taken, state = timed(expm_multiply, 1j * x, start)
        return taken, np.real(state.conj() @ a @ state)

    direction = RNG.normal(size=n)
    runs = [forward(values + step * direction) for step in (1e-4, -1e-4, 2e-4)]
    check(found @ direction, (runs[0][1] - runs[1][1]) / 2e-4, 1e-5, f"The {n}-qubit gradient")
    return seconds, peak, min(taken for taken, _ in runs)


def wide(n, most_ratio, most_memory):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        seconds, peak, single = process.submit(wide_run, n).result()
    name = f"model A, {n} qubits: "
    report(name + "`qml.grad` / (circuits × `expm_multiply`)", seconds, 16 * n * single, most_ratio)
    print_row(
        name + "peak memory",
        f"{peak:.2f} GB",
        "",
        f"< {most_memory} GB",
        verdict(peak < most_memory),
    )


def slices():
    drift, control, observable = Z(0) @ Z(1) + 0.5 * X(1), X(0), Z(0) + Y(1)
    h, v, a = (qml.matrix(op, wire_order=[0, 1]) for op in (drift, control, observable))

    def circuit(amplitudes):
        sps.piecewise_evolution(drift, [control], amplitudes, 2.0)
        return qml.expval(observable)

    def value(amplitudes):
        state = np.eye(4)[0]
        for amplitude in amplitudes:
            state = expm(-2j / len(amplitudes) * (h + amplitude * v)) @ state
        return np.real(state.conj() @ a @ state)

    per_gate = []
    for count in (20, 200):
        gradient = qml.grad(ours(circuit, num_samples=4))
        seconds = median_time(
            lambda x, g=gradient: g(x).sum(),
            lambda n=count: fields(n),
            5 if count < 100 else 2,
            lambda x: (value(np.array(x) + 1e-5) - value(np.array(x) - 1e-5)) / 2e-5,
            1e-3,
        )
        per_gate.append(seconds / (count + 8 * count * (count + 2)))
    report("time per gate executed: 200 slices / 20", per_gate[1], per_gate[0], most=1.2)


def tape_building():
    per_tape = []
    for n in (50, 100):
        words = [word for j in range(n) for word in (X(j) @ X((j + 1) % n), X(j), Z(j))]

        def circuit(p, words=words):
            qml.evolve(qml.dot(p, words), 1.0)
            return qml.expval(qml.sum(*words[2::3]))

        device = qml.device("null.qubit", wires=n)
        tape = qml.workflow.construct_tape(ours(circuit, device))(fields(3 * n))
        seconds, (tapes, _) = timed(
            lambda t=tape, d=device: sps.stochastic_shift(t, num_samples=16, device=d)
        )
        check(len(tapes), 2 * 16 * 3 * n, 0, "The number of tapes")
        per_tape.append(seconds / len(tapes))
    times = f"{seconds:.2f} s for {len(tapes)} tapes"
    print_row(
        "building tapes: time per tape, 100 qubits / 50",
        times,
        f"{per_tape[1] / per_tape[0]:.2f}",
        "seconds",
        verdict(seconds < 10),
    )


def trotter_workaround():
    """The fewest circuits with which each way gets the gradient to 1e-4."""
    values, (drift, observable) = pnp.full(4, 0.5), model_a(4)
    exact = field_gradient(values)

    def trotterised(steps):
        def circuit(p):
            hamiltonian = qml.sum(drift, *(qml.s_prod(p[j], Z(j)) for j in range(4)))
            qml.ApproxTimeEvolution(hamiltonian, -1.0, steps)
            return qml.expval(observable)

        return circuit

    def error(qnode):
        return np.abs(qml.grad(qnode)(values) - exact).max()

    def least(is_enough):
        high = next(2**k for k in range(20) if is_enough(2**k))
        return high // 2 + 1 + bisect_left(range(high // 2 + 1, high), True, key=is_enough)

    steps = least(
        lambda n: error(qml.QNode(trotterised(n), DEVICE, diff_method="backprop")) <= 1e-4
    )
    nodes = least(lambda n: error(ours(field_circuit(4), sampler="gauss", num_samples=n)) <= 1e-4)
    for name, qnode in (
        (
            f"Trotter workaround at 1e-4 ({steps} steps)",
            qml.QNode(trotterised(steps), DEVICE, diff_method="parameter-shift"),
        ),
        (
            f'ours at 1e-4 ("gauss", {nodes} split times)',
            ours(field_circuit(4), sampler="gauss", num_samples=nodes),
        ),
    ):
        seconds, found = timed(qml.grad(qnode), values + 1e-9)  # new values: nothing is cached
        check(found, exact, 1e-4, name)
        gradient = sps.stochastic_shift if "ours" in name else qml.gradients.param_shift
        circuits = len(
            gradient(qml.workflow.construct_tape(qnode)(values), **qnode.gradient_kwargs)[0]
        )
        print_row(name, f"{circuits} circuits, {seconds:.3g} s", "", "report", "")


def main():
    print_machine()
    print_header("work", "measured", "ratio", "target", "")
    wide(13, 1 / 3, 1)  # first, since a child process inherits its parent's peak memory
    wide(16, None, 2)
    narrow(4, 30)
    narrow(8, 100)
    slices()
    tape_building()
    trotter_workaround()
    cross_resonance()
    smooth_pulse()


if __name__ == "__main__":
    main()

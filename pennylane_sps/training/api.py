"""`minimize`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..checks import check_executor, check_size
from ..devices.billing import CIRCUIT_COST
from ..plan.arguments import Arguments
from ..plan.options import Options
from .bounds import Box, box_of
from .checkpoint import Checkpoint, Progress
from .descent import Descent
from .differenced import recorded_cost
from .measured import MeasuredCost
from .outcome import MinimizeResult
from .pacing import Pacing
from .recorded import RecordedCost
from .scales import natural_scales
from .session import Callback, Session
from .signature import difference, signature_of

_KEYWORDS = ("circuit_cost", "bounds", "callback", "checkpoint", "executor")


def minimize(
    cost: Callable,
    x0: Any,
    budget: float,
    *,
    circuit_cost: float = CIRCUIT_COST,
    bounds: Any = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> MinimizeResult:
    """Train the parameters of a cost, for a bill of at most ``budget``. There is nothing to tune.

    The bill is ``shots + circuit_cost × circuits``, whatever shots the QNodes have. Only the cost's
    own circuits run, at points around the present one. It finds a local minimum.

    If the device fails or the run is interrupted, the exception's ``result`` is the run so far,
    and its ``resume()`` carries on.

    Args:
        cost: a QNode, or a function that calls some, from an array like ``x0`` to one number.
        x0: the start: an array of NumPy, autograd, JAX or Torch, of any shape.
        budget: the most that the whole run may cost, the reported value included.
        circuit_cost: what a circuit adds to the bill, besides its shots.
        bounds: one pair ``(lower, upper)`` for all parameters, a pair for each as in SciPy, or a
            ``scipy.optimize.Bounds``. None means no limit. They hold for every circuit that runs.
        callback: gets a `MinimizeResult` after each step. It may raise ``StopIteration``.
        checkpoint: a file that is brought up to date at each step. If it exists, the run carries
            on from it, and a finished run returns at once.
        executor: spreads the circuits over processes or machines.
        options: those of `estimate_gradient`. ``max_circuits`` limits one step. No derivative is
            taken by a rule, so ``rule``, ``sampler`` and ``num_samples`` change nothing.

    Returns:
        A `MinimizeResult`, whose ``x`` has the framework and the shape of ``x0``.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(x):
    ...     qml.evolve(qml.Z(0) + x[0] * qml.X(0) + x[1] * qml.Y(0), 1.0)
    ...     return qml.expval(qml.X(0))
    >>> result = sps.minimize(energy, np.zeros(2), budget=30_000, seed=1)
    >>> result.fun < -0.95, result.bill <= 30_000
    (True, True)
    """
    _check_arguments(cost, budget, circuit_cost, callback, checkpoint, executor)
    Options.parse(options, also=_KEYWORDS)
    arguments = _arguments_of(x0)
    whole_box = box_of(bounds, arguments)
    start = whole_box.clip(arguments.flat)
    recorded = recorded_cost(cost, arguments, options)
    problem = {
        "x0": arguments.flat,
        "budget": float(budget),
        "circuit_cost": float(circuit_cost),
        "bounds": [whole_box.lower, whole_box.upper],
    }
    file = None if checkpoint is None else Checkpoint(checkpoint, problem)
    saved = None if file is None else file.read()
    progress = _first_progress(recorded, start, whole_box) if saved is None else saved[0]
    box = Box(whole_box.lower[progress.moving], whole_box.upper[progress.moving])
    scales = progress.descent.scales
    objective = MeasuredCost(recorded, start, progress.moving, scales, box, circuit_cost, executor)
    if file is not None and saved is not None:
        present = signature_of(objective.forward(progress.descent.x).recording)
        if what := difference(saved[1], present):
            raise file.foreign(what)
    limit = recorded.first.options.max_circuits
    pacing = Pacing(objective, len(progress.moving), budget, circuit_cost, limit)
    _check_one_step(pacing)
    return Session(objective, box, pacing, progress, file, callback).finish()


def _check_arguments(
    cost: Any, budget: Any, circuit_cost: Any, callback: Any, checkpoint: Any, executor: Any
) -> None:
    if not callable(cost):
        raise TypeError(
            f"sps.minimize needs a QNode or a function as its cost, not {type(cost).__name__}. "
            "Write sps.minimize(cost, x0, budget), without calling the cost."
        )
    if budget is None or circuit_cost is None:
        raise ValueError("budget and circuit_cost must be numbers, and one of them is None.")
    check_size("budget", budget)
    if isinstance(circuit_cost, bool) or not (np.isscalar(circuit_cost) and circuit_cost == 0):
        check_size("circuit_cost", circuit_cost)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback={callback!r} is not a function. It gets a MinimizeResult.")
    if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
        raise TypeError(f'checkpoint={checkpoint!r} is not a path. Give one such as "run.json".')
    check_executor(executor)


def _arguments_of(x0: Any) -> Arguments:
    try:
        is_list = isinstance(x0, list | tuple) and all(np.isscalar(entry) for entry in x0)
        arguments = Arguments((np.array(x0) if is_list else x0,), 0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0={x0!r} is not an array of real numbers. {error}") from None
    if not arguments.size or not np.isfinite(arguments.flat).all():
        raise ValueError(f"x0={x0!r} must hold one or more numbers, none of them NaN or infinite.")
    return arguments


def _first_progress(cost: RecordedCost, start: np.ndarray, box: Box) -> Progress:
    scales = natural_scales(cost, start, box)
    moving = np.flatnonzero((scales > 0) & (box.lower < box.upper))
    if not moving.size:
        raise ValueError(
            "No parameter can change this cost: none reaches a measurement or the loss, or their "
            "bounds leave no room. Check that the cost uses its argument."
        )
    # A parameter whose bounds are closer than its natural length has their distance as its length.
    scales = np.maximum(scales[moving], 1 / (box.upper - box.lower)[moving])
    seed = int(np.random.default_rng(cost.first.options.seed).integers(2**53))
    return Progress(Descent.starting_at(start[moving], scales), moving, seed)


def _check_one_step(pacing: Pacing) -> None:
    circuits = pacing.objective.num_circuits
    if pacing.budget < pacing.least_budget:
        raise ValueError(
            f"budget={pacing.budget:,} is too small for one step. The least that would do is "
            f"{pacing.least_budget:,}: three points and the reported value, each with {circuits} "
            f"circuit{'s' * (circuits > 1)} and {pacing.objective.least_shots} shots."
        )
    if pacing.max_circuits < 3 * circuits:
        raise ValueError(
            f"One step needs {3 * circuits:,} circuits, past the limit max_circuits="
            f"{pacing.max_circuits:,}. Raise max_circuits."
        )

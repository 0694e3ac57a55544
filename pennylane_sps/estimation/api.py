"""`estimate_gradient` and `grad`."""

from concurrent.futures import Executor
from typing import Any

import pennylane as qml

from ..plan.arguments import Argnum
from ..plan.linearise import check_qnode
from ..plan.options import Options
from ..transform import inherited
from .gradient import GradientEstimator, GradientFunction

_OWN_KEYWORDS = ("estimator", "total_shots", "precision", "argnum", "executor", "progress")


def _options(caller: str, qnode: qml.QNode, given: dict[str, Any]) -> Options:
    check_qnode(qnode, caller)
    return Options.parse(inherited(qnode, given), also=_OWN_KEYWORDS)


def estimate_gradient(
    qnode: qml.QNode,
    estimator: str = "full",
    total_shots: int | None = None,
    precision: float | None = None,
    *,
    argnum: Argnum = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> GradientEstimator:
    """A function that estimates the gradient of an expectation value on a budget, with error bars.

    With neither ``total_shots`` nor ``precision``, the budget is what the parameter-shift rule
    would spend with the QNode's shots; if it has none, expectation values are exact.

    If the device fails or the run is interrupted, the exception's ``estimate`` attribute holds
    the gradient from the rounds that finished, or None.

    Args:
        qnode: returns one ``qml.expval``.
        estimator: ``"full"`` runs every gate and term; ``"doubly-stochastic"`` draws them by
            weight; ``"single-measurement"`` draws the sign as well.
        total_shots: the most shots to spend on the whole gradient.
        precision: the standard error that every entry must reach, within ``total_shots`` if
            given. The split times grow with the shots; ``num_samples`` is only their least number.
        argnum: the arguments to differentiate. By default those that require a gradient, or with
            JAX the first.
        executor: spreads the circuits over processes or machines.
        progress: whether a long run shows a bar. By default, in a terminal or a notebook.
        num_samples: shared between two rounds, whose difference shows the error from the split
            times. With fewer than 8, ``std_error`` is still valid, but varies much between calls.
        max_circuits: the most circuits to run, not counting those that are sent again for their
            shots. Fewer split times are drawn to stay within it.

    The other options are those of `stochastic_shift`. Any that is left out comes from the
    QNode's ``gradient_kwargs``, if its ``diff_method`` is ours.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def circuit(x):
    ...     qml.evolve(qml.X(0) + x * qml.Z(0), 1.0)
    ...     return qml.expval(qml.Z(0))
    >>> estimate = sps.estimate_gradient(circuit, total_shots=10_000, seed=1)(qml.numpy.array(0.5))
    >>> estimate.total_shots, round(float(estimate.std_error), 2)
    (10000, 0.02)
    """
    parsed = _options("estimate_gradient", qnode, {**options, "progress": progress})
    return GradientEstimator(qnode, estimator, total_shots, precision, argnum, executor, parsed)


def grad(
    qnode: qml.QNode,
    estimator: str = "full",
    total_shots: int | None = None,
    precision: float | None = None,
    *,
    argnum: Argnum = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> GradientFunction:
    """`estimate_gradient`, returning the value alone: a ``grad_fn`` for PennyLane's optimisers.

    >>> @qml.qnode(qml.device("default.qubit"), diff_method="stochastic-shift")
    ... def cost(x):
    ...     qml.evolve(qml.Z(0) + x * qml.X(0), 1.0)
    ...     return qml.expval(qml.Z(0))
    >>> gradient, x = sps.grad(cost, total_shots=2000), qml.numpy.array(0.5)
    >>> better = qml.GradientDescentOptimizer(0.2).step(cost, x, grad_fn=gradient)
    >>> bool(cost(better) < cost(x))
    True
    """
    parsed = _options("grad", qnode, {**options, "progress": progress})
    return GradientFunction(
        GradientEstimator(qnode, estimator, total_shots, precision, argnum, executor, parsed)
    )

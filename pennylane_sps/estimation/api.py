"""`estimate_gradient`, `grad` and `estimate_value`."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import pennylane as qml

from ..plan.arguments import Argnum
from ..plan.options import Options
from ..transform import inherited
from .functions import GradientEstimator, GradientFunction, ValueEstimator

_BUDGET_KEYWORDS = ("total_shots", "precision", "executor", "progress")
_GRADIENT_KEYWORDS = ("estimator", "argnum", *_BUDGET_KEYWORDS)


def _checked(
    caller: str, cost: Callable | None, given: dict[str, Any], keywords: tuple[str, ...]
) -> tuple[Callable, dict[str, Any]]:
    """The cost and the options. The cost may also come by the name ``qnode``."""
    cost = given.pop("qnode", None) if cost is None else cost
    if not callable(cost):
        raise TypeError(
            f"sps.{caller} needs a QNode, or a function that calls QNodes, not "
            f"{type(cost).__name__}. Write sps.{caller}(cost)(x). An optimiser takes "
            "sps.grad(qnode) as its grad_fn."
        )
    Options.parse(inherited(cost, given) if isinstance(cost, qml.QNode) else given, also=keywords)
    return cost, given


def estimate_gradient(
    cost: Callable | None = None,
    estimator: str = "full",
    total_shots: int | None = None,
    precision: float | None = None,
    *,
    argnum: Argnum = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> GradientEstimator:
    """A function that estimates the gradient of a cost on a budget, with error bars.

    It returns a `GradientEstimate`. The budget covers every circuit, those that measure the values
    in a loss included. A loss that is at most quadratic in those values gets an unbiased gradient;
    the bias of any other falls as 1/shots. With neither ``total_shots`` nor ``precision``, the
    budget is what the parameter-shift rule would spend with the QNodes' shots; if they have none,
    expectation values are exact.

    If the device fails or the run is interrupted, the exception's ``estimate`` attribute holds
    the gradient from the rounds that finished, or None, and its ``resume()`` runs the rest.

    Args:
        cost: a QNode that returns ``qml.expval``, ``qml.var`` or ``qml.probs``, or a function that
            calls such QNodes. The function is run many times with other values in place of their
            results, and must call the same circuits each time. If it returns arrays or several
            results, the estimate is their Jacobian.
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
        grouping: which Pauli words are read in one circuit. ``"qwc"`` takes those that commute
            qubit by qubit, and ``"commuting"`` all that commute, after a Clifford circuit.
            ``"auto"`` takes the latter where that adds few two-qubit gates.

    The other options are those of `stochastic_shift`. Any that is left out comes from each
    QNode's ``gradient_kwargs``, if its ``diff_method`` is ours.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def circuit(x):
    ...     qml.evolve(qml.X(0) + x * qml.Z(0), 1.0)
    ...     return qml.expval(qml.Z(0))
    >>> estimate = sps.estimate_gradient(circuit, total_shots=10_000, seed=1)(qml.numpy.array(0.5))
    >>> estimate.total_shots, round(float(estimate.std_error), 2)
    (10000, 0.02)
    """
    cost, options = _checked(
        "estimate_gradient", cost, {**options, "progress": progress}, _GRADIENT_KEYWORDS
    )
    return GradientEstimator(cost, total_shots, precision, executor, options, estimator, argnum)


def grad(
    cost: Callable | None = None,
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
    cost, options = _checked("grad", cost, {**options, "progress": progress}, _GRADIENT_KEYWORDS)
    return GradientFunction(
        GradientEstimator(cost, total_shots, precision, executor, options, estimator, argnum)
    )


def estimate_value(
    cost: Callable,
    total_shots: int | None = None,
    precision: float | None = None,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ValueEstimator:
    """A function that estimates the value of a cost on a budget, with an error bar.

    It returns a `ValueEstimate`. A loss that is at most quadratic in the measured values gets no
    bias from their noise, so near a perfect fit the value may be negative. With neither
    ``total_shots`` nor ``precision``, the budget is the QNodes' shots for each circuit; if they
    have none, the value is exact.

    Args:
        cost: a QNode, or a function that calls QNodes, as for `estimate_gradient`. It need not be
            differentiable.
        total_shots: the most shots to spend, on all the circuits together.
        precision: the standard error that every entry must reach, within ``total_shots`` if given.
        executor: spreads the circuits over processes or machines.
        progress: whether a long run shows a bar. By default, in a terminal or a notebook.

    The other options are those of `estimate_gradient`.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def circuit(x):
    ...     qml.evolve(qml.X(0) + x * qml.Z(0), 1.0)
    ...     return qml.expval(qml.Z(0))
    >>> estimate = sps.estimate_value(lambda x: (circuit(x) - 0.5) ** 2, total_shots=10_000)(0.5)
    >>> round(float(estimate.value), 1), round(float(estimate.std_error), 2)
    (0.6, 0.02)
    """
    cost, options = _checked(
        "estimate_value", cost, {**options, "progress": progress}, _BUDGET_KEYWORDS
    )
    return ValueEstimator(cost, total_shots, precision, executor, options)

"""PennyLane's exact parameter-shift rule for ordinary gates, as weighted circuits."""

import warnings

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Term
from ..host.rebinding import with_data
from ..sampling.paths import Point
from .base import Recipe, Replacement


def shift_table(op: Operator, index: int) -> np.ndarray | None:
    """Rows ``(c, a, s)`` such that ``∂f(x) = Σ c·f(a·x + s)``, or None if there is no such rule."""
    if op.name in ("GlobalPhase", "Adjoint(GlobalPhase)"):
        return np.empty((0, 3))
    if getattr(op, "grad_method", None) != "A" or op.ndim_params[index] != 0:
        return None
    if op.grad_recipe[index] is not None:
        return np.array(op.grad_recipe[index], dtype=float)
    try:
        frequencies = tuple(parameter_frequencies(op)[index])
    except (qml.exceptions.ParameterFrequenciesUndefinedError, TypeError):  # as for ctrl(PCPhase)
        return None
    if not frequencies:
        return np.empty((0, 3))
    weights, shifts = qml.gradients.generate_shift_rule(frequencies).T
    return np.stack([weights, np.ones_like(weights), shifts], axis=1)


def parameter_frequencies(op: Operator) -> list[tuple[float, ...]]:
    """The frequencies of each parameter: a property in PennyLane 0.45, and a function later."""
    function = getattr(qml.gradients, "parameter_frequencies", None)
    return op.parameter_frequencies if function is None else function(op)


def _differences(op: Operator, index: int, noise: float) -> np.ndarray:
    """The recipe for a gate that has only a numerical derivative, on values this noisy."""
    if getattr(op, "grad_method", None) is None or qml.math.ndim(op.data[index]):
        raise no_rule(op, index)
    # A central difference is off by step² + noise/step, which is least near the cube root. On
    # values as good as a simulator's, a forward difference with PennyLane's own step will do,
    # but not in a Hessian or a metric, which divides by the step twice and assumes 1e-11.
    is_central = noise > 5e-12 or arrays.is_traced(op.data[index])
    # A step of 1/4 at most leaves room for both sides within the range of a probability.
    step = np.clip(noise ** (1 / 3), 1e-3, 0.25) if is_central else 1e-7
    low, high = -step * is_central, step
    if isinstance(op, qml.operation.Channel) and not arrays.is_abstract(op.data[index]):
        value = arrays.to_numpy(op.data[index])  # a probability must stay within [0, 1]
        slide = max(0, -value - low) - max(0, value + high - 1) * (value <= 1)
        low, high = low + slide, high + slide
    warnings.warn(
        f"{op.name} has no parameter-shift rule, so its derivative is a finite difference with the "
        f"step {step:.1g}, which is biased. If it is unitary, write it with qml.evolve instead.",
        stacklevel=2,
    )
    return np.array([[1 / (high - low), 1, high], [-1 / (high - low), 1, low]])


def recipes(op: Operator, tangents: np.ndarray, noise: float) -> list[Recipe]:
    """The recipes of an ordinary gate.

    Args:
        op: the gate.
        tangents: how its parameters move, with the shape ``(parameter, column)``.
        noise: the error of one measured value, which sets the step of a finite difference.
    """
    found = []
    for index in np.flatnonzero(tangents.any(axis=1)).tolist():
        if (rows := shift_table(op, index)) is None:
            rows = _differences(op, index, noise)
        columns = np.flatnonzero(tangents[index])
        term = Term("", index, Point(1.0), columns, tangents[index, columns])
        stays = (rows[:, 1] == 1) & (rows[:, 2] == 0)
        for chosen, replacement in (
            (~stays, _shifter(op, index)),
            (stays, Replacement(lambda *_: [op], broadcasts=False, changes_nothing=True)),
        ):
            if chosen.any():
                weights, *variants = rows[chosen].T
                found.append(Recipe(term, replacement, weights, tuple(variants), op.wires))
    return found


def _shifter(op: Operator, index: int) -> Replacement:
    def make(_: Tensor, multiplier: Tensor, shift: Tensor) -> list[Operator]:
        data = list(op.data)
        data[index] = arrays.unless_traced(data[index]) * multiplier + shift
        return [with_data(op, data)]

    return Replacement(make, _broadcasts(op))


def _broadcasts(op: Operator) -> bool:
    """Whether PennyLane lists the gate as one that broadcasts, and it then takes a batch."""
    is_listed = len(op.data) == 1 and op in qml.ops.qubit.attributes.supports_broadcasting
    # The list holds names, which a user's own class may share.
    is_stock = type(op).__module__.startswith("pennylane.")
    return is_listed and is_stock and with_data(op, [np.zeros(2)]).batch_size == 2


def no_rule(op: Operator, index: int) -> ValueError:
    if isinstance(op, qml.operation.Channel):
        way_out = "Noise that depends on the trained parameters is not supported; make it constant."
    else:
        way_out = "Write the gate with qml.evolve or qml.exp, or make the parameter constant."
    return ValueError(
        f"Parameter {index} of {op.name} is trainable, but has no parameter-shift rule. {way_out} "
        "(A constant is a plain number, or has requires_grad=False; on a tape, leave it out of "
        "tape.trainable_params.)"
    )

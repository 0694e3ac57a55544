"""PennyLane's exact parameter-shift rule for ordinary gates, as weighted circuits."""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Term
from ..sampling import Point
from .base import Component, Replacement


def recipe(op: Operator, index: int) -> np.ndarray | None:
    """Rows ``(c, a, s)`` such that ``∂f(x) = Σ c·f(a·x + s)``, or None if there is no such rule."""
    if op.name in ("GlobalPhase", "Adjoint(GlobalPhase)"):
        return np.empty((0, 3))
    if getattr(op, "grad_method", None) != "A" or op.ndim_params[index] != 0:
        return None
    if op.grad_recipe[index] is not None:
        return np.array(op.grad_recipe[index], dtype=float)
    try:
        frequencies = tuple(op.parameter_frequencies[index])
    except (qml.exceptions.ParameterFrequenciesUndefinedError, TypeError):  # as for ctrl(PCPhase)
        return None
    if not frequencies:
        return np.empty((0, 3))
    weights, shifts = qml.gradients.generate_shift_rule(frequencies).T
    return np.stack([weights, np.ones_like(weights), shifts], axis=1)


def components(op: Operator, tangents: np.ndarray) -> list[Component]:
    found = []
    for index in np.flatnonzero(tangents.any(axis=1)).tolist():
        if (rows := recipe(op, index)) is None:
            raise no_rule(op, index)
        if len(rows):
            columns = np.flatnonzero(tangents[index])
            term = Term("", index, Point(1.0), columns, tangents[index, columns])
            weights, *variants = rows.T
            found.append(Component(term, _shifter(op, index), weights, tuple(variants), op.wires))
    return found


def _shifter(op: Operator, index: int) -> Replacement:
    def make(_: Tensor, multiplier: Tensor, shift: Tensor) -> list[Operator]:
        data = list(op.data)
        data[index] = arrays.unless_traced(data[index]) * multiplier + shift
        return [qml.ops.functions.bind_new_parameters(op, data)]

    broadcasts = len(op.data) == 1 and op in qml.ops.qubit.attributes.supports_broadcasting
    return Replacement(make, broadcasts)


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

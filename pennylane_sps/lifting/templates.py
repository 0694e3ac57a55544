"""Opening a trained template where PennyLane's own decomposition has no derivative, or a wrong one.

Those decompositions compute angles from a matrix or a state. They leave out a gate whose angle is
0, or take a root of an amplitude that is, and training often starts at just such a point.
"""

import operator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..algebra.reader import Marks
from ..arrays import Tensor
from ..host.rebinding import unwrapped
from ..underivable import refusing_gradient
from . import orbitals, recognise

_MATRIX_GATES = (
    qml.QubitUnitary,
    qml.ControlledQubitUnitary,
    orbitals.FixedBasisRotation,
    qml.BlockEncode,
    qml.MPSPrep,
    qml.operation.Channel,
)
_BY_AMPLITUDES = (qml.StatePrep, qml.MottonenStatePreparation, qml.MultiplexerStatePreparation)


def is_sealed(op: Operator, marks: Marks) -> bool:
    """Whether the gate stays whole, so that a trained value in it is refused by the gate's name.

    PennyLane's decomposition of a matrix has no right derivative even at the identity.
    """
    op = _core(op)
    if isinstance(op, qml.HilbertSchmidt):  # it turns each gate of V into a matrix
        return any(marks.keeps(value) for gate in op.hyperparameters["V"] for value in gate.data)
    return isinstance(op, _MATRIX_GATES)


def hides_batch(op: Operator) -> bool:
    """Whether the template's gates are broadcast, although it does not say that it is.

    A template that does not declare the dimensions of its parameters takes any as one input.
    """
    core, _ = unwrapped(op)
    if isinstance(core, qml.ops.Prod):  # it does not say which of its parameters hold the batch
        return op.batch_size is not None or any(map(hides_batch, core.operands))
    is_undeclared = type(core).ndim_params is Operator.ndim_params and op.batch_size is None
    has_arrays = any(getattr(datum, "ndim", 0) for datum in core.data)
    if not (is_undeclared and has_arrays and core.has_decomposition):
        return False
    return any(part.batch_size is not None or hides_batch(part) for part in core.decomposition())


def with_positive_powers(op: Operator, is_wrapped: bool = False) -> Operator:
    """The same gate, with each negative power that PennyLane cannot open as one of the adjoint."""
    if isinstance(op, qml.ops.Prod):
        factors = [with_positive_powers(factor, is_wrapped) for factor in op.operands]
        return op if all(map(operator.is_, factors, op.operands)) else qml.prod(*factors)
    if not isinstance(op, qml.ops.Pow | qml.ops.Adjoint | qml.ops.Controlled):
        return op
    base = with_positive_powers(op.base, is_wrapped=True)
    if isinstance(op, qml.ops.Pow):
        is_nested = is_wrapped or isinstance(op.base, qml.ops.SymbolicOp)
        if isinstance(op.z, int) and op.z < 0 and (is_nested or not op.has_decomposition):
            return qml.pow(qml.adjoint(base), -op.z)
        return op if base is op.base else qml.pow(base, op.z)
    if base is op.base:
        return op
    if isinstance(op, qml.ops.Adjoint):
        return qml.adjoint(base)
    return qml.ctrl(base, op.control_wires, op.control_values)


def opened(op: Operator, marks: Marks) -> list[Operator]:
    """The gates of a template, with parameters that are smooth functions of its trained ones."""
    if isinstance(op, qml.ControlledSequence) and recognise.is_evolution(op.base):
        # Its own decomposition raises an error on the power of an evolution.
        wires = op.control_wires[::-1]
        return [qml.ctrl(qml.pow(op.base, 2**k), wire) for k, wire in enumerate(wires)]
    is_delicate = isinstance(_core(op), (qml.FABLE, qml.BasisRotation, *_BY_AMPLITUDES))
    if not (is_delicate and marks.keeps(op.data[0])):
        return op.decomposition()
    if isinstance(op, qml.ops.Adjoint):
        return [qml.adjoint(part, lazy=False) for part in opened(op.base, marks)[::-1]]
    if isinstance(op, qml.ops.Controlled):
        parts = opened(op.base, marks)
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if isinstance(op, qml.BasisRotation):
        return orbitals.around_present_value(op)
    if isinstance(op, qml.FABLE):  # a negative tolerance keeps the rotations by exactly 0
        return op.compute_decomposition(op.data[0], op.wires, op.hyperparameters["tol"] or -1)
    state = _without_zeros(op)
    if state.ndim == 1 or not isinstance(op, qml.MottonenStatePreparation):
        return type(op)(state, op.wires).decomposition()
    # Under autograd, PennyLane would index a batch of states along the wrong axis.
    circuits = [type(op)(state[k], op.wires).decomposition() for k in range(len(state))]
    return [_as_batch(gates) for gates in zip(*circuits, strict=True)]


def from_zero_state(op: Operator, marks: Marks) -> list[Operator]:
    """The gates for an operation whose wires are still in |0⟩.

    The angles that prepare a state are singular where an amplitude is 0. So a trained state is
    prepared in a tilted basis, in which none is, and then turned back.
    """
    if not (isinstance(op, _BY_AMPLITUDES) and marks.keeps(state := op.data[0])):
        return [op]
    tilts = np.sqrt(1.5 + np.arange(len(op.wires)))  # any that differ and that nobody would type
    half = state.shape[-1] // 2
    for cos, sin in zip(np.cos(tilts / 2).tolist(), np.sin(tilts / 2).tolist(), strict=True):
        # Rotate the first wire and make it the last. After a whole round, all are back in place.
        low, high = state[..., :half], state[..., half:]
        turned = arrays.stack([cos * low - sin * high, sin * low + cos * high], axis=-1)
        state = arrays.reshape(turned, state.shape)
    back = [qml.RY(-tilt, [wire]) for tilt, wire in zip(tilts.tolist(), op.wires, strict=True)]
    return [qml.MottonenStatePreparation(state, op.wires), *back]


def _as_batch(gates: tuple[Operator, ...]) -> Operator:
    """One broadcast gate for several that differ only in their angles."""
    angles = zip(*(gate.data for gate in gates), strict=True)
    return type(gates[0])(*map(arrays.stack, angles), wires=gates[0].wires)


def _core(op: Operator) -> Operator:
    while isinstance(op, qml.ops.Adjoint | qml.ops.Controlled):
        op = op.base
    return op


def _without_zeros(op: Operator) -> Tensor:
    """The amplitudes of a preparation, whose derivative is refused if one of them is 0."""
    state = op.data[0]
    if arrays.is_abstract(state) or np.all(arrays.to_numpy(state)):
        return state
    error = ValueError(
        f"{op.name} has a trained state with an amplitude of 0, where its gates have no "
        "derivative. Apply it first on its wires, and outside any template. For qml.PrepSelPrep, "
        "qml.Qubitization and qml.Superposition, train a power of two of terms, none of them 0."
    )
    if arrays.framework(state) != "torch":
        raise error
    return refusing_gradient(state, [state], error)  # Torch tracks a mere forward call too

"""Giving an operator other parameters."""

import operator
from collections.abc import Sequence

import pennylane as qml
from pennylane.operation import _UNSET_BATCH_SIZE, Operator

from .. import arrays
from ..arrays import Tensor


def with_data(op: Operator, data: Sequence[Tensor]) -> Operator:
    """A new operator like ``op``, with ``data`` as its parameters.

    Where PennyLane cannot call the constructor again, as for ``MultiRZ``, it copies the operator
    and swaps the data. The copy would keep the batch size of the old data.
    """
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, with_data(op.base, data))
    # PennyLane would copy the norm of a block encoding, which may be a traced value.
    if isinstance(unwrapped(op)[0], qml.BlockEncode):
        return qml.pytrees.unflatten(data, qml.pytrees.flatten(op)[1])
    rebound = qml.ops.functions.bind_new_parameters(op, data)
    _forget_batch_size(rebound)
    return rebound


def reassembled(op: Operator) -> Operator:
    """The operator with one traced array for each list of traced numbers that it was given."""
    given = op.data
    data = list(map(arrays.reassembled, given))
    return op if all(map(operator.is_, data, given)) else with_data(op, data)


def unwrapped(op: Operator) -> tuple[Operator, list[Operator]]:
    """The gate under any adjoints, powers and controls, and those from the inside out."""
    wrappers: list[Operator] = []
    while isinstance(op, qml.ops.Adjoint | qml.ops.Pow | qml.ops.Controlled):
        wrappers.insert(0, op)
        op = op.base
    return op, wrappers


def _forget_batch_size(op: Operator) -> None:
    if "_batch_size" in vars(op):
        op._batch_size = _UNSET_BATCH_SIZE
    if isinstance(op, qml.ops.op_math.SymbolicOp):
        _forget_batch_size(op.base)
    elif isinstance(op, qml.ops.op_math.CompositeOp):
        for operand in op.operands:
            _forget_batch_size(operand)

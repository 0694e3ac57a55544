"""Lets ``default.qubit`` apply our operations to its state directly, with no matrix."""

from typing import Any, TypeVar

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly

_C = TypeVar("_C", bound=type)


def simulated(cls: _C) -> _C:
    """Register a class with methods ``evolve(states)`` and, for traced values, ``unitary()``."""
    apply_operation.register(cls)(_apply)
    return cls


def _apply(op: Operator, state: Tensor, is_state_batched: bool = False, **_: Any) -> Tensor:
    if arrays.framework(state) != "numpy" or any(map(arrays.is_traced, op.data)):
        with quietly():
            as_matrix = qml.QubitUnitary(op.unitary(), wires=op.wires)
        return apply_operation(as_matrix, state, is_state_batched=is_state_batched)
    batched = state if is_state_batched else state[None]
    own = [wire + 1 for wire in op.wires]
    order = [*own, *(axis for axis in range(batched.ndim) if axis not in own)]
    evolved = op.evolve(batched.transpose(order).reshape(2 ** len(own), len(batched), -1))
    shape = (2,) * len(own) + (evolved.shape[1],) + (2,) * (batched.ndim - 1 - len(own))
    result = evolved.reshape(shape).transpose(np.argsort(order))
    return result if is_state_batched or op.batch_size is not None else result[0]

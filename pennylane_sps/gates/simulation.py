"""Lets ``default.qubit`` apply our operations to its state directly, with no matrix."""

from collections.abc import Sequence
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


def is_simulated(op: Operator) -> bool:
    """Whether the operation's class is registered with `simulated`."""
    return apply_operation.dispatch(type(op)) is _apply


def evolved(op: Operator, places: Sequence[int], states: np.ndarray) -> np.ndarray:
    """Apply a `simulated` operation to states with a batch axis, and then an axis for each wire."""
    axes = [place + 1 for place in places]
    order = [*axes, *(axis for axis in range(states.ndim) if axis not in axes)]
    result = op.evolve(states.transpose(order).reshape(2 ** len(axes), len(states), -1))
    shape = (2,) * len(axes) + (result.shape[1],) + (2,) * (states.ndim - 1 - len(axes))
    return result.reshape(shape).transpose([order.index(axis) for axis in range(states.ndim)])


def _apply(op: Operator, state: Tensor, is_state_batched: bool = False, **_: Any) -> Tensor:
    if arrays.framework(state) != "numpy" or any(map(arrays.is_traced, op.data)):
        with quietly():
            as_matrix = qml.QubitUnitary(op.unitary(), wires=op.wires)
        return apply_operation(as_matrix, state, is_state_batched=is_state_batched)
    result = evolved(op, op.wires, state if is_state_batched else state[None])
    return result if is_state_batched or op.batch_size is not None else result[0]

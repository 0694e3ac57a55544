"""Operations that hand a simulator the state that some gates have made."""

import uuid
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit_mixed
from pennylane.operation import Operation

from ..arrays import Tensor


class _Uncached:
    """PennyLane's cache hashes a long array by its ends, and would take one state for another."""

    @cached_property
    def hash(self) -> int:
        return uuid.uuid4().int

    def __hash__(self) -> int:
        return self.hash


class KnownState(_Uncached, qml.StatePrep):
    """A state vector, or a batch of them."""

    @property
    def name(self) -> str:
        return "StatePrep"


class KnownDensityMatrix(_Uncached, Operation):
    """The density matrix of all the wires that a circuit acts on. It can be broadcast."""

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    @property
    def name(self) -> str:
        # default.mixed accepts operations by name, and then dispatches on their type.
        return "QubitDensityMatrix"


@qubit_mixed.apply_operation.register
def _apply(op: KnownDensityMatrix, state: Tensor, *_: Any, **__: Any) -> np.ndarray:
    num_wires, order = len(op.wires), np.argsort(op.wires.tolist()) + 1
    states = np.reshape(op.data[0], (-1,) + (2, 2) * num_wires)
    states = states.transpose(0, *order, *(order + num_wires))
    return states[0] if op.batch_size is None else states

"""Operations that hand a simulator the state that some gates have made."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit_mixed
from pennylane.operation import Operation
from pennylane.wires import Wires

from ..arrays import Tensor, fingerprint


class _HashedInFull:
    """Hashes every entry of a state.

    PennyLane's cache hashes only the ends of a long array, and would take one state for another.
    """

    data: tuple[np.ndarray]
    wires: Wires

    @property
    def hash(self) -> int:
        return hash((type(self).__name__, self.wires, self.data[0].shape, fingerprint(self.data)))

    def __hash__(self) -> int:
        return self.hash


class KnownState(_HashedInFull, qml.StatePrep):
    """A state vector, or a batch of them."""

    @property
    def name(self) -> str:
        return "StatePrep"


if not qml.list_decomps(KnownState):  # they are kept by name, and outlive a purge of the package
    qml.add_decomps(KnownState, *qml.list_decomps(qml.StatePrep))


class KnownDensityMatrix(_HashedInFull, Operation):
    """A density matrix, or a batch of them. It must be the first operation of its circuit."""

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    @property
    def name(self) -> str:
        # default.mixed accepts operations by name, and then dispatches on their type.
        return "QubitDensityMatrix"


@qubit_mixed.apply_operation.register
def _apply(op: KnownDensityMatrix, state: Tensor, *_: Any, **__: Any) -> np.ndarray:
    given = np.reshape(op.data[0], (-1,) + (2, 2) * len(op.wires))
    states = np.zeros((len(given), *state.shape), dtype=complex)
    axes = [1 + side + wire for side in (0, len(state.shape) // 2) for wire in op.wires]
    idle_at_zero: tuple = (..., *[0] * (states.ndim - given.ndim))
    np.moveaxis(states, axes, range(1, given.ndim))[idle_at_zero] = given
    return states[0] if op.batch_size is None else states

"""The inserted rotations, one at a time or as a batch over different words."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.wires import Wires, WiresLike

from .. import arrays
from ..algebra.polynomial import support
from ..arrays import Tensor, fingerprint
from ..host.recording import decomposes_in_graph, queued, quietly
from ..kernels import pauli
from .simulation import simulated


def rotation(word: str, angle: Tensor, wires: Wires) -> Operator:
    """``exp(i·angle·σ)`` on the wires where the word acts."""
    letters, active = support(word, wires)
    if not letters:
        return qml.GlobalPhase(-angle, wires=wires[:1])
    return qml.PauliRot(-2 * angle, letters, wires=active)


def rotations(words: pauli.Words, slots: Any, angles: Tensor, wires: Wires) -> Operator:
    """``exp(i·angle·words[slot])``, for one slot and angle or for a batch of them."""
    if np.ndim(slots) == 0:
        return rotation(words[slots], angles, wires)
    used = np.flatnonzero(np.bincount(slots))
    table = np.zeros((len(slots), len(used)))
    table[np.arange(len(slots)), used.searchsorted(slots)] = -2 * angles
    return PauliRotations(table, wires=wires, words=tuple(words[slot] for slot in used))


@simulated
@decomposes_in_graph
class PauliRotations(Operation):
    """`qml.PauliRot` about each of ``words`` in turn, by one row of angles.

    With a batch of rows that each have one angle other than 0, every circuit of the batch is
    rotated about a different word.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def __init__(self, angles: Tensor, wires: WiresLike, words: pauli.Words) -> None:
        self.hyperparameters.update(words=words)
        super().__init__(angles, wires=wires)

    @property
    def batch_size(self) -> int | None:
        return len(self.data[0]) if np.ndim(self.data[0]) > 1 else None

    def evolve(self, states: np.ndarray) -> np.ndarray:
        table = np.atleast_2d(arrays.to_numpy(self.data[0]))
        return pauli.rotate_in_turn(self.hyperparameters["words"], -table / 2, states)

    def unitary(self) -> Tensor:
        with quietly():
            return qml.matrix(qml.tape.QuantumScript(self.decomposition()), wire_order=self.wires)

    def matrix(self, wire_order: Any = None) -> Tensor:
        return qml.math.expand_matrix(self.unitary(), self.wires, wire_order)

    def decomposition(self) -> list[Operator]:
        angles, words = self.data[0], self.hyperparameters["words"]
        return queued(
            lambda: [rotation(w, -angles[..., k] / 2, self.wires) for k, w in enumerate(words)]
        )

    def adjoint(self) -> "PauliRotations":
        words = self.hyperparameters["words"][::-1]
        return PauliRotations(-self.data[0][..., ::-1], wires=self.wires, words=words)

    @property
    def hash(self) -> int:
        angles = self.data[0]
        content = id(angles) if arrays.is_abstract(angles) else fingerprint([angles])
        return hash((self.name, self.wires, self.hyperparameters["words"], content))

    def __hash__(self) -> int:
        return self.hash

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        words = self.hyperparameters["words"]
        name = base_label or "R" + "|".join(words if len(words) < 4 else (*words[:2], "…"))
        if decimals is None or arrays.is_abstract(self.data[0]):
            return name
        return f"{name}(±{np.abs(arrays.to_numpy(self.data[0])).max():.{decimals}f})"

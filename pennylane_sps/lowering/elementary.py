"""Commuting words and unitary matrices, as gates that the device has."""

from collections.abc import Sequence
from itertools import starmap
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.wires import Wires, WiresLike

from .. import arrays
from ..algebra.polynomial import support
from ..arrays import Tensor, fingerprint
from ..devices.capabilities import Capabilities
from ..gates.rotations import rotation
from ..host.recording import decomposes_in_graph, queued
from ..kernels.pauli import Words
from ..kernels.synthesis import synthesised

_TURNS = {"X": qml.RX, "Y": qml.RY, "Z": qml.RZ}
_ISING = {"XX": qml.IsingXX, "YY": qml.IsingYY, "ZZ": qml.IsingZZ}


def rotation_cost(word: str) -> int:
    """The CNOTs of a `qml.PauliRot`."""
    return 2 * max(0, len(word) - word.count("I") - 1)


def commuting_cost(words: Words, device: Capabilities) -> int:
    """The two-qubit gates of `commuting_gates`."""
    least = 1 if device.takes_ising else 2
    pairs, others = _by_pairs(words, Wires(range(len(words[0]))), device)
    exchanges = sum(max(least, len(members)) for members in pairs.values())
    return exchanges + sum(rotation_cost(words[k]) for k in others)


def commuting_gates(
    words: Words, angles: Sequence[Tensor], wires: Wires, device: Capabilities
) -> list[Operator]:
    """``exp(i Σ angles[k]·words[k])``."""
    if device.takes_matrices:
        return [rotation(word, angle, wires) for word, angle in zip(words, angles, strict=True)]
    pairs, others = _by_pairs(words, wires, device)
    gates = []
    for pair, members in pairs.items():
        gates += _exchange({name: angles[k] for name, k in members.items()}, pair, device)
    for k in others:
        letters, active = support(words[k], wires)
        if letters in _TURNS:
            gates.append(_TURNS[letters](-2 * angles[k], active))
        elif letters or device.takes_unitaries:  # the others have no global phase either
            gates.append(rotation(words[k], angles[k], wires))
    return gates


def _by_pairs(
    words: Words, wires: Wires, device: Capabilities
) -> tuple[dict[Wires, dict[str, int]], list[int]]:
    """The indices of XX, YY and ZZ on each pair of wires, which share their CNOTs, and the rest."""
    pairs: dict[Wires, dict[str, int]] = {}
    others = []
    for index, word in enumerate(words):
        letters, active = support(word, wires)
        if letters in _ISING and not device.takes_matrices:
            pairs.setdefault(Wires(active), {})[letters] = index
        else:
            others.append(index)
    return pairs, others


def _exchange(angles: dict[str, Tensor], pair: Wires, device: Capabilities) -> list[Operator]:
    """``exp(i(a·XX + b·YY + c·ZZ))``, for those of the three that are given."""
    if device.takes_ising or len(angles) < 2:
        if device.needs_cnots:  # a device decomposes this into CNOTs, and keeps an Ising gate whole
            return [qml.PauliRot(-2 * angle, name, pair) for name, angle in angles.items()]
        return [_ISING[name](-2 * angle, pair) for name, angle in angles.items()]
    # A CNOT turns XX into X on its control, ZZ into Z on its target, and YY into −XZ.
    first, second, quarter = pair[:1], pair[1:], np.pi / 2
    a, c = (angles[name if name in angles else "YY"] for name in ("XX", "ZZ"))
    rest = [qml.RX(-2 * a, first), qml.RZ(-2 * c, second), qml.CNOT(pair)]
    if len(angles) == 3:
        cnot_then_cz = [qml.RZ(-quarter, second), qml.CNOT(pair), qml.RZ(quarter, second)]
        cz = [qml.Hadamard(second), qml.CNOT(pair), qml.Hadamard(second)]
        return [*cnot_then_cz, qml.S(first), qml.RX(2 * angles["YY"], first), *cz, *rest]
    if "YY" not in angles:
        return [qml.CNOT(pair), *rest]
    turn = qml.RX if "XX" in angles else qml.RZ  # it puts YY in the place of the missing one
    there, back = ([turn(sign * quarter, [wire]) for wire in pair] for sign in (1, -1))
    return [*there, qml.CNOT(pair), *rest, *back]


def matrix_gate(matrix: Tensor, wires: Wires, device: Capabilities) -> Operator:
    if device.takes_unitaries or arrays.is_traced(matrix):
        return qml.QubitUnitary(matrix, wires=wires)
    return CompiledUnitary(matrix, wires=wires, device=device)


@decomposes_in_graph
class CompiledUnitary(Operation):
    """A matrix for a device without `qml.QubitUnitary`.

    It decomposes, up to a phase, straight into basic gates, since older devices stop decomposing
    after ten levels.
    """

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    def __init__(self, matrix: Tensor, wires: WiresLike, device: Capabilities) -> None:
        self.hyperparameters.update(device=device)
        super().__init__(matrix, wires=wires)

    @staticmethod
    def compute_matrix(matrix: Tensor, **_: Any) -> Tensor:
        return matrix

    def decomposition(self) -> list[Operator]:
        matrix = arrays.to_numpy(self.data[0])
        if matrix.ndim == 2:
            steps = synthesised(matrix)
        else:
            steps = [
                alike[0]._replace(angles=tuple(np.transpose([step.angles for step in alike])))
                for alike in zip(*map(synthesised, matrix), strict=True)
            ]
        return queued(lambda: [gate for gates in starmap(self._gates, steps) for gate in gates])

    def _gates(self, name: str, places: tuple[int, ...], angles: tuple) -> list[Operator]:
        wires = self.wires.subset(places)
        if name != "exchange":
            return [getattr(qml, name)(*angles, wires=wires)]
        present = {word: a for word, a in zip(_ISING, angles, strict=True) if np.any(a)}
        return _exchange(present, wires, self.hyperparameters["device"])

    def adjoint(self) -> "CompiledUnitary":
        inverse = np.swapaxes(self.data[0], -1, -2).conj()
        return CompiledUnitary(inverse, wires=self.wires, **self.hyperparameters)

    @property
    def hash(self) -> int:
        return hash((self.name, self.wires, fingerprint(self.data)))

    def __hash__(self) -> int:
        return self.hash

"""Measurement settings: the parts of an observable that one circuit can measure at once."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..algebra.polynomial import support, word_operator
from ..arrays import Tensor
from ..devices.capabilities import Capabilities
from ..kernels.pauli import Words
from ..plan.batches import Read
from ..plan.readout import Observable, times_z


@dataclass(frozen=True, eq=False)
class Setting:
    """Gates that rotate into a basis, and the value of the observable for each outcome there.

    ``deviation`` is the spread of those values in a random state, and ``norm`` their largest size.
    Without ``values`` the measurement is an exact expectation value.
    """

    gates: list[Operator]
    measurement: MeasurementProcess
    values: Callable[[np.ndarray], np.ndarray] | None
    deviation: float
    norm: float

    def with_ancilla(
        self, ancilla: Hashable | None, device: Capabilities
    ) -> tuple[MeasurementProcess, Read]:
        """The measurement, and a reader of each circuit's mean and the variance of that mean."""
        measurement = self.measurement
        if self.values is not None and measurement.mv is None:
            wires = [*measurement.wires, *([] if ancilla is None else [ancilla])]
            measurement = (qml.sample if device.samples_wires else qml.counts)(wires=wires)
        elif ancilla is not None:
            measurement = times_z(measurement, ancilla)

        def read(results: Sequence[Tensor], count: int) -> list[np.ndarray]:
            if self.values is None:
                return [np.reshape(results[0], count), np.zeros(count)]
            width = len(measurement.wires) if measurement.mv is None else 1
            is_counted = isinstance(measurement, CountsMP)
            bits = np.reshape(
                _samples(results[0]) if is_counted else results[0], (count, -1, width)
            )
            if ancilla is None:
                values = self.values(bits)
            else:
                values = self.values(bits[..., :-1]) * (1 - 2 * bits[..., -1])
            shots = values.shape[1]
            variance = values.var(axis=1) / (shots - 1) if shots > 1 else np.full(count, np.nan)
            return [values.mean(axis=1), variance]

        return measurement, read


def _samples(counts: dict | Sequence[dict]) -> np.ndarray:
    """A row of bits for each shot, from the counts of a circuit or of a batch."""
    if not isinstance(counts, dict):
        return np.concatenate([_samples(own) for own in counts])
    outcomes = np.array([[int(bit) for bit in outcome] for outcome in counts])
    return outcomes.repeat(list(counts.values()), axis=0)


def settings_for(mp: MeasurementProcess, sampled: bool) -> list[Setting]:
    """Settings that add up to an expectation value, but for a constant."""
    obs = mp.obs
    if obs is None or (
        obs.pauli_rep is None and not obs.arithmetic_depth and obs.has_diagonalizing_gates
    ):
        return _in_own_basis(mp, sampled)
    observable = Observable(obs, None)
    kept = np.flatnonzero(observable.polynomial.moves_state & (observable.coefficients != 0))
    words, weights = [observable.polynomial.words[k] for k in kept], observable.coefficients[kept]
    if not sampled:
        sizes = float(np.linalg.norm(weights)), float(np.abs(weights).sum())
        return [Setting([], mp, None, *sizes)] if words else []
    return [
        pauli_setting(tuple(words[k] for k in group), weights[group], obs.wires, sampled)
        for group in _compatible_groups(words, weights)
    ]


def _in_own_basis(mp: MeasurementProcess, sampled: bool) -> list[Setting]:
    """A `Hermitian`, a `Projector` or a mid-circuit result needs only one setting."""
    eigenvalues = np.real(mp.eigvals()).astype(float)
    centre, norm = (eigenvalues.max() + eigenvalues.min()) / 2, np.ptp(eigenvalues) / 2
    if not sampled:
        setting = Setting([], mp, None, norm, norm)
    elif mp.mv is not None:
        setting = Setting([], qml.sample(mp.mv), lambda own: own[..., 0] - centre, norm, norm)
    else:
        places = 2 ** np.arange(len(mp.wires))[::-1]
        gates, sample = mp.diagonalizing_gates(), qml.sample(wires=mp.wires)
        setting = Setting(
            gates, sample, lambda bits: eigenvalues[bits @ places] - centre, norm, norm
        )
    return [setting] if norm else []


def _compatible_groups(words: list[str], weights: np.ndarray) -> list[list[int]]:
    """Qubit-wise commuting groups, largest weights first.

    The cost goes as ``(Σ_group ‖weights‖₂)²``, which is lowest when the large terms share a group.
    """
    groups: list[tuple[dict[int, str], list[int]]] = []
    for index in np.argsort(-np.abs(weights), kind="stable"):
        letters = {place: letter for place, letter in enumerate(words[index]) if letter != "I"}
        fitting = (g for g in groups if all(g[0].get(p, own) == own for p, own in letters.items()))
        if (group := next(fitting, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(letters)
        group[1].append(index)
    return [members for _, members in groups]


def pauli_setting(words: Words, weights: np.ndarray, wires: Wires, sampled: bool) -> Setting:
    """One setting for qubit-wise commuting words. Without shots there must be just one word."""
    sizes = float(np.linalg.norm(weights)), float(np.abs(weights).sum())
    if not sampled:
        return Setting([], qml.expval(weights[0] * word_operator(words[0], wires)), None, *sizes)
    basis = "".join(max(letters) for letters in zip(*words, strict=True))  # I sorts before X, Y, Z
    letters, active = support(basis, wires)
    gates = [
        qml.Hadamard([wire]) if letter == "X" else qml.RX(np.pi / 2, [wire])
        for letter, wire in zip(letters, active, strict=True)
        if letter != "Z"
    ]
    members = np.array([[own != "I" for own in word] for word in words], dtype=float)
    members = members[:, [letter != "I" for letter in basis]].T
    return Setting(
        gates,
        qml.sample(wires=active),
        lambda bits: (1 - 2 * (bits @ members % 2)) @ weights,
        *sizes,
    )

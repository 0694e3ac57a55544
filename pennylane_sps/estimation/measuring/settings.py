"""Measurement settings: what one circuit tells of some weighted sums of its quantities."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator

from ...arrays import Tensor
from ...devices.capabilities import Capabilities
from ...plan.batches import Read
from ...plan.readout import times_z
from .bases import Basis
from .quantities import Quantities
from .tallies import Tally, moments_of, samples_in, sampling_of


class Setting(ABC):
    """One circuit's share of some weighted sums, up to a constant in each.

    Attributes:
        gates: to apply before measuring.
        deviations: for each sum, the standard deviation that one shot is expected to have.
        norms: for each sum, the largest size that the share can have.
    """

    gates: list[Operator]
    deviations: np.ndarray
    norms: np.ndarray

    @cached_property
    def deviation(self) -> float:
        """The deviations as one number, by which shots are dealt."""
        return float(np.linalg.norm(self.deviations))

    @cached_property
    def two_qubit_gates(self) -> int:
        return sum(len(gate.wires) > 1 for gate in self.gates)

    @abstractmethod
    def readout(
        self, ancilla: Hashable | None, device: Capabilities
    ) -> tuple[list[MeasurementProcess], Read]:
        """What to measure, and a reader of the results, times Z on the ancilla if there is one.

        The reader returns the shares and their variances, both of the shape (circuits, sums).
        """


class SampledSetting(Setting):
    """The share that is read in one basis. ``weights`` has the shape (sums, quantities)."""

    def __init__(self, basis: Basis, weights: np.ndarray) -> None:
        self.basis, self.gates, self._weights = basis, basis.gates, weights
        self._mixing = basis.mixing @ weights.T
        self._tables = [_centred(spectrum.table(weights)) for spectrum in basis.spectra]
        self.norms = np.abs(self._mixing).sum(axis=0)
        self.norms += sum(table.max(axis=0) for table in self._tables)
        squares = (self._mixing**2).sum(axis=0) + sum(map(_variances, self._tables))
        self.deviations = np.sqrt(squares)

    def values(self, bits: np.ndarray) -> np.ndarray:
        """The share of each sum for each row of bits. Its shape is (rows, sums)."""
        values = self.basis.parities(bits) @ self._mixing
        for spectrum, table in zip(self.basis.spectra, self._tables, strict=True):
            values += table[self.basis.outcomes(spectrum, bits)]
        return values

    def readout(
        self, ancilla: Hashable | None, device: Capabilities
    ) -> tuple[list[MeasurementProcess], Read]:
        if device.needs_moments:
            return [moments_of(self.basis, self._weights, ancilla)], _read_moments
        num_bits = len(self.basis.sources) + (ancilla is not None)

        def read(results: Sequence[Tensor], count: int) -> list[np.ndarray]:
            tally = Tally.of(samples_in(results[0], count, num_bits))
            values = self.values(tally.bits)
            if ancilla is not None:
                values *= 1 - 2 * tally.bits[:, -1:]
            return list(tally.moments(values))

        return [sampling_of(self.basis, ancilla, device)], read


def _read_moments(results: Sequence[Tensor], count: int) -> list[np.ndarray]:
    moments = np.reshape(results[0], (count, -1, np.shape(results[0])[-1]))
    return [moments[:, 0], np.diagonal(moments[:, 1:], axis1=1, axis2=2)]


def _centred(table: np.ndarray) -> np.ndarray:
    return table - (table.max(axis=0) + table.min(axis=0)) / 2


def _variances(table: np.ndarray) -> np.ndarray:
    """The most that each sum can vary, scaled down where they cannot all do so in one state."""
    variances = table.max(axis=0) ** 2
    together = ((table - table.mean(axis=0)) ** 2).sum(axis=1).max()
    return variances * together / variances.sum() if together < variances.sum() else variances


class ExactSetting(Setting):
    """The whole of the sums, from a device that needs no shots."""

    def __init__(self, quantities: Quantities, weights: np.ndarray) -> None:
        self._parts = [
            (mp, places) for mp, places, _ in quantities.exact if weights[:, places].any()
        ]
        self._weights, self.gates = weights, []
        self.deviations = np.abs(weights) @ quantities.deviations
        self.norms = np.abs(weights) @ (quantities.high - quantities.low) / 2

    def readout(
        self, ancilla: Hashable | None, device: Capabilities
    ) -> tuple[list[MeasurementProcess], Read]:
        def read(results: Sequence[Tensor], count: int) -> list[np.ndarray]:
            sums = np.zeros((count, len(self._weights)))
            for (mp, places), result in zip(self._parts, results, strict=True):
                values = np.reshape(result, (count, -1))
                if ancilla is not None and isinstance(mp, ProbabilityMP):
                    values = values[:, ::2] - values[:, 1::2]
                sums += values @ self._weights[:, places].T
            return [sums, np.zeros_like(sums)]

        return [mp if ancilla is None else times_z(mp, ancilla) for mp, _ in self._parts], read


def settings_for(
    quantities: Quantities, bases: list[Basis] | None, weights: np.ndarray
) -> list[Setting]:
    """The settings that some sums need. Without ``bases``, expectation values are exact."""
    if bases is None:
        settings: list[Setting] = [ExactSetting(quantities, weights)]
    else:
        settings = [SampledSetting(basis, weights) for basis in bases]
    return [setting for setting in settings if setting.deviation]

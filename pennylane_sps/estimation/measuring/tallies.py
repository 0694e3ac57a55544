"""Asking a device for samples, and counting the outcomes that come back."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from scipy.sparse import csr_array

from ...devices.capabilities import Capabilities
from ...devices.moments import Moments, bits_of
from ...host.recording import quietly
from .bases import Basis

_WORD = 62  # the bits that fit in one integer


class Tally(NamedTuple):
    """The samples of some circuits with equal shots.

    Attributes:
        bits: the distinct outcomes, one in each row.
        shots: the row of ``bits`` that each shot gave. Its shape is (circuits, shots).
    """

    bits: np.ndarray
    shots: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> "Tally":
        """From an array of the shape (circuits, shots, bits)."""
        rows = samples.reshape(-1, samples.shape[-1]).astype(np.int64, copy=False)
        if rows.shape[1] > _WORD:
            bits, which = np.unique(rows, axis=0, return_inverse=True)
        else:
            places = np.arange(rows.shape[1])
            codes, which = np.unique(rows @ (1 << places), return_inverse=True)
            bits = codes[:, None] >> places & 1
        return Tally(bits, which.reshape(samples.shape[:2]))

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each circuit's mean of some values, and the variance of that mean.

        ``values`` has the shape (outcomes, values), and both results (circuits, values). The
        variance is NaN if there is only one shot.
        """
        num_circuits, num_shots = self.shots.shape
        starts = np.arange(num_circuits + 1) * num_shots
        counts = csr_array(
            (np.ones(self.shots.size), self.shots.ravel(), starts), (num_circuits, len(values))
        )
        means = counts @ values / num_shots
        spread = np.maximum(counts @ values**2 / num_shots - means**2, 0)
        return means, spread / (num_shots - 1 or np.nan)


def sampling_of(basis: Basis, ancilla: Hashable | None, device: Capabilities) -> MeasurementProcess:
    """The measurement that returns the basis's bits, and after them the ancilla's."""
    if not basis.is_mid_circuit:
        wires = (*basis.sources, *([] if ancilla is None else [ancilla]))
        return _sampling(wires, device.samples_wires)
    if ancilla is not None:
        raise ValueError(
            "HadamardTest cannot add its auxiliary wire to a mid-circuit result. Measure an "
            "observable or qml.probs of named wires, or use sps.EffectiveGenerator()."
        )
    with quietly():
        return qml.sample(basis.sources)


@lru_cache(maxsize=1024)
def _sampling(wires: tuple, samples_wires: bool) -> MeasurementProcess:
    """Kept, because a simulator runs circuits as one batch if they share this very object."""
    with quietly():
        return (qml.sample if samples_wires else qml.counts)(wires=list(wires))


def moments_of(basis: Basis, weights: np.ndarray, ancilla: Hashable | None) -> Moments:
    """The basis's share of some sums, for a device that must work out the means itself.

    ``weights`` has the shape (sums, quantities). Everything is written as parities of the bits.
    """
    num_bits = len(basis.sources)
    words = [np.pad(basis.supports.T, [(0, 0), (0, num_bits - len(basis.supports))])]
    mixing = [basis.mixing @ weights.T]
    with quietly():
        for spectrum in basis.spectra:
            if not (table := spectrum.table(weights)).any():
                continue
            expanded = Moments.of_table(spectrum.sources, table)
            varies = expanded.words.any(axis=1)
            words.append(np.zeros((varies.sum(), num_bits)))
            words[-1][:, basis.positions(spectrum)] = expanded.words[varies]
            mixing.append(expanded.weights[varies])
        added = [] if ancilla is None else [ancilla]
        all_words = np.pad(np.concatenate(words), [(0, 0), (0, len(added))], constant_values=1)
        return Moments([*basis.sources, *added], all_words, np.concatenate(mixing))


def samples_in(result: Any, num_circuits: int, num_bits: int) -> np.ndarray:
    """A tape's samples or counts, as an array of the shape (circuits, shots, bits)."""
    if isinstance(result, dict):
        result = [result]
    if len(result) and isinstance(result[0], dict):
        result = np.concatenate(list(map(bits_of, result)))
    return np.reshape(result, (num_circuits, -1, num_bits))

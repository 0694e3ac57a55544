"""A measurement of means and their errors, for a device whose raw bits would not give them."""

from typing import Any

import numpy as np
from pennylane.measurements import SampleMeasurement
from pennylane.wires import Wires, WiresLike
from scipy.linalg import hadamard

from ..arrays import fingerprint
from .missing import present


class Moments(SampleMeasurement):
    """The means of some weighted sums of products of Z, and the covariance of those means.

    An analog machine leaves out missing atoms term by term, and IBM's Estimator mitigates errors.
    The result has the shape ``(1 + outputs, outputs)``: the means, and below them their covariance,
    which is NaN if a product has only one shot.

    Args:
        wires: the wires that are measured.
        words: 0 and 1, of shape ``(words, wires)``. A row marks the wires of one product.
        weights: of shape ``(words, outputs)``.
    """

    _shortname = "moments"

    def __init__(self, wires: WiresLike, words: np.ndarray, weights: np.ndarray) -> None:
        self.words, self.weights = np.asarray(words, int), np.asarray(weights, float)
        super().__init__(wires=Wires(wires))

    @staticmethod
    def of_table(wires: WiresLike, table: np.ndarray) -> "Moments":
        """For outputs that have a value for each outcome: ``table`` is ``(2**wires, outputs)``."""
        weights = hadamard(len(table)) @ table / len(table)
        kept = np.flatnonzero(np.abs(weights).max(axis=1) > 1e-14 * np.abs(weights).max())
        return Moments(
            wires, kept[:, None] >> np.arange(len(Wires(wires)))[::-1] & 1, weights[kept]
        )

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, int]:
        return 1 + self.weights.shape[1], self.weights.shape[1]

    @property
    def hash(self) -> int:
        return hash((self.wires, fingerprint([self.words, self.weights])))

    def process_samples(
        self, samples: np.ndarray, wire_order: Wires, *_: Any, **__: Any
    ) -> np.ndarray:
        bits = np.asarray(samples, float)[..., Wires(wire_order).indices(self.wires)]
        is_read = present(bits, self.words)
        signs = is_read * (1 - 2 * (np.nan_to_num(bits) @ self.words.T % 2))
        counts = is_read.sum(axis=-2, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = signs.sum(axis=-2, keepdims=True) / counts
            # The error of a mean is the sum of these, and those of different shots are independent.
            errors = is_read * (signs - means) / np.sqrt(counts * (counts - 1))
        errors = errors @ self.weights
        return np.concatenate([means @ self.weights, errors.swapaxes(-1, -2) @ errors], axis=-2)

    def process_counts(self, counts: dict, wire_order: Wires) -> np.ndarray:
        return self.process_samples(bits_of(counts), wire_order)


def bits_of(counts: dict[str, int]) -> np.ndarray:
    """A row of bits for each shot, from the counts of the outcomes."""
    outcomes = np.array([[int(bit) for bit in outcome] for outcome in counts])
    return outcomes.repeat(list(counts.values()), axis=0)

"""The Hamiltonian of a pulse at fixed parameters. It needs no JAX, and pickles."""

import math
import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from ..kernels import taylor
from ..kernels.driven import Driven
from ..kernels.envelope import Envelope
from ..kernels.pauli import MAX_DENSE_WIRES, PauliSum, Words, is_identity


@dataclass(frozen=True)
class Unique:
    """An object that is equal only to its own copies.

    An ``id`` would not do: it can be reused, and PennyLane's cache would return an old result.
    """

    token: uuid.UUID = field(default_factory=uuid.uuid4, kw_only=True)

    def __deepcopy__(self, memo: dict) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Waveform(Unique):
    """``H(t) = Σ_j [f_j(t) + τ·g_j(t)] Σ_k controls[j, k] · words[k]``, for a shift τ.

    The envelope holds the ``f_j`` and then, if the waveform can be shifted, the ``g_j``.
    """

    words: Words
    controls: np.ndarray
    envelope: Envelope
    solver_options: dict  # for a device that integrates the pulse itself

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        """The coefficients without a shift, with the shape ``(time, word)``."""
        return self.envelope(times)[:, : len(self.controls)] @ self.controls

    def operator(self, weights: np.ndarray) -> PauliSum:
        """The sum of the words with these weights."""
        present = np.flatnonzero(weights) if weights.any() else np.zeros(1, dtype=int)
        return PauliSum(tuple(self.words[k] for k in present), weights[present])

    @cached_property
    def radii(self) -> np.ndarray:
        """For each control, a bound on half the range of its eigenvalues."""
        if len(self.words[0]) > MAX_DENSE_WIRES:
            return np.abs(self.controls) @ [not is_identity(word) for word in self.words]
        return np.array([taylor.radius(self.operator(row)) for row in self.controls])

    @cached_property
    def phases(self) -> np.ndarray:
        """For each panel, a bound on the phase that two levels gain on each other."""
        peaks = self.envelope.peaks[:, : len(self.controls)]
        return 2 * (peaks @ self.radii) * self.envelope.widths

    @property
    def error(self) -> float:
        """An estimate of the integrator's error: that of one step, as a random walk over all."""
        return 3 * taylor.STEP_ERROR * math.sqrt(self.phases.sum() + self.envelope.degrees.sum())

    @cached_property
    def driven(self) -> Driven:
        """The integrator. All the functions that are constant share one of its operators."""
        series, count = self.envelope.series, len(self.controls)
        unshifted, added = series[:, :, :count], series[:, :, count:]
        varies = unshifted[:, 1:].any(axis=(0, 1))  # within a panel
        varies |= (unshifted[:, 0] != unshifted[0, 0]).any(axis=0)  # from one panel to another
        varies |= added.any(axis=(0, 1)) if added.size else False
        drift = (unshifted[0, 0] * ~varies) @ self.controls
        parts = [part[:, :, varies] for part in (unshifted, added) if part.size]
        rows = list(self.controls[varies])
        if drift.any() or not rows:
            one = np.zeros((*series.shape[:2], 1))
            one[:, 0] = 1
            pairs = zip(parts, (one, 0 * one), strict=False)
            parts, rows = [np.concatenate(pair, axis=2) for pair in pairs], [*rows, drift]
        envelope = self.envelope.holding(np.concatenate(parts, axis=2))
        return Driven([self.operator(row) for row in rows], envelope)

    def __getstate__(self) -> dict:
        return {name: value for name, value in self.__dict__.items() if name != "driven"}

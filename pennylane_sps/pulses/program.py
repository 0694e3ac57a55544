"""The Hamiltonian of a ``qml.pulse`` program, as a function of its variables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels import envelope
from ..kernels.pauli import Words
from . import jumps
from .shapes import Shapes
from .slopes import Slopes
from .switches import generic
from .waveform import Unique, Waveform

NAME = "ParametrizedEvolution"

_INSTANT = 1e-9  # the window that is fitted for a pulse of no duration


def not_unitary() -> ValueError:
    return ValueError(
        f"{NAME}: it is not unitary. Its terms must add up to a Hermitian operator at every time: "
        "give each complex term its conjugate, with the same parameters."
    )


@dataclass(frozen=True, eq=False)
class Program(Unique):
    """``H(t) = Σ_j shapes_j(variables, t) Σ_k matrix[j, k] · words[k]``.

    The shapes are real, so the imaginary parts of the matrix must cancel in the sum.
    """

    words: Words
    matrix: np.ndarray
    shapes: Shapes
    written: Any  # makes the user's own operation from the variables and a window, if it can
    solver_options: dict
    _latest: dict[bytes, Waveform] = field(default_factory=dict, repr=False)

    def waveform(self, values: np.ndarray, window: np.ndarray) -> Waveform:
        """The forward circuit and the gradient's share it, and so its propagator."""
        key = values.tobytes() + window.tobytes()
        if (found := self._latest.get(key)) is None:
            fitted = self.shapes.fit(values, _opened(window))
            self._check_hermitian(fitted)
            found = Waveform(self.words, self.matrix.real, fitted, self.solver_options)
            self._latest.clear()
            self._latest[key] = found
        return found

    def slopes(self, values: np.ndarray, window: np.ndarray, tangents: np.ndarray) -> Slopes:
        """Along ``tangents``, whose last two rows move the low and the high end of the window."""
        inner, count = tangents[:-2], len(self.matrix)
        if inner.any() and window[0] < window[1]:
            fitted = self._fit_with_slopes(values, window, inner)
            times, kicks = jumps.kicks(self.shapes, values, inner, fitted)
        else:
            own = self.waveform(values, window).envelope
            none = np.zeros((*own.series.shape[:2], count * inner.shape[1]))
            fitted = own.holding(np.concatenate([own.series, none], axis=2))
            times, kicks = np.zeros(0), np.zeros((0, count, inner.shape[1]))
        own = fitted.holding(fitted.series[..., :count])
        waveform = Waveform(self.words, self.matrix.real, own, self.solver_options)
        # An end that moves out adds the Hamiltonian just inside it.
        at_ends = waveform.envelope(jumps.inside(self.shapes, fitted)) * [[-1], [1]]
        low, high = at_ends[:, None, :, None] * tangents[-2:, None, None, :]
        times, kicks = np.array([window[0], *times, window[1]]), np.concatenate([low, kicks, high])
        moves = kicks.any(axis=(1, 2))
        series = fitted.series[..., count:].reshape(*fitted.series.shape[:2], count, -1)
        return Slopes(self.waveform(values, window), waveform, series, times[moves], kicks[moves])

    def _fit_with_slopes(
        self, values: np.ndarray, window: np.ndarray, tangents: np.ndarray
    ) -> envelope.Envelope:
        """One generic mixture of the derivatives has the jumps and the detail of them all."""

        def with_slopes(times: np.ndarray) -> np.ndarray:
            found, slopes = self.shapes(values, times, tangents)
            return np.hstack([found, slopes.reshape(len(times), -1)])

        times = np.append(envelope.scan_times(*window), self.shapes.peaks(values, *window))
        scanned = self.shapes(values, times, tangents)[1]
        sizes = np.abs(scanned).max(axis=(0, 1))
        mixture = tangents @ (generic(len(sizes)) / np.where(sizes > 1e-100, sizes, 1))
        return self.shapes.fit(values, window, mixture).resampled(with_slopes)

    def _check_hermitian(self, fitted: envelope.Envelope) -> None:
        if self.matrix.imag.any():
            sizes = fitted.peaks @ np.abs(self.matrix).max(axis=1)
            excess = np.abs(fitted.series @ self.matrix.imag).max(axis=(1, 2))
            if (excess > 1e-6 * sizes + 1e-10 * sizes.max()).any():
                raise not_unitary()


def _opened(window: np.ndarray) -> tuple[float, float]:
    low, high = window
    return low, high if high > low else low + _INSTANT * max(1, abs(low))

"""The Hamiltonian of a ``qml.pulse`` program, as a function of its variables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels import envelope
from ..kernels.pauli import Words
from . import jumps
from .landmarks import Landmarks
from .shapes import Shapes
from .slopes import Slopes, generic
from .waveform import Unique, Waveform

NAME = "ParametrizedEvolution"

_INSTANT = 1e-9  # of a time: far above the resolution of a fit, and far below any feature
_UNDERFLOW = 1e-100  # as good as 0 in any unit, while its square and its inverse are still numbers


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
    _latest: dict[bytes, tuple[Landmarks, Waveform]] = field(default_factory=dict, repr=False)

    def waveform(self, values: np.ndarray, window: np.ndarray) -> Waveform:
        """The Hamiltonian at these values of the variables, between the two times of ``window``."""
        return self._fitted(values, window)[1]

    def _fitted(self, values: np.ndarray, window: np.ndarray) -> tuple[Landmarks, Waveform]:
        """The last result is kept, so that the forward circuit and the gradient share it."""
        key = values.tobytes() + window.tobytes()
        if (found := self._latest.get(key)) is None:
            landmarks = Landmarks.of(self.shapes, values, *_with_duration(window))
            fitted = landmarks.fit()
            self._check_hermitian(fitted)
            found = landmarks, Waveform(self.words, self.matrix.real, fitted, self.solver_options)
            self._latest.clear()
            self._latest[key] = found
        return found

    def slopes(
        self, values: np.ndarray, window: np.ndarray, tangents: np.ndarray, of_window: np.ndarray
    ) -> Slopes:
        """The derivatives of the Hamiltonian along some columns.

        Args:
            values: of the variables.
            window: the low and the high end of the pulse.
            tangents: how the variables move, with the shape ``(variable, column)``.
            of_window: how the two ends move, with the shape ``(2, column)``.
        """
        landmarks, forward = self._fitted(values, window)
        fitted, sizes = forward.envelope, (len(self.matrix), tangents.shape[1])
        if tangents.any() and window[0] < window[1]:
            fitted, series = self._fit_with_slopes(landmarks, tangents)
            times, kicks = jumps.kicks(landmarks, tangents, fitted)
        else:
            series = np.zeros((*fitted.series.shape[:2], *sizes))
            times, kicks = np.zeros(0), np.zeros((0, *sizes))
        # An end that moves out adds the Hamiltonian just inside it.
        at_ends = fitted(jumps.inside(self.shapes, fitted)) * [[-1], [1]]
        low, high = at_ends[:, None, :, None] * of_window[:, None, None, :]
        times, kicks = np.array([window[0], *times, window[1]]), np.concatenate([low, kicks, high])
        moves = kicks.any(axis=(1, 2))
        waveform = Waveform(self.words, self.matrix.real, fitted, self.solver_options)
        return Slopes(forward, waveform, series, times[moves], kicks[moves])

    def _fit_with_slopes(
        self, landmarks: Landmarks, tangents: np.ndarray
    ) -> tuple[envelope.Envelope, np.ndarray]:
        """The shapes, and the series of their derivatives: ``(panel, degree, function, column)``.

        The panels are chosen for one generic mixture of the derivatives, each scaled to the size 1.
        That mixture has the jumps and the detail of them all.
        """

        def slopes(times: np.ndarray) -> np.ndarray:
            return self.shapes.slopes(landmarks.values, times, tangents)

        pieces = np.union1d(landmarks.switches, landmarks.window)
        times = [envelope.scan_times(*landmarks.window), landmarks.peaks]
        sizes = np.abs(slopes(np.concatenate([*times, (pieces[1:] + pieces[:-1]) / 2])))
        sizes = sizes.max(axis=(0, 1))
        mixture = tangents @ (generic(len(sizes)) / np.where(sizes > _UNDERFLOW, sizes, 1))
        fitted = landmarks.fit(mixture)
        series = fitted.resampled(lambda times: slopes(times).reshape(len(times), -1)).series
        return fitted, series.reshape(*series.shape[:2], -1, len(sizes))

    def _check_hermitian(self, fitted: envelope.Envelope) -> None:
        if self.matrix.imag.any():
            sizes = fitted.peaks @ np.abs(self.matrix).max(axis=1)
            excess = np.abs(fitted.series @ self.matrix.imag).max(axis=(1, 2))
            if (excess > 1e-6 * sizes + 1e-10 * sizes.max()).any():
                raise not_unitary()


def _with_duration(window: np.ndarray) -> tuple[float, float]:
    """The window or, if it has no duration, an instant from its start on that can be fitted."""
    low, high = window
    return low, high if high > low else low + max(_INSTANT * abs(low), _UNDERFLOW)

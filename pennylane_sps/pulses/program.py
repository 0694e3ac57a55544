"""The Hamiltonian of a ``qml.pulse`` program, as a function of its variables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.envelope import Envelope
from ..kernels.pauli import Words
from . import jumps
from .derivatives import Derivatives
from .landmarks import Landmarks
from .shapes import Shapes
from .slopes import Slopes
from .waveform import Unique, Waveform

NAME = "ParametrizedEvolution"

_INSTANT = 1e-9  # of a time: far above the resolution of a fit, and far below any feature
_SHORTEST = 1e-100  # an instant at the time 0, in any unit; its square is still a number
# An imaginary part of this size, beside the real ones, is more than single precision explains.
NOT_HERMITIAN = 1e-6
_FIT_ERROR = 1e-10  # of a shape, beside its largest value


def not_unitary() -> ValueError:
    return ValueError(
        f"{NAME}: it is not unitary. Its terms must add up to a Hermitian operator at every time: "
        "give each complex term its conjugate, with the same parameters."
    )


@dataclass
class _Fit:
    """What is known of a program at one point, which the forward circuit and the gradient share."""

    landmarks: Landmarks
    waveform: Waveform
    by_variable: tuple[np.ndarray, Derivatives] | None = None  # some variables, and a column each


@dataclass(frozen=True, eq=False)
class Program(Unique):
    """``H(t) = Σ_j shapes_j(variables, t) Σ_k matrix[j, k] · words[k]``.

    The shapes are real, so the imaginary parts of the matrix must cancel in the sum. In the
    methods, ``values`` is the vector of the variables, and ``window`` the pulse's two ends.
    """

    words: Words
    matrix: np.ndarray
    shapes: Shapes
    written: Any  # makes the user's own operation from the variables and a window; or None
    solver_options: dict
    _latest: dict[bytes, _Fit] = field(default_factory=dict, repr=False)

    def waveform(self, values: np.ndarray, window: np.ndarray) -> Waveform:
        """The Hamiltonian at fixed values of the variables."""
        return self._fit(values, window).waveform

    def independent_variables(
        self, values: np.ndarray, window: np.ndarray, variables: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | sparse.sparray]:
        """Of the variables with these indices, a few whose derivatives determine all the others.

        Returns:
            The indices of the few, and a matrix of the shape ``(variable, few)`` that turns the
            derivatives by the few into those by all.
        """
        fit, count = self._fit(values, window), len(variables)
        ones = np.ones(count), (variables, np.arange(count))
        derivatives = self._derivatives(fit, window, sparse.csr_array(ones, (len(values), count)))
        kept, weights = derivatives.independent_columns()
        fit.by_variable = (
            variables[kept],
            derivatives.along(sparse.eye_array(count).tocsc()[:, kept]),
        )
        return variables[kept], weights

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
        fit = self._fit(values, window)
        fitted, series, times, kicks = self._derivatives(fit, window, sparse.csr_array(tangents))
        # An end that moves out adds the Hamiltonian just inside it.
        at_ends = fitted(jumps.inside(self.shapes, fitted)) * [[-1], [1]]
        low, high = at_ends[:, None, :, None] * of_window[:, None, None, :]
        times, kicks = np.array([window[0], *times, window[1]]), np.concatenate([low, kicks, high])
        moves = kicks.any(axis=(1, 2))
        waveform = Waveform(self.words, self.matrix.real, fitted, self.solver_options)
        return Slopes(fit.waveform, waveform, series, times[moves], kicks[moves])

    def _fit(self, values: np.ndarray, window: np.ndarray) -> _Fit:
        key = values.tobytes() + window.tobytes()
        if (fit := self._latest.get(key)) is None:
            landmarks = Landmarks.of(self.shapes, values, *_with_duration(window))
            fitted = landmarks.fit()
            self._check_hermitian(fitted)
            fit = _Fit(
                landmarks, Waveform(self.words, self.matrix.real, fitted, self.solver_options)
            )
            self._latest.clear()
            self._latest[key] = fit
        return fit

    def _derivatives(
        self, fit: _Fit, window: np.ndarray, tangents: sparse.csr_array
    ) -> Derivatives:
        if not tangents.nnz or window[0] == window[1]:
            return Derivatives.zero(fit.waveform.envelope, tangents.shape[1])
        if fit.by_variable is not None:
            variables, known = fit.by_variable
            if (among_known := tangents[variables]).nnz == tangents.nnz:
                return known.along(among_known)
        return Derivatives.of(fit.landmarks, tangents)

    def _check_hermitian(self, fitted: Envelope) -> None:
        if self.matrix.imag.any():
            sizes = fitted.peaks @ np.abs(self.matrix).max(axis=1)
            excess = np.abs(fitted.series @ self.matrix.imag).max(axis=(1, 2))
            if (excess > NOT_HERMITIAN * sizes + _FIT_ERROR * sizes.max()).any():
                raise not_unitary()


def _with_duration(window: np.ndarray) -> tuple[float, float]:
    """The window or, if it has no duration, an instant from its start on that can be fitted."""
    low, high = window
    return low, high if high > low else low + max(_INSTANT * abs(low), _SHORTEST)

"""The Hamiltonian of a ``qml.pulse`` program, evaluated with JAX and kept in NumPy."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ...arrays import Tensor
from ...kernels import envelope
from ...kernels.envelope import Envelope
from ...kernels.magnus import Propagator
from ...kernels.pauli import PauliSum, Words

_CHUNK = 33 * 32  # JAX compiles anew for every array shape, so it only ever sees this one
_STEP_PHASE = 0.04  # radians in one Magnus step, for an error near 1e-9 a radian
_MAX_STORED_BYTES = 2**29


@dataclass(frozen=True)
class _Unique:
    """Equal only to its own copies. An ``id`` could be reused, and fool an execution cache."""

    token: uuid.UUID = field(default_factory=uuid.uuid4, kw_only=True)

    def __deepcopy__(self, memo: dict) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Program(_Unique):
    """``H(t) = Σ_k (drift[k] + Σ_j f_j(parameters, t) · controls[j, k]) · words[k]``."""

    hamiltonian: Any  # the user's ParametrizedHamiltonian
    words: Words
    drift: np.ndarray
    controls: np.ndarray
    shapes: tuple[tuple[int, ...], ...]  # of the parameters, which are passed flattened
    solver_options: dict

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        edges = np.cumsum([0, *map(math.prod, self.shapes)])
        pairs = zip(pairwise(edges), self.shapes, strict=True)
        return [flat[low:high].reshape(shape) for (low, high), shape in pairs]

    def _arguments(self, parameters: list) -> list:
        """Transmon and Rydberg drives share parameters among their functions."""
        reorder = getattr(self.hamiltonian, "reorder_fn", None)
        return reorder(parameters, self.hamiltonian.coeffs_parametrized) if reorder else parameters

    def amplitudes(self, flat: Tensor, time: Tensor) -> Tensor:
        import jax.numpy as jnp

        functions = self.hamiltonian.coeffs_parametrized
        pairs = zip(functions, self._arguments(self.unflatten(flat)), strict=True)
        return jnp.array([jnp.reshape(function(own, time), ()) for function, own in pairs]) * 1.0

    def fit(
        self, values: Sequence[float], window: Sequence[float], tangents: np.ndarray | None
    ) -> Envelope:
        """Fit the amplitudes, then their derivatives along each column of ``tangents``."""
        import jax

        def row(time: Tensor) -> Tensor:
            def at(flat: Tensor) -> Tensor:
                return self.amplitudes(flat, time)

            flat = jax.numpy.asarray(values, dtype=float)
            if tangents is None:
                return at(flat)
            slopes = jax.vmap(lambda tangent: jax.jvp(at, (flat,), (tangent,))[1])(tangents.T)
            return jax.numpy.concatenate([at(flat), slopes.ravel()])

        def shapes(times: np.ndarray) -> np.ndarray:
            padded = np.resize(times, -(-len(times) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK)
            rows = np.vstack([jax.vmap(row)(chunk) for chunk in padded])[: len(times)]
            if np.iscomplexobj(rows) and rows.imag.any():
                raise ValueError("ParametrizedEvolution is not unitary: a pulse shape is complex.")
            return rows.real

        with jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
            fitted = envelope.fit(shapes, *window)
            if tangents is not None and len(fitted.breaks) > 2:
                self._check_jumps(np.array(values), tangents, fitted)
        return fitted

    def _check_jumps(self, values: np.ndarray, tangents: np.ndarray, fitted: Envelope) -> None:
        """JAX gives a jump the derivative 0 even if it moves. A second difference shows it."""
        import jax

        inner, window = fitted.breaks[1:-1], np.ptp(fitted.breaks)
        times = np.concatenate([inner - 1e-10 * window, inner + 1e-10 * window])
        direction = tangents @ np.sqrt(np.arange(2, 2 + tangents.shape[1]))
        step = 1e-6 * max(1, np.abs(values).max()) * direction / (np.abs(direction).max() or 1)
        beside = jax.vmap(self.amplitudes, (None, 0))
        low, middle, high = (np.real(beside(values + k * step, times)) for k in (-1, 0, 1))
        scale = np.abs(fitted.series).sum(axis=1).max(axis=0)[: len(self.controls)]
        if (np.abs(low + high - 2 * middle) > 1e-3 * scale + 1e-9).any():
            raise ValueError(
                "ParametrizedEvolution: a trainable parameter moves a jump of a pulse shape, which "
                "has no derivative there. Give the edge a finite slope, such as a sigmoid's."
            )


@dataclass(frozen=True, eq=False)
class Waveform(_Unique):
    """A `Program` at fixed parameters. It needs no JAX, and pickles."""

    words: Words
    drift: np.ndarray
    controls: np.ndarray
    envelope: Envelope

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        return self.drift + self.envelope(times)[:, : len(self.controls)] @ self.controls

    def panel_norms(self) -> np.ndarray:
        """For each panel of the envelope, a bound on the norm of the Hamiltonian."""
        peaks = np.abs(self.envelope.series[:, :, : len(self.controls)]).sum(axis=1)
        return np.abs(self.drift).sum() + peaks @ np.abs(self.controls).sum(axis=1)

    @cached_property
    def mesh(self) -> np.ndarray:
        edges, degrees = self.envelope.edges, self.envelope.degrees()
        phases = self.panel_norms() * np.diff(edges) + degrees
        steps = np.where(degrees > 0, np.ceil(phases / _STEP_PHASE), 1).astype(int)
        pieces = zip(pairwise(edges), steps, strict=True)
        return np.concatenate([*(np.linspace(*ends, n, False) for ends, n in pieces), edges[-1:]])

    @property
    def fits_in_memory(self) -> bool:
        return (
            max(len(self.mesh), len(self.words)) * 16 * 4 ** len(self.words[0]) <= _MAX_STORED_BYTES
        )

    @cached_property
    def propagator(self) -> Propagator:
        return Propagator(self._matrices, self.mesh)

    @cached_property
    def _word_matrices(self) -> np.ndarray:
        return np.array([PauliSum((word,), np.ones(1)).dense() for word in self.words], complex)

    def _matrices(self, times: np.ndarray) -> np.ndarray:
        return np.tensordot(self.coefficients(times), self._word_matrices, 1)

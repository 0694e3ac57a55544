"""Evolution by a Chebyshev series: the path for wide gates, with no dense matrix.

For a spectrum within ``[−r, r]``, ``exp(itX) = Σ_k (2 − δ_k0) i^k J_k(tr) T_k(X/r)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.special import jv

from .cache import remembered
from .pauli import PauliSum, multiply

_NEGLIGIBLE = 1e-13  # the first coefficient left out; the rest fall faster than geometrically
_BLOCK = 16  # states that run through the recurrence together


def num_terms(phase: float) -> int:
    """An order past which ``|J_k(phase)|`` is negligible."""
    return int(abs(phase) + 10.5 * abs(phase) ** (1 / 3)) + 8


@dataclass(frozen=True)
class _Scaled:
    """The sparse matrix ``2X/r`` and the radius ``r``."""

    matrix: sparse.csr_array
    radius: float

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.indices.nbytes + self.matrix.indptr.nbytes

    def polynomials(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """``T_k(X/r)`` applied to the states, for k = 0, 1, 2, ..."""
        previous = np.ascontiguousarray(states, dtype=complex)
        yield previous
        current = multiply(self.matrix, previous) / 2
        while True:
            yield current
            following = multiply(self.matrix, current)
            following -= previous
            previous, current = current, following

    def series(self, times: np.ndarray) -> np.ndarray:
        """The coefficients of the series: a row per order, a column per time."""
        phases = times * self.radius
        orders = np.arange(num_terms(np.abs(phases).max()))[:, None]
        bessel = jv(orders, phases)
        last = np.flatnonzero(np.abs(bessel).max(axis=1) > _NEGLIGIBLE)[-1]
        factors = np.array([2, 2j, -2, -2j])[orders % 4] - (orders == 0)
        return (factors * bessel)[: last + 1]


@remembered
def _scaled(generator: PauliSum) -> tuple[_Scaled]:
    matrix = generator.sparse()
    gershgorin = np.abs(matrix.data).reshape(matrix.shape[0], -1).sum(axis=1).max()
    radius = float(gershgorin) or 1.0
    matrix.data *= 2 / radius
    return (_Scaled(matrix, radius),)


def evolve(generator: PauliSum, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply ``exp(i time X)``, one time per state."""
    (scaled,) = _scaled(generator)
    if states.shape[1] == 1:
        return _evolve_one_state(scaled, times, states[:, 0])
    times = np.broadcast_to(times, states.shape[1])
    evolved = np.empty(states.shape, dtype=complex)
    by_length = np.argsort(np.abs(times))  # a block takes as many terms as its longest time
    for block in np.split(by_length, range(_BLOCK, len(times), _BLOCK)):
        chosen = states[:, block]
        total, term = np.zeros(chosen.shape, complex), np.empty(chosen.shape, complex)
        for row, vectors in zip(scaled.series(times[block]), scaled.polynomials(chosen)):  # noqa: B905
            total += np.multiply(vectors, row[:, None], out=term)
        evolved[:, block] = total
    return evolved


def _evolve_one_state(scaled: _Scaled, times: np.ndarray, state: np.ndarray) -> np.ndarray:
    """One recurrence serves every time: only the coefficients differ."""
    series, polynomials = scaled.series(times), scaled.polynomials(state)
    total = np.zeros((state.size, len(times)), dtype=complex)
    group = min(len(times), 4 * _BLOCK)
    for rows in np.split(series, range(group, len(series), group)):
        vectors = np.stack([vector.ravel() for vector in islice(polynomials, len(rows))])
        total += vectors.T @ rows
    return total.reshape(*state.shape, -1).transpose(0, 2, 1)

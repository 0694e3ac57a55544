"""Evolution by a Chebyshev series: the path for wide gates, with no dense matrix.

For a spectrum within ``c ± r``, ``exp(itX) = e^(itc) Σ_k (2 − δ_k0) i^k J_k(tr) T_k((X − c)/r)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.special import jv

from .cache import remembered
from .pauli import PauliSum, multiply
from .threads import for_each

_NEGLIGIBLE = 1e-13  # the first coefficient left out; the rest fall faster than geometrically
_BLOCK = 16  # states that run through the recurrence together, and share each pass of the matrix
_GROUP = 64  # orders of one state that are summed in one matrix product
_REFINEMENTS = 20  # rounds of power iteration on the spectrum's bounds, which hold after any round
_HEAVY = 2**13  # amplitudes in a block, from which threads gain more than they wait


def num_terms(phase: float) -> int:
    """An order past which ``|J_k(phase)|`` is negligible."""
    # Past k = x, J_k(x) falls as the Airy function of (k − x)·(2/x)^⅓. This takes that to 13.
    return int(abs(phase) + 10.5 * abs(phase) ** (1 / 3)) + 8


@dataclass(frozen=True)
class _Scaled:
    """The sparse matrix ``2(X − c)/r``, the centre ``c`` and the radius ``r``."""

    matrix: sparse.csr_array
    centre: float
    radius: float

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.indices.nbytes + self.matrix.indptr.nbytes

    def polynomials(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """``T_k((X − c)/r)`` applied to the states, for k = 0, 1, 2, ..."""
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
        distinct, which = np.unique(times, return_inverse=True)
        phases = distinct * self.radius
        orders = np.arange(num_terms(np.abs(phases).max()))[:, None]
        bessel = jv(orders, phases)
        last = np.flatnonzero(np.abs(bessel).max(axis=1) > _NEGLIGIBLE)[-1]
        factors = np.array([2, 2j, -2, -2j])[orders % 4] - (orders == 0)
        return (factors * bessel * np.exp(1j * self.centre * distinct))[: last + 1, which]


def _spectrum(matrix: sparse.csr_array, diagonal: np.ndarray) -> tuple[float, float]:
    """Numbers below and above every eigenvalue, from the matrix without its diagonal.

    Gershgorin's discs hold the spectrum however the basis states are weighted. Power iteration
    on the absolute values finds weights that shrink the discs at each end.
    """
    sizes = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    centres = np.stack([-diagonal, diagonal], axis=1)
    weights, bounds = np.ones_like(centres), np.full(2, np.inf)
    for _ in range(_REFINEMENTS):
        edges = centres + sizes @ weights / weights
        bounds = np.minimum(bounds, edges.max(axis=0))
        growth = edges - centres.min(axis=0)
        weights *= growth / (growth.max() or 1.0) + 1e-3
    return -bounds[0], bounds[1]


@remembered
def _scaled(generator: PauliSum) -> tuple[_Scaled]:
    identity = "I" * generator.num_wires  # so that the diagonal is stored
    matrix = PauliSum((*generator.words, identity), np.append(generator.coefficients, 0)).sparse()
    bands = matrix.data.reshape(matrix.shape[0], -1)
    stored = bands[:, np.argmin(matrix.indices[: bands.shape[1]])]
    diagonal, stored[:] = stored.real.copy(), 0
    low, high = _spectrum(matrix, diagonal)
    centre, radius = (high + low) / 2, (high - low) / 2 or 1.0
    stored[:] = diagonal - centre
    matrix.data *= 2 / radius
    return (_Scaled(matrix, centre, radius),)


def evolve(generator: PauliSum, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply ``exp(i time X)``, one time per state."""
    (scaled,) = _scaled(generator)
    if states.shape[1] == 1:
        return _evolve_one_state(scaled, times, states[:, 0])
    times = np.broadcast_to(times, states.shape[1])
    evolved = np.empty(states.shape, dtype=complex)
    by_length = np.argsort(-np.abs(times))  # a block takes as many terms as its longest time

    def run(block: np.ndarray) -> None:
        chosen = states[:, block]
        total, term = np.zeros(chosen.shape, complex), np.empty(chosen.shape, complex)
        for row, vectors in zip(scaled.series(times[block]), scaled.polynomials(chosen)):  # noqa: B905
            total += np.multiply(vectors, row[:, None], out=term)
        evolved[:, block] = total

    size = max(1, _BLOCK // states.shape[2])
    blocks = np.split(by_length, range(size, len(times), size))
    for_each(run, blocks, is_heavy=size * states[:, 0].size >= _HEAVY)
    return evolved


def _evolve_one_state(scaled: _Scaled, times: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Evolve one state for many times by one recurrence. Only the coefficients differ."""
    distinct, which = np.unique(times, return_inverse=True)
    series, polynomials = scaled.series(distinct), scaled.polynomials(state)
    total = np.zeros((len(distinct), state.size), dtype=complex)
    group = min(len(distinct), _GROUP)
    for rows in np.split(series, range(group, len(series), group)):
        total += rows.T @ np.stack([vector.ravel() for vector in islice(polynomials, len(rows))])
    return total[which].reshape(-1, *state.shape).transpose(1, 0, 2)

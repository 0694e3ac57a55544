"""Weights that differentiate any bounded function with frequencies up to 1, from small shifts.

Let ``t_k = (k + ½)π`` be Nyquist's shifts, and ``τ_j`` any ``K`` shifts below ``t_K``. A rule
``Σ_j u_j [C(τ_j) − C(−τ_j)]`` is off ``C′(0)`` by ``Σ_k (−1)^k d(t_k) [C(t_k) − C(−t_k)]``, with

    d(t) = 1/t² − Σ_j 2 u_j τ_j cos τ_j / (t² − τ_j²).

The weights that make ``d`` vanish at ``K`` points ``z_j`` among the ``t_k`` are the residues of

    d(t) = t⁻² Π_j (τ_j/z_j)² (t² − z_j²)/(t² − τ_j²),

and the bias is at most ``2 Σ_k |d(t_k)|`` times the bound on ``C``. See ``docs/method.md``.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MAX_PAIRS = 32  # ends the search for lighter rules
_TERMS = 64  # of the bias that are summed; the rest is bounded
_BISECTIONS = 14  # of the logarithm of the scale, which find it to about 0.1%
_SHORTEST = 1e-7  # of the shifts: below it, the weights would make rounding errors of 1e-9
# The spacings of the shifts that are tried; the lightest rule among them is taken.
# They go from Chebyshev's points (0), for a short reach, to equal steps (1), for a long one.
_EVENNESS = np.array([0.01, 0.3, 0.45, 0.6, 0.7, 0.78, 0.85, 0.9, 0.93, 0.96, 0.985, 0.999])
# How many of the t_k are left out before the last zero. All three are tried.
_SKIPPED = np.array([0, 1, 3])


class Stencil(NamedTuple):
    """``C′(0) ≈ Σ weights · [C(shifts) − C(−shifts)]``, to within ``bias · max|C|``."""

    shifts: np.ndarray
    weights: np.ndarray
    bias: float

    @property
    def total_weight(self) -> float:
        return 2 * float(np.abs(self.weights).sum())


def _nyquist(count: int) -> np.ndarray:
    """The first of Nyquist's shifts, ``t_k``."""
    return (np.arange(count) + 0.5) * np.pi


def _bias(shifts: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The bound on the bias of each row of ``shifts``. ``zeros`` holds the squares of the z_j."""
    pairs, poles = shifts.shape[-1], shifts**2
    later = _nyquist(pairs + _TERMS)[pairs - 1 :, None] ** 2
    products = np.abs(((later - zeros[:, None]) / (later - poles[:, None])).prod(axis=2))
    # Past the zeros the products stay below 1, and Σ 1/t_k² from k = n on is below 1/(π²n).
    tail = 1 / (np.pi**2 * (pairs + _TERMS))
    return 2 * np.prod(poles / zeros, axis=1) * (products @ (1 / later[:, 0]) + tail)


def _weights(shifts: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The residues ``u_j`` for each row of ``shifts``."""
    poles = shifts**2
    gaps = poles[:, :, None] - poles[:, None] + np.eye(shifts.shape[-1])
    factors = (poles[:, :, None] - zeros[:, None]) / gaps * (poles / zeros)[:, None]
    return -factors.prod(axis=2) / (2 * poles * shifts * np.cos(shifts))


@lru_cache(maxsize=4096)
def stencil(pairs: int, reach: float, tolerance: float) -> Stencil | None:
    """The lightest rule with so many shifts, none past ``reach``, and no more bias than that."""
    evenness, skipped = (grid.reshape(-1, 1) for grid in np.meshgrid(_EVENNESS, _SKIPPED))
    angles = np.pi * (np.arange(pairs) + 0.5) / (2 * pairs - 1)
    shapes = np.arcsin(evenness * np.sin(angles)) / np.arcsin(evenness)
    zeros = (_nyquist(pairs) + np.pi * skipped * (np.arange(pairs) == pairs - 1)) ** 2
    # Each shift stays below Nyquist's of the same number, as the bound on the tail needs.
    longest = np.minimum(reach, 0.99 * (_nyquist(pairs) / shapes).min(axis=1))

    def holds(scales: np.ndarray) -> np.ndarray:
        return _bias(scales[:, None] * shapes, zeros) <= tolerance

    low, high = np.where(holds(longest), longest, np.minimum(_SHORTEST, longest)), longest
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = np.where(holds(middle), (middle, high), (low, middle))
    shifts = low[:, None] * shapes
    weights, bias = _weights(shifts, zeros), _bias(shifts, zeros)
    best = np.argmin(np.where(bias <= tolerance, np.abs(weights).sum(axis=1), np.inf))
    return Stencil(shifts[best], weights[best], bias[best]) if bias[best] <= tolerance else None


def stencils(reach: float, tolerance: float) -> Iterator[Stencil]:
    """Rules with more and more shifts, for as long as those make them lighter."""
    lightest = np.inf
    for pairs in range(1, MAX_PAIRS + 1):
        if (rule := stencil(pairs, reach, tolerance)) is not None:
            if rule.total_weight >= lightest:
                return
            lightest = rule.total_weight
            yield rule

"""Weights that differentiate any bounded function with frequencies up to 1, from small shifts.

Let ``t_k = (k + ½)π`` be Nyquist's shifts, and ``τ_j`` any ``K`` shifts below ``t_K``. A rule
``Σ_j u_j [C(τ_j) − C(−τ_j)]`` differs from ``C′(0)`` by ``Σ_k (−1)^k d(t_k) [C(t_k) − C(−t_k)]``, with

    d(t) = 1/t² − Σ_j 2 u_j τ_j cos τ_j / (t² − τ_j²).

The weights that make ``d`` vanish at the first ``K`` of the ``t_k`` are the residues of

    d(t) = t⁻² Π_j (τ_j/t_j)² (t² − t_j²)/(t² − τ_j²),

and the bias is at most ``2 Σ_k d(t_k)`` times the bound on ``C``. ``docs/method.md`` has the proof.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MAX_PAIRS = 32
_TERMS = 64  # of the bias that are summed; the rest is bounded
_BISECTIONS = 14
_SHORTEST = 1e-7
# From Chebyshev's points (0), which suit a short reach, to equal steps (1), which suit a long one.
_EVENNESS = np.array([0.01, 0.3, 0.45, 0.6, 0.7, 0.78, 0.85, 0.9, 0.93, 0.96, 0.985, 0.999])


class Stencil(NamedTuple):
    """``C′(0) ≈ Σ weights · [C(shifts) − C(−shifts)]``, to within ``bias · max|C|``."""

    shifts: np.ndarray
    weights: np.ndarray
    bias: float

    @property
    def total_weight(self) -> float:
        return 2 * float(np.abs(self.weights).sum())


def _nyquist(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * np.pi


def _bias(shifts: np.ndarray) -> np.ndarray:
    """For each row of shifts."""
    pairs = shifts.shape[-1]
    zeros, later = np.split(_nyquist(pairs + _TERMS) ** 2, [pairs])
    factors = (later[:, None] - zeros) / (later[:, None] - shifts[:, None] ** 2)
    # The products stay below 1, and Σ 1/t_k² from k = n on is below 1/(π²n).
    tail = 1 / (np.pi**2 * (pairs + _TERMS))
    return 2 * np.prod(shifts**2 / zeros, axis=1) * (factors.prod(axis=2) @ (1 / later) + tail)


def _weights(shifts: np.ndarray) -> np.ndarray:
    """For each row of shifts."""
    zeros, poles = _nyquist(shifts.shape[-1]) ** 2, shifts**2
    gaps = poles[:, :, None] - poles[:, None] + np.eye(len(zeros))
    factors = (poles[:, :, None] - zeros) / gaps * (poles / zeros)[:, None]
    return -factors.prod(axis=2) / (2 * poles * shifts * np.cos(shifts))


@lru_cache(maxsize=4096)
def stencil(pairs: int, reach: float, tolerance: float) -> Stencil | None:
    """The lightest rule with so many shifts, none past ``reach``, and no more bias than that."""
    angles = np.pi * (np.arange(pairs) + 0.5) / (2 * pairs - 1)
    shapes = np.arcsin(_EVENNESS[:, None] * np.sin(angles)) / np.arcsin(_EVENNESS)[:, None]
    # Each shift stays below Nyquist's of the same number, as the bound on the tail needs.
    longest = np.minimum(reach, 0.99 * (_nyquist(pairs) / shapes).min(axis=1))
    low, high = np.minimum(_SHORTEST, longest), longest
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        holds = _bias(middle[:, None] * shapes) <= tolerance
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    low = np.where(_bias(longest[:, None] * shapes) <= tolerance, longest, low)
    shifts = low[:, None] * shapes
    weights, bias = _weights(shifts), _bias(shifts)
    best = np.argmin(np.where(bias <= tolerance, np.abs(weights).sum(axis=1), np.inf))
    return Stencil(shifts[best], weights[best], bias[best]) if bias[best] <= tolerance else None


def stencils(reach: float, tolerance: float) -> Iterator[Stencil]:
    """Rules with more and more shifts, for as long as those make them lighter."""
    lightest = np.inf
    for pairs in range(1, MAX_PAIRS + 1):
        if (own := stencil(pairs, reach, tolerance)) is not None:
            if own.total_weight >= lightest:
                return
            lightest = own.total_weight
            yield own

"""Shifts to one side only, for a coefficient that sits at a limit of the device.

The polynomial through ``C`` at ``τ₀ = 0 < τ₁ < … < τ_K`` misses its slope at 0 by at most
``max|C^(K+1)| Π_j τ_j/(K + 1)!``, and with no frequency above Ω that derivative is at most
``Ω^(K+1) ‖A‖``. At Chebyshev's points of ``[0, L]`` the weights add up to ``2K²/L``.
"""

import math

import numpy as np

from ..gates.base import Shift, Term
from ..sampling.paths import Sum
from .base import Recipe, Replacement

_MAX_SHIFTS = 16  # ends the search for the lightest rule
_SHIFT_PRICE = 1.03  # one more circuit must lower the weight by this factor, or the shots by 6%


def one_sided_recipe(shift: Shift, reach: float, tolerance: float) -> Recipe:
    """A recipe with shifts from 0 to at most ``reach``, and a bias within ``tolerance·Ω·‖A‖``."""
    width = shift.bandwidth
    stencils = [_stencil(count, reach * width, tolerance) for count in range(1, _MAX_SHIFTS + 1)]
    shifts, weights, bias = min(
        stencils, key=lambda stencil: np.abs(stencil[1]).sum() * _SHIFT_PRICE ** len(stencil[1])
    )
    return Recipe(
        Term("", 0, Sum(shifts / width, weights * width), shift.columns, shift.factors),
        Replacement(shift.make, broadcasts=False),
        np.ones(1),
        (),
        shift.wires,
        bias=bias * width,
        rule="Overshifted",
    )


def _stencil(count: int, reach: float, tolerance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Shifts, weights and bias for Ω = 1."""
    points = np.sin(np.pi / 2 * np.arange(1, count + 1) / count) ** 2
    error = points.prod() / math.factorial(count + 1)
    length = min(reach, (tolerance / error) ** (1 / count))
    weights = 2 * (-1.0) ** np.arange(count) / (length * points)
    weights[-1] /= 2
    return np.append(0, length * points), np.append(-weights.sum(), weights), error * length**count

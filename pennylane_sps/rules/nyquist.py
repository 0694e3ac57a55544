"""Shifts of the coefficients alone (Theis, arXiv:2207.01587).

``C(x)`` has no frequency above the spectral range Ω of ``V = ∂X/∂x``, so by the sampling theorem

    ∂C/∂x = Σ_{k ≥ 0} u_k [C(x + τ_k) − C(x − τ_k)],

with ``τ_k = (k + ½)π/Ω`` and ``u_k = (−1)^k Ω/(π(k + ½))²``.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import polygamma

from ..arrays import Tensor
from ..gates.base import Gate, Shift, Term
from ..kernels.pauli import MAX_DENSE_WIRES
from ..sampling.draws import Draws, Sampler
from ..sampling.nodes import Nodes, random_nodes
from ..sampling.paths import Path, Point, tolerance
from .base import PLUS_MINUS, Conditions, Recipe, Replacement, Rule, check_positive
from .overshifted import Overshifted

# Without a dense matrix, a simulator's time grows in proportion to the shift. One of this size
# takes thousands of matrix products, and a larger one is left out with a warning.
MAX_WIDE_SHIFT = 2000.0


@dataclass(frozen=True)
class Nyquist(Rule):
    """Shift the gate's coefficients, and do nothing else: no split, no inserted gate, no bias.

    The shifts are heavy-tailed: one in ``K`` is about ``K/5`` times the smallest.

    Args:
        max_shift: the largest change of any Pauli coefficient in the exponent. Keeping ``K``
            pairs of shifts biases a derivative by at most ``2Ω‖A‖/(π²K)``.
    """

    max_shift: float | None = None

    def __post_init__(self) -> None:
        if self.max_shift is not None:
            check_positive(self, "max_shift", self.max_shift)

    @property
    def bias(self) -> tuple[str, float] | None:
        return None if self.max_shift is None else ("max_shift", self.max_shift)

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        return [self._recipe(gate, shift, conditions) for shift in gate.shifts(tangents)]

    def _recipe(self, gate: Gate, shift: Shift, conditions: Conditions) -> Recipe:
        bandwidth, reach = shift.bandwidth, self.max_shift or math.inf
        if shift.limit < reach or shift.is_one_sided:
            # To cut the series where the device ends would add a bias that nobody asked for.
            return Overshifted(self.max_shift).recipe_alone(shift, gate, conditions)
        step = np.pi / bandwidth
        kept = math.inf if reach == math.inf else math.floor(reach / step + 0.5)
        if not kept:
            raise ValueError(
                f"Nyquist: max_shift={reach:.3g} allows no shift of {gate.origin} at all. "
                f"The smallest is {step / 2:.3g}; allow many times that."
            )
        path: Path
        if shift.has_one_frequency:
            path = Point(bandwidth / 2)  # C is periodic, and the series folds onto its first pair
        else:
            is_wide = len(gate.wires) > MAX_DENSE_WIRES and reach == math.inf
            path = Shifts(bandwidth, kept, math.ceil(MAX_WIDE_SHIFT / step) if is_wide else None)
        return Recipe(
            Term("", 0, path, shift.columns, shift.factors),
            Replacement(lambda k, sign: [shift.make(sign * (k + 0.5) * step)], gate.broadcasts),
            PLUS_MINUS,
            (PLUS_MINUS,),
            shift.wires,
        )


def _tail(k: Tensor) -> Tensor:
    """The share of ``Σ|u|`` in the pairs from ``k`` on."""
    return 2 / np.pi**2 * polygamma(1, k + 0.5)


@dataclass(frozen=True)
class Shifts(Path):
    """The series over ``k``, cut after the first ``kept`` pairs, which may be infinitely many.

    A pair from ``affordable`` on is left out with a warning, if that is not None.
    """

    bandwidth: float
    kept: float
    affordable: int | None

    has_rare_nodes = True

    @property
    def length(self) -> float:
        return self.bandwidth / 2 * (1 - _tail(self.kept))

    @property
    def is_countable(self) -> bool:
        return self.kept < math.inf

    def check(self, sampler: Sampler, count: int) -> None:
        if sampler == "gauss" and count < self.kept:
            raise ValueError(
                'Nyquist has infinitely many shifts, and sampler="gauss" must take them all. Set '
                "max_shift and leave out num_samples, or use the default sampler."
            )

    def is_random(self, sampler: Sampler, count: int) -> bool:
        return count < self.kept

    def most_nodes(self, count: int) -> int:
        if count >= self.kept:
            return int(self.kept)
        # Strata give about 0.9√count; independent draws scatter a little more.
        return int(min(count, 1.5 * math.sqrt(count) + 8))

    def spread(self, sampler: Sampler, count: int) -> float:
        # Only a stratum that holds several values of k is random.
        return math.inf if sampler == "uniform" else 3 * math.sqrt(math.sqrt(count) + 1) / count

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        if sampler == "gauss" and self.kept < math.inf:
            return int(self.kept)
        return math.ceil(tolerance(shots) ** (-4 / 3))

    def nodes(self, count: int, draws: Draws) -> Nodes:
        if count >= self.kept:
            k = np.arange(self.kept)
            sizes = self.bandwidth / (np.pi * (k + 0.5)) ** 2
            return Nodes(k, sizes * (1 - 2 * (k % 2)), k.astype(int))
        self.check(draws.sampler, count)
        concrete = Draws(draws.sampler, draws.rng, list)
        beyond = 1 - (1 - _tail(self.kept)) * random_nodes(count, concrete).positions
        k = np.floor(2 / (np.pi**2 * np.maximum(beyond, 1e-15)))  # right, or one too many
        k, times = np.unique(k - (_tail(k) < beyond) * (k > 0), return_counts=True)
        weights = (1 - 2 * (k % 2)) * times * self.length / count
        if self.affordable is not None and k[-1] >= self.affordable:
            warnings.warn(
                f"Nyquist drew a shift past {MAX_WIDE_SHIFT:g}, which would stall a gate too wide "
                "to diagonalise. It was left out, which biases the derivative by at most "
                f"{self.bandwidth * _tail(self.affordable):.1e} times the observable's norm. Set "
                "max_shift to choose the limit yourself.",
                stacklevel=2,
            )
            weights, k = weights * (k < self.affordable), np.where(k < self.affordable, k, 0)
        return Nodes(k, weights, np.zeros(len(k), dtype=int))

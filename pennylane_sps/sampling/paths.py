"""A `Path` is the integral behind one coefficient's derivative.

It says how many split times the integral deserves, and draws them with their weights.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from .draws import Draws, Sampler
from .nodes import Nodes, gauss_count, gauss_nodes, random_nodes

MAX_UNIFORM = 256  # the paper's sampler converges too slowly to be run to a tolerance
# Where only more draws can lower the sampling error, each gets this many shots. It is a compromise:
# fewer would take more circuits, and more would let the sampling error outgrow the shot noise.
SHOTS_PER_DRAW = 8
_EXACT = 1e-10  # per unit of weight and norm: a hundredth of the 1e-8 that an exact result keeps
_BLIND_COUNT = 16  # if the gate's norm is hidden. The result is unbiased with any count.


def tolerance(shots: int | None) -> float:
    """The sampling error that a default count allows, per unit of weight and norm.

    Two circuits of so many shots have a variance of up to ``2/shots``, and this adds 3% to it.
    """
    return 1e-3 if shots is None else 0.25 / math.sqrt(shots)


def _gauss_error(bandwidth: float, count: int) -> float:
    """A bound on the error of a Gauss rule on [0, 1] with ``count`` nodes.

    The integrand is at most 2 in size, and has no frequency above ``bandwidth``.
    """
    # The Gauss–Legendre remainder, where the k-th derivative is at most 2ω^k.
    log_factor = 4 * math.lgamma(count + 1) - 3 * math.lgamma(2 * count + 1)
    remainder = log_factor + 2 * count * math.log(bandwidth) - math.log(count + 0.5)
    # On the ellipse with foci 0 and 1 and axes (ρ ± 1/ρ)/2, the size is below 2·exp(ω(ρ − 1/ρ)/4).
    # The error is then below (32/15)·size·ρ^(2 − 2n)/(ρ² − 1), which is least near this ρ.
    ratio = max(4 * count / bandwidth, 1.001)
    log_rho = math.acosh(min(ratio, 1e100))
    ellipse = bandwidth / 2 * math.sinh(log_rho) - 2 * count * log_rho
    ellipse += math.log(64 / 15) - math.log(-math.expm1(-2 * log_rho))
    return math.exp(min(remainder, ellipse, 0.0))


def useful_gauss_error(bandwidth: float, count: int) -> float:
    """The bound of `_gauss_error`, or infinity if it is too large to stand in an error bar."""
    error = _gauss_error(bandwidth, count)
    return error if error < 0.1 else math.inf


@lru_cache(maxsize=256)
def _exact_count(bandwidth: float) -> int:
    """The fewest Gauss nodes whose error is known to be below `_EXACT`."""
    count = gauss_count(bandwidth)
    while bandwidth and count > 1 and _gauss_error(bandwidth, count - 1) <= _EXACT:
        count -= 1
    return count


class Path(ABC):
    """An integral ``∫ w(s) F(s) ds`` over the positions ``s`` at which a gate can be split.

    ``F(s)`` is what a recipe's circuits measure at the position ``s``. The path holds the weight
    ``w``. The recipe says what a position means: mostly a time, but it may be a shift or an index.
    A subclass gives `length`, `nodes` and `default_count`. The other methods assume that the
    sampler ``"gauss"`` is deterministic and exact at its default count, and the others random.

    In all the methods, ``sampler`` is the name of the user's sampler, ``count`` a number of
    positions, and ``shots`` those that each sign of the recipe gets, or None for exact results.

    Attributes:
        has_rare_nodes: whether some positions are so unlikely that every round of an estimate can
            miss them, so that the spread between the rounds would understate the error.
    """

    has_rare_nodes: ClassVar[bool] = False  # which every round can miss

    @property
    @abstractmethod
    def length(self) -> float:
        """``∫ |w(s)| ds``, the sum of the absolute weights."""

    @abstractmethod
    def nodes(self, count: int, draws: Draws) -> Nodes:
        """Draw positions and weights, such that ``Σ weights · F(positions)`` is the estimate.

        Args:
            count: how many positions to draw. Repeated ones may come back merged.
            draws: the sampler, and the source of all random numbers.

        Returns:
            Three vectors, each with one entry for every position.
        """

    @abstractmethod
    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        """How many positions to draw when the user has not set ``num_samples``."""

    def exact_count(self) -> int:
        """The Gauss nodes that make a gradient exact. ``"gauss"`` may take more by default."""
        return self.default_count("gauss", None)

    @property
    def is_countable(self) -> bool:
        """Whether a known number of Gauss nodes makes the integral exact."""
        return True

    def count_to_keep_up(self, sampler: Sampler, shots: int) -> int:
        """A count at which the sampling error falls as fast as the shot noise, at any budget."""
        return (
            shots // SHOTS_PER_DRAW if sampler == "uniform" else self.default_count(sampler, shots)
        )

    def check(self, sampler: Sampler, count: int) -> None:  # noqa: B027 - most take any count
        """Raise a ValueError if a draw with this sampler and count would be biased."""

    def most_nodes(self, count: int) -> int:
        """The most distinct split times that a draw of ``count`` yields."""
        return count

    def reduced(self, sampler: Sampler, count: int, most: int) -> int:
        """A count near the given one whose draw has at most ``most`` distinct positions.

        A Gauss rule keeps its count, since fewer nodes would be biased. `thinned` picks among them.
        """
        while sampler != "gauss" and self.most_nodes(count) > most:
            # Go down by about a fifth at a time, in whole pairs.
            count = max(most - most % 2 or 1, 2 * (count * 2 // 5))
        return count

    def is_random(self, sampler: Sampler, count: int) -> bool:
        """Whether two draws can differ."""
        return sampler != "gauss"

    def gauss_error(self, count: int) -> float:
        """A bound on the error of a rule that is not random, in the units of `spread`."""
        return 0.0 if count >= self.default_count("gauss", None) else math.inf

    def spread(self, sampler: Sampler, count: int) -> float:
        """A bound on the RMS sampling error, per unit of `length` and of the observable's norm."""
        return math.inf


@dataclass(frozen=True)
class Point(Path):
    """A path with one position, for a term that can be inserted after the whole gate.

    That is so if the term commutes with the gate.
    """

    weight: float

    @property
    def length(self) -> float:
        return abs(self.weight)

    def nodes(self, count: int, draws: Draws) -> Nodes:
        return Nodes(np.zeros(1), np.array([self.weight]), np.zeros(1, dtype=int))

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        return 1

    def most_nodes(self, count: int) -> int:
        return 1

    def is_random(self, sampler: Sampler, count: int) -> bool:
        return False


@dataclass(frozen=True)
class Interval(Path):
    """A smooth integral from ``start`` to ``stop``, of total weight ``weight``.

    Rescaled to [0, 1], the integrand has no frequency above ``bandwidth``, and its first two
    derivatives are at most ``2√curvature`` and ``2·curvature`` times the observable's norm. Both
    are NaN if unknown.
    """

    start: float
    stop: float
    weight: float
    bandwidth: float
    curvature: float

    @property
    def length(self) -> float:
        return abs(self.weight)

    @property
    def is_countable(self) -> bool:
        return not math.isnan(self.bandwidth)

    def nodes(self, count: int, draws: Draws) -> Nodes:
        unit = gauss_nodes(count) if draws.sampler == "gauss" else random_nodes(count, draws)
        positions = self.start + (self.stop - self.start) * unit.positions
        return Nodes(positions, self.weight * unit.weights, unit.units)

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        if math.isnan(self.bandwidth):
            if sampler == "gauss":
                raise ValueError(
                    'sampler="gauss" chooses its split times from the norm of the gate, which is '
                    "unknown while jax.jit traces the gradient transform. Set num_samples."
                )
            return _BLIND_COUNT
        if sampler == "gauss":
            return gauss_count(self.bandwidth)
        if sampler == "uniform":
            return MAX_UNIFORM
        strata = (self.spread(sampler, 2) / tolerance(shots)) ** 0.4
        return 2 * max(1, math.ceil(strata))

    def exact_count(self) -> int:
        return _exact_count(self.bandwidth)

    def gauss_error(self, count: int) -> float:
        return useful_gauss_error(self.bandwidth, count)

    def spread(self, sampler: Sampler, count: int) -> float:
        # One point anywhere in a stratum of width h is off by at most h·max|f′|/√12.
        single = math.sqrt(self.curvature / 3)
        if sampler == "uniform":
            return single / math.sqrt(count)
        # A mirrored pair at ±uh is off by f″h²(u² − 1/12)/2, and u² has deviation 1/√180.
        pairs = self.curvature / math.sqrt(180) * (count / 2) ** -2.5
        return math.hypot(pairs, count % 2 * single / count**2)


@dataclass(frozen=True, eq=False)
class Sum(Path):
    """A finite sum over given positions. All of them run, unless the shots are too few for that."""

    positions: np.ndarray
    weights: np.ndarray

    @property
    def length(self) -> float:
        return float(np.abs(self.weights).sum())

    def nodes(self, count: int, draws: Draws) -> Nodes:
        return Nodes(self.positions, self.weights, np.arange(len(self.weights)))

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        return len(self.weights)

    def most_nodes(self, count: int) -> int:
        return len(self.weights)

    def reduced(self, sampler: Sampler, count: int, most: int) -> int:
        return count

    def is_random(self, sampler: Sampler, count: int) -> bool:
        return False

    def gauss_error(self, count: int) -> float:
        return 0.0

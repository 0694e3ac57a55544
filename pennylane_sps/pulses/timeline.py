"""The integral over time behind the derivative of a pulse program.

Split times are drawn in proportion to the size of the shapes' derivatives, in strata that end
where a shape jumps.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Tensor
from ..gates.base import Term
from ..kernels.envelope import Envelope, subdivided
from ..sampling.draws import Draws, Sampler
from ..sampling.nodes import Nodes, gauss_count, gauss_nodes, random_nodes, share_out
from ..sampling.paths import MAX_UNIFORM, Path, tolerance

_NEGLIGIBLE = 1e-13  # a panel with no larger share in any derivative holds only rounding errors
_INSET = 1e-9  # of a cell: keeps a split time off the cell's ends, where a shape may jump


def gauss_counts(phases: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """For each panel, the nodes for a polynomial times waves that turn through so many radians."""
    return np.array([gauss_count(phase) for phase in phases.tolist()], dtype=int) + degrees // 2


def gauss_rule(lows: np.ndarray, highs: np.ndarray, counts: np.ndarray) -> Nodes:
    """A Gauss rule on each of some intervals."""
    rules, widths = [gauss_nodes(count) for count in counts.tolist()], (highs - lows).repeat(counts)
    positions = lows.repeat(counts) + widths * np.concatenate([rule.positions for rule in rules])
    weights = widths * np.concatenate([rule.weights for rule in rules])
    return Nodes(positions, weights, np.arange(len(weights)))


@dataclass(frozen=True, eq=False)
class Timeline(Path):
    """``sign × ∫ density(t) ... dt``, where the density is constant in each of many short cells.

    The cells cover the panels of an envelope in which some derivative is not zero. The density has
    the mean 1 over the whole window.
    """

    sign: float
    lows: np.ndarray
    highs: np.ndarray
    density: np.ndarray
    curvature: np.ndarray  # of the integrand, relative to the size of its derivative
    panels: np.ndarray  # the panel of each cell
    pieces: np.ndarray  # the smooth piece of each cell
    panel_counts: np.ndarray  # the Gauss nodes that each of those panels needs

    @cached_property
    def _masses(self) -> np.ndarray:
        return self.density * (self.highs - self.lows)

    @property
    def length(self) -> float:
        return float(self._masses.sum())

    def density_at(self, times: np.ndarray) -> np.ndarray:
        return self.density[np.searchsorted(self.lows[1:], times, side="right")]

    @cached_property
    def _needs(self) -> np.ndarray:
        """The share of the strata that each cell deserves.

        With ``n`` strata a cell is off by ``needs³/n^2.5``, as `Interval.spread` derives. The total
        error is then small if the strata are dealt in proportion to these numbers.
        """
        return (self.highs - self.lows) * np.cbrt(self.curvature / math.sqrt(180))

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        if sampler == "gauss":
            return int(self.panel_counts.sum())
        if sampler == "uniform":
            return MAX_UNIFORM
        strata = self._needs * self._needs.sum() ** 0.2 / tolerance(shots) ** 0.4
        return 2 * int(np.maximum(1, np.ceil(strata)).sum())

    def nodes(self, count: int, draws: Draws) -> Nodes:
        found = self._gauss(count) if draws.sampler == "gauss" else self._random(count, draws)
        return found._replace(weights=self.sign * found.weights)

    def _random(self, count: int, draws: Draws) -> Nodes:
        """Random split times, in strata that end with the cells, the panels or the pieces.

        The finest of the three is taken for which there are enough split times.
        """
        partitions = np.arange(len(self.lows)), self.panels, self.pieces
        options = map(_firsts, () if draws.sampler == "uniform" else partitions)
        firsts = next(
            (option for option in options if 2 * len(option) <= count), np.zeros(1, dtype=int)
        )
        counts = 2 * share_out(count // 2, np.add.reduceat(self._needs, firsts), count > 1)
        counts[-1] += count % 2
        groups, unit = np.repeat(np.arange(len(firsts)), counts), random_nodes(count, draws)
        shares = (count * unit.positions - (np.cumsum(counts) - counts)[groups]) / counts[groups]
        masses, before = (
            np.add.reduceat(self._masses, firsts),
            np.cumsum(self._masses) - self._masses,
        )
        marks = before[firsts][groups] + shares * masses[groups]
        lasts = np.append(firsts[1:], len(before)) - 1
        cells = np.clip(np.searchsorted(before, marks) - 1, firsts[groups], lasts[groups])
        within = np.clip((marks - before[cells]) / self._masses[cells], _INSET, 1 - _INSET)
        positions = self.lows[cells] + within * (self.highs - self.lows)[cells]
        return Nodes(positions, (masses / counts)[groups], unit.units)

    def _gauss(self, count: int) -> Nodes:
        """A Gauss rule on each panel or, with fewer nodes than those need, on each smooth piece."""
        is_enough = count >= self.panel_counts.sum()
        firsts = _firsts(self.panels if is_enough else self.pieces)
        if count < len(firsts):
            raise ValueError(
                f'The pulse has {len(firsts)} smooth pieces, and sampler="gauss" needs a split '
                f"time in each, but has {count}. Raise num_samples, or leave it out."
            )
        lows, highs = self.lows[firsts], np.maximum.reduceat(self.highs, firsts)
        counts = share_out(count, highs - lows, self.panel_counts if is_enough else 1)
        rule = gauss_rule(lows, highs, counts)
        return rule._replace(weights=rule.weights * self.density_at(rule.positions))


def _firsts(labels: np.ndarray) -> np.ndarray:
    """The index at which each run of equal labels begins."""
    return np.flatnonzero(np.diff(labels, prepend=-1))


def timeline(
    slopes: Envelope, phases: np.ndarray, degrees: np.ndarray, sign: float
) -> tuple[Timeline, np.ndarray]:
    """The integral over time for some derivatives of one Pauli word's coefficient.

    Args:
        slopes: the derivatives, as functions of time.
        phases: for each panel, a bound on the radians through which the state turns.
        degrees: for each panel, the degree of the Hamiltonian.
        sign: −1 if the pulse runs backwards, and otherwise 1.

    Returns:
        The path, and the mean absolute value of each derivative over the window.
    """
    degrees, window = np.maximum(degrees, slopes.degrees), np.ptp(slopes.edges)
    bounds = slopes.peaks * slopes.widths[:, None]
    active = np.flatnonzero((bounds > _NEGLIGIBLE * bounds.sum(axis=0)).any(axis=1))
    # A cell for every four degrees, so that a derivative keeps about one size within a cell.
    owners, low, high = subdivided(1 + slopes.degrees[active] // 4)
    panels, rule = active[owners], gauss_nodes(4)
    fractions = low[:, None] + np.outer(high - low, rule.positions)
    values = slopes.within(panels.repeat(len(rule.weights)), fractions.ravel())
    sizes = np.sqrt(rule.weights @ values.reshape(*fractions.shape, -1) ** 2)
    lows, highs = (slopes.edges[panels] + end * slopes.widths[panels] for end in (low, high))
    areas = (highs - lows) @ sizes
    density = np.linalg.norm(sizes / areas, axis=1)
    density = np.maximum(density, _NEGLIGIBLE * density.max())
    density *= window / ((highs - lows) @ density)
    # A wave of frequency ω under a polynomial of degree n curves about as one of ω + n/width.
    curvature = (sizes / areas).max(axis=1) * ((phases + degrees) / slopes.widths)[panels] ** 2
    pieces = np.searchsorted(slopes.breaks, slopes.edges[panels], side="right")
    counts = gauss_counts(phases[active], degrees[active])
    return Timeline(sign, lows, highs, density, curvature, panels, pieces, counts), areas / window


@dataclass(frozen=True, eq=False)
class PulseTerm(Term):
    """A term whose factors vary in time. ``factors`` holds their mean absolute values."""

    path: Timeline
    slopes: Envelope

    def factors_at(self, positions: Tensor) -> Tensor:
        return self.slopes(positions) / self.path.density_at(positions)[:, None]

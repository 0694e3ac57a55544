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

_NEGLIGIBLE = 1e-13  # the share of a panel in every derivative


def gauss_counts(phases: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """For each panel, the nodes for a polynomial times waves that turn through so many radians."""
    return np.array([gauss_count(phase) for phase in phases.tolist()], dtype=int) + degrees // 2


def gauss_rule(lows: np.ndarray, highs: np.ndarray, counts: np.ndarray) -> Nodes:
    """A Gauss rule on each of some intervals."""
    rules, widths = [gauss_nodes(count) for count in counts.tolist()], (highs - lows).repeat(counts)
    positions = lows.repeat(counts) + widths * np.concatenate([own.positions for own in rules])
    weights = widths * np.concatenate([own.weights for own in rules])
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
        """``n`` strata in a cell are off by ``needs³/n^2.5``: it is best to share them so."""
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
        """Each cell has strata of its own if they are enough; or else each panel, or each piece."""
        partitions = np.arange(len(self.lows)), self.panels, self.pieces
        options = map(_firsts, () if draws.sampler == "uniform" else partitions)
        firsts = next((own for own in options if 2 * len(own) <= count), np.zeros(1, dtype=int))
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
        within = np.clip((marks - before[cells]) / self._masses[cells], 1e-9, 1 - 1e-9)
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
    return np.flatnonzero(np.diff(labels, prepend=-1))


def timeline(
    slopes: Envelope, phases: np.ndarray, degrees: np.ndarray, sign: float
) -> tuple[Timeline, np.ndarray]:
    """For the functions of ``slopes``. Also returns their mean absolute values.

    In each panel the state turns through ``phases``, and the Hamiltonian has ``degrees``.
    """
    degrees, window = np.maximum(degrees, slopes.degrees), np.ptp(slopes.edges)
    bounds = slopes.peaks * slopes.widths[:, None]
    active = np.flatnonzero((bounds > _NEGLIGIBLE * bounds.sum(axis=0)).any(axis=1))
    owners, low, high = subdivided(1 + slopes.degrees[active] // 4)
    panels, rule = active[owners], gauss_nodes(4)
    fractions = low[:, None] + np.outer(high - low, rule.positions)
    values = slopes.within(panels.repeat(len(rule.weights)), fractions.ravel())
    sizes = np.sqrt(rule.weights @ values.reshape(*fractions.shape, -1) ** 2)
    lows, highs = (slopes.edges[panels] + own * slopes.widths[panels] for own in (low, high))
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

"""The integral for a term of a product formula: ``s`` picks which occurrence gets the rotation."""

import warnings
from dataclasses import dataclass

import numpy as np

from .. import arrays
from .draws import Draws, Sampler
from .nodes import Nodes, gauss_count, gauss_nodes, random_nodes
from .paths import SHOTS_PER_DRAW, Path, useful_gauss_error

_MAX_DEFAULT = 64  # keeps the default cost from growing with the number of steps


@dataclass(frozen=True, eq=False)
class Occurrences(Path):
    """The stretches of a gate in which a term acts, and the weight of each.

    ``bandwidth`` bounds the frequencies within one stretch. It is 0 if the term commutes with the
    rest of its factor: the sum over occurrences is then the whole integral.
    """

    starts: np.ndarray
    stops: np.ndarray
    weights: np.ndarray
    bandwidth: float

    @property
    def length(self) -> float:
        return float(np.abs(self.weights).sum())

    @property
    def is_countable(self) -> bool:
        return not np.isnan(self.bandwidth)

    def _enumerates(self, sampler: Sampler, count: int) -> bool:
        """Whether every occurrence gets its own split times, so that nothing is drawn."""
        return count >= len(self.weights) and (sampler == "gauss" or self.bandwidth == 0)

    def is_random(self, sampler: Sampler, count: int) -> bool:
        return not self._enumerates(sampler, count)

    def gauss_error(self, count: int) -> float:
        if count >= self.default_count("gauss", None):
            return 0.0
        return useful_gauss_error(self.bandwidth, count // len(self.weights))

    def most_nodes(self, count: int) -> int:
        return min(count, len(self.weights)) if self.bandwidth == 0 else count

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        if sampler != "gauss":
            return self.most_nodes(_MAX_DEFAULT)
        if np.isnan(self.bandwidth):
            raise ValueError('Set num_samples to use sampler="gauss" on a gate traced by jax.jit.')
        return len(self.weights) * (gauss_count(self.bandwidth) if self.bandwidth else 1)

    def count_to_keep_up(self, sampler: Sampler, shots: int) -> int:
        return max(self.default_count(sampler, shots), self.most_nodes(shots // SHOTS_PER_DRAW))

    def nodes(self, count: int, draws: Draws) -> Nodes:
        if self._enumerates(draws.sampler, count):
            return self._all(self.most_nodes(count) // len(self.weights))
        if draws.sampler == "gauss":
            warnings.warn(
                f"A term occurs {len(self.weights)} times in this product formula, and "
                f'sampler="gauss" may use only {count} split times. They are drawn at random: the '
                "gradient is unbiased, but not exact. Raise num_samples, or leave it out.",
                stacklevel=2,
            )
        return self._sample(random_nodes(count, draws))

    def _all(self, per_occurrence: int) -> Nodes:
        """A Gauss rule with so many nodes within each occurrence."""
        rule = gauss_nodes(per_occurrence)
        inside = rule.positions if self.bandwidth else np.zeros(1)
        positions = self.starts[:, None] + np.outer(self.stops - self.starts, inside)
        weights = np.outer(self.weights, rule.weights).ravel()
        return Nodes(positions.ravel(), weights, np.arange(weights.size))

    def _sample(self, unit: Nodes) -> Nodes:
        """Map points of [0, 1] to the occurrences, each of which gets a share by its weight."""
        if arrays.is_abstract(unit.positions):
            raise ValueError(
                "The occurrences of a product formula cannot be sampled while jax.jit traces the "
                f"gradient transform. Set num_samples={len(self.weights)} to take them all, or "
                "differentiate once, through diff_method, on a device with an integer seed."
            )
        shares = np.abs(self.weights) / self.length
        edges = np.cumsum(shares) - shares
        which = np.searchsorted(edges, np.asarray(unit.positions), side="right") - 1
        weights = np.sign(self.weights[which]) * self.length * unit.weights
        if self.bandwidth == 0:
            which, merged = np.unique(which, return_inverse=True)
            return Nodes(self.starts[which], np.bincount(merged, weights), np.zeros_like(which))
        inside = (unit.positions - edges[which]) / shares[which]
        positions = self.starts[which] + inside * (self.stops - self.starts)[which]
        return Nodes(positions, weights, unit.units)

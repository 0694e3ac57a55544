"""The integral over time behind the derivative of a pulse program."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Tensor
from ...kernels.envelope import Envelope
from ...sampling.draws import Draws, Sampler
from ...sampling.nodes import Nodes, gauss_count, gauss_nodes
from ...sampling.paths import Interval, Path
from ..base import Term


@dataclass(frozen=True, eq=False)
class Timeline(Interval):
    """An `Interval` whose integrand is smooth only between the envelope's jumps."""

    envelope: Envelope
    panel_counts: np.ndarray  # the Gauss nodes that each panel of the envelope needs

    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        if sampler == "gauss":
            return int(self.panel_counts.sum())
        smooth = Interval(self.start, self.stop, self.weight, self.bandwidth, self.curvature)
        enough = max(smooth.default_count(sampler, shots), 8 * (len(self.envelope.breaks) - 1))
        return 2 * math.ceil(min(enough, 4 * self.panel_counts.sum()) / 2)

    def gauss_error(self, count: int) -> float:
        return Path.gauss_error(self, count)  # the pulse shapes have frequencies of their own

    def spread(self, sampler: Sampler, count: int) -> float:
        return math.inf  # `curvature` is a guess here: good for choosing a count, but no bound

    def nodes(self, count: int, draws: Draws) -> Nodes:
        return self.gauss(count) if draws.sampler == "gauss" else super().nodes(count, draws)

    def gauss(self, count: int) -> Nodes:
        """A Gauss rule on each panel or, for any count but the default, on each smooth piece."""
        edges, counts = self.envelope.edges, self.panel_counts
        if count != counts.sum():
            edges = self.envelope.breaks
            counts = self._shared_out(count, np.diff(edges))
        rules = [(ends, gauss_nodes(n)) for ends, n in zip(pairwise(edges), counts, strict=True)]
        positions = np.concatenate([a + (b - a) * rule.positions for (a, b), rule in rules])
        weights = np.concatenate([(b - a) * rule.weights for (a, b), rule in rules])
        return Nodes(positions, weights * np.sign(self.weight), np.arange(count))

    @staticmethod
    def _shared_out(count: int, widths: np.ndarray) -> np.ndarray:
        if count < len(widths):
            raise ValueError(
                f'The pulse has {len(widths)} smooth pieces, and sampler="gauss" needs a split '
                f"time in each, but has {count}. Raise num_samples, or leave it out."
            )
        spare = np.round(np.cumsum(widths) / widths.sum() * (count - len(widths))).astype(int)
        return 1 + np.diff(spare, prepend=0)


def timeline(envelope: Envelope, norms: np.ndarray, start: float, stop: float) -> Timeline:
    phases, degrees = 2 * norms * np.diff(envelope.edges), envelope.degrees()
    counts = np.array([gauss_count(phase) for phase in phases]) + degrees // 2
    bandwidth = float(phases.sum() + degrees.sum())
    return Timeline(start, stop, stop - start, bandwidth, bandwidth**2 / 4, envelope, counts)


@dataclass(frozen=True, eq=False)
class PulseTerm(Term):
    """A term whose factors vary in time. ``factors`` holds their mean absolute values."""

    envelope: Envelope
    mixing: np.ndarray  # from the envelope's functions to the factors

    def factors_at(self, positions: Tensor) -> Tensor:
        return self.envelope(positions) @ self.mixing

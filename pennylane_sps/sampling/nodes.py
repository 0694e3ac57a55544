"""Split times with their weights, and the shots that each gets."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from ..arrays import Tensor
from .draws import Draws


class Nodes(NamedTuple):
    """Split times and their weights, as vectors of one length.

    ``units`` labels the nodes: those with different labels were drawn independently.
    """

    positions: Tensor
    weights: np.ndarray
    units: np.ndarray


@lru_cache(maxsize=256)
def gauss_nodes(count: int) -> Nodes:
    """The Gauss–Legendre rule on [0, 1]."""
    roots, weights = roots_legendre(count)
    return Nodes((roots + 1) / 2, weights / 2, np.arange(count))


def random_nodes(count: int, draws: Draws) -> Nodes:
    """Equally weighted points of [0, 1] whose mean is unbiased for any integrand."""
    index, weights = np.arange(count), np.full(count, 1 / count)
    if draws.sampler == "uniform":
        return Nodes(draws.uniform(count), weights, index)
    # A mirrored pair in each stratum of width 2/count; an odd point has a half-width one to itself.
    strata = index // 2
    widths = np.minimum(2, count - 2 * strata)
    offsets = draws.uniform((count + 1) // 2)[strata] - 0.5
    centres = 2 * strata + widths / 2
    return Nodes((centres + offsets * widths * (-1) ** index) / count, weights, strata)


def thinned(nodes: Nodes, count: int, draws: Draws) -> Nodes:
    """At most ``count`` of the nodes, picked in proportion to their weights.

    The new weights keep the mean of the weighted sum.
    """
    if len(nodes.weights) <= count:
        return nodes
    edges = np.cumsum(np.abs(nodes.weights))
    marks = (np.arange(count) + draws.rng.random()) * edges[-1] / count
    which, times = np.unique(np.searchsorted(edges[:-1], marks, side="right"), return_counts=True)
    weights = np.sign(nodes.weights[which]) * times * edges[-1] / count
    return Nodes(nodes.positions[which], weights, np.zeros_like(which))


def share_out(total: int, weights: np.ndarray, least: int | np.ndarray = 1) -> np.ndarray:
    """Split ``total`` into whole numbers, in proportion to the weights, each ``least`` or more."""
    floors = np.broadcast_to(least, weights.shape)
    weights = weights if weights.any() else np.ones(len(weights))
    free = weights > 0
    while True:
        ideal = np.where(
            free, weights * (total - floors[~free].sum()) / weights[free].sum(), floors
        )
        if not (short := ideal < floors - 1e-9).any():
            break
        free &= ~short
    shares = np.floor(ideal + 1e-9).astype(int)
    shares[np.argsort(shares - ideal, kind="stable")[: total - shares.sum()]] += 1
    return shares


def gauss_count(bandwidth: float) -> int:
    """Nodes that integrate every ``exp(iωs)`` with ``|ω| ≤ bandwidth`` over [0, 1] to 1e-12."""
    # The rule converges from ω/4 nodes on, past a transition of width ω^⅓ as for Bessel functions.
    return math.ceil(bandwidth / 4 + 3.2 * bandwidth ** (1 / 3)) + 3

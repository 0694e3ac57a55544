"""Split times and seeds.

A `Path` is the integral behind one coefficient's derivative. It says how many split times the
integral deserves, and draws them with their weights.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import roots_legendre

from . import arrays
from .arrays import Tensor

Sampler = Literal["stratified", "uniform", "gauss"]
Seed = int | np.random.Generator | None

_MAX_UNIFORM = 256  # the paper's sampler converges too slowly to be run to a tolerance
SHOTS_PER_DRAW = 8  # where only the number of draws can lower the sampling error
_BLIND_COUNT = 16  # when the gate's norm is unknown


def fingerprint(values: Sequence[Tensor]) -> int:
    """A stable 128-bit digest of some numbers."""
    digest = hashlib.blake2b(digest_size=16)
    for value in values:
        digest.update(np.asarray(arrays.to_numpy(value), dtype=complex).tobytes())
    return int.from_bytes(digest.digest())


class Draws:
    """The random numbers of one gradient.

    An integer seed is mixed with the circuit's values. PennyLane passes the same seed at every
    step of an optimisation; this way the steps differ, and the whole run still repeats exactly.
    """

    def __init__(self, sampler: Sampler, seed: Seed, values: Callable[[], list[Tensor]]) -> None:
        self.sampler = sampler
        self._seed = seed
        self._values = values
        self._num_traced = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        if self._seed is None or isinstance(self._seed, np.random.Generator):
            return np.random.default_rng(self._seed)
        return np.random.default_rng([self._seed, fingerprint(self._values())])

    def uniform(self, count: int) -> np.ndarray:
        return self.rng.random(count)


class TracedDraws(Draws):
    """Draws under ``jax.jit``: made each time the compiled function runs, not once at tracing."""

    @cached_property
    def rng(self) -> np.random.Generator:
        raise ValueError(
            "This choice of rule, sampler and shots picks its circuits at random, which cannot be "
            "done while jax.jit traces the gradient transform. Put the jit around jax.grad of a "
            "QNode with diff_method, on a device with an integer seed."
        )

    def uniform(self, count: int) -> Tensor:
        import jax

        self._num_traced += 1
        stream, dtype = self._num_traced, jax.dtypes.canonicalize_dtype(float)

        def draw(*values: Tensor) -> np.ndarray:
            concrete = Draws(self.sampler, self._seed, lambda: [stream, *values])
            return concrete.uniform(count).astype(dtype)

        values = jax.lax.stop_gradient(self._values())
        shape = jax.ShapeDtypeStruct((count,), dtype)
        return jax.pure_callback(draw, shape, *values, vmap_method="sequential")


class Nodes(NamedTuple):
    """Split times and their weights. Nodes of different ``units`` were drawn independently."""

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
    """At most ``count`` of the nodes, picked in proportion to their weights. The mean is kept."""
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
    return math.ceil(bandwidth / 4 + 3.2 * bandwidth ** (1 / 3)) + 3


def tolerance(shots: int | None) -> float:
    """The sampling error a default count allows: its variance is 3% of the shot noise's."""
    return 1e-3 if shots is None else 0.25 / math.sqrt(shots)


class Path(ABC):
    """An integral over the places where a gate can be split."""

    @property
    @abstractmethod
    def length(self) -> float:
        """The sum of the absolute weights."""

    @abstractmethod
    def nodes(self, count: int, draws: Draws) -> Nodes:
        """Draw ``count`` split times. Repeated ones may come back merged."""

    @abstractmethod
    def default_count(self, sampler: Sampler, shots: int | None) -> int:
        """How many split times to draw when the user has not said."""

    @property
    def is_countable(self) -> bool:
        """Whether a known number of Gauss nodes makes the integral exact."""
        return True

    def count_to_keep_up(self, sampler: Sampler, shots: int) -> int:
        """A count whose error falls at least as fast as the shot noise, however many the shots."""
        return (
            shots // SHOTS_PER_DRAW if sampler == "uniform" else self.default_count(sampler, shots)
        )

    def check(self, sampler: Sampler, count: int) -> None:  # noqa: B027 - most take any count
        """Refuse a draw that would be wrong."""

    def most_nodes(self, count: int) -> int:
        """The most distinct split times that a draw of ``count`` yields."""
        return count

    def reduced(self, sampler: Sampler, count: int, most: int) -> int:
        """A count that yields at most ``most`` split times. A Gauss rule is thinned instead."""
        while sampler != "gauss" and self.most_nodes(count) > most:
            count = max(most - most % 2 or 1, 2 * (count * 2 // 5))
        return count

    def is_random(self, sampler: Sampler, count: int) -> bool:
        return sampler != "gauss"

    def gauss_error(self, count: int) -> float:
        """A bound on the error of a rule that is not random, in the units of `spread`."""
        return 0.0 if count >= self.default_count("gauss", None) else math.inf

    def spread(self, sampler: Sampler, count: int) -> float:
        """A bound on the RMS sampling error, per unit of `length` and of the observable's norm."""
        return math.inf


@dataclass(frozen=True)
class Point(Path):
    """No integral: a term that commutes with the gate can be inserted anywhere."""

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
            return _MAX_UNIFORM
        strata = (self.spread(sampler, 2) / tolerance(shots)) ** 0.4
        return 2 * max(1, math.ceil(strata))

    def gauss_error(self, count: int) -> float:
        # The Gauss–Legendre remainder, for an integrand whose k-th derivative is at most 2ω^k.
        log_factor = 4 * math.lgamma(count + 1) - 3 * math.lgamma(2 * count + 1)
        log_error = log_factor + 2 * count * math.log(self.bandwidth) - math.log(count + 0.5)
        return math.exp(log_error) if log_error < math.log(0.1) else math.inf

    def spread(self, sampler: Sampler, count: int) -> float:
        # One point anywhere in a stratum of width h is off by at most h·max|f′|/√12.
        single = math.sqrt(self.curvature / 3)
        if sampler == "uniform":
            return single / math.sqrt(count)
        # A mirrored pair at ±uh is off by f″h²(u² − 1/12)/2, and u² has deviation 1/√180.
        pairs = self.curvature / math.sqrt(180) * (count / 2) ** -2.5
        return math.hypot(pairs, count % 2 * single / count**2)

"""Shifts of the coefficients alone (Theis, arXiv:2207.01587).

``C(x)`` has no frequency above the spectral range Ω of ``V = ∂X/∂x``, so by the sampling theorem

    ∂C/∂x = Σ_{k ≥ 0} u_k [C(x + τ_k) − C(x − τ_k)],

with ``τ_k = (k + ½)π/Ω`` and ``u_k = (−1)^k Ω/(π(k + ½))²``.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from pennylane.wires import Wires
from scipy.special import polygamma

from ..algebra.exponent import spectral_bounds
from ..algebra.polynomial import support
from ..arrays import Tensor
from ..gates.base import Gate, Term
from ..gates.static import StaticGate
from ..kernels.pauli import MAX_DENSE_WIRES, PauliSum
from ..sampling.draws import Draws, Sampler
from ..sampling.nodes import Nodes, random_nodes
from ..sampling.paths import Path, Point, tolerance
from .base import PLUS_MINUS, Component, Replacement, Rule, check_positive

# Without a dense matrix, a simulator's time grows in proportion to the shift.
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

    def components(self, gate: Gate, tangents: np.ndarray) -> list[Component]:
        if not isinstance(gate, StaticGate):
            raise self.refuse(gate, "it has no fixed coefficients to shift")
        directions, needed = gate.directions(tangents)
        if gate.is_live:  # only the direction of a single word stays put as the parameters move
            slots = np.flatnonzero(needed.any(axis=1))
            parts = [
                (np.eye(len(needed))[k], np.flatnonzero(needed[k]), directions[k][needed[k]])
                for k in slots
            ]
        else:
            parts = _distinct_directions(directions * needed)
        frozen = gate.frozen()
        found = [self._component(frozen, *part) for part in parts]
        return [component for component in found if component is not None]

    def _component(
        self, gate: StaticGate, direction: np.ndarray, columns: np.ndarray, factors: Tensor
    ) -> Component | None:
        exponent, slots = gate.exponent, np.flatnonzero(direction)
        bandwidth = sum(
            np.abs(amounts[:, 1]).sum()
            * spectral_bounds(PauliSum(exponent.words_of(group), direction[members]))[0]
            for group, (members, amounts) in enumerate(
                zip(exponent.members, gate.amounts, strict=True)
            )
        )
        if not bandwidth:
            return None
        step = np.pi / bandwidth
        kept = math.inf if self.max_shift is None else math.floor(self.max_shift / step + 0.5)
        if not kept:
            raise ValueError(
                f"Nyquist: max_shift={self.max_shift} allows no shift of {gate.origin} at all. "
                f"The smallest is {step / 2:.3g}; allow many times that."
            )
        path: Path
        if len(slots) == 1 and len(exponent.schedule) == 1 and gate.commutes(slots[0]):
            path = Point(bandwidth / 2)  # C is periodic, and the series folds onto its first pair
        else:
            is_wide = len(gate.wires) > MAX_DENSE_WIRES and self.max_shift is None
            path = Shifts(bandwidth, kept, math.ceil(MAX_WIDE_SHIFT / step) if is_wide else None)
        shifted = gate.shifted(direction)
        touched = [support(exponent.words[slot], gate.wires)[1] for slot in slots]
        return Component(
            Term(exponent.words[slots[0]], slots[0], path, columns, factors),
            Replacement(lambda k, sign: [shifted(sign * (k + 0.5) * step)], gate.broadcasts),
            PLUS_MINUS,
            (PLUS_MINUS,),
            Wires.all_wires(touched),
        )


def _distinct_directions(directions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Parallel columns share one direction, scaled so that its largest entry is ±1."""
    found: dict[bytes, tuple[np.ndarray, list, list]] = {}
    for column in np.flatnonzero(directions.any(axis=0)):
        vector = directions[:, column]
        factor = np.abs(vector).max() * np.sign(vector[np.flatnonzero(vector)[0]])
        key = (np.round(vector / factor, 13) + 0.0).tobytes()
        _, columns, factors = found.setdefault(key, (vector / factor, [], []))
        columns.append(column)
        factors.append(factor)
    return [(unit, np.array(cols), np.array(sizes)) for unit, cols, sizes in found.values()]


def _tail(k: Tensor) -> Tensor:
    """The share of ``Σ|u|`` in the pairs from ``k`` on."""
    return 2 / np.pi**2 * polygamma(1, k + 0.5)


@dataclass(frozen=True)
class Shifts(Path):
    """The series over ``k``, of which the first ``kept`` pairs are kept."""

    bandwidth: float
    kept: float
    affordable: int | None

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
        # Strata give about 0.9√count; independent draws scatter a little more.
        return int(min(count, self.kept, 1.5 * math.sqrt(count) + 8))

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

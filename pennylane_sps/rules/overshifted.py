"""Small shifts of the coefficients alone (after Banchi, Branford and Waghela, arXiv:2510.05289)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Gate, Shift, Term
from ..kernels.overshift import Stencil, stencils
from ..sampling.paths import Sum
from .base import PLUS_MINUS, Conditions, Joint, Recipe, Replacement, Rule, Trained, check_positive
from .joint import shared_shifts
from .one_sided import one_sided_recipe

EXACT_TOLERANCE = 1e-10  # a hundredth of the 1e-8 that an exact result keeps
_LEAST_TOLERANCE = 1e-12  # below it, the rounding errors of a simulator would outweigh the bias
_BIAS_SHARE = 0.06  # of the least expected standard error: it adds under 0.4% to the squared error
_PAIR_PRICE = 0.2  # one more pair of circuits must lower the squared weight, over Ω², by this
_MOST_AMPLIFICATION = 100.0  # a heavier rule is refused if its rounding errors pass the tolerance
_LIGHT = 2.0  # a total weight, over Ω, that is always acceptable


@dataclass(frozen=True)
class Overshifted(Rule):
    """Shift the gate's coefficients along a parameter's whole direction, by a few small amounts.

    Nothing is split, inserted or sampled, so it suits gates of any width, noisy ones, and a drift
    that cannot be switched off. The bias is at most ``tolerance × Ω × ‖A‖``, where ``Ω`` is the
    spectral range of the direction and ``A`` the observable.

    Args:
        max_shift: the largest change of any Pauli coefficient in the exponent. A smaller one
            costs more shots, but adds no bias.
        tolerance: by default 6% of the expected standard error. Without shots it is
            1e-10, or the rounding error of a device that is less precise.
    """

    max_shift: float | None = None
    tolerance: float | None = None

    saves_circuits = True

    def __post_init__(self) -> None:
        for name in ("max_shift", "tolerance"):
            if getattr(self, name) is not None:
                check_positive(self, name, getattr(self, name))
        if self.tolerance is not None and not _LEAST_TOLERANCE <= self.tolerance < 1:
            raise ValueError(
                f"Overshifted: tolerance must be a number from {_LEAST_TOLERANCE:g} up to 1, not "
                f"{self.tolerance!r}. It is the bias relative to the largest possible derivative."
            )

    @property
    def bias(self) -> tuple[str, float | None, float] | None:
        return None if self.tolerance is None else ("tolerance", self.max_shift, self.tolerance)

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        return [self.recipe_alone(shift, gate, conditions) for shift in gate.shifts(tangents)]

    def recipe_alone(self, shift: Shift, gate: Gate, conditions: Conditions) -> Recipe:
        """The recipe for a shift of one gate."""
        return self._recipe(
            replace(shift, make=lambda size: [shift.make(size)]), [gate], conditions
        )

    def joint_recipes(self, gates: list[Trained], conditions: Conditions) -> list[Joint]:
        return [
            Joint(column, members, self._recipe(shift, [gates[k][0] for k in members], conditions))
            for column, members, shift in shared_shifts(gates)
        ]

    def _recipe(self, shift: Shift, gates: list[Gate], conditions: Conditions) -> Recipe:
        """The recipe for a shift whose ``make`` returns one operation for each of the gates."""
        width, reach = shift.bandwidth, min(self.max_shift or math.inf, shift.limit)
        weight, noise = width * largest(shift.factors), _noise(shift, gates, conditions)
        tolerance = self.tolerance or self._default_tolerance(weight, noise, conditions)
        if shift.is_one_sided:  # its weights are ten times as large, and so is its shot noise
            allowance = 10 if self.tolerance is None else 1
            return one_sided_recipe(shift, reach, min(allowance * tolerance, 0.1))
        # Without shots, half the tolerance is left for rounding errors, which the weights amplify.
        heaviest = max(_LIGHT, tolerance / (2 * noise)) if conditions.is_exact else math.inf
        if shift.has_one_frequency:  # C is a sine, and any one pair of shifts is exact
            angle = min(reach * width, np.pi / 2)
            found = Stencil(np.array([angle]), np.array([0.5 / np.sin(angle)]), 0.0)
        else:
            bias = min(tolerance / (1 + conditions.is_exact), 0.1)
            candidates = stencils(_rounded_down(reach * width, 6), _rounded_down(bias, 3))
            takes_fewest = conditions.is_exact and self.tolerance is None
            price = partial(self._pair_price, weight, conditions)
            found = _cheapest(candidates, heaviest, (lambda _: math.inf) if takes_fewest else price)
        if found.total_weight > max(2 * heaviest, _MOST_AMPLIFICATION):
            raise ValueError(
                f"Overshifted: the shifts that max_shift or the device allows for "
                f"{gates[0].origin} are so small that the device's rounding could make an error "
                f"of {found.total_weight * noise:.1g} × Ω × ‖A‖. Raise max_shift or tolerance."
            )
        path = Sum(found.shifts / width, found.weights * width)
        return Recipe(
            Term("", 0, path, shift.columns, shift.factors),
            Replacement(
                lambda size, sign: shift.make(sign * size), all(g.broadcasts for g in gates)
            ),
            PLUS_MINUS,
            (PLUS_MINUS,),
            shift.wires,
            bias=found.bias * width,
            rule="Overshifted",
        )

    def _default_tolerance(self, weight: float, noise: float, conditions: Conditions) -> float:
        if conditions.is_exact:
            return max(self._exact_tolerance(weight, conditions), noise)
        return (
            _BIAS_SHARE
            * conditions.deviation
            / conditions.norm
            / conditions.shots_for(weight) ** 0.5
        )

    def _exact_tolerance(self, weight: float, conditions: Conditions) -> float:
        return EXACT_TOLERANCE

    def _pair_price(self, weight: float, conditions: Conditions, excess: float) -> float:
        """By how much one more pair must lower the squared weight, if that ends at ``excess²``."""
        return _PAIR_PRICE


def _cheapest(
    candidates: Iterator[Stencil], heaviest: float, price: Callable[[float], float]
) -> Stencil:
    """Add pairs until the rule is light enough, and then while each is worth its price."""
    best = next(candidates)  # one pair of short enough shifts meets any tolerance
    while best.total_weight > heaviest or best.total_weight**2 - 1 > price(1.0):
        following = next(candidates, None)
        if following is None:
            break
        gain = best.total_weight**2 - following.total_weight**2
        if best.total_weight <= heaviest and gain < price(following.total_weight):
            break
        best = following
    return best


def largest(factors: Tensor) -> float:
    """The size of the largest factor, or 1 if they are not known or are all 0."""
    return (
        1.0 if arrays.is_abstract(factors) else float(np.abs(arrays.to_numpy(factors)).max()) or 1.0
    )


def _noise(shift: Shift, gates: list[Gate], conditions: Conditions) -> float:
    """The error of one measured value without shots, per unit of the observable's norm."""
    approximation = sum(gate.approximation_error for gate in gates)
    return max(conditions.rounding_error, shift.rounding, 2 * approximation)


def _rounded_down(value: float, bits: int) -> float:
    """The value with only so many significant bits, so that like problems share cached weights."""
    if value == math.inf:
        return value
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.floor(mantissa * 2**bits), exponent - bits)

"""How far an analog device lets a drive be shifted, and the parts of a direction that fit."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .program import NAME
from .schedule import AMPLITUDE, DETUNING, LOCAL, Register, has_one_shape

_MARGIN = 0.999  # the share of the room that a shift may use; the device's rounding gets the rest
_SLACK = 1e-9  # MHz by which rounding may put a sample past a limit
# Samples with less room × bandwidth than one of these may be shifted apart from the others. All
# four are tried. Past the first, the room no longer doubles the weight of a two-sided rule.
_TIGHT = (4.0, 1.0, 0.25, 0.03)
_PART_PRICE = 1.3  # more parts take more circuits, so they must lower the weight by this factor
_HEAVIEST = 300.0  # a weight, over the bandwidth, that takes 10⁵ times the shots of a free shift
# A rule for the bandwidth Ω with shifts up to r weighs about aΩ + b/r. These rough (a, b) serve
# only to choose among the ways to shift; the rules then compute their true weights.
_TWO_SIDED, _ONE_SIDED = (1.0, 3.5), (15.0, 10.0)


class Bound(NamedTuple):
    """Limits on a weighted sum of the fields or, if it ``is_rate``, on its slope."""

    name: str
    weights: np.ndarray
    low: float
    high: float
    is_rate: bool = False
    is_advice: bool = True  # a simulator runs a drive that breaks it


class Part(NamedTuple):
    """A direction along which the fields can move from ``−limit``, or else from 0, to ``limit``."""

    direction: np.ndarray
    sign: float  # of its share in the derivative
    limit: float
    is_one_sided: bool
    weight: float  # about the sum of the weights that a rule will need


class Headroom:
    """The device's limits, seen from the samples of one drive."""

    def __init__(self, register: Register, fields: np.ndarray) -> None:
        self._register, self._device, self._fields = register, register.device, fields

    def _stated(self) -> Iterator[Bound]:
        device, rows = self._device, np.eye(len(self._fields))
        yield Bound("amplitude", rows[AMPLITUDE], -device.amplitude, device.amplitude)
        yield Bound("detuning", rows[DETUNING], *device.detuning)
        for name, row, most in (
            ("amplitude", rows[AMPLITUDE], device.amplitude_slew),
            ("detuning", rows[DETUNING], device.detuning_slew),
        ):
            yield Bound(f"{name}'s rate of change", row, -most, most, is_rate=True)
        for row in rows[LOCAL]:
            yield Bound("local detuning", row, 0, math.inf, is_advice=False)
            yield Bound("local detuning", row, -math.inf, device.local)
            yield Bound(
                "net detuning", rows[DETUNING] + device.local_scale * row, *device.net_detuning
            )

    def _bounded(self, bound: Bound, fields: np.ndarray) -> np.ndarray:
        values = bound.weights @ fields
        return np.diff(values) / np.diff(self._register.times) if bound.is_rate else values

    def _excess(self, bound: Bound) -> float | None:
        """The value that is furthest past a bound, or None if all keep it."""
        values = self._bounded(bound, self._fields)
        beyond = np.maximum(bound.low - values, values - bound.high)
        return float(values[beyond.argmax()]) if beyond.max() > _SLACK else None

    @cached_property
    def _bounds(self) -> list[Bound]:
        """The limits for the shifts. One that the drive itself passes does not bind them."""
        return [bound for bound in self._stated() if self._excess(bound) is None]

    def check(self) -> None:
        """Raise an error for a drive that the device would refuse."""
        for bound in self._stated():
            excess = self._excess(bound)
            if excess is not None and (self._device.binding or not bound.is_advice):
                raise ValueError(
                    f"{NAME}: its {bound.name} reaches {excess:.4g}, and the device allows "
                    f"{bound.low:.4g} to {bound.high:.4g} MHz{'/µs' * bound.is_rate}. Keep the "
                    "pulse within that, for instance through a sigmoid of its parameters."
                )
        if self._device.resolution and self._fields[AMPLITUDE, [0, -1]].any():
            raise ValueError(
                f"{NAME}: the device needs an amplitude that starts and ends at 0. Multiply it by "
                "a ramp, such as sin(πt/T)."
            )
        if not has_one_shape(self._fields[LOCAL]):
            raise ValueError(
                f"{NAME}: the device has one shape for all local detunings. Let them differ only "
                "by a factor."
            )

    def _rooms(self, direction: np.ndarray) -> np.ndarray:
        """For each sample, how far the fields can move that way before it meets a limit."""
        rooms = np.full(direction.shape, np.inf)
        rooms[AMPLITUDE] = _until_crossing(self._fields[AMPLITUDE], direction[AMPLITUDE])
        if self._device.resolution:
            rooms[AMPLITUDE, [0, -1]] = 0
        for bound in self._bounds:
            values, rates = self._bounded(bound, self._fields), self._bounded(bound, direction)
            by_sample = _ratio(np.where(rates > 0, bound.high - values, values - bound.low), rates)
            if bound.is_rate:
                by_sample = np.minimum(np.append(by_sample, np.inf), np.append(np.inf, by_sample))
            rooms[bound.weights != 0] = np.minimum(rooms[bound.weights != 0], by_sample)
        return np.where(direction != 0, _MARGIN * rooms, np.inf)

    def _keeps_one_shape(self, direction: np.ndarray) -> bool:
        local, change = self._fields[LOCAL], direction[LOCAL]
        if not change.any():
            return True
        scale = (np.abs(local).max() or 1) / np.abs(change).max()
        # Two steps of no special size, so that the shapes cannot agree by chance at both.
        return all(has_one_shape(local + step * scale * change) for step in (0.3, -0.7))

    def _whole(self, direction: np.ndarray) -> Part:
        """The lightest way to shift along all of a direction."""
        bandwidth, _ = self._register.extent(direction)
        up, down = (self._rooms(sign * direction).min() for sign in (1, -1))
        if not self._keeps_one_shape(direction):
            up = down = 0.0
        both, either, sign = min(up, down), max(up, down), 1 if up >= down else -1
        ways = [
            Part(direction, 1, both, False, _weight(_TWO_SIDED, bandwidth, both)),
            Part(sign * direction, sign, either, True, _weight(_ONE_SIDED, bandwidth, either)),
        ]
        return min(ways, key=lambda part: part.weight)

    def _cut(self, direction: np.ndarray) -> list[Part]:
        """The direction in one part or, if that is lighter, with its samples near a limit apart.

        Those samples are shifted only away from their limit.
        """
        bandwidth, _ = self._register.extent(direction)
        if not bandwidth:
            return []
        up, down = self._rooms(direction), self._rooms(-direction)
        rises = (up > down) | ((up == down) & (direction > 0))
        best = [self._whole(direction)]
        lightest = best[0].weight / _PART_PRICE
        for room in _TIGHT:
            tight = np.minimum(up, down) * bandwidth < room
            pieces = (direction * chosen for chosen in (~tight, tight & rises, tight & ~rises))
            parts = [self._whole(piece) for piece in pieces if piece.any()]
            if (weight := sum(part.weight for part in parts)) < lightest:
                best, lightest = parts, weight
        return best

    def parts(self, direction: np.ndarray) -> list[Part] | None:
        """Parts that add up to the direction, or None if the device leaves them no room."""
        pieces = [direction]
        if not self._keeps_one_shape(direction):  # then the pattern and the shape change in turn
            pattern = np.linalg.svd(self._fields[LOCAL])[0][:, 0]
            across = np.zeros_like(direction)
            across[LOCAL] = direction[LOCAL] - np.outer(pattern, pattern @ direction[LOCAL])
            pieces = [direction - across, across]
        parts = [part for piece in pieces for part in self._cut(piece)]
        weight = sum(part.weight for part in parts)
        return parts if weight <= _HEAVIEST * self._register.extent(direction)[0] else None


def _weight(factors: tuple[float, float], bandwidth: float, room: float) -> float:
    return factors[0] * bandwidth + (factors[1] / room if room else math.inf)


def _ratio(distances: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How long each distance lasts at its rate; for ever at a rate of 0."""
    never = np.full(len(rates), np.inf)
    return np.divide(np.maximum(distances, 0), np.abs(rates), out=never, where=rates != 0)


def _until_crossing(amplitude: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """For each sample, how far it can move before its sign differs from a neighbour's.

    Neighbours that pass through 0 together do no harm: the phase between them turns by π.
    """
    rooms = np.full(len(rates), np.inf)
    for sample, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        first, second = amplitude[sample] * rates[other], amplitude[other] * rates[sample]
        together = np.abs(first - second) <= 1e-9 * np.abs(first)
        together &= rates[sample] * rates[other] >= 0
        side = np.select(
            [amplitude[sample] != 0, amplitude[other] != 0],
            [amplitude[sample], amplitude[other]],
            rates[other],
        )
        closing = rates[sample] * (~together & (rates[sample] * side < 0))
        rooms[sample] = np.minimum(rooms[sample], _ratio(np.abs(amplitude[sample]), closing))
    return rooms

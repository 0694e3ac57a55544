"""The limits within which the parameters must stay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .. import arrays
from ..plan.arguments import Arguments, flat_numbers, map_leaves

_SINGLE_PRECISION = 1e-6  # by which a start may miss a bound that it was meant to lie on


@dataclass(frozen=True)
class Box:
    """The least and the greatest value of each parameter."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lower, self.upper)

    def beside(self, point: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """A point about half these lengths away, toward the wider side, and with no symmetry."""
        fractions = 0.3 + 0.4 * (np.arange(len(point)) * (np.sqrt(5) - 1) / 2 % 1)
        signs = np.where(self.upper - point >= point - self.lower, 1, -1)
        return self.clip(point + signs * fractions * lengths)

    def room(self, point: np.ndarray) -> np.ndarray:
        """How far each parameter can move both ways."""
        return np.minimum(point - self.lower, self.upper - point)


def box_of(bounds: Any, arguments: Arguments) -> Box:
    """The user's bounds for the flat parameters. The start must lie within them."""
    lower, upper = _flat_limits(bounds, arguments)
    if (wrong := np.flatnonzero(~(lower <= upper))).size:
        raise ValueError(
            f"bounds: parameter {wrong[0]} has the lower bound {lower[wrong[0]]:g} and the upper "
            f"bound {upper[wrong[0]]:g}. Give each pair as (lower, upper), with None for no limit."
        )
    start = arguments.flat
    miss = np.abs(np.clip(start, lower, upper) - start)
    if (outside := np.flatnonzero(miss > _SINGLE_PRECISION * np.abs(start))).size:
        first = outside[0]
        raise ValueError(
            f"x0 is outside the bounds: parameter {first} is {start[first]:g}, and must lie from "
            f"{lower[first]:g} to {upper[first]:g}. Start within them."
        )
    lower, upper = _inward(lower, 1, arguments), _inward(upper, -1, arguments)
    return Box(np.minimum(lower, upper), upper)


def _flat_limits(bounds: Any, arguments: Arguments) -> np.ndarray:
    """Two rows: the lower limits and the upper ones."""
    size, shapes = arguments.size, {(), (arguments.size,), *arguments.shapes[:1]}
    try:
        if isinstance(bounds, Bounds):
            pairs = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1).astype(float)
            pairs = pairs[0] if pairs.shape == (1, 2) else pairs
        else:
            given = (None, None) if bounds is None else bounds
            table = np.array(map_leaves(_plain, given), dtype=object)
            pairs = np.where(np.equal(table, np.array(None)), [-np.inf, np.inf], table)
            pairs = pairs.astype(float).reshape(table.shape)
        if pairs.shape[:-1] in shapes:
            return np.broadcast_to(pairs.reshape(-1, 2), (size, 2)).T
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds={bounds!r} does not fit the {size} parameters. Give one pair (lower, upper) for "
        "all, a list with a pair for each, or scipy.optimize.Bounds(lower, upper) with two arrays "
        "of the shape of x0."
    )


def _plain(limit: Any) -> Any:
    return limit if limit is None or isinstance(limit, np.ndarray) else arrays.to_numpy(limit)


def _inward(limits: np.ndarray, sign: int, arguments: Arguments) -> np.ndarray:
    """Limits that the precision of the user's arrays can hold, so that rounding passes none."""

    def rounded(values: np.ndarray) -> np.ndarray:
        return flat_numbers(arguments.gradient(values))

    nearest = rounded(limits)
    is_outside = sign * nearest < sign * limits
    nudge = sign * np.abs(np.where(is_outside, limits, 0)) * np.finfo(np.float32).eps
    return np.where(is_outside, rounded(limits + nudge), nearest)

"""The bottoms of valleys that are too sharp for an even grid of times to resolve."""

from typing import NamedTuple

import numpy as np

from .envelope import DEGREE, MAX_PANELS, SCAN_PANELS, Functions, TooRough

GRID = (DEGREE + 1) * SCAN_PANELS  # as many times as a fit's scan, which sees what spans two steps
_ZOOM = 8  # the parts into which each round cuts a step beside a sharp valley
_DEPTH = 2  # a sharp valley's bottom lies this many times below its walls, two steps away
_NARROWEST = 1e-13  # of the largest time: ten times the resolution of a fit
_MAX_TIMES = 4 * MAX_PANELS  # a fit could not afford the panels for more peaks than that


class _Valleys(NamedTuple):
    """The local minima of some functions and of their negatives."""

    rows: np.ndarray
    functions: np.ndarray
    bottoms: np.ndarray
    walls: np.ndarray  # the lower of the two
    is_inner: np.ndarray

    @property
    def is_sharp(self) -> np.ndarray:
        is_above = (self.bottoms > 0) | ((self.bottoms == 0) & self.is_inner)
        return is_above & (self.walls > _DEPTH * self.bottoms)


def dips(functions: Functions, start: float, stop: float) -> np.ndarray:
    """Times around each place where a function briefly comes near 0, or briefly changes sign."""
    grid = np.linspace(start, stop, GRID)
    times, valleys = _zoomed(functions, grid)
    # A valley that is still sharp touches 0, as the denominator of a sinc does. It marks no peak,
    # and samples so near to it would hold only rounding errors.
    if (touching := valleys.functions[valleys.is_sharp]).size:
        times, valleys = _zoomed(lambda at: np.delete(functions(at), touching, axis=1), grid)
    around = times[valleys.rows[valleys.is_inner] + [[-1], [0], [1]]]
    is_brief = (valleys.bottoms < 0) & (valleys.walls > 0)
    return np.unique(around[:, is_brief[valleys.is_inner] | ~np.isin(around, grid).all(axis=0)])


def _zoomed(functions: Functions, times: np.ndarray) -> tuple[np.ndarray, _Valleys]:
    """More times, until every valley is blunt or as narrow as can be resolved."""
    narrowest = _NARROWEST * np.abs(times).max()
    while len(times) < _MAX_TIMES:
        valleys = _valleys(functions(times))
        sharp = valleys.rows[valleys.is_sharp]
        gaps = np.intersect1d([sharp - 1, sharp], np.flatnonzero(np.diff(times) > narrowest))
        if not gaps.size:
            return times, valleys
        times = np.union1d(times, np.linspace(times[gaps], times[gaps + 1], _ZOOM + 1))
    raise TooRough


def _valleys(values: np.ndarray) -> _Valleys:
    """The minima of the columns of ``values``, then of their negatives. An end can be one too."""
    count, width = values.shape
    is_bottom = np.ones((2, count, width), dtype=bool)
    is_bottom[0, 1:], is_bottom[1, 1:] = values[1:] < values[:-1], values[1:] > values[:-1]
    is_bottom[0, :-1] &= values[:-1] <= values[1:]
    is_bottom[1, :-1] &= values[:-1] >= values[1:]
    is_negated, rows, columns = np.unravel_index(np.flatnonzero(is_bottom), is_bottom.shape)
    around = rows + np.arange(-2, 3)[:, None]
    near = (1 - 2 * is_negated) * values[np.clip(around, 0, count - 1), columns]
    near[(around < 0) | (around >= count)] = np.inf
    walls = np.minimum(near[:2].max(axis=0), near[3:].max(axis=0))
    return _Valleys(rows, columns, near[2], walls, (rows > 0) & (rows < count - 1))

"""The bottoms of valleys that are too sharp for an even grid of times to resolve."""

import numpy as np

from .envelope import Functions, TooRough

GRID = 33 * 32  # times at first; a fit's own scan sees whatever spans two of their steps
_ZOOM = 8
_DEPTH = 2  # a sharp valley's bottom lies this many times below its walls, two steps away
_NARROWEST = 1e-13  # of the largest time
_MAX_TIMES = 200_000


def dips(functions: Functions, start: float, stop: float) -> np.ndarray:
    """Times around each place where a function briefly comes near 0, or briefly changes sign."""
    grid = times = np.linspace(start, stop, GRID)
    narrowest = _NARROWEST * max(abs(start), abs(stop))
    while len(times) < _MAX_TIMES:
        values = functions(times)
        places, bottoms, walls = _valleys(np.hstack([values, -values]))
        sharp = places[(bottoms > 0) & (walls > _DEPTH * bottoms)]
        gaps = np.intersect1d([sharp - 1, sharp], np.flatnonzero(np.diff(times) > narrowest))
        if not gaps.size:
            is_inner = (places > 0) & (places < len(times) - 1)
            around = times[places[is_inner] + [[-1], [0], [1]]]
            is_brief = (bottoms <= 0) & (walls > 0)
            is_hidden = is_brief[is_inner] | ~np.isin(around, grid).all(axis=0)
            return np.unique(around[:, is_hidden])
        times = np.union1d(times, np.linspace(times[gaps], times[gaps + 1], _ZOOM + 1))
    raise TooRough


def _valleys(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every column's local minima: the row, the value, the lower wall."""
    padded = np.pad(values, ((2, 2), (0, 0)), constant_values=np.inf)
    rows, columns = np.nonzero((values < padded[1:-3]) & (values <= padded[3:-1]))
    near = padded[rows + np.arange(5)[:, None], columns]
    walls = np.minimum(near[:2].max(axis=0), near[3:].max(axis=0))
    return rows, near[2], walls

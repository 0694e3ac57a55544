"""The times at which a shape switches or has a narrow peak, found from the shape's code."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Tensor
from ..kernels import envelope
from ..kernels.dips import GRID, dips
from .interpreter import Findings, Interpreter
from .shapes import MANY, Code, Shapes

_MAX_SWITCHES = envelope.MAX_PANELS // 2  # each makes a panel, and a piece may need another


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The shapes at fixed values in one window, with the times that a fit must know of."""

    shapes: Shapes
    values: np.ndarray
    window: tuple[float, float]
    peaks: np.ndarray  # some times within every feature that a scan might step over
    switches: np.ndarray  # the times at which some switch changes its outcome
    num_switches: int  # in the code, whether or not they change

    @staticmethod
    def of(shapes: Shapes, values: np.ndarray, start: float, stop: float) -> "Landmarks":
        grid = np.linspace(start, stop, GRID)
        on_grid = shapes.mapped(_findings, MANY, [values], [grid])

        def findings(times: np.ndarray) -> Findings:
            is_grid = np.array_equal(times, grid)
            return on_grid if is_grid else shapes.mapped(_findings, MANY, [values], [times])

        peaks, switches = dips(lambda times: findings(times).distances, start, stop), np.zeros(0)
        if on_grid.outcomes.size:
            times = np.union1d(grid, np.append(peaks, _turning_points(grid, on_grid.levels)))
            switches = _changes(lambda times: findings(times).outcomes, times)
        return Landmarks(shapes, values, (start, stop), peaks, switches, on_grid.outcomes.shape[1])

    def fit(self, tangent: np.ndarray | None = None) -> envelope.Envelope:
        """The shapes, on panels that also resolve their derivative along ``tangent``, if given."""
        shapes = partial(self.shapes, self.values)

        def functions(times: np.ndarray) -> np.ndarray:
            if tangent is None:
                return shapes(times)
            slopes = self.shapes.slopes(self.values, times, tangent[:, None])
            return np.hstack([shapes(times), slopes[..., 0]])

        fitted = envelope.fit(functions, *self.window, self.peaks, self.switches)
        return fitted.holding(fitted.series[..., : self.shapes.num_functions])


def _findings(code: Code, values: Tensor, time: Tensor) -> Findings:
    return code.opened(values, time, Interpreter())[1]


def _turning_points(grid: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where each level has a maximum or a minimum, by a parabola through three points of the grid.

    A level that only just passes an integer there flips a rounding and flips it back.
    """
    rises = np.diff(np.where(np.isfinite(levels), levels, np.nan), axis=0)
    rows, columns = np.nonzero(np.sign(rises[:-1]) * np.sign(rises[1:]) < 0)
    before, after = rises[rows, columns], rises[rows + 1, columns]
    return grid[rows + 1] + (grid[1] - grid[0]) * (before + after) / (before - after) / 2


def _changes(outcomes: envelope.Functions, times: np.ndarray) -> np.ndarray:
    """The times at which the outcomes change, by halving the intervals whose ends differ."""
    precision = 2 * np.spacing(np.abs(times).max())
    found = outcomes(times)
    lows, highs, at_lows, at_highs = times[:-1], times[1:], found[:-1], found[1:]
    while True:
        differs = (at_lows != at_highs).any(axis=1)
        lows, highs, at_lows, at_highs = (end[differs] for end in (lows, highs, at_lows, at_highs))
        if len(lows) > _MAX_SWITCHES:
            raise envelope.TooRough
        middles = (lows + highs) / 2
        if (highs - lows <= precision).all():
            return np.unique(middles)
        at_middles = outcomes(middles)
        lows, at_lows = np.append(lows, middles), np.vstack([at_lows, at_middles])
        highs, at_highs = np.append(middles, highs), np.vstack([at_middles, at_highs])

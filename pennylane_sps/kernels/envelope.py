"""Piecewise Chebyshev fits of pulse shapes. They find a shape's jumps and how fast it varies."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

DEGREE = 32  # of the series on a panel, which then holds about three periods of a wave
_TOLERANCE = 1e-10  # of each function's largest value: a hundredth of the 1e-8 that we promise
_NOISE = 4e-15  # on the same scale, the rounding error of a coefficient, which sums 33 values
SCAN_PANELS = 32  # a thousand points: a feature under 1/600 of the window needs a hint
_NARROWEST = 1e-14  # of the largest time, or 45 roundings: a panel that still fails holds a jump
_CORNER = 1e-5  # of the window: only a jump or a corner makes panels this narrow
MAX_PANELS = 50_000  # their series take 13 MB for each function
_MISFIT = 1000  # tolerances by which a series may miss a point of the scan: less can be rounding

Functions = Callable[[np.ndarray], np.ndarray]  # times → a row of values for each


class TooRough(ValueError):
    """No affordable number of panels fits the functions."""

    def __str__(self) -> str:
        return (
            "ParametrizedEvolution: a pulse shape is too rough to integrate. It must be smooth "
            "between finitely many jumps. Smooth it, or shorten the time window."
        )


@cache
def interpolation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's points of [0, 1], and the matrix from values there to a series."""
    angles = np.pi * np.arange(degree + 1) / degree
    matrix = 2 / degree * np.cos(np.outer(np.arange(degree + 1), np.pi - angles))
    matrix[:, [0, -1]] /= 2
    matrix[[0, -1]] /= 2
    return (1 - np.cos(angles)) / 2, matrix


def summed(basis: np.ndarray, which: np.ndarray, series: np.ndarray) -> np.ndarray:
    """``basis[n] @ series[which[n]]`` for every ``n``, without a copy of the series for each."""
    count, length = basis.shape
    places = (which[:, None] * length + np.arange(length)).ravel()
    starts = np.arange(count + 1) * length
    rows = sparse.csr_array((basis.ravel(), places, starts), (count, len(series) * length))
    return rows @ series.reshape(len(series) * length, series.shape[2])


def subdivided(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each of some intervals evenly. For every part: its interval, and its ends in [0, 1]."""
    owners = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, index / counts[owners], (index + 1) / counts[owners]


@dataclass(frozen=True, eq=False)
class Envelope:
    """Functions of time, as Chebyshev series on the panels between ``edges``."""

    edges: np.ndarray
    series: np.ndarray  # panel, degree, function
    breaks: np.ndarray  # the ends of the window, and the jumps and corners between them

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The functions at some times, with the shape ``(time, function)``."""
        panels = self.panels_at(times)
        return self.within(panels, (times - self.edges[panels]) / self.widths[panels])

    def panels_at(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def within(self, panels: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """The functions, at a fraction of the way through each of the panels."""
        return summed(chebvander(2 * fractions - 1, DEGREE), panels, self.series)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def peaks(self) -> np.ndarray:
        """For each panel and function, a bound on its absolute value."""
        return np.abs(self.series).sum(axis=1)

    @cached_property
    def degrees(self) -> np.ndarray:
        """For each panel, the highest degree that matters."""
        matters = np.abs(self.series) > _TOLERANCE * self.peaks.max(axis=0)
        return (matters.any(axis=2) * np.arange(DEGREE + 1)).max(axis=1)

    def holding(self, series: np.ndarray) -> "Envelope":
        """Other functions on the same panels."""
        return replace(self, series=series)

    def resampled(self, functions: Functions) -> "Envelope":
        """A fit of other functions, which the panels are known to resolve."""
        lows, highs = _panels(self.edges, self.breaks)
        return self.holding(_cleaned(_interpolated(functions, lows, highs)[0]))

    def mirrored(self) -> "Envelope":
        """The functions of ``−t``."""
        signs = (-1.0) ** np.arange(DEGREE + 1)[:, None]
        return Envelope(-self.edges[::-1], self.series[::-1] * signs, -self.breaks[::-1])

    def paused(self, times: np.ndarray, width: float, values: np.ndarray) -> "Envelope":
        """With a constant panel put in at each of some breaks, and the rest moved later."""
        places = np.abs(self.edges - times[:, None]).argmin(axis=1)
        constants = np.zeros((len(times), *self.series.shape[1:]))
        constants[:, 0] = values
        edges = self.edges[0] + np.append(0, np.cumsum(np.insert(self.widths, places, width)))
        is_break = np.insert(np.isin(self.edges, self.breaks), places, True)
        return Envelope(edges, np.insert(self.series, places, constants, axis=0), edges[is_break])


def scan_times(start: float, stop: float) -> np.ndarray:
    """Where `fit` looks first."""
    edges = np.linspace(start, stop, SCAN_PANELS + 1)
    return (edges[:-1, None] + np.outer(np.diff(edges), interpolation(DEGREE)[0])).ravel()


def fit(
    functions: Functions,
    start: float,
    stop: float,
    hints: Iterable[float] = (),
    switches: Iterable[float] = (),
) -> Envelope:
    """Scan finely for jumps and corners, then fit the pieces between them with few panels.

    Args:
        functions: from an array of times to an array of the shape ``(time, function)``.
        start: the start of the window.
        stop: its end.
        hints: times at which the scan also looks, because a narrow feature may be there.
        switches: times at which the functions are known to jump or bend, or to be able to.
    """
    gap = margin(start, stop)
    fitter, known = _Fitter(functions, gap / 8), _breaks(start, stop, switches)
    scan = np.append(np.linspace(start, stop, SCAN_PANELS + 1), list(hints))
    following = np.searchsorted(known[1:-1], scan) + 1
    is_clear = (known[following - 1] + 2 * gap < scan) & (scan < known[following] - 2 * gap)
    lows, _, smoothness = fitter.refine(*_panels(np.union1d(known, scan[is_clear]), known), 4)
    narrow = np.flatnonzero(np.diff(lows, append=stop) < _CORNER * (stop - start))
    clusters = np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if narrow.size else []
    found = [lows[cluster[np.argmin(smoothness[cluster])]] for cluster in clusters]
    breaks = _breaks(start, stop, [*known, *found])
    lows, series, _ = fitter.refine(*_panels(breaks, breaks), 2)
    lows[np.searchsorted(lows, breaks[:-1])] = breaks[:-1]
    return Envelope(np.append(lows, stop), _cleaned(series), breaks)


def margin(start: float, stop: float) -> float:
    """A distance from a break that is sure to be on one side of its jump."""
    return 8 * _NARROWEST * max(abs(start), abs(stop))


def _breaks(start: float, stop: float, times: Iterable[float]) -> np.ndarray:
    """The ends of the window and the times within it. Of times that nearly meet, the first."""
    gap, inner = margin(start, stop), np.sort(list(times))
    inner = inner[(start + 4 * gap < inner) & (inner < stop - 4 * gap)]
    return np.array([start, *inner[np.diff(inner, prepend=start) > 4 * gap], stop])


def _panels(edges: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and high ends of the panels between some edges, kept clear of the breaks."""
    gaps = margin(edges[0], edges[-1]) * np.isin(edges, breaks)
    return (edges + gaps)[:-1], (edges - gaps)[1:]


def _interpolated(
    functions: Functions, lows: np.ndarray, highs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series on each panel, and the times and values that they come from."""
    points, to_series = interpolation(DEGREE)
    times = (lows[:, None] + np.outer(highs - lows, points)).ravel()
    values = functions(times)
    if not np.isfinite(values).all():
        raise ValueError(
            "ParametrizedEvolution: a pulse shape or its derivative is NaN or infinite in the time "
            "window. Check the shape and its parameters."
        )
    return to_series @ values.reshape(len(lows), len(points), -1), times, values


def _cleaned(series: np.ndarray) -> np.ndarray:
    """The series without the coefficients that are only rounding errors.

    A function that is constant then has a constant series.
    """
    sizes = np.abs(series)
    return np.where(sizes > _NOISE * sizes.max(axis=(0, 1)), series, 0)


class _Fitter:
    """Splits panels until a series fits each, and agrees with the values of the first scan."""

    def __init__(self, functions: Functions, narrowest: float) -> None:
        self._functions = functions
        self._narrowest = narrowest
        self._times = self._values = np.empty(0)
        self._scale = np.zeros(1)

    def refine(self, lows: np.ndarray, highs: np.ndarray, parts: int) -> list[np.ndarray]:
        """Cut the panels that do not fit into ``parts`` each, until all do or are too narrow.

        Returns the panels' starts, their series, and their smoothness: the width, or 0 at a jump.
        """
        done: list[tuple] = []
        while len(lows):
            if len(lows) + sum(len(starts) for starts, *_ in done) > MAX_PANELS:
                raise TooRough
            series, times, values = _interpolated(self._functions, lows, highs)
            if not self._times.size:
                self._times, self._values = times, values
            self._scale = np.maximum(self._scale, np.abs(values).max(axis=0))
            fits = self._fits(series, lows, highs)
            final = fits | (highs - lows < self._narrowest)
            done.append((lows[final], series[final], ((highs - lows) * fits)[final]))
            cuts = np.linspace(lows[~final], highs[~final], parts + 1, axis=1)
            lows, highs = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        columns = [np.concatenate(column) for column in zip(*done, strict=True)]
        return [column[np.argsort(columns[0])] for column in columns]

    def _fits(self, series: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """For each panel, whether its series has converged and agrees with the first scan."""
        allowed = _TOLERANCE * self._scale
        fits = (np.abs(series[:, -4:]) <= allowed).all(axis=(1, 2))
        panels = np.searchsorted(lows, self._times) - 1
        seen = np.flatnonzero((panels >= 0) & fits[panels] & (self._times < highs[panels]))
        if seen.size:
            panels = panels[seen]
            fractions = (self._times[seen] - lows[panels]) / (highs - lows)[panels]
            predicted = summed(chebvander(2 * fractions - 1, DEGREE), panels, series)
            is_off = np.abs(predicted - self._values[seen]) > _MISFIT * allowed
            fits[panels[is_off.any(axis=1)]] = False
        return fits

"""Piecewise Chebyshev fits of pulse shapes. They find a shape's jumps and how fast it varies."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import dct

_DEGREE = 32
_POINTS = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2  # both ends included
_TOLERANCE = 1e-10  # relative to each function's largest value
_SCAN_PANELS = 32  # a thousand points: a feature shorter than about 1/600 of the window can hide
_NARROWEST = 1e-11  # of the window: a panel that still does not fit holds a jump
_CORNER = 1e-5  # of the window: only a jump or a corner makes panels this narrow
_MAX_PANELS = 50_000

Shapes = Callable[[np.ndarray], np.ndarray]  # times → a row of values for each


@dataclass(frozen=True, eq=False)
class Envelope:
    """Functions of time, as Chebyshev series on the panels between ``edges``."""

    edges: np.ndarray
    series: np.ndarray  # panel, degree, function
    breaks: np.ndarray  # the ends of the window, and the jumps and corners between them

    def __call__(self, times: np.ndarray) -> np.ndarray:
        panels = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.series) - 1)
        local = (times - self.edges[panels]) / np.diff(self.edges)[panels]
        values = np.empty((len(times), self.series.shape[-1]))
        for panel in np.unique(panels):
            values[panels == panel] = _evaluate(self.series[panel], local[panels == panel])
        return values

    def degrees(self) -> np.ndarray:
        """For each panel, the highest degree that matters."""
        scale = np.abs(self.series).max(axis=(0, 1))
        matters = (np.abs(self.series) > 1e-8 * scale).any(axis=2)
        return (matters * np.arange(_DEGREE + 1)).max(axis=1)


def _evaluate(series: np.ndarray, local: np.ndarray) -> np.ndarray:
    angles = np.arccos(np.clip(1 - 2 * local, -1, 1))
    return np.cos(np.outer(angles, np.arange(_DEGREE + 1))) @ series


def fit(shapes: Shapes, start: float, stop: float) -> Envelope:
    """Scan finely for jumps and corners, then fit the pieces between them with few panels."""
    window = stop - start
    scan = _Fitter(shapes, window)
    edges = scan.refine(list(pairwise(np.linspace(start, stop, _SCAN_PANELS + 1))), 4)[0]
    widths = np.diff(edges)
    narrow = np.flatnonzero(widths < _CORNER * window)
    clusters = np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if narrow.size else []
    inner = [edges[cluster[np.argmin(scan.roughness[cluster])]] for cluster in clusters]
    margin = 8 * _NARROWEST * window  # keeps a piece's points on its own side of a jump
    inner = [time for time in inner if start + 4 * margin < time < stop - 4 * margin]
    breaks = np.array([start, *inner, stop])
    edges, series = scan.refine([(a + margin, b - margin) for a, b in pairwise(breaks)], 2)
    return Envelope(edges, series, breaks)


class _Fitter:
    """Splits panels until a series fits each, and agrees with every value seen before."""

    def __init__(self, shapes: Shapes, window: float) -> None:
        self._shapes = shapes
        self._window = window
        self._times = np.empty(0)
        self._values = np.empty((0, 0))
        self.roughness = np.empty(0)  # of the last panels found; lowest at a jump or corner

    def refine(self, pending: list[tuple], parts: int) -> tuple[np.ndarray, np.ndarray]:
        done: list[tuple] = []
        end = pending[-1][1]
        while pending:
            if len(pending) + len(done) > _MAX_PANELS:
                raise ValueError(
                    "A pulse shape is too rough to integrate: it must be smooth between finitely "
                    "many jumps. Smooth it, or shorten the time window."
                )
            lows, highs = np.array(pending).T
            times = lows[:, None] + np.outer(highs - lows, _POINTS)
            values = self._shapes(times.ravel())
            if not np.isfinite(values).all():
                raise ValueError(
                    "A pulse shape or its derivative is NaN or infinite in the window."
                )
            if not self._times.size:
                self._times, self._values = times.ravel(), values
            allowed = _TOLERANCE * np.abs(np.vstack([values, self._values])).max(axis=0)
            series = dct(values.reshape(*times.shape, -1), type=1, axis=1) / _DEGREE
            series[:, [0, -1]] /= 2
            pending = []
            for low, high, own in zip(lows, highs, series, strict=True):
                fits = self._fits(own, low, high, allowed)
                if fits or high - low < _NARROWEST * self._window:
                    done.append((low, own, (high - low) * fits))
                else:
                    pending += pairwise(np.linspace(low, high, parts + 1))
        done.sort(key=lambda panel: panel[0])
        lows, series, self.roughness = (np.array(column) for column in zip(*done, strict=True))
        return np.append(lows, end), series

    def _fits(self, series: np.ndarray, low: float, high: float, allowed: np.ndarray) -> bool:
        if (np.abs(series[-4:]) > allowed).any():
            return False
        seen = slice(*np.searchsorted(self._times, [low, high]))
        predicted = _evaluate(series, (self._times[seen] - low) / (high - low))
        return bool((np.abs(predicted - self._values[seen]) <= 1000 * allowed).all())

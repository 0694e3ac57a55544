"""Jumps of a pulse shape that move with a parameter.

JAX gives a jump the derivative 0. The true one has a spike there, a *kick*, whose weight is the
change of the shape's area around the jump that the smooth derivative does not explain.
"""

import numpy as np

from ..kernels.envelope import Envelope
from .shapes import Shapes
from .switches import generic

_TRIES = 6  # steps, each a sixteenth of the last
_BESIDE = 1e-12  # of the largest time: far enough from a break to be on one side of its jump


def inside(shapes: Shapes, fitted: Envelope) -> np.ndarray:
    """The ends of the window, moved in past any jump that is meant to lie on them."""
    ends = fitted.edges[[0, -1]]
    return ends + np.array([1, -1]) * min(16 * shapes.resolution * np.abs(ends).max(), np.ptp(ends))


def moving(
    shapes: Shapes, values: np.ndarray, tangents: np.ndarray, fitted: Envelope
) -> np.ndarray:
    """For each break of the envelope and each column, whether a jump there moves with it."""
    (low, high), window = inside(shapes, fitted), np.ptp(fitted.edges)
    beside = _BESIDE * max(abs(low), abs(high))
    # Jumps that nearly meet share a break, but each has a narrow panel.
    places = np.union1d(fitted.breaks, fitted.edges[:-1][fitted.widths < beside])
    nearest = np.searchsorted((fitted.breaks[1:] + fitted.breaks[:-1]) / 2, places)
    is_inner = (low < fitted.breaks[nearest]) & (fitted.breaks[nearest] < high)
    inner, times = nearest[is_inner], (places[is_inner] + [[-beside], [beside]]).ravel()
    found = np.zeros((len(fitted.breaks), tangents.shape[1]), dtype=bool)
    scale = fitted.peaks.max(axis=0)[: shapes.num_functions]

    def moves(direction: np.ndarray) -> np.ndarray:
        """A jump that passes a time changes the shape there at once, however short the step."""
        longest = _step(shapes.resolution**0.5 * 16, values, direction, window)
        changes = []
        for step in (longest, longest / 16):
            before, after = (shapes(values + sign * step * direction, times)[0] for sign in (-1, 1))
            changes.append(np.abs([after + before - 2 * middle, after - before]))
        is_abrupt = (changes[1] > changes[0] / 4) & (changes[1] > 1000 * shapes.resolution * scale)
        return is_abrupt.any(axis=(0, 2)).reshape(2, -1).any(axis=0)

    if inner.size:
        middle = shapes(values, times)[0]
        # Two edges that cancel show only if they part, so any two columns get opposite signs once.
        count = tangents.shape[1]
        signs = (-1) ** (np.arange(count) >> np.arange(count.bit_length())[:, None])
        if any(moves(own).any() for own in (signs * generic(count)) @ tangents.T if own.any()):
            for column in np.flatnonzero(tangents.any(axis=0)):
                found[inner[moves(tangents[:, column])], column] = True
    return found


def kicks(
    shapes: Shapes, values: np.ndarray, tangents: np.ndarray, fitted: Envelope
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the jumps that move, and their kicks: by time, function and column.

    ``fitted`` holds the shapes, then their smooth derivatives by function and column.
    """
    moves = moving(shapes, values, tangents, fitted)
    breaks, count = fitted.breaks, shapes.num_functions
    found = np.zeros((len(breaks), count, tangents.shape[1]))
    for column in np.flatnonzero(moves.any(axis=0)):
        own = np.flatnonzero(moves[:, column])
        cells = (breaks[own] + np.array([breaks[own - 1], breaks[own + 1]])) / 2
        smooth = _areas(fitted, cells)[:, count:].reshape(len(own), count, -1)[:, :, column]
        whole, error = _area_slopes(shapes, values, tangents[:, column], cells, fitted, smooth)
        found[own, :, column] = np.where(np.abs(whole - smooth) > error, whole - smooth, 0)
    return breaks[moves.any(axis=1)], found[moves.any(axis=1)]


def _areas(fitted: Envelope, cells: np.ndarray) -> np.ndarray:
    return fitted.integrals(cells[1]) - fitted.integrals(cells[0])


def _step(share: float, values: np.ndarray, direction: np.ndarray, window: float) -> float:
    """A small step along a direction. A power of two is exact in single precision too."""
    size = max(np.abs(values[direction != 0]).max(), window) / np.abs(direction).max()
    return 2.0 ** np.round(np.log2(share * size))


def _area_slopes(
    shapes: Shapes,
    values: np.ndarray,
    direction: np.ndarray,
    cells: np.ndarray,
    fitted: Envelope,
    smooth: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The derivatives of the shapes' areas in each cell, and the size of their rounding errors."""

    ends, beside = (cells.min(), cells.max()), _BESIDE * np.abs(fitted.edges).max()
    hints = np.append(fitted.breaks - beside, fitted.breaks + beside)  # a sliver may open there

    def areas(step: float) -> np.ndarray:
        return _areas(shapes.fit(values + step * direction, ends, hints=hints), cells)

    step = _step(shapes.resolution**0.25, values, direction, np.ptp(fitted.edges))
    for _ in range(_TRIES):
        near, far = ((areas(own) - areas(-own)) / (2 * own) for own in (step, 2 * step))
        size = np.abs([near, smooth]).max()  # a kick may just make up for the smooth part
        if np.abs(near - far).max() < shapes.resolution**0.4 * size:
            return (4 * near - far) / 3, shapes.resolution**0.7 * size
        step /= 16
    raise ValueError(
        "ParametrizedEvolution: a trained parameter moves a jump of a pulse shape in a way that "
        "has no derivative at this value. Move the parameter a little, or give the edge a slope."
    )

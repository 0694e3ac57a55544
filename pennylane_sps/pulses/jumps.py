"""Jumps of a pulse shape that move with a parameter.

JAX gives a jump the derivative 0. The true derivative has a spike there, which we call a *kick*.
If the shape ``f`` jumps where the level ``g`` of a switch passes a fixed value, the kick weighs

    (f(t⁺) − f(t⁻)) · (∂g/∂θ) / (∂g/∂t).

JAX gives both derivatives of ``g`` exactly, so neither a step size nor the unit of time enters.
Switches that coincide are flipped one at a time, and each gets the step that its flip makes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import arrays
from ..arrays import Tensor
from ..kernels.envelope import Envelope, margin
from .interpreter import Interpreter
from .landmarks import Landmarks
from .shapes import FEW, Code, Matrix, Shapes

_ROUNDING = 1e-12  # a step this small, beside the numbers it is the difference of, is none
_NEAR = np.finfo(float).eps ** 0.5  # of the window: between the rounding of a time and a feature


class _Probe(NamedTuple):
    """The shape's code at several times. Each array has a row for each time."""

    outcomes: np.ndarray
    heights: np.ndarray  # the functions, then the values whose derivative the user has declared
    height_rates: np.ndarray  # their derivatives by the time
    levels: np.ndarray  # those of the switches, then the distances from peaks and poles
    level_rates: np.ndarray


class _Step(NamedTuple):
    """The share that one cause has in a jump."""

    place: int  # the index of the jump
    sizes: np.ndarray  # the change of each height
    forced: np.ndarray  # the outcomes just after the jump
    num_forced: int  # how many of those hold when the step is made
    causes: np.ndarray  # the indices of the levels that can tell how the step moves
    rates: np.ndarray  # their derivatives by the time


def inside(shapes: Shapes, fitted: Envelope) -> np.ndarray:
    """The ends of the window, moved in past any jump that is meant to lie on them.

    Such a jump may be a few rounding errors off, which in single precision is far for the fit.
    """
    ends = fitted.edges[[0, -1]]
    return ends + np.array([1, -1]) * min(16 * shapes.resolution * np.abs(ends).max(), np.ptp(ends))


def kicks(
    landmarks: Landmarks, tangents: Matrix, fitted: Envelope
) -> tuple[np.ndarray, np.ndarray]:
    """The jumps that move along the columns of ``tangents``, which has a row for each variable.

    Returns:
        Their times, and their kicks with the shape ``(time, function, column)``.
    """
    shapes, count = landmarks.shapes, landmarks.shapes.num_functions
    times, lows, highs = _brackets(landmarks, fitted)
    steps = list(_steps(landmarks, lows, highs)) if times.size and shapes.inspect() else []
    places, rows = np.unique([step.place for step in steps], return_inverse=True)
    total, magnitude = np.zeros((2, len(places), count, tangents.shape[1]))
    for row, step, lead in zip(rows, steps, _leads(landmarks, lows, steps, tangents), strict=True):
        if lead.any() and step.sizes[count:].any():
            raise ValueError(
                "ParametrizedEvolution: a trained parameter moves a jump inside stop_gradient or a "
                "custom derivative, which may or may not allow for it. Write that part of the "
                "shape plainly: a jump that moves is differentiated exactly."
            )
        total[row] += np.outer(step.sizes[:count], lead)
        magnitude[row] += np.abs(np.outer(step.sizes[:count], lead))
    total[np.abs(total) <= _ROUNDING * magnitude] = 0
    moves = total.any(axis=(1, 2))
    return times[places[moves].astype(int)], total[moves]


def _brackets(landmarks: Landmarks, fitted: Envelope) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each time at which the shapes may jump, with one time just before it and one just after.

    A jump without a switch, as that of ``arctan(tan(t))``, is known only to the fit.
    """
    gap, (first, last) = margin(*landmarks.window), inside(landmarks.shapes, fitted)
    unresolved = fitted.edges[:-1][fitted.widths < gap]
    times = np.unique(np.concatenate([landmarks.switches, fitted.breaks, unresolved]))
    times = times[(first + 4 * gap < times) & (times < last - 4 * gap)]
    firsts = times[np.diff(times, prepend=-np.inf) > 4 * gap]
    lasts = times[np.diff(times, append=np.inf) > 4 * gap]
    return firsts, firsts - gap, lasts + gap


def _steps(landmarks: Landmarks, lows: np.ndarray, highs: np.ndarray) -> Iterator[_Step]:
    """Stay just before each jump, and flip the switches that differ after it, in the code's order.

    The switches that only follow from a flipped one, as in a look-up, then change by themselves.
    """
    shapes, near = landmarks.shapes, _NEAR * np.ptp(landmarks.window)
    num_switches, nothing = landmarks.num_switches, np.zeros(len(lows), dtype=int)

    def probe(times: np.ndarray, forced: np.ndarray, num_forced: np.ndarray) -> _Probe:
        return shapes.mapped(_probe, FEW, [landmarks.values], [times, forced, num_forced])

    free = np.zeros((len(lows), num_switches))
    state, after = probe(lows, free, nothing), probe(highs, free, nothing)
    # A pole, or an edge too steep to resolve, is where a distance is about to reach 0.
    is_pole = np.abs(state.levels) < near * np.abs(state.level_rates)
    is_pole[:, :num_switches] = False
    pole_rates = state.level_rates
    while True:
        differs = state.outcomes != after.outcomes
        first = np.column_stack([differs, np.ones(len(lows), dtype=bool)]).argmax(axis=1)
        flipped = probe(lows, after.outcomes, first + 1) if differs.any() else after
        # Just before its edge, the new branch may be NaN, as (t − edge) ** 2.5 is.
        heights = np.where(np.isfinite(flipped.heights), flipped.heights, after.heights)
        flipped = flipped._replace(heights=heights)
        sizes = _sizes(state, flipped, highs - lows)
        for place in np.flatnonzero(sizes[:, : shapes.num_functions].any(axis=1)).tolist():
            switch, forced = first[place], after.outcomes[place]
            if switch < num_switches and _is_passing(state, after, place, switch, near):
                causes = np.array([switch])
                rates = state.level_rates[place, causes]
                yield _Step(place, sizes[place], forced, switch, causes, rates)
            else:
                causes = np.flatnonzero(is_pole[place])
                yield _Step(place, sizes[place], forced, 0, causes, pole_rates[place, causes])
        if not differs.any():
            return
        state = flipped


def _is_passing(before: _Probe, after: _Probe, place: int, switch: int, near: float) -> bool:
    """Whether a switch's level moves smoothly. If it jumps, a pole in it is the real cause."""
    change = after.levels[place, switch] - before.levels[place, switch]
    return bool(abs(change) < near * abs(before.level_rates[place, switch]))


def _sizes(before: _Probe, after: _Probe, widths: np.ndarray) -> np.ndarray:
    """The change of each height, or 0 where the slopes beside a corner or rounding explain it."""
    rates = np.abs(arrays.finite_or_zero([before.height_rates, after.height_rates]))
    heights = np.abs([before.heights, after.heights])
    explained = (2 * widths[:, None] * rates + _ROUNDING * heights).sum(axis=0)
    sizes = after.heights - before.heights
    return np.where(np.abs(sizes) > explained, sizes, 0)


def _leads(
    landmarks: Landmarks, lows: np.ndarray, steps: list[_Step], tangents: Matrix
) -> Iterator[np.ndarray]:
    """For each step, how fast it moves to earlier times along each column: ``∂g/∂θ / ∂g/∂t``."""
    if not all(step.causes.size for step in steps):
        raise _no_derivative()
    rows = [
        (lows[step.place], step.forced, step.num_forced, cause)
        for step in steps
        for cause in step.causes
    ]
    if not rows:
        return
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    slopes = landmarks.shapes.derivatives(_level, 1, landmarks.values, tangents, columns)[:, 0]
    ends = np.cumsum([len(step.causes) for step in steps])
    for step, by_cause in zip(steps, np.split(slopes, ends[:-1]), strict=True):
        leads = by_cause / step.rates[:, None]
        # Poles that coincide cannot be flipped one at a time, so they must move together.
        if not (np.isfinite(leads).all() and np.allclose(leads, leads[0], rtol=_NEAR, atol=0)):
            raise _no_derivative()
        yield leads[0]


def _no_derivative() -> ValueError:
    return ValueError(
        "ParametrizedEvolution: a pulse shape has a jump, and its code does not tell how the "
        "trained parameters move it. Write the jump with jnp.where, or give the edge a slope."
    )


def _probe(code: Code, values: Tensor, time: Tensor, forced: Tensor, num_forced: Tensor) -> _Probe:
    import jax
    import jax.numpy as jnp

    def at(moment: Tensor) -> tuple:
        functions, found = code.opened(values, moment, Interpreter(forced, num_forced))
        heights = jnp.concatenate([functions, found.sealed])
        return (heights, jnp.concatenate([found.levels, found.distances])), found.outcomes

    (heights, levels), rates, outcomes = jax.jvp(at, (time,), (jnp.ones_like(time),), has_aux=True)
    return _Probe(outcomes, heights, rates[0], levels, rates[1])


def _level(
    code: Code, values: Tensor, time: Tensor, forced: Tensor, num_forced: Tensor, index: Tensor
) -> Tensor:
    import jax.numpy as jnp

    _, found = code.opened(values, time, Interpreter(forced, num_forced))
    return jnp.concatenate([found.levels, found.distances])[index, None]

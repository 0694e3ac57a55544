"""One step of the optimiser: a damped Newton step with momentum, on measured slopes.

Lengths are in natural units, in which a parameter's change is multiplied by its scale Ω. Every
other quantity is a ratio of measured ones, so the units of the parameters and the cost drop out.
docs/training.md gives the reasons for each formula.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .bounds import Box
from .objective import Objective, Survey
from .pacing import Pacing
from .stencil import Probes, draw_probes

# These were tuned together, on NumPy models of the first six problems of benchmarks/training.py.
_GAIN = 0.3  # the share of a Newton step that is taken at the start
_DECAY = 0.7  # the gain falls as this power of the budget that is left
_TRUST = 0.5  # the longest typical move along one direction
_FRICTION = 6.0  # a run of so many sweeps or fewer has no momentum
_AVERAGED = 0.45  # the last share of the run, whose centres are averaged into the result
_RISE = 2.8  # sets how far the cost rises at a probe, and so the radius
_NARROWING = 0.2  # the radius falls as about this power of the budget that is left
_WIDEST = 0.45  # times √(d + 5), the largest radius: beyond it the cost stops rising
_LEARNING = 0.2  # the share of the surprise in a curvature that enters the Hessian
_STRETCH = 0.4  # a probe's reach goes as the curvature along it to minus this power
_FLATTEST = 0.7  # is added to that curvature, in units of the mean
_SOFTEST = 0.2  # is added to the curvature in a Newton step, in units of the mean

# These are safeguards, and were not tuned.
_MEMORY = 0.3  # the weight of a new step in the running means
_RADIUS_CHANGE = 1.5  # the largest factor from one step to the next
_SAFE_GAIN = 1.2  # over the number of parameters, a gain that cannot overshoot
_LEAST_DAMPING = 1e-6  # of the usual one, which keeps the Newton step finite
_BACKTRACKS = 8  # halvings of a move that the objective refuses


class Stuck(Exception):
    """The objective allows no probe at all around the centre."""


class Means(NamedTuple):
    """Running means over the directions of the last few steps, in natural units."""

    curvature: float = 0.0
    squared_curvature: float = 0.0
    squared_slope: float = 0.0
    variance: float = 0.0  # of one shot


@dataclass(frozen=True)
class Descent:
    """All that the optimiser remembers between steps, for d parameters.

    Attributes:
        x: the centre of the next step, of the shape (d,).
        scales: each parameter's Ω, of the shape (d,).
        velocity: the momentum, in the units of ``x``.
        radius: the typical distance of a probe from the centre.
        anisotropy: the measured Hessian less its mean curvature, of the shape (d, d).
        means: what the last few steps have measured.
        probed: the unit rows that the present sweep has probed, of the shape (fewer than d, d).
        average: the mean of the late centres, each weighted by the bill of its step.
        averaged_bill: the sum of those weights.
        steps: the number of steps so far.
    """

    x: np.ndarray
    scales: np.ndarray
    velocity: np.ndarray
    radius: float
    anisotropy: np.ndarray
    means: Means
    probed: np.ndarray
    average: np.ndarray
    averaged_bill: float = 0.0
    steps: int = 0

    @staticmethod
    def starting_at(x: np.ndarray, scales: np.ndarray) -> "Descent":
        size = len(x)
        flat = np.zeros((size, size))
        return Descent(x, scales, np.zeros(size), 1.0, flat, Means(), flat[:0], x)

    @property
    def best(self) -> np.ndarray:
        """The point to report, if the run ended now."""
        return self.average if self.averaged_bill else self.x

    @property
    def curvature(self) -> float:
        """The typical curvature. Far from a minimum the mean may vanish, but not the spread."""
        return max(self.means.curvature, np.sqrt(self.means.squared_curvature) / 2)


def step(
    state: Descent,
    objective: Objective,
    box: Box,
    pacing: Pacing,
    spent: float,
    rng: np.random.Generator,
) -> tuple[Descent, Survey]:
    """Measure around ``state.x`` and move. ``spent`` is the bill so far, and must leave a step."""
    planned = pacing.next_step(spent)
    assert planned is not None
    count, shots = planned
    progress = spent / pacing.training_budget
    levels, axes = np.linalg.eigh(state.anisotropy)
    reach = state.radius * _stretch(levels, axes, state.curvature) / state.scales
    probes = draw_probes(state.x, reach, count, state.probed, box, objective.allows, rng)
    if not len(probes.directions):
        raise Stuck
    dealt = pacing.shots_by_point(len(probes.directions), shots)
    survey = objective.survey(probes.points, dealt)

    changes, bends = probes.derivatives(survey.measured)
    slopes = changes @ survey.weights + probes.directions @ survey.classical_gradient
    state = _learned(state, probes, survey, slopes, bends @ survey.weights)
    known = survey.bend(probes.directions, changes) if survey.bend else np.zeros((len(slopes),) * 2)
    newton = _newton_step(state, probes, slopes, known, box, pacing.haste)
    state = _moved(state, (1 - progress) ** _DECAY * newton, pacing.sweeps, box, objective)
    bill = dealt.sum() + len(dealt) * pacing.point_price
    if progress + bill / pacing.training_budget > 1 - _AVERAGED / pacing.haste:
        total = state.averaged_bill + bill
        average = box.clip(state.best + (state.x - state.best) * bill / total)
        state = replace(state, average=average, averaged_bill=float(total))
    return replace(state, radius=_radius(state, pacing, progress), steps=state.steps + 1), survey


def _stretch(levels: np.ndarray, axes: np.ndarray, curvature: float) -> np.ndarray:
    """A matrix that lengthens flat directions and shortens steep ones, and keeps the mean."""
    lengths = (np.maximum(1 + levels / (curvature or 1.0), 0) + _FLATTEST) ** -_STRETCH
    return (axes * lengths / np.sqrt(np.mean(lengths**2))) @ axes.T


def _learned(
    state: Descent, probes: Probes, survey: Survey, slopes: np.ndarray, curvatures: np.ndarray
) -> Descent:
    """Take one step's slopes and curvatures into the running means and the Hessian."""
    lengths = np.linalg.norm(probes.directions * state.scales, axis=1)
    units = probes.directions * state.scales / lengths[:, None]
    slopes, curvatures = slopes / lengths, curvatures / lengths**2
    # A pair that a limit has shortened or put on one side has a far noisier curvature.
    a, b = probes.places.T
    trust = (a * b * lengths**2) ** 2 / (1 + (a * a + b * b) / (a - b) ** 2)
    trust = np.minimum(trust / np.median(trust) * 2, 1)
    seen = [curvatures, curvatures**2, slopes**2, np.full(len(a), survey.deviation**2)]
    change = np.average(seen, axis=1, weights=trust) - state.means
    means = Means(*(state.means + max(_MEMORY, 1 / (state.steps + 1)) * change).tolist())

    surprises = curvatures - np.sum(units @ state.anisotropy * units, axis=1)
    surprises = trust * (surprises - np.average(surprises, weights=trust))
    kept = 1 - _LEARNING * len(units) / len(state.x) ** 2
    anisotropy = kept * state.anisotropy + _LEARNING * (units.T * surprises) @ units
    probed = np.vstack([state.probed, probes.frame])
    probed = probed if len(probed) < len(state.x) else probed[:0]
    return replace(state, means=means, anisotropy=anisotropy, probed=probed)


def _newton_step(
    state: Descent, probes: Probes, slopes: np.ndarray, known: np.ndarray, box: Box, haste: float
) -> np.ndarray:
    """The move to the minimum of a damped quadratic model, within the probed directions.

    ``known`` is the part of the Hessian that follows from the form of the loss, as in Gauss-Newton.
    """
    if not slopes.any():
        return np.zeros_like(state.x)
    # A parameter on its bound is probed alone. If its slope points outward it will not move, so
    # the others must not count on that. Its push still goes into the momentum, and holds it there.
    pushes = -slopes[:, None] * probes.directions
    is_out = ((pushes < 0) & (state.x <= box.lower)) | ((pushes > 0) & (state.x >= box.upper))
    is_free = ~is_out.any(axis=1)
    coupled = np.outer(is_free, is_free) | np.eye(len(slopes), dtype=bool)
    basis, triangle = np.linalg.qr((probes.directions * state.scales).T)
    inverse = np.linalg.inv(triangle)
    gradient = slopes @ inverse
    curvature = state.curvature
    levels, axes = np.linalg.eigh(basis.T @ state.anisotropy @ basis)
    hessian = (axes * (np.maximum(curvature + levels, 0) + _SOFTEST * curvature)) @ axes.T
    levels, axes = np.linalg.eigh(inverse.T @ known @ inverse)
    hessian += (axes * np.abs(levels)) @ axes.T
    longest = _TRUST * np.sqrt(haste)
    damping = np.sqrt(max(state.means.squared_slope, np.mean(gradient**2) / 4)) / longest
    # Where the loss itself tells the curvature, the model can be trusted further.
    if known.any():
        damping *= max(curvature / (curvature + np.abs(levels).mean()), _LEAST_DAMPING)
    # No eigenvalue is more than d times the mean, so few parameters allow a bolder step.
    gain = max(_GAIN * haste, _SAFE_GAIN / len(state.x))
    move = np.linalg.solve(coupled * hessian / gain + damping * np.eye(len(slopes)), -gradient)
    return basis @ move / max(1, np.sqrt(np.mean(move**2)) / longest) / state.scales


def _moved(
    state: Descent, newton: np.ndarray, sweeps: float, box: Box, objective: Objective
) -> Descent:
    """Nesterov's update. A long run can afford more momentum, as it has time to settle."""
    momentum = 1 - np.sqrt(min(1, _FRICTION / sweeps))
    velocity = momentum * state.velocity + newton
    for halvings in range(_BACKTRACKS):
        wanted = state.x + (newton + momentum * velocity) / 2**halvings
        if objective.allows(x := box.clip(wanted)):
            return replace(state, x=x, velocity=velocity * (not halvings))
    return replace(state, velocity=np.zeros_like(velocity))


def _radius(state: Descent, pacing: Pacing, progress: float) -> float:
    """The radius at which the bias of a difference balances the noise of the whole run."""
    size, deviation = len(state.x), np.sqrt(state.means.variance)
    rise = _RISE * deviation * (size**2 / pacing.budget) ** (1 / 3)
    wanted = np.sqrt(2 * rise / state.curvature) if state.curvature else np.inf
    wanted *= (2.1 - 2 * progress) ** _NARROWING
    wanted = np.clip(wanted, state.radius / _RADIUS_CHANGE, state.radius * _RADIUS_CHANGE)
    return float(min(wanted, _WIDEST * np.sqrt(size + 5)))

"""Sampling to a precision, without letting the data choose how much they count.

Stopping when the error bar first looks small enough favours samples that happen to agree, which
biases the mean of a skewed outcome. Here each stage's size and weight are fixed before it runs,
from earlier stages alone, and the weights add up to 1. So the weighted mean is unbiased.
Only if the cautious predictions of the variance fail do the weights change after the fact.
"""

import math

import numpy as np

from .tasks import FlatEstimate, Task, combined

_GROWTH = 8  # of a stage over the one before
_LEAST_STAGE = 200  # shots
_CAUTION = 2.0  # standard deviations by which a predicted variance is raised
_LAST_WEIGHT = 0.15  # a small last stage makes up for the others' errors of prediction
_LAST_MARGIN = 1.5  # on its own prediction, which nothing makes up for


def forecast(task: Task, precision: float) -> int:
    """The shots that a precision is expected to take, before anything has been measured."""
    return max(_least_stage(task), math.ceil(task.unit_variance().max() / precision**2))


def _least_stage(task: Task) -> int:
    return max(_LEAST_STAGE, 8 * task.least_shots)


class _Predictor:
    """The variance of the next stage, on the high side, from the stages so far."""

    def __init__(self, task: Task) -> None:
        self._prior = self._per_shot = task.unit_variance()
        self._stages: list[FlatEstimate] = []
        self._shots_seen = math.inf

    def learn(self, stage: FlatEstimate) -> None:
        self._stages.append(stage)
        shots = [part.total_shots for part in self._stages]
        self._shots_seen = sum(shots)
        pooled = combined(self._stages, shots).variance * self._shots_seen
        self._per_shot = np.where(np.isnan(pooled), self._prior, pooled)

    def __call__(self, shots: float) -> np.ndarray:
        # Rare outcomes make a variance a count of events, as uncertain as any Poisson count.
        event = 4 * self._prior * (1 / self._shots_seen + 1 / shots)
        raised = (np.sqrt(self._per_shot) + _CAUTION * np.sqrt(event) / 2) ** 2
        return raised / shots

    def shots_for(self, variance: np.ndarray, least: int, most: float) -> int:
        """About the fewest shots, within limits, whose predicted variance is at most that."""
        shots = float(least)
        while shots < most and not np.all(self(shots) <= variance):
            shots *= 1.02
        return math.ceil(max(least, min(shots, most)))


def sample_to_precision(
    task: Task,
    precision: float,
    total_shots: int | None,
    max_circuits: int,
) -> FlatEstimate:
    """Run the task in stages, until no standard error is above the precision or a limit is met."""
    least_shots = _least_stage(task)
    shots_left, circuits_left = total_shots or math.inf, max_circuits
    predict = _Predictor(task)
    stages: list[FlatEstimate] = []
    weights: list[float] = []
    weight_left, allowed = 1.0, np.full_like(task.unit_variance(), precision**2)
    largest: float = forecast(task, precision) / 16
    while True:
        is_closing = weight_left <= 1.5 * _LAST_WEIGHT
        aim = weight_left if is_closing else weight_left - _LAST_WEIGHT
        # With variance V and weight λ a stage uses up λ²V, and may use λ/weight_left of `allowed`.
        room = allowed / (weight_left * (_LAST_MARGIN if is_closing else 1))
        shots = predict.shots_for(room / aim, least_shots, largest)
        weight = min(aim, float(np.min(room / np.maximum(predict(shots), 1e-300))))
        # A stage short of circuits gains little from its shots, so none but the last may be.
        circuits = task.most_circuits(shots)
        is_last = shots + least_shots > shots_left or 3 * circuits > circuits_left
        if is_last:
            most = min(shots_left, _GROWTH * forecast(task, precision))
            enough = predict.shots_for(allowed / (weight_left**2 * _LAST_MARGIN), shots, most)
            shots, weight = int(min(enough, shots_left)), weight_left
        weight = max(weight, weight_left * shots / shots_left)

        stage = task.run(shots, circuits_left)
        stages.append(stage)
        weights.append(weight)
        shots_left -= stage.total_shots
        circuits_left -= min(stage.num_circuits, circuits)  # one that is sent again counts once
        weight_left -= weight
        allowed = allowed - weight**2 * stage.variance
        can_go_on = not is_last and shots_left >= least_shots // 2
        if weight_left < 1e-12 or not np.all(allowed > 0) or not can_go_on:
            result = combined(stages, weights)
            if not (can_go_on and np.any(result.variance > precision**2)):
                return result
            # The predictions failed, which is rare, and only sampling on can mend it.
            kept = 0.5 * precision**2 / np.nanmax(result.variance)
            stages, weights, weight_left = [result], [kept], 1 - kept
            allowed = precision**2 - kept**2 * result.variance
        predict.learn(stage)
        largest = _GROWTH * shots

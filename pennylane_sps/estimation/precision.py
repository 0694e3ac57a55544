"""Sampling to a precision, without letting the data choose how much they count.

Stopping when the error bar first looks small enough favours samples that happen to agree, which
biases the mean of a skewed outcome. Here each stage's size and weight are fixed before it runs,
from earlier stages alone, and the weights add up to 1. So the weighted mean is unbiased.
"""

import math
from collections.abc import Callable

import numpy as np

from .error_bars import Measured, combined
from .estimators import Estimator

_GROWTH = 8  # of a stage over the one before, whose variance predicts its own
_LEAST_STAGE = 200  # shots
_MARGIN = 1.03  # on the predicted variance of a stage that a later one can make up for
_LAST_MARGIN = 1.6
_LAST_WEIGHT = 0.15  # the last stage is kept small, since its margin is dear


def least_stage(estimator: Estimator) -> int:
    return max(_LEAST_STAGE, 8 * estimator.least_shots)


def forecast(estimator: Estimator, precision: float) -> int:
    """The shots that a precision is expected to take, before anything has been measured."""
    return max(least_stage(estimator), math.ceil(estimator.unit_variance().max() / precision**2))


def sample_to_precision(
    estimator: Estimator,
    precision: float,
    total_shots: int | None,
    max_circuits: int,
    run: Callable[[int, int], Measured],
) -> Measured:
    """``run(shots, circuits)`` measures one stage within those two budgets."""
    least_shots, least_circuits = least_stage(estimator), 2 * int(estimator.widths.sum())
    shots_left, circuits_left = total_shots or math.inf, max_circuits
    stages: list[Measured] = []
    weights: list[float] = []
    weight_left, allowed = 1.0, np.full(estimator.problem.size, precision**2)
    per_shot, floor = estimator.unit_variance(), np.zeros(estimator.problem.size)
    largest: float = max(least_shots, forecast(estimator, precision) // 16)
    while True:
        is_closing = weight_left <= 1.5 * _LAST_WEIGHT
        aim, margin = (
            (weight_left, _LAST_MARGIN) if is_closing else (weight_left - _LAST_WEIGHT, _MARGIN)
        )
        # A stage of variance V and weight λ uses λ²V: no more than its share of what is allowed.
        room = allowed / (weight_left * margin)
        wanted = np.max(aim * per_shot / np.maximum(room - aim * floor, 1e-3 * room))
        shots = max(least_shots, math.ceil(min(wanted, largest)))
        variance = per_shot / shots + floor
        weight = min(aim, np.min(room / np.maximum(variance, 1e-300)) * (1 + 1e-9))
        is_last = shots + least_shots > shots_left or circuits_left < 2 * least_circuits
        if is_last:
            enough = math.ceil(wanted * weight_left / aim * _LAST_MARGIN / margin)
            shots, weight = int(min(shots_left, max(shots, enough))), weight_left
        weight = max(weight, weight_left * shots / shots_left)

        stage = run(shots, circuits_left if is_last else circuits_left // 2)
        stages.append(stage)
        weights.append(weight)
        shots_left -= stage.total_shots
        circuits_left -= stage.num_circuits
        weight_left -= weight
        allowed = allowed - weight**2 * stage.variance
        if weight_left < 1e-12 or not np.all(allowed > 0):
            result = combined(stages, weights)
            can_go_on = shots_left >= least_shots and circuits_left >= least_circuits
            if np.all(result.variance <= precision**2) or not can_go_on:
                return result
            # The predictions failed, which is rare. Go on with half the weight, at the least.
            kept = min(0.5, 0.5 * precision**2 / result.variance.max())
            stages, weights, weight_left = [result], [kept], 1 - kept
            allowed = precision**2 - kept**2 * result.variance

        floor = np.nan_to_num(stage.from_times, posinf=0)
        per_shot = np.nan_to_num(stage.variance - floor) * stage.total_shots
        # Once the split times limit a stage, more stages help and more shots do not.
        worst = np.argmax(stage.variance / allowed)
        useful = per_shot[worst] / floor[worst] if floor[worst] else math.inf
        largest = max(shots, min(_GROWTH * shots, useful))

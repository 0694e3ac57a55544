"""The derivatives of a cost, in two stages: its values first, unless it is linear in them."""

import sys
from copy import deepcopy

import numpy as np

from .costs.recordings import Recording
from .error_bars import widening
from .estimators import ESTIMATORS, Estimator
from .experiment import Experiment
from .forward import Forward, Weights
from .lab import Lab
from .problem import Problem, plan_circuits
from .result import Cost
from .tasks import FlatEstimate, Task
from .values import bill_of_stages
from .weighing import Weighed, Weigher

_UNEVEN = 2.0  # times an equal share of the shots, past which an argument is planned for anew


class GradientTask(Task):
    """The derivatives of a recorded cost. Its entries are (outputs, arguments), flattened.

    Args:
        recording: the cost, with its arguments.
        lab: the devices.
        estimator: the name of the estimator.
        total_shots, precision: what the user asked for, by which the rules choose their circuits.
    """

    def __init__(
        self,
        recording: Recording,
        lab: Lab,
        estimator: str,
        total_shots: int | None,
        precision: float | None,
    ) -> None:
        assert recording.arguments is not None
        self._recording, self._lab, self._kind = recording, lab, ESTIMATORS[estimator]
        self._num_columns, self._keeps_up = recording.arguments.size, precision is not None
        forward = Forward(recording, bool(total_shots or precision or recording.shots))
        self._planned = plan_circuits(recording, forward.guess, total_shots, precision)
        # What a linear cost runs. For any other it stands in until the weights are measured.
        self._prior = prior = self._estimator(forward.guess)
        if total_shots and prior.problem.bias.any() and recording.options.rule.bias is None:
            # The heaviest column gets the most shots, and its bias must stay below their noise too.
            share = prior.noise.max() / prior.noise.sum()
            if share * np.count_nonzero(prior.noise) > _UNEVEN:
                self._planned = plan_circuits(
                    recording, forward.guess, total_shots, precision, share
                )
                self._prior = prior = self._estimator(forward.guess)
        is_linear = recording.selection is not None
        self._weigher = None if is_linear else Weigher(forward, self._planned, prior.least_shots)
        self._floors = forward.floors[:0] if is_linear else forward.floors
        self.least_shots = prior.least_shots + int(self._floors.sum())
        margin = 1 if is_linear else 2  # the weights of a loss are a guess, which may be low
        self.bias = margin * prior.problem.bias.max(initial=0)
        self._runs: list[tuple[Weighed, Problem, Experiment | None]] = []

    def _estimator(self, weights: Weights) -> Estimator:
        return self._kind(Problem(self._planned, weights, self._num_columns))

    def usual_shots(self, shots: int) -> int:
        second = np.maximum(shots, self._prior.floors) @ self._prior.widths
        return int(second + np.maximum(shots, self._floors).sum())

    def check(self, shots: int | None, max_circuits: int) -> None:
        prior = self._prior
        if shots is not None and shots < self.least_shots:
            others = [kind(prior.problem) for kind in ESTIMATORS.values()]
            cheaper = [
                f'estimator="{other.name}" needs {other.least_shots + self._floors.sum()}'
                for other in others
                if other.least_shots < prior.least_shots
            ]
            floor = prior.floors.min(initial=shots) if len(prior.floors) else 1
            way_out = (
                "; ".join(cheaper) or "No estimator needs fewer: train fewer parameters at once"
            )
            raise ValueError(
                f'total_shots={shots} is too small: estimator="{prior.name}" needs at least '
                f"{self.least_shots} shots for this gradient"
                + f", at {floor} or more a circuit" * int(floor > 1)
                + f". {way_out}."
            )
        least = int(prior.widths.sum()) + len(self._floors)
        if max_circuits < min(least, shots or least):
            raise ValueError(
                f"max_circuits={max_circuits} is too small: this gradient may need {least} "
                "circuits, one for each sign of each term in each measurement setting. Raise "
                'max_circuits, or use estimator="single-measurement" with total_shots no larger '
                "than max_circuits."
            )

    def unit_variance(self) -> np.ndarray:
        prior = self._prior
        second = prior.unit_variance() if prior.problem.readings else np.zeros(prior.problem.size)
        if self._weigher is None:
            return second
        first, _ = self._weigher.deviations(None, np.random.default_rng(0))
        return (np.sqrt(second) + first.sum() / np.sqrt(len(second))) ** 2

    def _experiment(
        self, estimator: Estimator, shots: int | None, max_circuits: int
    ) -> Experiment | None:
        if not estimator.problem.readings:
            return None
        return Experiment(estimator, shots, max_circuits, self._keeps_up)

    def most_circuits(self, shots: int) -> int:
        experiment = self._experiment(self._prior, shots, sys.maxsize)
        return (experiment.most_circuits if experiment else 0) + 2 * len(self._floors)

    def _spare_circuits(self, shots: int | None, max_circuits: int) -> int:
        """The circuits that the first stage may take."""
        needed = int(self._prior.widths.sum())
        return max_circuits - min(needed, shots or needed)

    def bill(self, shots: int | None, max_circuits: int) -> Cost:
        lab, bills = self._lab, [Cost(0, 0, rules=self._rules())]
        if (weigher := self._weigher) is not None:
            stages = [weigher.forward.floors]
            if shots is not None and weigher.forward.runs:
                first = weigher.pilot_shots(shots, self._spare_circuits(shots, max_circuits))
                stages = [] if first is None else [first]
                stages.append(weigher.main_shots(shots, first, None, deepcopy(lab.rng)))
            bills.append(bill_of_stages(weigher.forward, stages, lab))
            shots = shots and shots - Cost.total(bills).total_shots
            max_circuits -= sum(map(np.count_nonzero, stages))
        experiment = self._experiment(self._prior, shots, max_circuits)
        return Cost.total(bills + (experiment.bill(lab) if experiment else []))

    def _rules(self) -> tuple[str, ...]:
        names: dict[tuple[int, int], set[str]] = {}
        for number, (_, plan) in enumerate(self._planned):
            for site, recipe in plan.recipes():
                for index in (site.index, *site.others) if recipe.rule else ():
                    names.setdefault((number, index), set()).add(recipe.rule)
        return tuple(" + ".join(sorted(rules)) for _, rules in sorted(names.items()))

    def run(self, shots: int | None, max_circuits: int) -> FlatEstimate:
        estimator = self._prior
        if self._weigher is None:
            weighed = Weighed(self._recording.selection, np.zeros(estimator.problem.size))
        else:
            if not self._runs and (forecast := self._experiment(estimator, shots, max_circuits)):
                forecast.check_memory()  # before the first stage is paid for
                forecast.drawn(deepcopy(self._lab.rng))
            weighed = self._weigher.run(shots, self._spare_circuits(shots, max_circuits), self._lab)
            estimator = self._estimator(weighed.weights)
            shots = shots and shots - weighed.total_shots
            max_circuits -= weighed.num_distinct
        experiment = self._experiment(estimator, shots, max_circuits)
        self._runs.append((weighed, estimator.problem, experiment))
        if experiment is not None:
            self.is_random |= self._kind.name != "full" or any(experiment.design.is_random)
            experiment.run(self._lab)
        return self._result(*self._runs[-1])

    def finished(self) -> list[FlatEstimate]:
        return [self._result(*run) for run in self._runs if run[2] is None or run[2].rounds]

    def _result(
        self, weighed: Weighed, problem: Problem, experiment: Experiment | None
    ) -> FlatEstimate:
        size = self._recording.num_outputs * self._num_columns
        value, variance = experiment.result() if experiment else np.zeros((2, problem.size))
        values = (value + problem.offset + weighed.direct.ravel()).reshape(-1, size)
        variances = variance.reshape(-1, size)
        # The probes' squares hold the second stage's noise too, which is already counted.
        from_values = np.maximum((values[1:] ** 2 - variances[1:]).sum(axis=0), 0)
        return FlatEstimate(
            values[0],
            variances[0] + from_values * widening(weighed.freedom),
            problem.bias[:size],
            weighed.num_circuits + (experiment.num_circuits if experiment else 0),
            weighed.total_shots + (experiment.total_shots if experiment else 0),
        )

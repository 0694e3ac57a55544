"""The functions that `estimate_gradient` and `grad` return."""

import math
import uuid
import warnings
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pennylane as qml

from ..algebra.reader import TRACED
from ..arrays import fingerprint
from ..checks import check_choice, check_count, check_size
from ..lifting.expansion import Expander
from ..plan.arguments import Argnum, Arguments
from ..plan.conditions import check_shots
from ..plan.linearise import linearise
from ..plan.options import Options
from ..plan.seeding import identify
from ..running.sending import TASKS, Sender
from ..sampling.draws import Draws
from .cost import cost_of_rounds
from .error_bars import FlatEstimate, combined
from .estimators import ESTIMATORS, Estimator
from .experiment import Experiment, check_budget
from .precision import forecast, sample_to_precision
from .problem import Problem
from .result import Cost, GradientEstimate

_UNEVEN = 2.0  # times an equal share of the shots, past which an entry is planned for anew


@dataclass(frozen=True)
class GradientEstimator:
    """Call it with the QNode's arguments for a `GradientEstimate`; ask `cost` first if you like."""

    qnode: qml.QNode
    estimator: str
    total_shots: int | None
    precision: float | None
    argnum: Argnum
    executor: Executor | None
    options: Options

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str):
            raise ValueError(
                "The QNode's arguments go in a second call: sps.estimate_gradient(qnode)(x). A "
                "budget needs its name: total_shots=1000."
            )
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        check_count("total_shots", self.total_shots)
        check_size("precision", self.precision)
        if not (self.executor is None or isinstance(self.executor, Executor)):
            raise ValueError(
                f"executor={self.executor!r} is not a concurrent.futures.Executor. For a Dask "
                "client, pass client.get_executor()."
            )
        if self.estimator != "full" and not (
            self.total_shots or self.precision or self.qnode.shots
        ):
            raise ValueError(
                f'estimator="{self.estimator}" draws single shots, and there are none. Set '
                "total_shots or precision."
            )

    @property
    def value(self) -> NoReturn:
        raise AttributeError(
            "This is a function. Call it first: estimate_gradient(qnode)(x).value."
        )

    def _prepare(self, args: tuple, kwargs: dict) -> tuple[Arguments, Estimator, int | None]:
        arguments = Arguments(args, self.argnum)
        expander = Expander(TRACED, self.options.lowering_on(self.qnode.device))
        linearised = linearise(self.qnode, arguments, kwargs, lambda tape: expander(tape)[0])
        shots = linearised.tape.shots.total_shots
        plan = partial(Problem, linearised, arguments.size, self.options, self.qnode.device)
        estimator = ESTIMATORS[self.estimator](problem := plan(self.total_shots, self.precision))
        if self.total_shots and problem.bias.any() and self.options.rule.bias is None:
            # The heaviest entry gets the most shots, and its bias must stay below their noise too.
            share = estimator.noise.max() / estimator.noise.sum()
            if share * np.count_nonzero(estimator.noise) > _UNEVEN:
                problem = plan(self.total_shots, self.precision, share)
                estimator = ESTIMATORS[self.estimator](problem)
        if self.precision is not None and problem.bias.max() >= self.precision:
            raise ValueError(
                f"precision={self.precision} cannot be reached: the rule's bias may be "
                f"{problem.bias.max():.2g}. Lower its tolerance, or leave that out."
            )
        budget = self.total_shots
        if budget is None and self.precision is None and shots:
            check_shots(linearised.tape, problem.billing)
            budget = max(shots, problem.least_shots) * int(estimator.widths.sum())
        if problem.readings:
            check_budget(estimator, budget, self.options.max_circuits)
        return arguments, estimator, budget

    def cost(self, *args: Any, **kwargs: Any) -> Cost:
        """The circuits and shots that a call with these arguments would take. Nothing runs.

        It is exact if a seed fixes the draws. With ``precision`` it is a forecast.
        """
        _, estimator, budget = self._prepare(args, kwargs)
        if not estimator.problem.readings:
            return Cost(0, 0)
        if self.precision is not None:
            budget = min(forecast(estimator, self.precision), budget or 2**62)
        experiment = Experiment(
            estimator, budget, self.options.max_circuits, self.precision is not None
        )
        rounds = experiment.drawn(estimator.problem.plan.draws(deepcopy(self.options.seed)))
        return cost_of_rounds(estimator.problem, [allocation for allocation, _ in rounds])

    def __call__(self, *args: Any, **kwargs: Any) -> GradientEstimate:
        arguments, estimator, budget = self._prepare(args, kwargs)
        problem, experiments = estimator.problem, list[Experiment]()

        def estimate(found: FlatEstimate) -> GradientEstimate:
            seed, streams = self.options.seed, {uuid.uuid4().int}
            draws_much = self.estimator != "full" or any(
                any(s.design.is_random) for s in experiments
            )
            if isinstance(seed, int | np.integer) and draws_much:
                streams.add(int(seed))
            where = fingerprint([arguments.flat, arguments.indices]), identify(problem.tape)
            return GradientEstimate(
                arguments.gradient(found.value),
                arguments.gradient(np.sqrt(found.variance + problem.bias**2)),
                found.num_circuits,
                found.total_shots,
                (where, self.options.rule.bias),
                frozenset(streams),
                arguments.gradient(problem.bias) if problem.bias.any() else None,
            )

        if not problem.readings:
            return estimate(FlatEstimate(problem.offset, np.zeros(problem.size), 0, 0))
        try:
            draws = problem.plan.draws()
            found = self._measure(estimator, budget, draws, experiments)
        except BaseException as error:  # a keyboard interrupt too
            done = [experiment.result() for experiment in experiments if experiment.rounds]
            sizes = [part.total_shots or part.num_circuits for part in done]
            error.estimate = estimate(combined(done, sizes)) if done else None  # type: ignore[attr-defined]
            if done:
                error.add_note("The gradient so far is in this exception's `estimate` attribute.")
            raise
        if self.precision is not None and not np.all(found.variance <= self.precision**2):
            warnings.warn(
                f"The budget ended before precision={self.precision} was reached: after "
                f"{found.total_shots} shots and {found.num_circuits} circuits, the largest "
                f"standard error is {np.sqrt(found.variance.max()):.3g}. Raise total_shots or "
                "max_circuits.",
                stacklevel=2,
            )
        return estimate(found)

    def _measure(
        self, estimator: Estimator, budget: int | None, draws: Draws, experiments: list[Experiment]
    ) -> FlatEstimate:
        send = Sender.of(self.qnode, self.options, draws.rng, self.executor)
        total = budget if self.precision is None else None
        unit = "shot" if budget or self.precision else "circuit"
        with send.progress(total, unit):

            def run(shots: int | None, circuits: int) -> FlatEstimate:
                experiments.append(
                    Experiment(estimator, shots, circuits, self.precision is not None)
                )
                least_tapes = 1 if self.executor is None else TASKS
                return experiments[-1].run(draws, send, least_tapes)

            if self.precision is None:
                return run(budget, self.options.max_circuits)
            aim = math.sqrt(self.precision**2 - estimator.problem.bias.max() ** 2)
            return sample_to_precision(estimator, aim, budget, self.options.max_circuits, run)


@dataclass(frozen=True)
class GradientFunction:
    """A `GradientEstimator` that returns the value alone."""

    estimator: GradientEstimator

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.estimator(*args, **kwargs).value

    def cost(self, *args: Any, **kwargs: Any) -> Cost:
        return self.estimator.cost(*args, **kwargs)

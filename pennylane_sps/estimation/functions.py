"""The functions that `estimate_gradient`, `grad` and `estimate_value` return."""

import math
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
import pennylane as qml

from ..arrays import fingerprint
from ..autodiff.constants import not_constant
from ..checks import check_choice, check_count, check_executor, check_size
from ..plan.arguments import Argnum, Arguments, leaves_of, map_leaves
from ..plan.conditions import check_shots
from ..plan.seeding import identify
from ..running.ledger import resumable
from ..sampling.draws import Seed
from .costs.pullbacks import in_framework
from .costs.recordings import Recording
from .estimators import ESTIMATORS, shaped_like
from .gradient import GradientTask
from .lab import Lab
from .precision import forecast, sample_to_precision
from .result import Cost, GradientEstimate, ValueEstimate
from .tasks import FlatEstimate, Task, combined
from .values import ValueTask

Estimate = TypeVar("Estimate")


@dataclass(frozen=True, eq=False)
class _OnBudget(ABC, Generic[Estimate]):
    """Call it with the cost's arguments for an estimate; ask `cost` first if you like."""

    function: Callable
    total_shots: int | None
    precision: float | None
    executor: Executor | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        check_count("total_shots", self.total_shots)
        check_size("precision", self.precision)
        check_executor(self.executor)

    @abstractmethod
    def _recording(self, args: tuple, kwargs: dict) -> Recording:
        """The cost at these arguments."""

    @abstractmethod
    def _task(self, recording: Recording, lab: Lab) -> Task:
        """What to estimate of it."""

    @abstractmethod
    def _estimate(self, recording: Recording, task: Task, found: FlatEstimate) -> Estimate:
        """The result as the user gets it."""

    @property
    def value(self) -> NoReturn:
        raise AttributeError(
            "This is a function. Call it first, as in estimate_gradient(cost)(x).value."
        )

    def _prepare(self, recording: Recording, seed: Seed) -> tuple[Lab, Task, int | None]:
        """Refuse all that can be refused before the first shot. The last result is the budget."""
        if isinstance(seed, int | np.integer):  # so that the steps of an optimisation differ
            rng = np.random.default_rng([seed, _fingerprint_of(recording)])
        else:
            rng = np.random.default_rng(seed)
        lab = Lab(rng, self.executor)
        task, budget = self._task(recording, lab), self.total_shots
        if self.precision is not None and task.bias >= self.precision:
            raise ValueError(
                f"precision={self.precision} cannot be reached: the rule's bias may be "
                f"{task.bias:.2g}. Lower its tolerance, or leave that out."
            )
        if budget is None and self.precision is None and recording.shots:
            for circuit in recording.circuits:
                check_shots(circuit.tape, circuit.options.billing_on(circuit.device))
            budget = task.usual_shots(recording.shots)
        task.check(budget, recording.options.max_circuits)
        return lab, task, budget

    def cost(self, *args: Any, **kwargs: Any) -> Cost:
        """The circuits and shots that a call with these arguments would take. Nothing runs.

        For the derivatives of a QNode's expectation values and probabilities it is exact, if a seed
        fixes the draws. Otherwise the circuits depend on what is measured, and it is a forecast.
        """
        recording = self._recording(args, kwargs)
        _, task, budget = self._prepare(recording, deepcopy(recording.options.seed))
        if self.precision is not None and task.least_shots:
            budget = min(forecast(task, self.precision), budget or 2**62)
        return task.bill(budget, recording.options.max_circuits)

    def __call__(self, *args: Any, **kwargs: Any) -> Estimate:
        recording = self._recording(args, kwargs)
        return resumable(partial(self._run, recording), recording.options.seed)

    def _run(self, recording: Recording, seed: Seed) -> Estimate:
        lab, task, budget = self._prepare(recording, seed)
        try:
            found = self._measure(recording, lab, task, budget)
        except BaseException as error:  # a keyboard interrupt too
            error.estimate = None  # type: ignore[attr-defined]
            if done := task.finished():
                found = combined(
                    done, [part.total_shots or part.num_circuits or 1 for part in done]
                )
                error.estimate = self._estimate(recording, task, found)  # type: ignore[attr-defined]
                error.add_note("The result so far is in this exception's `estimate` attribute.")
            raise
        errors = np.sqrt(found.variance + found.bias**2)
        if self.precision is not None and not np.all(errors <= self.precision):
            warnings.warn(
                f"The budget ended before precision={self.precision} was reached: after "
                f"{found.total_shots} shots and {found.num_circuits} circuits, the largest "
                f"standard error is {errors.max():.3g}. Raise total_shots or max_circuits.",
                stacklevel=5,
            )
        return self._estimate(recording, task, found)

    def _measure(
        self, recording: Recording, lab: Lab, task: Task, budget: int | None
    ) -> FlatEstimate:
        max_circuits = recording.options.max_circuits
        unit = "shot" if budget or self.precision else "circuit"
        with lab.progress(recording.circuits, None if self.precision else budget, unit):
            if self.precision is None or not task.least_shots:
                return task.run(budget, max_circuits)
            aim = math.sqrt(self.precision**2 - task.bias**2)
            return sample_to_precision(task, aim, budget, max_circuits)


def _fingerprint_of(recording: Recording) -> int:
    """A number that tells this cost at these arguments from others."""
    digests = b"".join(identify(circuit.tape).to_bytes(16) for circuit in recording.circuits)
    arguments = [] if recording.arguments is None else [recording.arguments.flat]
    return fingerprint([np.frombuffer(digests, dtype=np.uint8), recording.first_result, *arguments])


def _in_structure(
    recording: Recording, rows: np.ndarray, convert: Callable[[np.ndarray], Any]
) -> Any:
    """The cost's own nesting of results, with ``convert`` of the rows that belong to each."""
    parts = iter(shaped_like(rows, leaves_of(recording.shapes)))
    return map_leaves(lambda _: convert(next(parts)), recording.shapes)


@dataclass(frozen=True, eq=False)
class GradientEstimator(_OnBudget[GradientEstimate]):
    """Call it with the cost's arguments for a `GradientEstimate`; ask `cost` first if you like."""

    estimator: str
    argnum: Argnum

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str):
            raise ValueError(
                "The cost's arguments go in a second call: sps.estimate_gradient(cost)(x). A "
                "budget needs its name: total_shots=1000."
            )
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        super().__post_init__()
        if isinstance(self.function, qml.QNode):
            self._check_shots(self.function.shots)

    def _check_shots(self, shots: Any) -> None:
        if self.estimator != "full" and not (self.total_shots or self.precision or shots):
            raise ValueError(
                f'estimator="{self.estimator}" draws single shots, and there are none. Set '
                "total_shots or precision."
            )

    def _recording(self, args: tuple, kwargs: dict) -> Recording:
        return Recording(self.function, args, kwargs, self.options, Arguments(args, self.argnum))

    def _task(self, recording: Recording, lab: Lab) -> Task:
        self._check_shots(recording.shots)
        return GradientTask(recording, lab, self.estimator, self.total_shots, self.precision)

    def _estimate(self, recording: Recording, task: Task, found: FlatEstimate) -> GradientEstimate:
        arguments, seed, streams = recording.arguments, recording.options.seed, {uuid.uuid4().int}
        assert arguments is not None
        if isinstance(seed, int | np.integer) and task.is_random:
            streams.add(int(seed))

        def shaped(flat: np.ndarray) -> Any:
            return _in_structure(recording, flat.reshape(-1, arguments.size), arguments.gradient)

        # One expectation value is identified as in estimates that were stored by earlier releases.
        is_plain = recording.selection is not None and recording.size == 1
        circuits = identify(recording.circuits[0].tape) if is_plain else _fingerprint_of(recording)
        where = fingerprint([arguments.flat, arguments.indices]), circuits
        return GradientEstimate(
            shaped(found.value),
            shaped(np.sqrt(found.variance + found.bias**2)),
            found.num_circuits,
            found.total_shots,
            (where, recording.options.rule.bias),
            frozenset(streams),
            shaped(found.bias) if found.bias.any() else None,
        )


@dataclass(frozen=True, eq=False)
class GradientFunction:
    """A `GradientEstimator` that returns the value alone."""

    estimator: GradientEstimator

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            gradient = self.estimator(*args, **kwargs).value
            return not_constant(gradient, (args, kwargs), "a gradient by sps.grad")
        except BaseException as error:
            _resume_with_value(error)
            raise

    def cost(self, *args: Any, **kwargs: Any) -> Cost:
        """As `GradientEstimator.cost`."""
        return self.estimator.cost(*args, **kwargs)


def _resume_with_value(error: BaseException) -> None:
    """Make ``error.resume()`` return what the call would have: the value alone."""
    if (resume := getattr(error, "resume", None)) is None:
        return

    def value() -> Any:
        try:
            return resume().value
        except BaseException as again:
            _resume_with_value(again)
            raise

    error.resume = value  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class ValueEstimator(_OnBudget[ValueEstimate]):
    """Call it with the cost's arguments for a `ValueEstimate`; ask `cost` first if you like."""

    def _recording(self, args: tuple, kwargs: dict) -> Recording:
        # A run may be resumed after an optimiser has moved the arguments in place.
        args = tuple(map(_copied, args))
        return Recording(self.function, args, kwargs, self.options)

    def _task(self, recording: Recording, lab: Lab) -> Task:
        return ValueTask(
            recording, lab, bool(self.total_shots or self.precision or recording.shots)
        )

    def _estimate(self, recording: Recording, task: Task, found: FlatEstimate) -> ValueEstimate:
        def shaped(flat: np.ndarray) -> Any:
            return _in_structure(
                recording, flat, lambda part: in_framework(part, recording.framework)[()]
            )

        errors = np.sqrt(found.variance)
        return ValueEstimate(
            shaped(found.value), shaped(errors), found.num_circuits, found.total_shots
        )


def _copied(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.copy()
    return argument.clone() if hasattr(argument, "requires_grad_") else argument

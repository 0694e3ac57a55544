"""Spending one budget: rounds of the same design, each an independent estimate.

Comparing the rounds shows the error from the split times, and a run that fails keeps those that
were finished.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np

from ..devices.billing import num_jobs
from ..plan.batches import Batch, Run
from ..sampling.draws import Draws
from ..sampling.nodes import share_out
from .error_bars import FlatEstimate, averaged
from .estimators import ESTIMATORS, Allocation, Estimator, Full, Round
from .result import Cost

_SHOTS_PER_ROUND = 25_000  # large budgets get more rounds, so that a failure loses less
_MAX_ROUNDS = 4


@dataclass(frozen=True)
class _Design:
    """For each reading: the split times to draw, and the most distinct ones to keep."""

    counts: list[int]
    limits: list[int]
    is_random: list[bool]


class Experiment:
    """A budget (None: exact expectation values), laid out in rounds.

    If it ``keeps_up``, it draws enough split times that its whole variance falls as 1/shots.
    """

    def __init__(
        self, estimator: Estimator, budget: int | None, max_circuits: int, keeps_up: bool
    ) -> None:
        self._keeps_up = keeps_up
        self.estimator, self.problem, self.budget = estimator, estimator.problem, budget
        self._max_circuits = max_circuits
        check_budget(estimator, budget, max_circuits)
        affordable = max_circuits // estimator.widths.sum() if self._is_capped else _MAX_ROUNDS
        if budget is not None:
            per_round = estimator.least_shots * (1 if isinstance(estimator, Full) else 2)
            affordable = min(affordable, budget // per_round)
        wanted = min(_MAX_ROUNDS, (budget or 0) // _SHOTS_PER_ROUND)
        wanted = 1 if self.problem.options.rule.saves_circuits else wanted
        self.num_rounds = int(max(1, min(wanted, affordable)))
        self.design = self._design()
        if any(self.design.is_random):
            # A given num_samples is shared among the rounds, so then they are few.
            given = self.problem.options.num_samples
            wanted = max(wanted, 2) if given is None else min(given, 2)
            self.num_rounds = int(max(1, min(wanted, affordable)))
            self.design = self._design()
        self.rounds: list[Round] = []

    @property
    def most_circuits(self) -> int:
        return min(
            self.num_rounds * int(self.estimator.widths @ self.design.limits),
            self.budget or sys.maxsize,
        )

    @property
    def _is_capped(self) -> bool:
        return self.budget is None or self.budget > self._max_circuits

    def _design(self) -> _Design:
        sampling, readings, widths = (
            self.problem.plan.sampling,
            self.problem.readings,
            self.estimator.widths,
        )
        sampler, paths = sampling.sampler, [reading.recipe.term.path for reading in readings]
        per_sign: list[int | None] = [None] * len(readings)
        if self.budget is not None:
            expected = self.estimator.expected_shots(self.budget // self.num_rounds)
            per_sign = np.maximum(1, expected // widths).astype(int).tolist()
        counts, limits = [], []
        for path, shots in zip(paths, per_sign, strict=True):
            count = sampling.wanted(path, shots)
            if sampling.num_samples and path.is_random(sampler, count):
                count = max(1, count // self.num_rounds)
            if self._keeps_up and shots is not None:
                count = max(count, path.count_to_keep_up(sampler, shots))
            counts.append(count)
            affordable = np.inf if shots is None else self.estimator.most_nodes(shots)
            limits.append(int(min(path.most_nodes(count), affordable)))
        allowed = self._max_circuits // self.num_rounds
        if self._is_capped and widths @ limits > allowed:
            limits = np.minimum(
                limits, share_out(allowed, widths * limits, widths) // widths
            ).tolist()
        counts = [
            p.reduced(sampler, n, most) for p, n, most in zip(paths, counts, limits, strict=True)
        ]
        is_random = [
            path.is_random(sampler, count) or path.most_nodes(count) > most
            for path, count, most in zip(paths, counts, limits, strict=True)
        ]
        return _Design(counts, limits, is_random)

    def drawn(self, draws: Draws, least_tapes: int = 1) -> list[tuple[Allocation, Batch]]:
        """Each round's circuits, all drawn, and so checked, before any runs."""
        rounds = []
        for index in range(self.num_rounds):
            plan = zip(self.problem.readings, self.design.counts, self.design.limits, strict=True)
            table = [reading.recipe.draw(count, draws, most) for reading, count, most in plan]
            budget = None if self.budget is None else (self.budget + index) // self.num_rounds
            rounds.append(
                self._batched(self.estimator.spend(table, budget, draws.rng), least_tapes)
            )
        return rounds

    def _batched(self, wanted: Allocation, least_tapes: int) -> tuple[Allocation, Batch]:
        batch = self.problem.batch(least_tapes)
        parts = zip(self.problem.readings, wanted.table, wanted.shots, strict=True)
        for reading, circuits, shots in parts:
            used = np.flatnonzero(shots)
            settings = tuple(column[used] for column in circuits.settings)
            batch.add(reading.family, settings, None if wanted.is_exact else shots.ravel()[used])
        Batch.deal([batch], self.problem.billing)
        each, repeats = batch.dealt
        jobs = num_jobs(self.problem.capabilities, batch.dealt)
        cost = Cost(int(repeats.sum()), int(each @ repeats), jobs)
        dealt = wanted.shots if wanted.is_exact else _spread(each * repeats, wanted.shots)
        return replace(wanted, shots=dealt, cost=cost), batch

    def run(self, draws: Draws, run: Run, least_tapes: int) -> FlatEstimate:
        counts = self.estimator.widths * self.design.limits
        self.problem.check_memory(counts * min(1, self.most_circuits / max(1, counts.sum())))
        for allocation, batch in self.drawn(draws, least_tapes):
            means, variances = batch.measure(run) or [np.zeros(0)] * 2
            found = means, variances / batch.dealt.repeats
            self.rounds.append(
                allocation.outcome(*(_spread(own, allocation.shots) for own in found))
            )
        return self.result()

    def result(self) -> FlatEstimate:
        """The estimate from the rounds that have finished."""
        sampler, bounds, hidden = self.problem.plan.sampling.sampler, [], []
        design = zip(self.design.counts, self.design.limits, self.design.is_random, strict=True)
        for index, (count, most, is_random) in enumerate(design):
            reading = self.problem.readings[index]
            path, scale = reading.recipe.term.path, reading.recipe.sizes / 2 * reading.setting.norm
            is_thinned = path.most_nodes(count) > most
            spread = np.inf if is_thinned else path.spread(sampler, count)
            bounds.append(scale * spread if is_random else None)
            # Too few Gauss nodes make an error that no repetition shows.
            error = 0 if path.is_random(sampler, count) else path.gauss_error(count)
            if is_random and (path.has_rare_nodes or self._drew_alike(index)):
                # One more draw could have come out otherwise.
                error += min(spread, 1 / (len(self.rounds) * (most if is_thinned else count)))
            hidden.append(scale * error if error else 0)
        found = averaged(self.problem, self.rounds, bounds)
        unseen = np.nan_to_num(self.problem.per_column(hidden) ** 2, posinf=np.nan)
        return replace(found, variance=found.variance + unseen)

    def _drew_alike(self, reading: int) -> bool:
        """Whether several rounds drew the same circuits, as a few draws from a short list can."""
        nodes = (own.allocation.table[reading].nodes for own in self.rounds)
        distinct = {(own.positions.tobytes(), own.weights.tobytes()) for own in nodes}
        return len(distinct) == 1 < len(self.rounds)


def _spread(values: np.ndarray, shots: list[np.ndarray]) -> list[np.ndarray]:
    """Put a value for each circuit that runs in its place in the tables."""
    flat = np.zeros(sum(own.size for own in shots), dtype=values.dtype)
    flat[np.concatenate([own.ravel() for own in shots]) > 0] = values
    parts = np.split(flat, np.cumsum([own.size for own in shots])[:-1])
    return [part.reshape(own.shape) for part, own in zip(parts, shots, strict=True)]


def check_budget(estimator: Estimator, budget: int | None, max_circuits: int) -> None:
    if budget is not None and budget < estimator.least_shots:
        others = [kind(estimator.problem) for kind in ESTIMATORS.values()]
        cheaper = [
            f'estimator="{other.name}" needs {other.least_shots}'
            for other in others
            if other.least_shots < estimator.least_shots
        ]
        floor = estimator.problem.least_shots
        way_out = "; ".join(cheaper) or "No estimator needs fewer: train fewer parameters at once"
        raise ValueError(
            f'total_shots={budget} is too small: estimator="{estimator.name}" needs at least '
            f"{estimator.least_shots} shots for this gradient"
            + f", at {floor} or more a circuit" * (floor > 1)
            + f". {way_out}."
        )
    least = int(estimator.widths.sum())
    if max_circuits < min(least, budget or least):
        raise ValueError(
            f"max_circuits={max_circuits} is too small: this gradient may need {least} circuits, "
            "one for each sign of each term in each measurement setting. Raise max_circuits, or "
            'use estimator="single-measurement" with total_shots no larger than max_circuits.'
        )

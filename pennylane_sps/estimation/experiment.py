"""Spending one budget: rounds of the same design, each an independent estimate.

Comparing the rounds shows the error from the split times, and a run that fails keeps those that
were finished.
"""

import sys
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from ..sampling.nodes import share_out
from .error_bars import averaged
from .estimators import Allocation, Estimator, Full, Round
from .lab import Lab
from .packing import PackedRound
from .problem import Reading
from .result import Cost

_SHOTS_PER_ROUND = 25_000  # large budgets get more rounds, so that a failure loses less
_MAX_ROUNDS = 4
# Both are chosen, not tuned: one recipe in so many runs first, and a round of fewer circuits is not
# worth the extra jobs.
_FIRST_WAVE, _LEAST_FOR_WAVES = 10, 1000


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
        affordable = max_circuits // estimator.widths.sum() if self._is_capped else _MAX_ROUNDS
        if budget is not None:
            per_round = estimator.least_shots * (1 if isinstance(estimator, Full) else 2)
            affordable = min(affordable, budget // per_round)
        wanted = min(_MAX_ROUNDS, (budget or 0) // _SHOTS_PER_ROUND)
        options = [source.circuit.options for source in self.problem.by_source]
        wanted = 1 if all(chosen.rule.saves_circuits for chosen in options) else wanted
        self.num_rounds = int(max(1, min(wanted, affordable)))
        self.design = self._design()
        if any(self.design.is_random):
            # A given num_samples is shared among the rounds, so then they are few.
            given = min(filter(None, (chosen.num_samples for chosen in options)), default=None)
            wanted = max(wanted, 2) if given is None else min(given, 2)
            self.num_rounds = int(max(1, min(wanted, affordable)))
            self.design = self._design()
        self.rounds: list[Round] = []
        self.num_circuits = self.total_shots = 0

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
        readings, widths = self.problem.readings, self.estimator.widths
        per_sign: list[int | None] = [None] * len(readings)
        affordable = np.full(len(readings), np.inf)
        if self.budget is not None:
            expected = self.estimator.expected_shots(self.budget // self.num_rounds)
            each = np.maximum(1, expected // widths).astype(int)
            per_sign, affordable = each.tolist(), self.estimator.most_nodes(each)
        counts = list(map(self._wanted, readings, per_sign))
        paths = [reading.recipe.term.path for reading in readings]
        limits = np.minimum(
            [p.most_nodes(n) for p, n in zip(paths, counts, strict=True)], affordable
        ).astype(int)
        allowed = self._max_circuits // self.num_rounds
        if self._is_capped and widths @ limits > allowed:
            limits = np.minimum(limits, share_out(allowed, widths * limits, widths) // widths)
        design = _Design([], limits.tolist(), [])
        for reading, path, wanted, most in zip(readings, paths, counts, design.limits, strict=True):
            sampler = reading.source.plan.sampling.sampler
            design.counts.append(count := path.reduced(sampler, wanted, most))
            design.is_random.append(path.is_random(sampler, count) or path.most_nodes(count) > most)
        return design

    def _wanted(self, reading: Reading, shots: int | None) -> int:
        """The split times that a reading deserves in a round, with so many shots for each sign."""
        sampling, path = reading.source.plan.sampling, reading.recipe.term.path
        count = sampling.wanted(path, shots)
        if sampling.num_samples and path.is_random(sampling.sampler, count):
            count = max(1, count // self.num_rounds)
        if self._keeps_up and shots is not None:
            count = max(count, path.count_to_keep_up(sampling.sampler, shots))
        return count

    def drawn(self, rng: np.random.Generator) -> list[Allocation]:
        """Each round's circuits, all drawn, and so checked, before any runs."""
        draws = {source: source.plan.draws(rng) for source in self.problem.by_source}
        allocations = []
        for index in range(self.num_rounds):
            design = zip(self.problem.readings, self.design.counts, self.design.limits, strict=True)
            table = [
                reading.recipe.draw(count, draws[reading.source], most)
                for reading, count, most in design
            ]
            budget = None if self.budget is None else (self.budget + index) // self.num_rounds
            allocations.append(self.estimator.spend(table, budget, rng))
        return allocations

    def check_memory(self) -> None:
        """Refuse a round that cannot fit in memory."""
        counts = self.estimator.widths * self.design.limits
        self.problem.check_memory(counts * min(1, self.most_circuits / max(1, counts.sum())))

    def _waves(self) -> list[np.ndarray]:
        """Which readings run together. A large single round begins with a few of its recipes.

        Their variances then deal the shots of the others, and no circuit runs twice.
        """
        readings = self.problem.readings
        numbers = {recipe: k for k, recipe in enumerate(dict.fromkeys(r.recipe for r in readings))}
        is_first = np.array([numbers[r.recipe] % _FIRST_WAVE == _FIRST_WAVE // 2 for r in readings])
        settings = {reading.setting for reading in readings}
        sees_all = settings == {reading.setting for reading in compress(readings, is_first)}
        is_large = self.budget is not None and self.most_circuits >= _LEAST_FOR_WAVES
        if (
            isinstance(self.estimator, Full)
            and self.num_rounds == 1
            and is_large
            and sees_all
            and len(settings) > 1
        ):
            return [is_first, ~is_first]
        return [np.ones(len(readings), dtype=bool)]

    def bill(self, lab: Lab) -> list[Cost]:
        """What each batch of `run` would spend."""
        batches = product(self.drawn(lab.rng), self._waves())
        return [PackedRound(allocation.of(wave), lab).bill() for allocation, wave in batches]

    def run(self, lab: Lab) -> None:
        """Measure round after round. `result` has what is finished, also after a failure."""
        self.check_memory()
        for allocation in self.drawn(lab.rng):
            waves, results = list[PackedRound](), []
            for chosen in self._waves():
                wave = PackedRound(self.estimator.revised(allocation.of(chosen)), lab)
                means, variances = wave.measure()
                self.estimator.learn(wave.allocation.shots, variances)
                waves.append(wave)
                results.append((wave.allocation.shots, means, variances))
            shots, means, variances = map(_added, zip(*results, strict=True))
            self.rounds.append(replace(allocation, shots=shots).outcome(means, variances))
            self.num_circuits += sum(wave.num_circuits for wave in waves)
            self.total_shots += sum(wave.total_shots for wave in waves)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The value and the variance of each entry, from the rounds that have finished."""
        bounds, hidden = [], []
        design = zip(self.design.counts, self.design.limits, self.design.is_random, strict=True)
        for index, (count, most, is_random) in enumerate(design):
            reading = self.problem.readings[index]
            sampler, path = reading.source.plan.sampling.sampler, reading.recipe.term.path
            scale = reading.by_entry(reading.setting.norms / 2)
            is_thinned = path.most_nodes(count) > most
            spread = np.inf if is_thinned else path.spread(sampler, count)
            bounds.append(_times(scale, spread) if is_random else None)
            # Too few Gauss nodes make an error that no repetition shows.
            error = 0 if path.is_random(sampler, count) else path.gauss_error(count)
            if is_random and (path.has_rare_nodes or self._drew_alike(index)):
                # One more draw could have come out otherwise.
                error += min(spread, 1 / (len(self.rounds) * (most if is_thinned else count)))
            hidden.append(_times(scale, error))
        value, variance = averaged(self.problem, self.rounds, bounds)
        return value, variance + np.nan_to_num(self.problem.per_entry(hidden) ** 2, posinf=np.nan)

    def _drew_alike(self, reading: int) -> bool:
        """Whether several rounds drew the same circuits, as a few draws from a short list can."""
        draws = (found.allocation.table[reading].nodes for found in self.rounds)
        distinct = {(nodes.positions.tobytes(), nodes.weights.tobytes()) for nodes in draws}
        return len(distinct) == 1 < len(self.rounds)


def _added(by_wave: tuple[list[np.ndarray], ...]) -> list[np.ndarray]:
    """One array for each reading. A wave holds zeros for the readings that it did not run."""
    return [np.sum(arrays, axis=0) for arrays in zip(*by_wave, strict=True)]


def _times(scales: np.ndarray, factor: float) -> np.ndarray:
    """The products, where 0 times infinity is 0."""
    return np.where(scales > 0, factor, 0) * scales

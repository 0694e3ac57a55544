"""The three estimators: three ways to spread shots over one table of weighted circuits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..rules.base import WeightedCircuits
from ..sampling.nodes import share_out
from .problem import Problem

# The variance that was expected of a reading counts as so many shots against those that were seen.
# From 30 shots a variance is known to about a quarter, which costs under 2% when dealing by it.
_PRIOR_SHOTS = 30
_LEAST_RATIO = 0.01  # of a variance to the expected one, so that no circuit is starved


class Round(NamedTuple):
    """The result of one allocation.

    The lists have an array for each reading, of the shape (split times, entries that it feeds).
    The other arrays have a number for each entry of the problem.
    """

    values: list[np.ndarray]
    variances: list[np.ndarray]  # given the split times; NaN where it cannot be estimated
    variance: np.ndarray  # given the split times
    freedom: np.ndarray  # the degrees of freedom behind that variance
    resolution: np.ndarray  # how far one shot with another outcome could move the entry
    allocation: "Allocation"


@dataclass(frozen=True)
class Allocation(ABC):
    """The shots of one round: for each reading, an array of the shape (split times, signs)."""

    problem: Problem
    table: list[WeightedCircuits]
    shots: list[np.ndarray]
    is_exact: bool  # then `shots` only marks the circuits that run

    def of(self, chosen: np.ndarray) -> "Allocation":
        """The part that runs only the chosen readings."""
        return replace(
            self, shots=[shots * is_run for shots, is_run in zip(self.shots, chosen, strict=True)]
        )

    @abstractmethod
    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        """Combine the circuits' means and the variances of those means.

        Each is a list with an array for each reading, of the shape (split times, signs, rows).
        """


class Estimator(ABC):
    """A way to spend shots on a problem.

    Attributes:
        widths: for each reading, its circuits at one split time.
        floors: for each reading, the fewest shots of one circuit.
        noise: for each column, the sum of the readings' noises.
    """

    name: ClassVar[str]

    def __init__(self, problem: Problem) -> None:
        self.problem, readings = problem, problem.readings
        self.widths = np.array([reading.recipe.width for reading in readings], dtype=int)
        self.floors = np.array([reading.source.plan.least_shots for reading in readings], dtype=int)
        self.noise = problem.per_column([reading.noise for reading in readings])

    @property
    @abstractmethod
    def least_shots(self) -> int:
        """The smallest budget that gives an unbiased gradient."""

    @abstractmethod
    def expected_shots(self, budget: int) -> np.ndarray:
        """What each reading can expect of a budget."""

    @abstractmethod
    def most_nodes(self, shots: np.ndarray) -> np.ndarray:
        """The split times that each reading can afford, with so many shots for each sign."""

    @abstractmethod
    def unit_variance(self) -> np.ndarray:
        """Variance × shots of each entry, as predicted before anything is measured."""

    @abstractmethod
    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        """Give each circuit of the table its shots."""

    def learn(self, shots: list[np.ndarray], variances: list[np.ndarray]) -> None:  # noqa: B027
        """Take note of a round's variances, which are as in `Allocation.outcome`."""

    def revised(self, allocation: Allocation) -> Allocation:
        """An allocation that has not run yet, improved by what was learned since it was made."""
        return allocation


class Full(Estimator):
    """Run every circuit, with shots in proportion to its weight times its deviation.

    That gives the least total variance. The deviations are learned from earlier rounds only, and
    no weight depends on them, so this adds no bias.
    """

    name = "full"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # For each reading: the degrees of freedom seen, and the sum over them of variance/expected.
        self._freedom, self._ratios = np.zeros((2, len(problem.readings)))

    @property
    def least_shots(self) -> int:
        return int(self.widths @ self.floors)

    def _floors(self, budget: int, sizes: np.ndarray) -> np.ndarray:
        """The fewest shots of each reading's circuits. Each needs two to show its variance."""
        wanted = np.maximum(self.floors, 2)
        return wanted if budget >= sizes @ wanted else self.floors

    def _importance(self) -> np.ndarray:
        return np.array([np.linalg.norm(reading.noise) for reading in self.problem.readings])

    def expected_shots(self, budget: int) -> np.ndarray:
        return share_out(
            budget, self._importance(), self.widths * self._floors(budget, self.widths)
        )

    def most_nodes(self, shots: np.ndarray) -> np.ndarray:
        return np.maximum(1, shots // np.maximum(2, self.floors))

    def unit_variance(self) -> np.ndarray:
        importance = self._importance()
        pairs = zip(self.problem.readings, importance / importance.sum(), strict=True)
        return self.problem.per_entry(
            [reading.by_entry(reading.setting.deviations) ** 2 / share for reading, share in pairs]
        )

    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        marks = [np.ones(circuits.weights.shape[:2], dtype=int) for circuits in table]
        shots = marks if budget is None else self._dealt(table, marks, budget)
        return _Weighted(self.problem, table, shots, is_exact=budget is None)

    def _dealt(
        self, table: list[WeightedCircuits], marks: list[np.ndarray], budget: int
    ) -> list[np.ndarray]:
        """The shots of the circuits whose marks are not 0."""
        weights = _flat([np.linalg.norm(circuits.weights, axis=2) for circuits in table])
        sizes, is_run = np.array([mark.size for mark in marks]), _flat(marks) > 0
        floors = self._floors(budget, np.array(list(map(np.count_nonzero, marks)))).repeat(sizes)
        weights *= self._deviations().repeat(sizes)
        shots = np.zeros(len(weights), dtype=int)
        shots[is_run] = share_out(budget, weights[is_run], floors[is_run])
        return shaped_like(shots, marks)

    def _deviations(self) -> np.ndarray:
        """The deviation of each reading. One with few shots goes by the rest of its setting."""
        settings = [reading.setting for reading in self.problem.readings]
        numbers = {setting: number for number, setting in enumerate(dict.fromkeys(settings))}
        which = np.array([numbers[setting] for setting in settings])
        pooled = (np.bincount(which, self._ratios) + _PRIOR_SHOTS) / (
            np.bincount(which, self._freedom) + _PRIOR_SHOTS
        )
        ratios = (self._ratios + _PRIOR_SHOTS * pooled[which]) / (self._freedom + _PRIOR_SHOTS)
        expected = np.array([setting.deviation for setting in settings])
        return expected * np.sqrt(np.maximum(ratios, _LEAST_RATIO))

    def learn(self, shots: list[np.ndarray], variances: list[np.ndarray]) -> None:
        for index, reading in enumerate(self.problem.readings):
            ratios = variances[index].sum(axis=2) * shots[index] / reading.setting.deviation**2
            freedom = np.maximum(shots[index] - 1, 0) * np.isfinite(ratios)
            self._freedom[index] += freedom.sum()
            self._ratios[index] += np.nansum(freedom * ratios)

    def revised(self, allocation: Allocation) -> Allocation:
        if allocation.is_exact or not self._freedom.any():
            return allocation
        planned = allocation.shots
        shots = self._dealt(allocation.table, planned, int(_flat(planned).sum()))
        billings = (source.plan.billing for source in self.problem.by_source)
        if any(billing.is_bounded or billing.jobs_by_shots for billing in billings):
            # Other counts would make other jobs than were announced, so only the order changes.
            for indices in self.problem.by_source.values():
                before, ideal = ([side[index] for index in indices] for side in (planned, shots))
                ranks = np.argsort(np.lexsort((_flat(before), _flat(ideal))))
                for index, counts in zip(
                    indices, shaped_like(np.sort(_flat(before))[ranks], before), strict=True
                ):
                    shots[index] = counts
        return replace(allocation, shots=shots)


def _flat(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def shaped_like(rows: np.ndarray, models: list[np.ndarray]) -> list[np.ndarray]:
    """Cut the first axis of an array into parts, each with the shape of one of the models."""
    parts = np.split(rows, np.cumsum([model.size for model in models])[:-1])
    return [
        part.reshape(model.shape + rows.shape[1:])
        for part, model in zip(parts, models, strict=True)
    ]


def _paired(by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """Products for each entry, from arrays whose last axes are the rows and the columns."""
    products = by_row[..., :, None] * by_column[..., None, :]
    return products.reshape(*products.shape[:-2], -1)


@dataclass(frozen=True)
class _Weighted(Allocation):
    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        values, noises, spreads, resolution = [], [], [], np.zeros(self.problem.size)
        for index, reading in enumerate(self.problem.readings):
            weights, shots = self.table[index].weights, self.shots[index][..., None]
            noise = _paired(variances[index], weights**2)
            values.append(_paired(means[index], weights).sum(axis=1))
            noises.append(noise.sum(axis=1))
            spreads.append(np.nansum(noise**2 / np.maximum(shots - 1, 1), axis=(0, 1)))
            step = 1e-12 if self.is_exact else 2 / shots
            moved = _paired(reading.setting.deviations, (np.abs(weights) * step).max(axis=(0, 1)))
            resolution[reading.entries] = np.maximum(resolution[reading.entries], moved)
        variance = self.problem.per_entry([np.nansum(noise, axis=0) for noise in noises])
        spread = self.problem.per_entry(spreads)
        freedom = np.divide(variance**2, spread, out=np.full_like(spread, np.inf), where=spread > 0)
        return Round(values, noises, variance, freedom, resolution, self)


class DoublyStochastic(Estimator):
    """For each column, draw gate, term, setting and split time by weight; run each sign once."""

    name = "doubly-stochastic"
    draws_sign: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.costs = np.zeros(problem.num_columns, dtype=int)  # the most shots that one draw takes
        costs = self.floors * (1 if self.draws_sign else self.widths)
        for reading, cost in zip(problem.readings, costs, strict=True):
            self.costs[reading.columns] = np.maximum(self.costs[reading.columns], cost)

    @property
    def least_shots(self) -> int:
        return int(self.costs.sum())

    def _budgets(self, budget: int) -> np.ndarray:
        return share_out(
            budget, self.noise, self.costs * (2 if budget >= 2 * self.least_shots else 1)
        )

    def expected_shots(self, budget: int) -> np.ndarray:
        rates = self._budgets(budget) / np.where(self.noise > 0, self.noise, 1)
        return np.array(
            [reading.noise @ rates[reading.columns] for reading in self.problem.readings]
        )

    def most_nodes(self, shots: np.ndarray) -> np.ndarray:
        return np.full(len(shots), np.inf)  # a circuit that is never drawn costs nothing

    def unit_variance(self) -> np.ndarray:
        shares = [
            reading.by_entry(reading.setting.deviations**2 / reading.setting.deviation)
            for reading in self.problem.readings
        ]
        return self.problem.per_entry(shares) * self.noise.sum() * self.floors.max(initial=1)

    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        assert budget is not None
        readings = self.problem.readings
        # A draw picks all the signs of one split time, or one circuit: (picks, signs, columns).
        picks = [circuits.weights for circuits in table]
        if self.draws_sign:
            picks = [weights.reshape(-1, 1, weights.shape[2]) for weights in picks]
        chances = [
            np.abs(weights).sum(axis=1) * reading.setting.deviation
            for reading, weights in zip(readings, picks, strict=True)
        ]
        num_draws = self._budgets(budget) // np.maximum(self.costs, 1)
        hits = self._draw(chances, num_draws, rng)
        shots, scaled = [], []
        for index, weights in enumerate(picks):
            each = self.floors[index] * hits[index].sum(axis=1).repeat(weights.shape[1])
            shots.append(each.reshape(table[index].weights.shape[:2]))
            scaled.append(weights / np.where(chances[index] > 0, chances[index], 1)[:, None])
        return _Drawn(self.problem, table, shots, False, scaled, hits, num_draws)

    def _draw(
        self, chances: list[np.ndarray], num_draws: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """How often each pick is drawn for each column. The chances are normalised in place."""
        hits = [np.zeros(chance.shape, dtype=int) for chance in chances]
        feeding: list[list[tuple[int, int]]] = [[] for _ in range(self.problem.num_columns)]
        for index, reading in enumerate(self.problem.readings):
            for local, column in enumerate(reading.columns):
                feeding[column].append((index, local))
        for column, sources in enumerate(feeding):
            total = sum(chances[index][:, local].sum() for index, local in sources)
            if not total:  # a pulse's parameter may act at none of this round's split times
                continue
            for index, local in sources:
                chances[index][:, local] /= total
            odds = [chances[index][:, local] for index, local in sources]
            drawn = shaped_like(rng.multinomial(num_draws[column], np.concatenate(odds)), odds)
            for (index, local), counts in zip(sources, drawn, strict=True):
                hits[index][:, local] = counts
        return hits


class SingleMeasurement(DoublyStochastic):
    """Draw the sign as well, so that every shot is an unbiased sample by itself."""

    name = "single-measurement"
    draws_sign = True


@dataclass(frozen=True)
class _Drawn(Allocation):
    """Draws of one circuit, for whichever column, run as one tape and share its mean."""

    scaled: list[np.ndarray]  # weight over chance: (picks, signs, columns)
    hits: list[np.ndarray]  # (picks, columns)
    num_draws: np.ndarray  # of each column

    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        problem, values, noises, squares, pooled = self.problem, [], [], [], []
        num_draws = np.resize(self.num_draws, problem.size)
        resolution = np.zeros(problem.size)
        for index, reading in enumerate(problem.readings):
            scaled, total = self.scaled[index], num_draws[reading.entries]
            mean, variance = (
                part[index].reshape(*scaled.shape[:2], -1) for part in (means, variances)
            )
            hits = np.tile(self.hits[index], mean.shape[2])
            sample = _paired(mean, scaled).sum(axis=1)
            # The scatter of the draws misses the shot noise that repeated draws have in common.
            common = _paired(np.nan_to_num(variance), scaled**2).sum(axis=1)
            common *= hits * (hits - 1) / total**2
            value, square = hits * sample / total, hits * sample**2 / total**2
            by_time = (len(self.table[index].weights), -1, len(reading.entries))
            value, scatter = (
                part.reshape(by_time).sum(axis=1) for part in (value, square + common)
            )
            values.append(value)
            noises.append(scatter - value**2 / total)
            squares.append(square.sum(axis=0))
            pooled.append(common.sum(axis=0))
            moved = _paired(2 * reading.setting.deviations, np.abs(scaled).max(axis=(0, 1))) / total
            resolution[reading.entries] = np.maximum(resolution[reading.entries], moved)
        totals = problem.per_entry([value.sum(axis=0) for value in values])
        count = np.where(num_draws > 1, num_draws, np.nan)
        scatter = (problem.per_entry(squares) - totals**2 / count) * count / (count - 1)
        variance = np.where(num_draws == 0, 0, scatter + problem.per_entry(pooled))
        return Round(values, noises, variance, np.maximum(num_draws - 1, 1), resolution, self)


ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Full, DoublyStochastic, SingleMeasurement)
}

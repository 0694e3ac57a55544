"""The three estimators: three ways to spread shots over one table of weighted circuits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..rules.base import WeightedCircuits
from ..sampling.nodes import share_out
from .problem import Problem
from .result import Cost


class Round(NamedTuple):
    """The result of one allocation. The lists have an array for each reading, whose rows are the
    split times and whose columns are the entries of the gradient that it feeds.
    """

    values: list[np.ndarray]
    variances: list[np.ndarray]  # given the split times; NaN where it cannot be estimated
    variance: np.ndarray  # of each entry, given the split times
    freedom: np.ndarray  # the degrees of freedom behind that variance
    resolution: np.ndarray  # how far one shot with another outcome could move each entry
    allocation: "Allocation"


@dataclass(frozen=True)
class Allocation(ABC):
    """The shots of one round. All arrays are per reading: split time, sign."""

    problem: Problem
    table: list[WeightedCircuits]
    shots: list[np.ndarray]
    is_exact: bool  # then `shots` only marks the circuits that run
    cost: Cost = field(default=Cost(0, 0), kw_only=True)  # once the shots are dealt

    @abstractmethod
    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        """Combine each circuit's mean and the variance of that mean."""


class Estimator(ABC):
    name: ClassVar[str]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.widths = np.array([reading.recipe.width for reading in problem.readings])
        self.noise = problem.per_column([reading.noise for reading in problem.readings])

    @property
    @abstractmethod
    def least_shots(self) -> int:
        """The smallest budget that gives an unbiased gradient."""

    @abstractmethod
    def expected_shots(self, budget: int) -> np.ndarray:
        """What each reading can expect of a budget."""

    @abstractmethod
    def most_nodes(self, shots: float) -> float:
        """The split times that a reading can afford, with so many shots for each sign."""

    @abstractmethod
    def unit_variance(self) -> np.ndarray:
        """Variance × shots of each entry, as predicted before anything is measured."""

    @abstractmethod
    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        """Give each circuit of the table its shots."""


class Full(Estimator):
    """Run every circuit, with shots in proportion to its weight: the least total variance."""

    name = "full"

    @property
    def least_shots(self) -> int:
        return int(self.widths.sum()) * self.problem.least_shots

    def _floor(self, budget: int, num_circuits: int) -> int:
        """The fewest shots of a circuit. It needs two to show its variance."""
        return max(self.problem.least_shots, 2 if budget >= 2 * num_circuits else 1)

    def _importance(self) -> np.ndarray:
        return np.array([np.linalg.norm(reading.noise) for reading in self.problem.readings])

    def expected_shots(self, budget: int) -> np.ndarray:
        least = self.widths * self._floor(budget, self.widths.sum())
        return share_out(budget, self._importance(), least)

    def most_nodes(self, shots: float) -> float:
        return max(1, shots // max(2, self.problem.least_shots))

    def unit_variance(self) -> np.ndarray:
        fractions = self._importance() / self._importance().sum()
        pairs = zip(self.problem.readings, fractions, strict=True)
        return self.problem.per_column([reading.noise**2 / fraction for reading, fraction in pairs])

    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        sizes = [
            np.linalg.norm(circuits.weights, axis=2) * reading.setting.deviation
            for reading, circuits in zip(self.problem.readings, table, strict=True)
        ]
        flat = np.concatenate([own.ravel() for own in sizes])
        if budget is None:
            shots = np.ones(len(flat), dtype=int)
        else:
            shots = share_out(budget, flat, self._floor(budget, len(flat)))
        parts = np.split(shots, np.cumsum([own.size for own in sizes])[:-1])
        shaped = [part.reshape(own.shape) for part, own in zip(parts, sizes, strict=True)]
        return _Weighted(self.problem, table, shaped, is_exact=budget is None)


@dataclass(frozen=True)
class _Weighted(Allocation):
    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        values, noises, spreads, resolution = [], [], [], np.zeros(self.problem.size)
        for k, (reading, circuits) in enumerate(
            zip(self.problem.readings, self.table, strict=True)
        ):
            weights, shots = circuits.weights, self.shots[k][..., None]
            noise = weights**2 * variances[k][..., None]
            values.append((weights * means[k][..., None]).sum(axis=1))
            noises.append(noise.sum(axis=1))
            spreads.append(np.nansum(noise**2 / np.maximum(shots - 1, 1), axis=(0, 1)))
            step = 1e-12 if self.is_exact else 2 * reading.setting.deviation / shots
            moved = (np.abs(weights) * step).max(axis=(0, 1))
            resolution[reading.columns] = np.maximum(resolution[reading.columns], moved)
        variance = self.problem.per_column([np.nansum(own, axis=0) for own in noises])
        spread = self.problem.per_column(spreads)
        freedom = np.divide(variance**2, spread, out=np.full_like(spread, np.inf), where=spread > 0)
        return Round(values, noises, variance, freedom, resolution, self)


class DoublyStochastic(Estimator):
    """For each entry, draw gate, term, setting and split time by weight; run each sign once."""

    name = "doubly-stochastic"
    draws_sign: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.costs = np.zeros(problem.size, dtype=int)  # the most shots that one draw takes
        for reading, width in zip(problem.readings, self.widths, strict=True):
            own = (1 if self.draws_sign else width) * problem.least_shots
            self.costs[reading.columns] = np.maximum(self.costs[reading.columns], own)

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

    def most_nodes(self, shots: float) -> float:
        return np.inf  # a circuit that is never drawn costs nothing

    def unit_variance(self) -> np.ndarray:
        return self.noise * self.noise.sum() * self.problem.least_shots

    def spend(
        self, table: list[WeightedCircuits], budget: int | None, rng: np.random.Generator
    ) -> Allocation:
        assert budget is not None
        readings = self.problem.readings
        # A draw picks a row: all the signs of one split time, or one circuit.
        rows = [
            c.weights.reshape(-1, 1, c.weights.shape[2]) if self.draws_sign else c.weights
            for c in table
        ]
        chances = [
            np.abs(w).sum(axis=1) * c.setting.deviation for c, w in zip(readings, rows, strict=True)
        ]
        hits = [np.zeros(own.shape, dtype=int) for own in chances]
        feeding: list[list[tuple[int, int]]] = [[] for _ in range(self.problem.size)]
        for k, reading in enumerate(readings):
            for local, column in enumerate(reading.columns):
                feeding[column].append((k, local))
        num_draws = self._budgets(budget) // np.maximum(self.costs, 1)
        for column, sources in enumerate(feeding):
            total = sum(chances[k][:, local].sum() for k, local in sources)
            if not total:  # a pulse's parameter may act at none of this round's split times
                continue
            for k, local in sources:
                chances[k][:, local] /= total
            drawn = rng.multinomial(
                num_draws[column], np.concatenate([chances[k][:, i] for k, i in sources])
            )
            for k, local in sources:
                hits[k][:, local], drawn = drawn[: len(hits[k])], drawn[len(hits[k]) :]
        shots = [
            np.broadcast_to(own.sum(axis=1)[:, None], w.shape[:2]).reshape(c.weights.shape[:2])
            for own, w, c in zip(hits, rows, table, strict=True)
        ]
        shots = [own * self.problem.least_shots for own in shots]
        scaled = [w / np.where(p > 0, p, 1)[:, None] for w, p in zip(rows, chances, strict=True)]
        return _Drawn(self.problem, table, shots, False, scaled, hits, num_draws)


class SingleMeasurement(DoublyStochastic):
    """Draw the sign as well, so that every shot is an unbiased sample by itself."""

    name = "single-measurement"
    draws_sign = True


@dataclass(frozen=True)
class _Drawn(Allocation):
    """Draws of one circuit, for whichever entry, run as one tape and share its mean."""

    scaled: list[np.ndarray]  # weight over chance: row, sign, column
    hits: list[np.ndarray]  # row, column
    num_draws: np.ndarray

    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Round:
        values, noises, squares, pooled = [], [], [], []
        resolution = np.zeros(self.problem.size)
        for k, reading in enumerate(self.problem.readings):
            scaled, hits, total = self.scaled[k], self.hits[k], self.num_draws[reading.columns]
            mean, variance = (own[k].reshape(*scaled.shape[:2], 1) for own in (means, variances))
            sample = (scaled * mean).sum(axis=1)
            # The scatter of the draws misses the shot noise that repeated draws have in common.
            common = (
                (scaled**2 * np.nan_to_num(variance)).sum(axis=1) * hits * (hits - 1) / total**2
            )
            value, square = hits * sample / total, hits * sample**2 / total**2
            by_time = (len(self.table[k].weights), -1, len(reading.columns))
            value, scatter = (own.reshape(by_time).sum(axis=1) for own in (value, square + common))
            values.append(value)
            noises.append(scatter - value**2 / total)
            squares.append(square.sum(axis=0))
            pooled.append(common.sum(axis=0))
            moved = 2 * reading.setting.deviation * np.abs(scaled).max(axis=(0, 1)) / total
            resolution[reading.columns] = np.maximum(resolution[reading.columns], moved)
        totals = self.problem.per_column([own.sum(axis=0) for own in values])
        count = np.where(self.num_draws > 1, self.num_draws, np.nan)
        scatter = (self.problem.per_column(squares) - totals**2 / count) * count / (count - 1)
        variance = np.where(self.num_draws == 0, 0, scatter + self.problem.per_column(pooled))
        return Round(values, noises, variance, np.maximum(self.num_draws - 1, 1), resolution, self)


ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Full, DoublyStochastic, SingleMeasurement)
}

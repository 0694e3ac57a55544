"""The three estimators: three ways to spread shots over one table of weighted circuits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..rules.base import Circuits
from ..sampling.nodes import share_out
from .problem import Problem


class Share(NamedTuple):
    """One cell's share of a round: arrays with a row per split time and a column per entry."""

    values: np.ndarray
    variances: np.ndarray  # given the split times; NaN where it cannot be estimated


class Outcome(NamedTuple):
    shares: list[Share]
    variance: np.ndarray  # of each entry, given the split times
    freedom: np.ndarray  # the degrees of freedom behind that variance
    resolution: np.ndarray  # how far one shot with another outcome could move each entry


@dataclass(frozen=True)
class Spending(ABC):
    """The shots of one round. All arrays are per cell: split time, sign."""

    problem: Problem
    table: list[Circuits]
    shots: list[np.ndarray]

    @abstractmethod
    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Outcome:
        """Combine each circuit's mean and the variance of that mean."""


class Estimator(ABC):
    name: ClassVar[str]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.widths = np.array([cell.component.width for cell in problem.cells])
        self.noise = problem.per_column([cell.noise for cell in problem.cells])

    @property
    @abstractmethod
    def least_shots(self) -> int:
        """The smallest budget that gives an unbiased gradient."""

    @abstractmethod
    def expected_shots(self, budget: int) -> np.ndarray:
        """What each cell can expect of a budget."""

    @abstractmethod
    def most_nodes(self, shots: float) -> float:
        """The split times that a cell can afford, with so many shots for each sign."""

    @abstractmethod
    def unit_variance(self) -> np.ndarray:
        """Variance × shots of each entry, as predicted before anything is measured."""

    @abstractmethod
    def spend(
        self, table: list[Circuits], budget: int | None, rng: np.random.Generator
    ) -> Spending:
        """Give each circuit of the table its shots."""


class Full(Estimator):
    """Run every circuit, with shots in proportion to its weight: the least total variance."""

    name = "full"

    @property
    def least_shots(self) -> int:
        return int(self.widths.sum())

    def _importance(self) -> np.ndarray:
        return np.array([np.linalg.norm(cell.noise) for cell in self.problem.cells])

    def expected_shots(self, budget: int) -> np.ndarray:
        least = self.widths * (2 if budget >= 2 * self.least_shots else 1)
        return share_out(budget, self._importance(), least)

    def most_nodes(self, shots: float) -> float:
        return max(1, shots // 2)  # a circuit needs two shots to show its variance

    def unit_variance(self) -> np.ndarray:
        fractions = self._importance() / self._importance().sum()
        pairs = zip(self.problem.cells, fractions, strict=True)
        return self.problem.per_column([cell.noise**2 / fraction for cell, fraction in pairs])

    def spend(
        self, table: list[Circuits], budget: int | None, rng: np.random.Generator
    ) -> Spending:
        sizes = [
            np.linalg.norm(circuits.weights, axis=2) * cell.setting.deviation
            for cell, circuits in zip(self.problem.cells, table, strict=True)
        ]
        flat = np.concatenate([own.ravel() for own in sizes])
        if budget is None:
            shots = np.ones(len(flat), dtype=int)
        else:
            shots = share_out(budget, flat, 2 if budget >= 2 * len(flat) else 1)
        parts = np.split(shots, np.cumsum([own.size for own in sizes])[:-1])
        shaped = [part.reshape(own.shape) for part, own in zip(parts, sizes, strict=True)]
        return _Weighted(self.problem, table, shaped, is_exact=budget is None)


@dataclass(frozen=True)
class _Weighted(Spending):
    is_exact: bool

    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Outcome:
        shares, spreads, resolution = [], [], np.zeros(self.problem.size)
        for k, (cell, circuits) in enumerate(zip(self.problem.cells, self.table, strict=True)):
            weights, shots = circuits.weights, self.shots[k][..., None]
            noise = weights**2 * variances[k][..., None]
            shares.append(Share((weights * means[k][..., None]).sum(axis=1), noise.sum(axis=1)))
            spreads.append(np.nansum(noise**2 / np.maximum(shots - 1, 1), axis=(0, 1)))
            step = 1e-12 if self.is_exact else 2 * cell.setting.deviation / shots
            moved = (np.abs(weights) * step).max(axis=(0, 1))
            resolution[cell.columns] = np.maximum(resolution[cell.columns], moved)
        variance = self.problem.per_column([np.nansum(s.variances, axis=0) for s in shares])
        spread = self.problem.per_column(spreads)
        freedom = np.divide(variance**2, spread, out=np.full_like(spread, np.inf), where=spread > 0)
        return Outcome(shares, variance, freedom, resolution)


class DoublyStochastic(Estimator):
    """For each entry, draw gate, term, setting and split time by weight; run each sign once."""

    name = "doubly-stochastic"
    draws_sign: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.costs = np.zeros(problem.size, dtype=int)  # the most shots that one draw takes
        for cell, width in zip(problem.cells, self.widths, strict=True):
            own = 1 if self.draws_sign else width
            self.costs[cell.columns] = np.maximum(self.costs[cell.columns], own)

    @property
    def least_shots(self) -> int:
        return int(self.costs.sum())

    def _budgets(self, budget: int) -> np.ndarray:
        return share_out(
            budget, self.noise, self.costs * (2 if budget >= 2 * self.least_shots else 1)
        )

    def expected_shots(self, budget: int) -> np.ndarray:
        rates = self._budgets(budget) / np.where(self.noise > 0, self.noise, 1)
        return np.array([cell.noise @ rates[cell.columns] for cell in self.problem.cells])

    def most_nodes(self, shots: float) -> float:
        return np.inf  # a circuit that is never drawn costs nothing

    def unit_variance(self) -> np.ndarray:
        return self.noise * self.noise.sum()

    def spend(
        self, table: list[Circuits], budget: int | None, rng: np.random.Generator
    ) -> Spending:
        assert budget is not None
        cells = self.problem.cells
        # A draw picks a row: all the signs of one split time, or one circuit.
        rows = [
            c.weights.reshape(-1, 1, c.weights.shape[2]) if self.draws_sign else c.weights
            for c in table
        ]
        chances = [
            np.abs(w).sum(axis=1) * c.setting.deviation for c, w in zip(cells, rows, strict=True)
        ]
        hits = [np.zeros(own.shape, dtype=int) for own in chances]
        feeding: list[list[tuple[int, int]]] = [[] for _ in range(self.problem.size)]
        for k, cell in enumerate(cells):
            for local, column in enumerate(cell.columns):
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
        scaled = [w / np.where(p > 0, p, 1)[:, None] for w, p in zip(rows, chances, strict=True)]
        return _Drawn(self.problem, table, shots, scaled, hits, num_draws)


class SingleMeasurement(DoublyStochastic):
    """Draw the sign as well, so that every shot is an unbiased sample by itself."""

    name = "single-measurement"
    draws_sign = True


@dataclass(frozen=True)
class _Drawn(Spending):
    """Draws of one circuit, for whichever entry, run as one tape and share its mean."""

    scaled: list[np.ndarray]  # weight over chance: row, sign, column
    hits: list[np.ndarray]  # row, column
    num_draws: np.ndarray

    def outcome(self, means: list[np.ndarray], variances: list[np.ndarray]) -> Outcome:
        shares, squares, pooled = [], [], []
        resolution = np.zeros(self.problem.size)
        for k, cell in enumerate(self.problem.cells):
            scaled, hits, total = self.scaled[k], self.hits[k], self.num_draws[cell.columns]
            mean, variance = (own[k].reshape(*scaled.shape[:2], 1) for own in (means, variances))
            sample = (scaled * mean).sum(axis=1)
            # The scatter of the draws misses the shot noise that repeated draws have in common.
            common = (
                (scaled**2 * np.nan_to_num(variance)).sum(axis=1) * hits * (hits - 1) / total**2
            )
            value, square = hits * sample / total, hits * sample**2 / total**2
            by_time = (len(self.table[k].weights), -1, len(cell.columns))
            value, scatter = (own.reshape(by_time).sum(axis=1) for own in (value, square + common))
            shares.append(Share(value, scatter - value**2 / total))
            squares.append(square.sum(axis=0))
            pooled.append(common.sum(axis=0))
            moved = 2 * cell.setting.deviation * np.abs(scaled).max(axis=(0, 1)) / total
            resolution[cell.columns] = np.maximum(resolution[cell.columns], moved)
        values = self.problem.per_column([share.values.sum(axis=0) for share in shares])
        count = np.where(self.num_draws > 1, self.num_draws, np.nan)
        scatter = (self.problem.per_column(squares) - values**2 / count) * count / (count - 1)
        variance = np.where(self.num_draws == 0, 0, scatter + self.problem.per_column(pooled))
        return Outcome(shares, variance, np.maximum(self.num_draws - 1, 1), resolution)


ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Full, DoublyStochastic, SingleMeasurement)
}

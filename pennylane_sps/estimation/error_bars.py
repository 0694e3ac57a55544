"""Standard errors that cover the shots, the drawn terms and signs, and the split times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .estimators import Round
from .problem import Problem


@dataclass(frozen=True)
class FlatEstimate:
    """An estimate, as flat arrays."""

    value: np.ndarray
    variance: np.ndarray
    num_circuits: int
    total_shots: int


def combined(parts: Sequence[FlatEstimate], weights: Sequence[float]) -> FlatEstimate:
    """The weighted mean of independent estimates."""
    shares = np.array(weights) / np.sum(weights)
    return FlatEstimate(
        shares @ [part.value for part in parts],
        shares**2 @ [part.variance for part in parts],
        sum(part.num_circuits for part in parts),
        sum(part.total_shots for part in parts),
    )


def averaged(
    problem: Problem, rounds: list[Round], bounds: list[np.ndarray | None]
) -> FlatEstimate:
    """Average rounds of one design. ``bounds`` limit the RMS error of each reading's random times.

    Each round knows its variance given its split times. What the rounds scatter by beyond that,
    stratum by stratum, is due to the times.
    """
    count = len(rounds)
    value = np.mean([problem.per_column([own.sum(axis=0) for own in o.values]) for o in rounds], 0)
    known = np.mean([own.variance for own in rounds], axis=0)
    scatter, unsteadiness, explained, bound = np.zeros((4, problem.size))
    for k, (reading, limit) in enumerate(zip(problem.readings, bounds, strict=True)):
        is_blind = any(np.isnan(own.variances[k]).any() for own in rounds)
        if limit is None and not is_blind:
            continue
        bound[reading.columns] += np.inf if is_blind or limit is None else limit**2
        if count > 1:
            by_unit = _by_unit(rounds, k).var(axis=0, ddof=1)
            scatter[reading.columns] += by_unit.sum(axis=0)
            unsteadiness[reading.columns] += (by_unit**2).sum(axis=0) / (count + 1)
            explained[reading.columns] += sum(np.nansum(o.variances[k], 0) for o in rounds) / count
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.clip(scatter - explained, 0, bound) if count > 1 else bound
        variance = np.where(np.isfinite(excess), known + excess, np.nan)
        # Welch–Satterthwaite: a variance that rests on few numbers widens the error bar.
        known_freedom = np.sum([own.freedom for own in rounds], axis=0)
        scatter_freedom = np.maximum(scatter**2 / unsteadiness - 2, count - 1)
        doubt = known**2 / known_freedom
        doubt += np.where((excess > 0) & (count > 1), scatter**2 / scatter_freedom, 0)
        freedom = np.where(doubt > 0, np.maximum(variance**2 / doubt, 1), np.inf)
    from_shots = _widening(known_freedom) * known
    variance = np.minimum(_widening(freedom) * variance, from_shots + bound)
    # Shots that all agree do not prove that the next one would.
    resolution = np.max([own.resolution for own in rounds], axis=0) / count
    variance = np.maximum(variance / count, resolution**2)
    # A pulse's parameter may act at none of the split times that were drawn.
    is_fed = problem.per_column([1.0] * len(problem.readings)) > 0
    return FlatEstimate(
        value + problem.offset,
        np.where(is_fed & (variance == 0), np.nan, variance),
        sum(own.allocation.cost.num_circuits for own in rounds),
        sum(own.allocation.cost.total_shots for own in rounds),
    )


def _widening(freedom: np.ndarray) -> np.ndarray:
    """The factor on a variance that keeps ±1.96 standard errors a 95% interval."""
    return (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2


def _by_unit(rounds: list[Round], reading: int) -> np.ndarray:
    """One reading's values: round, independent unit, column."""
    num_units = 1 + max(own.allocation.table[reading].nodes.units.max() for own in rounds)
    totals = np.zeros((len(rounds), num_units, rounds[0].values[reading].shape[1]))
    for total, own in zip(totals, rounds, strict=True):
        np.add.at(total, own.allocation.table[reading].nodes.units, own.values[reading])
    return totals

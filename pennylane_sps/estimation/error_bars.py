"""Standard errors that cover the shots, the drawn terms and signs, and the split times."""

import numpy as np
from scipy.special import ndtri, stdtrit

from .estimators import Round
from .problem import Problem


def averaged(
    problem: Problem, rounds: list[Round], bounds: list[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of some rounds of one design, and its variance, for each entry.

    Each round knows its variance given its split times. What the rounds scatter by beyond that,
    stratum by stratum, is due to the times. ``bounds`` has, for each reading whose times are
    random, a limit on their RMS error in each of its entries.
    """
    count = len(rounds)
    totals = [problem.per_entry([part.sum(axis=0) for part in found.values]) for found in rounds]
    known = np.mean([found.variance for found in rounds], axis=0)
    scatter, unsteadiness, explained, bound = np.zeros((4, problem.size))
    for index, (reading, limit) in enumerate(zip(problem.readings, bounds, strict=True)):
        variances = [found.variances[index] for found in rounds]
        is_blind = any(np.isnan(variance).any() for variance in variances)
        if limit is None and not is_blind:
            continue
        bound[reading.entries] += np.inf if is_blind or limit is None else limit**2
        if count > 1:
            by_unit = _by_unit(rounds, index).var(axis=0, ddof=1)
            scatter[reading.entries] += by_unit.sum(axis=0)
            unsteadiness[reading.entries] += (by_unit**2).sum(axis=0) / (count + 1)
            explained[reading.entries] += np.nansum(np.concatenate(variances), axis=0) / count
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.clip(scatter - explained, 0, bound) if count > 1 else bound
        variance = np.where(np.isfinite(excess), known + excess, np.nan)
        # Welch–Satterthwaite: a variance that rests on few numbers widens the error bar.
        known_freedom = np.sum([found.freedom for found in rounds], axis=0)
        scatter_freedom = np.maximum(scatter**2 / unsteadiness - 2, count - 1)
        doubt = known**2 / known_freedom
        doubt += np.where((excess > 0) & (count > 1), scatter**2 / scatter_freedom, 0)
        freedom = np.where(doubt > 0, np.maximum(variance**2 / doubt, 1), np.inf)
    from_shots = widening(known_freedom) * known
    variance = np.minimum(widening(freedom) * variance, from_shots + bound)
    # Shots that all agree do not prove that the next one would.
    resolution = np.max([found.resolution for found in rounds], axis=0) / count
    variance = np.maximum(variance / count, resolution**2)
    # A pulse's parameter may act at none of the split times that were drawn.
    fed = [reading.setting.deviations.repeat(len(reading.columns)) for reading in problem.readings]
    is_unseen = (problem.per_entry(fed) > 0) & (variance == 0)
    return np.mean(totals, axis=0), np.where(is_unseen, np.nan, variance)


def widening(freedom: np.ndarray | float) -> np.ndarray:
    """The factor on a variance that keeps ±1.96 standard errors a 95% interval."""
    return (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2


def _by_unit(rounds: list[Round], reading: int) -> np.ndarray:
    """One reading's values, in the shape (rounds, units that were drawn independently, entries)."""
    units = [found.allocation.table[reading].nodes.units for found in rounds]
    num_entries = rounds[0].values[reading].shape[1]
    totals = np.zeros((len(rounds), 1 + max(map(np.max, units)), num_entries))
    for total, found, unit_of_node in zip(totals, rounds, units, strict=True):
        np.add.at(total, unit_of_node, found.values[reading])
    return totals

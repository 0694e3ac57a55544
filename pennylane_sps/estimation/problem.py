"""Derivatives as sums of readings: one recipe of one circuit, read in one measurement setting.

What is differentiated is some weighted sums of a cost's measured values. The result is a matrix
with a row for each sum and a column for each argument. Its flat positions are called entries.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import VarianceMP
from pennylane.wires import Wires

from ..algebra.polynomial import word_operator
from ..devices.capabilities import capabilities_of
from ..gates.base import Term
from ..host.recording import quietly
from ..plan.batches import Batch, Family, state_size
from ..plan.planner import Plan
from ..plan.readout import Observable
from ..plan.sharing import Make
from ..plan.sites import Site
from ..rules.base import Conditions, Recipe, Replacement
from ..sampling.counts import Sampling
from ..sampling.paths import Point
from .costs.recordings import Circuit, Recording
from .forward import Weights, weights_on
from .measuring.bases import bases_for
from .measuring.quantities import quantities_of
from .measuring.settings import Setting, settings_for


class Planned(NamedTuple):
    """A circuit of the cost, with the plan of its derivatives."""

    circuit: Circuit
    plan: Plan

    def batch(self, least_tapes: int) -> Batch:
        """An empty batch for its circuits."""
        size = state_size(self.plan.tape, self.plan.device)
        return Batch(self.plan.around.broadcasts, size, least_tapes=least_tapes)


@dataclass(frozen=True, eq=False)
class Reading:
    """One recipe in one setting. It feeds the entries of some rows and columns.

    Attributes:
        source: the circuit that it differentiates.
        site: where in it, or None for a coefficient of an observable.
        entries: the flat positions of those rows and columns, row by row.
    """

    source: Planned
    site: Site | None
    recipe: Recipe
    setting: Setting
    family: Family
    columns: np.ndarray
    entries: np.ndarray

    @cached_property
    def noise(self) -> np.ndarray:
        """For each column, the error that one shot is expected to give all its rows together."""
        return self.recipe.sizes * self.setting.deviation

    def by_entry(self, by_row: np.ndarray) -> np.ndarray:
        """For each entry, a number of its row times the total weight of its column's circuits."""
        return np.outer(by_row, self.recipe.sizes).ravel()


def plan_circuits(
    recording: Recording,
    weights: Weights,
    total_shots: int | None,
    precision: float | None,
    share: float | None = None,
) -> list[Planned]:
    """Apply the rules to every circuit that moves with the arguments.

    The rules are told of all the circuits as of one large observable. Their biases add up, so each
    must be small beside the noise of the whole. ``share`` is the part of the shots that one column
    can expect; by default an equal one.
    """
    is_sampled = bool(total_shots or precision or recording.shots)
    circuits = [circuit for circuit in recording.circuits if circuit.linearised.tangents]
    settings, norm, fed = list[Setting](), 0.0, set[int]()
    for circuit, _, block in _blocks(circuits, weights):
        settings += (found := _settings(circuit, block, is_sampled))
        norm += _norms(circuit, block, found).max()
        fed.update(*(moved.columns.tolist() for moved in circuit.linearised.tangents.values()))
    if total_shots:
        shots = total_shots * (share or 1 / max(1, len(fed)))
    else:
        shots = 2 * (recording.shots or 0) * len(settings) * (precision is None)
    planned = []
    for circuit in circuits:
        conditions = Conditions(
            capabilities_of(circuit.device).rounding_error,
            shots or (None if precision or not is_sampled else 1),
            precision,
            norm or 1.0,
            sum(setting.deviation for setting in settings) or 1.0,
            len(settings) or 1,  # a constant observable has none
            frozenset(circuit.options.environment_wires),
        )
        tape = circuit.tape.copy(shots=1 if is_sampled else None)
        tangents = circuit.linearised.tangents
        plan = Plan(tape, tangents, circuit.options, circuit.device, conditions, jointly=True)
        planned.append(Planned(circuit, plan))
    count_circuits = cache(partial(_exact_circuits, planned))
    for _, plan in planned:
        plan.choose_sampling(count_circuits)
    return planned


def _exact_circuits(planned: list[Planned], sampling: Sampling) -> int:
    recipes = (recipe for _, plan in planned for _, recipe in plan.recipes())
    return sum(recipe.width * sampling.wanted(recipe.term.path, None) for recipe in recipes)


def _blocks(
    circuits: list[Circuit], weights: Weights
) -> Iterator[tuple[Circuit, np.ndarray, np.ndarray]]:
    """Each circuit that has some weight, with the rows that it feeds and their weights on it."""
    for circuit, rows, block in weights_on(circuits, weights):
        if rows.size:
            yield circuit, rows, block


def _settings(circuit: Circuit, block: np.ndarray, is_sampled: bool) -> list[Setting]:
    return settings_for(circuit.quantities, circuit.bases if is_sampled else None, block)


def _norms(circuit: Circuit, block: np.ndarray, settings: list[Setting]) -> np.ndarray:
    """For each row, a bound on the distance of the circuit's observable from a constant."""
    by_settings = sum(setting.norms for setting in settings)
    return np.minimum(np.abs(block) @ circuit.quantities.norms, by_settings)


class Problem:
    """Everything that has to be measured for the derivatives of some weighted sums of values.

    Args:
        planned: the circuits.
        weights: of the sums. Its shape is (rows, values).
        num_columns: the number of arguments.

    Attributes:
        readings: in the order of the circuits.
        offset: for each entry, the part of the derivative that needs no circuit.
        bias: for each entry, a bound on the bias that the recipes state.
    """

    def __init__(self, planned: list[Planned], weights: Weights, num_columns: int) -> None:
        self.num_columns, self.size = num_columns, weights.shape[0] * num_columns
        self.readings: list[Reading] = []
        self.offset, self.bias = np.zeros((2, self.size))
        sources = {source.circuit: source for source in planned}
        with quietly():
            for circuit, rows, block in _blocks(list(sources), weights):
                self._add_gates(sources[circuit], rows, block)
                self._add_observables(sources[circuit], rows, block)

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows[:, None] * self.num_columns + columns).ravel()

    def _add_gates(self, source: Planned, rows: np.ndarray, block: np.ndarray) -> None:
        circuit, plan = source
        settings = _settings(circuit, block, bool(plan.tape.shots))
        norms = _norms(circuit, block, settings)
        for site in plan.sites:
            maker = cache(partial(plan.around.sent, site))
            family_of = cache(partial(_family, circuit))
            # The settings of a recipe stay together, so that a simulator finds its gates cached.
            for recipe, setting in product(site.recipes, settings):
                columns, replacement = site.columns[recipe.term.columns], recipe.replacement
                family = family_of(maker(replacement), replacement, setting)
                entries = self._entries(rows, columns)
                self.readings.append(
                    Reading(source, site, recipe, setting, family, columns, entries)
                )
            for recipe in site.recipes:
                entries = self._entries(rows, site.columns[recipe.term.columns])
                self.bias[entries] += (
                    recipe.bias * np.outer(norms, abs(recipe.term.factors)).ravel()
                )

    def _add_observables(self, source: Planned, rows: np.ndarray, block: np.ndarray) -> None:
        circuit, tape = source.circuit, source.circuit.tape
        starts = zip(tape.measurements, circuit.quantities.starts, strict=False)
        for index, (mp, start) in enumerate(starts, len(tape.operations)):
            if (tangents := circuit.linearised.tangents.get(index)) is None:
                continue
            if isinstance(mp, qml.measurements.ProbabilityMP):
                raise ValueError(f"The basis of {mp} cannot be trained. Rotate into it with gates.")
            for is_squared in (False, True) if isinstance(mp, VarianceMP) else (False,):
                observable = Observable(mp.obs, tangents, is_squared)
                self._add_coefficients(source, observable, rows, block[:, [start + is_squared]])

    def _add_coefficients(
        self, source: Planned, observable: Observable, rows: np.ndarray, weights: np.ndarray
    ) -> None:
        """The derivative of a trained coefficient is its word's value in the unchanged circuit."""
        circuit, plan = source
        unchanged = Replacement(lambda _: plan.around.unchanged(), broadcasts=False)
        for slot in observable.changing:
            word, moved = observable.polynomial.words[slot], np.flatnonzero(observable.slopes[slot])
            columns, slopes = observable.columns[moved], observable.slopes[slot, moved]
            entries = self._entries(rows, columns)
            if not observable.polynomial.moves_state[slot]:
                self.offset[entries] += (weights * slopes).ravel()
            elif moved.size:
                term = Term(word, slot, Point(1.0), moved, slopes)
                recipe = Recipe(term, unchanged, np.ones(1), (), Wires([]))
                alone = quantities_of(
                    [qml.expval(word_operator(word, observable.wires))], Wires([])
                )
                bases = bases_for(alone, plan.tape, circuit.options, circuit.device)
                for setting in settings_for(alone, bases if plan.tape.shots else None, weights):
                    family = _family(circuit, unchanged.make, unchanged, setting)
                    self.readings.append(
                        Reading(source, None, recipe, setting, family, columns, entries)
                    )

    @cached_property
    def by_source(self) -> dict[Planned, list[int]]:
        """For each circuit, the indices of its readings."""
        groups: dict[Planned, list[int]] = {}
        for index, reading in enumerate(self.readings):
            groups.setdefault(reading.source, []).append(index)
        return groups

    def per_entry(self, values: list) -> np.ndarray:
        """Add up, for each entry, a value from every reading that feeds it."""
        total = np.zeros(self.size)
        for reading, value in zip(self.readings, values, strict=True):
            total[reading.entries] += value
        return total

    def per_column(self, values: list) -> np.ndarray:
        """Add up, for each column, a value from every reading that feeds it."""
        total = np.zeros(self.num_columns)
        for reading, value in zip(self.readings, values, strict=True):
            total[reading.columns] += value
        return total

    def check_memory(self, counts: np.ndarray) -> None:
        """Refuse a round with so many circuits for each reading, if it cannot fit."""
        for (_, plan), indices in self.by_source.items():
            circuits = dict.fromkeys(plan.sites, 0)
            for index in indices:
                if (site := self.readings[index].site) is not None:
                    circuits[site] += math.ceil(counts[index])
            plan.check_memory(circuits, "This gradient")


def _family(circuit: Circuit, make: Make, replacement: Replacement, setting: Setting) -> Family:
    measurements, read = setting.readout(replacement.ancilla, capabilities_of(circuit.device))
    return Family(
        lambda *settings: make(*settings) + setting.gates,
        measurements,
        read,
        replacement.broadcasts,
    )

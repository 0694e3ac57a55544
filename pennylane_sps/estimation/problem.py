"""A gradient as a sum of readings: one recipe of a derivative, read in one measurement setting."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from pennylane.devices import Device
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..algebra.exponent import spectral_bounds
from ..devices.capabilities import Capabilities, capabilities_of
from ..gates.base import Term
from ..host.recording import quietly
from ..kernels.pauli import PauliSum
from ..plan.batches import Batch, Family, state_size
from ..plan.linearise import Linearised
from ..plan.options import Options
from ..plan.planner import Plan
from ..plan.readout import Observable
from ..plan.sites import Site
from ..rules.base import Conditions, Recipe, Replacement
from ..sampling.counts import Sampling
from ..sampling.paths import Point
from .settings import Setting, pauli_setting, settings_for

_NORM_WIRES = 8  # on which an observable is diagonalised for its norm


@dataclass(frozen=True, eq=False)
class Reading:
    recipe: Recipe
    setting: Setting
    family: Family
    columns: np.ndarray  # the entries of the gradient that it feeds
    site: Site | None = None  # None for a coefficient of the observable

    @cached_property
    def noise(self) -> np.ndarray:
        """For each of its columns, the standard error it is expected to give with one shot."""
        return self.recipe.sizes * self.setting.deviation


class Problem:
    """Everything that has to be measured for the gradient of one expectation value."""

    def __init__(
        self,
        linearised: Linearised,
        size: int,
        options: Options,
        device: Device,
        total_shots: int | None,
        precision: float | None,
        share: float | None = None,
    ) -> None:
        """``share`` is the part of the shots that one entry can expect; by default an equal one."""
        own_shots = linearised.tape.shots.total_shots
        sampled = bool(total_shots or precision or own_shots)
        self.tape = tape = linearised.tape.copy(shots=1 if sampled else None)
        self.capabilities = capabilities_of(device)
        self.size, self.options, self.device = size, options, device
        if len(tape.measurements) != 1 or not isinstance(tape.measurements[0], ExpectationMP):
            raise ValueError(
                "A gradient on a budget is that of one expectation value, and this QNode returns "
                f"{tape.measurements}. Return one qml.expval (of a weighted sum, if need be), or "
                'use diff_method="stochastic-shift".'
            )
        self.readings: list[Reading] = []
        self.offset = np.zeros(size)  # the part of the gradient that needs no circuit
        with quietly():
            settings = settings_for(tape.measurements[0], sampled)
            fed = {c for own in linearised.tangents.values() for c in own.columns.tolist()}
            shots = 2 * own_shots * len(settings) if own_shots and not precision else None
            conditions = Conditions(
                self.capabilities.rounding_error,
                total_shots * (share or 1 / max(1, len(fed))) if total_shots else shots,
                precision,
                _norm(tape.measurements[0], settings) or 1.0,
                sum(setting.deviation for setting in settings) or 1.0,
                len(settings),
                frozenset(options.environment_wires),
            )
            self.norm = conditions.norm
            self.plan = plan = Plan(
                tape, linearised.tangents, options, device, conditions, jointly=True
            )
            self.billing, self.least_shots = plan.billing, plan.least_shots
            self._around, self.sites = plan.around, plan.sites
            self.operations = plan.around.operations
            # The settings of a recipe stay together, so that a simulator finds its gates cached.
            for site in self.sites:
                family = cache(partial(self._site_family, site))
                for recipe, setting in product(site.recipes, settings):
                    columns, own = (
                        site.columns[recipe.term.columns],
                        family(recipe.replacement, setting),
                    )
                    self.readings.append(Reading(recipe, setting, own, columns, site))
            if (tangents := linearised.tangents.get(len(tape.operations))) is not None:
                self._add_observable(Observable(tape.measurements[0].obs, tangents), sampled)
        plan.choose_sampling(self._exact_circuits)

    def _site_family(self, site: Site, replacement: Replacement, setting: Setting) -> Family:
        return _family(
            self._around.sent(site, replacement), replacement, setting, self.capabilities
        )

    def _exact_circuits(self, sampling: Sampling) -> int:
        parts = (reading.recipe for reading in self.readings)
        return sum(part.width * sampling.wanted(part.term.path, None) for part in parts)

    def _add_observable(self, observable: Observable, sampled: bool) -> None:
        """The derivative of a trained coefficient is its word's value in the unchanged circuit."""
        unchanged = Replacement(lambda _: self.operations, broadcasts=False)
        for k in observable.changing:
            word, own = observable.polynomial.words[k], np.flatnonzero(observable.slopes[k])
            columns, slopes = observable.columns[own], observable.slopes[k, own]
            if not observable.polynomial.moves_state[k]:
                self.offset[columns] += slopes
            elif own.size:
                term = Term(word, k, Point(1.0), own, slopes)
                recipe = Recipe(term, unchanged, np.ones(1), (), Wires([]))
                setting = pauli_setting((word,), np.ones(1), observable.wires, sampled)
                family = _family(unchanged.make, unchanged, setting, self.capabilities)
                self.readings.append(Reading(recipe, setting, family, columns))

    @cached_property
    def bias(self) -> np.ndarray:
        """For each entry of the gradient, a bound on the bias that its recipes state."""
        total = np.zeros(self.size)
        for site in self.sites if self.readings else ():
            for own in site.recipes:
                total[site.columns[own.term.columns]] += own.bias * np.abs(own.term.factors)
        return total * self.norm

    def per_column(self, values: list[np.ndarray | float]) -> np.ndarray:
        """Add up, for each entry of the gradient, a value from every reading that feeds it."""
        total = np.zeros(self.size)
        for reading, own in zip(self.readings, values, strict=True):
            total[reading.columns] += own
        return total

    def batch(self, least_tapes: int) -> Batch:
        size = state_size(self.tape, self.device)
        return Batch(self._around.broadcasts, size, least_tapes=least_tapes)

    def check_memory(self, counts: np.ndarray) -> None:
        """Refuse a round with so many circuits for each reading, if it cannot fit."""
        circuits = dict.fromkeys(self.sites, 0)
        for reading, count in zip(self.readings, counts.tolist(), strict=True):
            if reading.site is not None:
                circuits[reading.site] += math.ceil(count)
        self.plan.check_memory(circuits, "This gradient")


def _norm(mp: MeasurementProcess, settings: list[Setting]) -> float:
    """A bound on the observable's distance from a constant."""
    bound = sum(setting.norm for setting in settings)
    if (
        len(settings) == 0
        or mp.obs is None
        or len(mp.obs.pauli_rep or ()) < 3
        or len(mp.wires) > _NORM_WIRES
    ):
        return bound
    observable = Observable(mp.obs, None)
    return spectral_bounds(PauliSum(observable.polynomial.words, observable.coefficients))[0] / 2


def _family(
    make: Callable[..., list[Operator]],
    replacement: Replacement,
    setting: Setting,
    device: Capabilities,
) -> Family:
    measurement, read = setting.with_ancilla(replacement.ancilla, device)
    return Family(
        lambda *settings: make(*settings) + setting.gates,
        [measurement],
        read,
        replacement.broadcasts,
    )

"""A gradient as a sum of readings: one recipe of a derivative, read in one measurement setting."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pennylane.devices import Device
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..gates.base import Term
from ..host.recording import quietly
from ..plan.batches import Batch, Family, can_broadcast, replacing, state_size
from ..plan.linearise import Linearised
from ..plan.options import Options
from ..plan.readout import Observable
from ..plan.sites import find_sites, frozen_operations
from ..rules.base import Recipe, Replacement
from ..sampling.paths import Point
from .settings import Setting, pauli_setting, settings_for


@dataclass(frozen=True, eq=False)
class Reading:
    recipe: Recipe
    setting: Setting
    family: Family
    columns: np.ndarray  # the entries of the gradient that it feeds

    @cached_property
    def noise(self) -> np.ndarray:
        """For each of its columns, the standard error it is expected to give with one shot."""
        return self.recipe.sizes * self.setting.deviation


class Problem:
    """Everything that has to be measured for the gradient of one expectation value."""

    def __init__(
        self, linearised: Linearised, size: int, options: Options, device: Device, sampled: bool
    ) -> None:
        self.tape = tape = linearised.tape.copy(shots=1 if sampled else None)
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
            sites = find_sites(tape, linearised.tangents, options, device)
            self._operations = frozen_operations(tape)
            for setting in settings_for(tape.measurements[0], sampled):
                for site in sites:
                    families = {
                        own: _family(replacing(self._operations, site, own, None), own, setting)
                        for own in {recipe.replacement for recipe in site.recipes}
                    }
                    self.readings += [
                        Reading(c, setting, families[c.replacement], site.columns[c.term.columns])
                        for c in site.recipes
                    ]
            if (tangents := linearised.tangents.get(len(tape.operations))) is not None:
                self._add_observable(Observable(tape.measurements[0].obs, tangents), sampled)
        if not sampled:
            paths = (reading.recipe.term.path for reading in self.readings)
            self.options = options.exact_if_possible(paths, self._exact_circuits)

    def _exact_circuits(self, options: Options) -> int:
        parts = (reading.recipe for reading in self.readings)
        return sum(part.width * options.count(part.term.path, None) for part in parts)

    def _add_observable(self, observable: Observable, sampled: bool) -> None:
        """The derivative of a trained coefficient is its word's value in the unchanged circuit."""
        unchanged = Replacement(lambda _: self._operations, broadcasts=False)
        for k in observable.changing:
            word, own = observable.polynomial.words[k], np.flatnonzero(observable.slopes[k])
            columns, slopes = observable.columns[own], observable.slopes[k, own]
            if not observable.polynomial.moves_state[k]:
                self.offset[columns] += slopes
            elif own.size:
                term = Term(word, k, Point(1.0), own, slopes)
                recipe = Recipe(term, unchanged, np.ones(1), (), Wires([]))
                setting = pauli_setting((word,), np.ones(1), observable.wires, sampled)
                family = _family(unchanged.make, unchanged, setting)
                self.readings.append(Reading(recipe, setting, family, columns))

    def per_column(self, values: list[np.ndarray | float]) -> np.ndarray:
        """Add up, for each entry of the gradient, a value from every reading that feeds it."""
        total = np.zeros(self.size)
        for reading, own in zip(self.readings, values, strict=True):
            total[reading.columns] += own
        return total

    def batch(self, least_tapes: int) -> Batch:
        broadcast = self.options.broadcasts_on(self.device) and can_broadcast(self.tape)
        return Batch(broadcast, state_size(self.tape, self.device), least_tapes=least_tapes)


def _family(
    make: Callable[..., list[Operator]], replacement: Replacement, setting: Setting
) -> Family:
    measurement, read = setting.with_ancilla(replacement.ancilla)
    return Family(
        lambda *settings: make(*settings) + setting.gates,
        [measurement],
        read,
        replacement.broadcasts,
    )

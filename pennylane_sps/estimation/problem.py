"""A gradient as a sum of cells: one component of a derivative, read in one measurement setting."""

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
from ..plan.batches import Batch, Template, can_broadcast, replacing, state_size
from ..plan.linearise import Linearised
from ..plan.options import Options
from ..plan.readout import Observable
from ..plan.sites import find_sites, frozen_operations
from ..rules.base import Component, Replacement
from ..sampling.paths import Point
from .settings import Setting, pauli_setting, settings_for


@dataclass(frozen=True, eq=False)
class Cell:
    component: Component
    setting: Setting
    template: Template
    columns: np.ndarray  # the entries of the gradient that it feeds

    @cached_property
    def noise(self) -> np.ndarray:
        """For each of its columns, the standard error it is expected to give with one shot."""
        return self.component.sizes * self.setting.deviation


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
        self.cells: list[Cell] = []
        self.offset = np.zeros(size)  # the part of the gradient that needs no circuit
        with quietly():
            sites = find_sites(tape, linearised.blocks, options, device)
            self._operations = frozen_operations(tape)
            for setting in settings_for(tape.measurements[0], sampled):
                for site in sites:
                    templates = {
                        own: _template(replacing(self._operations, site, own, None), own, setting)
                        for own in {component.replacement for component in site.components}
                    }
                    self.cells += [
                        Cell(c, setting, templates[c.replacement], site.columns[c.term.columns])
                        for c in site.components
                    ]
            if (block := linearised.blocks.get(len(tape.operations))) is not None:
                self._add_observable(Observable(tape.measurements[0].obs, block), sampled)
        if not sampled:
            paths = (cell.component.term.path for cell in self.cells)
            self.options = options.exact_if_possible(paths, self._exact_circuits)

    def _exact_circuits(self, options: Options) -> int:
        parts = (cell.component for cell in self.cells)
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
                component = Component(term, unchanged, np.ones(1), (), Wires([]))
                setting = pauli_setting((word,), np.ones(1), observable.wires, sampled)
                template = _template(unchanged.make, unchanged, setting)
                self.cells.append(Cell(component, setting, template, columns))

    def per_column(self, values: list[np.ndarray | float]) -> np.ndarray:
        """Add up, for each entry of the gradient, a value from every cell that feeds it."""
        total = np.zeros(self.size)
        for cell, own in zip(self.cells, values, strict=True):
            total[cell.columns] += own
        return total

    def batch(self, least_tapes: int) -> Batch:
        broadcast = self.options.broadcasts_on(self.device) and can_broadcast(self.tape)
        return Batch(broadcast, state_size(self.tape, self.device), least_tapes=least_tapes)


def _template(
    make: Callable[..., list[Operator]], replacement: Replacement, setting: Setting
) -> Template:
    measurement, read = setting.with_ancilla(replacement.ancilla)
    return Template(
        lambda *settings: make(*settings) + setting.gates,
        [measurement],
        read,
        replacement.broadcasts,
    )

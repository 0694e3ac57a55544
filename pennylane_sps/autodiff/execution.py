"""The results of a batch of tapes and their first derivatives, as plain arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from ..devices.providers.lookup import provider_of
from ..gates.base import Gate
from ..host.recording import quietly
from ..jacobian.assembly import Drawn, Jacobian, Tables
from ..plan.cones import core_of
from ..plan.readout import has_gradient
from ..plan.sharing import Form
from ..tapes.parameters import with_plain_values
from ..tapes.postprocessing import joined
from .inputs import Parameters
from .runner import Runner

Orders = tuple[Parameters, ...]  # what to differentiate by: nothing, or first, or first and second


class Output(NamedTuple):
    """One result: of which tape, at which entry of its shot vector, and of which measurement."""

    tape: int
    entry: int
    measurement: int


def outputs_of(tapes: Sequence[QuantumScript], orders: Orders = ()) -> list[Output]:
    """The results that have a gradient, of the tapes that hold parameters of every order."""
    return [
        Output(number, entry, place)
        for number, tape in enumerate(tapes)
        if all(parameters[number] for parameters in orders)
        for entry in range(tape.shots.num_copies or 1)
        for place, mp in enumerate(tape.measurements)
        if has_gradient(mp)
    ]


def by_output(tapes: Sequence[QuantumScript], results: Sequence[Any]) -> dict[Output, Any]:
    """Every result under its own key, where PennyLane nests them in tuples."""
    found = {}
    for number, (tape, result) in enumerate(zip(tapes, results, strict=True)):
        for entry, measured in enumerate(result if tape.shots.has_partitioned_shots else [result]):
            for place, value in enumerate([measured] if len(tape.measurements) == 1 else measured):
                found[Output(number, entry, place)] = value
    return found


def nested(tapes: Sequence[QuantumScript], found: dict[Output, Any]) -> tuple:
    """The inverse of `by_output`."""

    def measured(number: int, entry: int) -> Any:
        places = range(len(tapes[number].measurements))
        values = tuple(found[Output(number, entry, place)] for place in places)
        return values[0] if len(values) == 1 else values

    return tuple(
        tuple(measured(number, entry) for entry in range(tape.shots.num_copies))
        if tape.shots.has_partitioned_shots
        else measured(number, 0)
        for number, tape in enumerate(tapes)
    )


class Execution:
    """Measures what a framework asks of a batch of tapes. Nothing is measured twice.

    Args:
        tapes: lifted tapes. Only the numbers that they hold now count.
        runner: runs them.
        in_hessian: whether these are the circuits of a gradient that is differentiated again.
    """

    def __init__(
        self, tapes: Sequence[QuantumScript], runner: Runner, in_hessian: bool = False
    ) -> None:
        with quietly():
            self.tapes = [with_plain_values(tape) for tape in tapes]
        self.runner, self._in_hessian = runner, in_hessian
        self._may_cache = runner.may_cache_derivatives(self.tapes)
        self._results: dict[Output, Any] | None = None
        self._plans: dict[tuple, Jacobian] = {}
        self._unsent: dict[tuple, Drawn] = {}
        self._jacobians: dict[tuple, Tables] = {}

    def results(self) -> dict[Output, Any]:
        """The results of the tapes themselves, also those that have no gradient."""
        if self._results is None:
            tapes = self.tapes
            cached = self._may_cache if self._in_hessian else not self.runner.splits_shots(tapes)
            self._results = by_output(tapes, self.runner.send(tapes, cached=cached))
        return self._results

    def derivatives(self, orders: Orders, is_traced: bool = False) -> list[np.ndarray]:
        """An array for each of `outputs_of` the tapes: its result, or a table of derivatives.

        A Jacobian has the shape ``(parameters, numbers in the result)``. If it ``is_traced``, to
        be differentiated again, it has shots of its own: a second derivative of a loss multiplies
        it by the other Jacobian, and a product of correlated estimates would be biased.
        """
        outputs = outputs_of(self.tapes, orders)
        if not orders:
            return [self.results()[output] for output in outputs]
        (parameters,) = orders
        keys = {
            number: (number, indices, is_traced and bool(self.tapes[number].shots))
            for number, indices in enumerate(parameters)
            if indices
        }
        missing = [key for key in keys.values() if key not in self._jacobians]
        form = self._form(is_traced)
        built = [self._draw(number, indices, form) for number, indices, _ in missing]
        circuits, combine = joined(built, list)
        measured = combine(self.runner.send(circuits, cached=self._may_cache))
        self._jacobians.update(zip(missing, measured, strict=True))
        return [self._jacobians[keys[number]][entry][place] for number, entry, place in outputs]

    def check(self, parameters: Parameters) -> None:
        """Refuse now, before any shot is spent, whatever stands in the way of this Jacobian."""
        form = self._form(is_traced=False)
        limits_depth = any(parameters) and provider_of(self.runner.device).limits_depth
        for number, indices in enumerate(parameters):
            if indices:
                self._plan(number, indices, form)
            if indices and limits_depth:
                drawn = self._unsent[number, indices, form] = self._draw(number, indices, form)
                self.runner.check(drawn[0])

    def _draw(self, number: int, indices: tuple[int, ...], form: Form) -> Drawn:
        """The circuits of one tape's Jacobian: those that `check` has seen, or else new ones."""
        unsent = self._unsent.pop((number, indices, form), None)
        return unsent or self._plan(number, indices, form).build()

    def _form(self, is_traced: bool) -> Form:
        """The cache finds the circuits that ∂ᵢ∂ⱼ and ∂ⱼ∂ᵢ have in common, if each is a tape.

        That is worth slower tapes only for ordinary gates, since split times do not recur.
        """
        if not (self._may_cache and (is_traced or self._in_hessian)):
            return Form.SHARED
        has_gates = any(isinstance(core_of(op), Gate) for tape in self.tapes for op in tape)
        return Form.SHARED if has_gates else Form.SEPARATE

    def _plan(self, number: int, indices: tuple[int, ...], form: Form) -> Jacobian:
        if (key := (number, indices, form)) not in self._plans:
            tape = self.tapes[number]
            tape = QuantumScript(tape.operations, tape.measurements, tape.shots, list(indices))
            self._plans[key] = Jacobian(tape, self.runner.options, self.runner.device, form)
        return self._plans[key]

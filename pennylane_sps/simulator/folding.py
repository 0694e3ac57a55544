"""Folding a tape's gates into the state that they make, for a simulator to measure."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from ..devices.simulators import Simulator
from ..evolutions.unitary import PauliEvolution
from ..gates.base import Gate
from ..gates.simulation import is_simulated
from ..host.recording import quietly
from ..lowering.choice import terms_commute
from ..tapes.parameters import plain
from ..tapes.postprocessing import Postprocess
from .expectations import with_remembered_bases
from .halving import halved
from .register import Register, steps_of, wires_of
from .segments import Segment, SharedCircuit, Sweep, opened

_PAIRED_SIZE = 64  # amplitudes of a state, from which halving a batch saves more than it costs
_MAX_SWEEPS = 4  # shared circuits whose work is kept; a gradient goes through one at a time
_WIDE_WIRES = 6  # from here on, a matrix for each circuit costs more than the circuit's state


class _Folded(NamedTuple):
    """A tape as the states after its first gates, and the operations that are left."""

    tape: QuantumScript
    register: Register
    states: np.ndarray
    is_batched: bool
    rest: list[Operator]


def circuit_of(tape: QuantumScript) -> SharedCircuit | None:
    """The circuit that the tape shares with others, if it begins with a segment of one."""
    first = tape.operations[0] if tape.operations else None
    return first.circuit if isinstance(first, Segment) else None


def written_out(tape: QuantumScript) -> QuantumScript:
    """The tape with the operations of its segments in their place."""
    if circuit_of(tape) is None:
        return tape
    return type(tape)(opened(tape.operations), tape.measurements, tape.shots, [])


class Folder:
    """Folds the tapes that share a circuit, and those with a gate too wide for a matrix."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._sweep = lru_cache(_MAX_SWEEPS)(Sweep)

    def __call__(self, tapes: Sequence[QuantumScript]) -> tuple[list[QuantumScript], Postprocess]:
        """The tapes to run instead, and a function from their results to those that are wanted."""
        groups: dict[Hashable, dict[int, Any]] = {}
        for index, tape in enumerate(tapes):
            key: Hashable = index
            circuit = circuit_of(tape)
            if circuit is None or (folded := self._by_segments(tape, circuit)) is None:
                folded = self._leading_gates(written_out(tape))
            elif circuit.broadcasts and tape.batch_size != 1:
                key = folded.register, tape.shots, *map(id, tape.measurements)
            groups.setdefault(key, {})[index] = folded
        with quietly():
            sent = [_as_tape(list(group.values()), self._simulator) for group in groups.values()]
            sent = list(map(with_remembered_bases, sent)) if self._simulator.evolves else sent
        places = [_places(group) for group in groups.values()]

        def unpack(results: Sequence[Any]) -> list[Any]:
            found = {
                index: _rows(result, rows)
                for rows_by_tape, result in zip(places, results, strict=True)
                for index, rows in rows_by_tape.items()
            }
            return [found[index] for index in range(len(found))]

        return sent, unpack

    def _by_segments(self, tape: QuantumScript, circuit: SharedCircuit) -> _Folded | None:
        """Fold all of a tape that shares a circuit, or return None if the device must run it."""
        steps: list[Operator] = []
        with quietly():
            for op in tape.operations:
                is_first = len(steps) == 1 and steps[0].stop == 0
                new_steps = [op] if isinstance(op, Segment) else steps_of(op, is_first)
                if new_steps is None:
                    return None
                steps += new_steps
            if circuit.has_channels and not self._simulator.is_mixed:
                return None
            register = Register(wires_of(tape.operations), circuit.has_channels)
            is_paired = not register.is_mixed and register.size >= _PAIRED_SIZE
            halves = halved(steps) if is_paired else None
        sweep, states = self._sweep(circuit, register), None
        for op in steps if halves is None else halves.operations:
            is_shared = isinstance(op, Segment)
            states = sweep.applied(op, states) if is_shared else register.advanced([op], states)
        states = register.or_zero(states)
        states = states if halves is None else halves.restore(states)
        return _Folded(tape, register, states, tape.batch_size is not None, [])

    def _leading_gates(self, tape: QuantumScript) -> _Folded | QuantumScript:
        """Fold the unitary gates up to the last that `needs_state`. The device runs the rest."""
        if not needs_state(tape.operations, self._simulator):
            return tape
        steps: list[Operator] = []
        count = length = 0
        with quietly():
            for index, op in enumerate(tape.operations):
                new_steps = (
                    None if steps_of(op, index == 0) is None else steps_of(plain(op), index == 0)
                )
                if new_steps is None or any(isinstance(step, Channel) for step in new_steps):
                    break
                steps += new_steps
                if needs_state(new_steps, self._simulator):
                    count, length = index + 1, len(steps)
        if not count:
            return tape
        register = Register(wires_of(tape.operations[:count]), is_mixed=False)
        states = register.or_zero(register.advanced(steps[:length], None))
        is_batched = any(op.batch_size is not None for op in tape.operations[:count])
        return _Folded(tape, register, states, is_batched, tape.operations[count:])


def _as_tape(group: list, simulator: Simulator) -> QuantumScript:
    """One tape that starts from the states of a group. A tape that was not folded stays as is."""
    first = group[0]
    if isinstance(first, QuantumScript):
        return first
    states = np.concatenate([folded.states for folded in group]) if len(group) > 1 else first.states
    is_batched, tape = first.is_batched or len(group) > 1, first.tape
    start = first.register.preparation(states, is_batched, simulator.is_mixed)
    return type(tape)([start, *first.rest], tape.measurements, tape.shots, [])


def _places(group: dict[int, Any]) -> dict[int, int | slice | None]:
    """For each tape of a group, its rows in the group's result."""
    if len(group) == 1:
        return dict.fromkeys(group)
    stops = accumulate(len(folded.states) for folded in group.values())
    return {
        index: slice(stop - len(folded.states), stop) if folded.is_batched else stop - 1
        for (index, folded), stop in zip(group.items(), stops, strict=True)
    }


def _rows(result: Any, rows: int | slice | None) -> Any:
    """Some rows of a result or of each in a tuple; all of it for None."""
    if rows is None:
        return result
    return (
        tuple(_rows(part, rows) for part in result) if isinstance(result, tuple) else result[rows]
    )


def needs_state(operations: Sequence[Operator], simulator: Simulator | None) -> bool:
    """Whether the simulator would otherwise get a large matrix, or a Trotter product."""
    if simulator is None or simulator.evolves:
        return False
    return any(
        len(op.wires) >= _WIDE_WIRES
        and isinstance(op, Gate)
        and is_simulated(op)
        and not (isinstance(op, PauliEvolution) and terms_commute(op))
        for op in operations
    )

"""The last step before the device, for the forward and gradient tapes of our QNodes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..devices.billing import Billing
from ..devices.seeds import replays_shots
from ..devices.simulators import Simulator, simulator_of
from ..host.recording import quietly
from ..lifting.observables import unpadded
from ..plan.batches import CHUNK_BYTES
from ..pulses.rydberg import AnalogEvolution
from ..simulator.folding import Folder, circuit_of, written_out
from ..simulator.register import wires_of
from ..tapes.postprocessing import joined, only
from .jobs import as_jobs, cost_of
from .pooling import pooled
from .progress import progress_bar

_MAX_CIRCUITS = 4096  # in one call to a simulator, unless a single tape has more
_MAX_TAPES = 256
_ONE_CALL_BYTES = 2**30  # of states, for a simulator that must get everything at once

Execute = Callable[[Sequence[QuantumScript]], Sequence[Any]]


def send(
    execute: Execute,
    tapes: Sequence[QuantumScript],
    billing: Billing,
    device: Device,
    progress: bool | None,
) -> Sequence[Any]:
    """Run the tapes within the limits on shots and memory, in as few jobs as those allow."""
    most = billing.most or math.inf
    with quietly():
        parts = [
            pooled(tape, billing) if (tape.shots.total_shots or 0) > most else ([tape], only)
            for tape in map(unpadded, map(_as_program, tapes))
        ]
    pieces, combine = joined(parts, tuple)
    simulator = simulator_of(device)
    calls = as_jobs(pieces) if billing.jobs_by_shots else portions(pieces, simulator)
    if simulator and replays_shots(device) and any(tape.shots for tape in pieces):
        calls = [list(range(len(pieces)))]  # a second call would repeat the first one's shots
        if sum(_bytes(tape, simulator) for tape in pieces) > _ONE_CALL_BYTES:
            simulator = None
    run = Sender(simulator)
    if len(calls) < 2:
        return combine(run(execute, pieces))
    results: dict[int, Any] = {}
    with progress_bar(cost_of(pieces)[0], "circuit", progress) as advance:
        for call in calls:
            own = [pieces[index] for index in call]
            results.update(zip(call, run(execute, own), strict=True))
            advance(cost_of(own)[0])
    return combine([results[index] for index in range(len(pieces))])


class Sender:
    """Makes calls to one device. A simulator's calls share the work on their common gates."""

    def __init__(self, simulator: Simulator | None) -> None:
        self._fold = None if simulator is None else Folder(simulator)

    def __call__(self, execute: Execute, tapes: Sequence[QuantumScript]) -> Sequence[Any]:
        if self._fold is None:
            return execute(tuple(map(written_out, tapes)))
        folded, unpack = self._fold(tapes)
        return unpack(execute(tuple(folded)))


def portions(tapes: Sequence[QuantumScript], simulator: Simulator | None) -> list[list[int]]:
    """The indices of the tapes, in calls that each take a simulator a bounded amount of memory."""
    if simulator is None:
        return [list(range(len(tapes)))]
    return list(_portions(tapes, simulator))


def _portions(tapes: Sequence[QuantumScript], simulator: Simulator) -> Iterator[list[int]]:
    call: list[int] = []
    load = 0.0
    for index, tape in enumerate(tapes):
        share = max(
            _bytes(tape, simulator) / CHUNK_BYTES,
            (tape.batch_size or 1) / _MAX_CIRCUITS,
            1 / _MAX_TAPES,
        )
        if call and load + share > 1:
            yield call
            call, load = [], 0.0
        call.append(index)
        load += share
    yield call


def _bytes(tape: QuantumScript, simulator: Simulator) -> int:
    """Of the tape's states and samples."""
    circuit = circuit_of(tape)
    num_wires = len(wires_of(tape.operations) if circuit is None else circuit.wires)
    samples = 8 * num_wires * (tape.shots.total_shots or 0)
    return (simulator.state_bytes(num_wires) + samples) * (tape.batch_size or 1)


def _as_program(tape: QuantumScript) -> QuantumScript:
    """An analog device reads its pulse before it decomposes anything."""
    if len(tape.operations) == 1 and isinstance(tape[0], AnalogEvolution):
        return tape.copy(operations=tape[0].decomposition())
    return tape

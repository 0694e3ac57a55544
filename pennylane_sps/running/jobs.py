"""Dividing circuits among jobs. A job is a list of indices into the circuits."""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence

from pennylane.tape import QuantumScript

from ..devices.providers.base import MAX_TAPES, Provider
from ..devices.simulators import Simulator
from ..plan.batches import CHUNK_BYTES
from ..simulator.folding import circuit_of
from ..simulator.register import wires_of

_MAX_CIRCUITS = 16 * MAX_TAPES  # in broadcast tapes, where a circuit takes far less time


def cost_of(tapes: Iterable[QuantumScript]) -> tuple[int, int]:
    """The circuits and the shots of tapes that have one measurement setting each."""
    circuits = shots = 0
    for tape in tapes:
        size = tape.batch_size or 1
        circuits += size
        shots += size * (tape.shots.total_shots or 0)
    return circuits, shots


def jobs_within_limits(circuits: Sequence[QuantumScript], provider: Provider) -> list[list[int]]:
    """As few jobs as the provider allows, for circuits that it has prepared."""
    limits = provider.limits()
    kinds: dict[Hashable, dict[int, list[float]]] = {}
    for index, circuit in enumerate(circuits):
        load = provider.load(circuit)
        for name, most in limits.items():
            if load[name] > most:
                raise ValueError(
                    f"One circuit takes {load[name]:,} {name}, and a job on {provider.device.name} "
                    f"may have at most {most:,}. Shorten the circuit, or raise trotter_error."
                )
        kinds.setdefault(provider.kind(circuit), {})[index] = [load[name] for name in limits]
    return [job for loads in kinds.values() for job in _filled(loads, list(limits.values()))]


def jobs_within_memory(tapes: Sequence[QuantumScript], simulator: Simulator) -> list[list[int]]:
    """Jobs that each take a simulator a bounded amount of memory."""
    if len(tapes) == 1:
        return [[0]]
    loads = {k: (_bytes(tape, simulator), tape.batch_size or 1, 1) for k, tape in enumerate(tapes)}
    return _filled(loads, (CHUNK_BYTES, _MAX_CIRCUITS, MAX_TAPES))


def cut(jobs: list[list[int]], size: int) -> list[list[int]]:
    """The same circuits, in jobs of at most ``size``."""
    return [job[start : start + size] for job in jobs for start in range(0, len(job), size)]


def _filled(loads: Mapping[int, Sequence[float]], limits: Sequence[float]) -> list[list[int]]:
    """Put circuits in a job, in order, until one more would take it past one of the limits."""
    jobs: list[list[int]] = []
    room = list(limits)
    for index, load in loads.items():
        if not jobs or any(map(operator.gt, load, room)):
            jobs.append([])
            room = list(limits)
        jobs[-1].append(index)
        room = list(map(operator.sub, room, load))
    return jobs


def _bytes(tape: QuantumScript, simulator: Simulator) -> int:
    """The size of the tape's states and samples."""
    circuit = circuit_of(tape)
    num_wires = len(wires_of(tape.operations) if circuit is None else circuit.wires)
    samples = 8 * num_wires * (tape.shots.total_shots or 0)
    return (simulator.state_bytes(num_wires) + samples) * (tape.batch_size or 1)

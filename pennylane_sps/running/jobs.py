"""Dividing circuits among jobs. A job is a list of indices into the circuits."""

from collections.abc import Iterable, Iterator, Sequence

from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from ..devices.capabilities import Capabilities
from ..devices.simulators import Simulator
from ..plan.batches import CHUNK_BYTES
from ..simulator.folding import circuit_of
from ..simulator.register import wires_of

# Chosen, not tuned: a job should be short enough that the progress bar moves and a failure loses
# little, and long enough that the fixed cost of a call does not show.
_MAX_CIRCUITS = 4096
_MAX_TAPES = 256


def cost_of(tapes: Iterable[QuantumScript]) -> tuple[int, int]:
    """The circuits and the shots of tapes that have one measurement setting each."""
    circuits = shots = 0
    for tape in tapes:
        size = tape.batch_size or 1
        circuits += size
        shots += size * (tape.shots.total_shots or 0)
    return circuits, shots


def jobs_within_limits(circuits: Sequence[QuantumScript], device: Capabilities) -> list[list[int]]:
    """As few jobs as the device allows, for circuits that it has preprocessed."""
    indices = list(range(len(circuits)))
    if not device.jobs_by_shots:
        return cut([indices], 1 if device.job_per_tape else _MAX_TAPES)
    groups: dict[Shots, list[int]] = {}
    for index, circuit in enumerate(circuits):
        groups.setdefault(circuit.shots, []).append(index)
    return list(groups.values())


def jobs_within_memory(tapes: Sequence[QuantumScript], simulator: Simulator) -> list[list[int]]:
    """Jobs that each take a simulator a bounded amount of memory."""
    if len(tapes) == 1:
        return [[0]]
    shares = (
        max(
            _bytes(tape, simulator) / CHUNK_BYTES,
            (tape.batch_size or 1) / _MAX_CIRCUITS,
            1 / _MAX_TAPES,
        )
        for tape in tapes
    )
    return list(_filled(shares))


def cut(jobs: list[list[int]], size: int) -> list[list[int]]:
    """The same circuits, in jobs of at most ``size``."""
    return [job[start : start + size] for job in jobs for start in range(0, len(job), size)]


def _filled(shares: Iterable[float]) -> Iterator[list[int]]:
    job: list[int] = []
    load = 0.0
    for index, share in enumerate(shares):
        if job and load + share > 1:
            yield job
            job, load = [], 0.0
        job.append(index)
        load += share
    yield job


def _bytes(tape: QuantumScript, simulator: Simulator) -> int:
    """The size of the tape's states and samples."""
    circuit = circuit_of(tape)
    num_wires = len(wires_of(tape.operations) if circuit is None else circuit.wires)
    samples = 8 * num_wires * (tape.shots.total_shots or 0)
    return (simulator.state_bytes(num_wires) + samples) * (tape.batch_size or 1)

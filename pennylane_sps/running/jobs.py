"""What a batch of tapes costs a device."""

from collections.abc import Sequence

from pennylane.measurements import Shots
from pennylane.tape import QuantumScript


def cost_of(tapes: Sequence[QuantumScript]) -> tuple[int, int]:
    """Circuits and shots, for tapes with one measurement setting each."""
    sizes = [tape.batch_size or 1 for tape in tapes]
    shots = [size * (tape.shots.total_shots or 0) for size, tape in zip(sizes, tapes, strict=True)]
    return sum(sizes), sum(shots)


def as_jobs(tapes: Sequence[QuantumScript]) -> list[list[int]]:
    """The indices of the tapes, grouped by shots: most plugins make one job of each group."""
    groups: dict[Shots, list[int]] = {}
    for index, tape in enumerate(tapes):
        groups.setdefault(tape.shots, []).append(index)
    return list(groups.values())

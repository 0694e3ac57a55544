"""The last step before the device, for the forward and gradient tapes of our QNodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pennylane.tape import QuantumScript

from ..devices.billing import Billing
from ..devices.execution import as_jobs
from ..devices.pooling import pooled
from ..gates.pulse.analog import AnalogEvolution
from ..host.recording import quietly
from ..lifting.observables import unpadded
from ..lifting.tapes import only
from .batches import joined

Execute = Callable[[Sequence[QuantumScript]], Sequence[Any]]


def send(execute: Execute, tapes: Sequence[QuantumScript], billing: Billing) -> Sequence[Any]:
    """Run the tapes within the limits on shots, in as few jobs as the device allows."""
    most = billing.most or math.inf
    with quietly():
        parts = [
            pooled(tape, billing) if (tape.shots.total_shots or 0) > most else ([tape], only)
            for tape in map(unpadded, map(_as_program, tapes))
        ]
    pieces, combine = joined(parts, tuple)
    return combine(_in_jobs(execute, pieces, billing))


def _as_program(tape: QuantumScript) -> QuantumScript:
    """An analog device reads its pulse before it decomposes anything."""
    if len(tape.operations) == 1 and isinstance(tape[0], AnalogEvolution):
        return tape.copy(operations=tape[0].decomposition())
    return tape


def _in_jobs(execute: Execute, tapes: Sequence[QuantumScript], billing: Billing) -> Sequence[Any]:
    if not billing.jobs_by_shots:
        return execute(tuple(tapes))
    results: dict[int, Any] = {}
    for job in as_jobs(tapes):
        results.update(zip(job, execute(tuple(tapes[index] for index in job)), strict=True))
    return tuple(results[index] for index in range(len(tapes)))

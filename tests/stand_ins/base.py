"""What every stand-in has: a record of its jobs, a script of faults, and a small simulator."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pennylane as qml

FAULTS = {
    "failed": "The job is accepted and fails. It is not charged, and may be sent again.",
    "partial": "Only the first circuit of a program set fails. Elsewhere it means 'failed'.",
    "busy": "The service asks the client to come back later, and makes no job.",
    "invalid": "The service refuses the job as invalid.",
    "miscompiled": "The job is accepted, and fails in a way that would happen again.",
    "cancelled": "The job is accepted, and someone cancels it.",
    "lost": "The job runs and is charged, but the connection breaks while the client waits.",
    "interrupt": "The job runs and is charged, but the user presses Ctrl-C while the client waits.",
    "unanswered": "The job runs and is charged, but the answer to its submission never arrives.",
}
_CHARGED = (None, "lost", "interrupt", "unanswered")


class Sent(NamedTuple):
    shots: int
    two_qubit_gates: int
    names: frozenset


@dataclass
class Service:
    """A device, and what its provider has seen.

    Attributes:
        jobs: for each job that ran and is charged, its circuits.
        faults: set by a test. It maps the number of a submission, from 0, to a key of `FAULTS`.
        submissions: how many there have been, whatever became of them.
        violations: why the service refused jobs that broke its limits.
        requests: for each job that is charged, the settings that came with it.
    """

    device: qml.devices.Device = None
    jobs: list[list[Sent]] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)
    submissions: int = 0
    violations: list[str] = field(default_factory=list)
    requests: list[dict] = field(default_factory=list)

    @property
    def circuits(self):
        return [circuit for job in self.jobs for circuit in job]

    @property
    def shots(self):
        return sum(circuit.shots for circuit in self.circuits)

    @property
    def deepest(self):
        return max(circuit.two_qubit_gates for circuit in self.circuits)

    def receive(self, circuits, broken=(), request=None, is_program_set=False):
        """Take a submission, and return its fault or None.

        ``circuits`` lists for each its shots and its gates' names and widths. ``broken`` lists the
        limits that the job breaks.
        """
        fault = self.faults.get(self.submissions)
        assert fault is None or fault in FAULTS
        self.submissions += 1
        self.violations += broken
        if broken:
            return "invalid"
        if fault == "partial" and not (is_program_set and len(circuits) > 1):
            return "failed"
        if fault in (*_CHARGED, "partial"):
            self.requests.append(request or {})
            self.jobs.append(
                [
                    Sent(shots, sum(width == 2 for _, width in gates), frozenset(dict(gates)))
                    for shots, gates in circuits[fault == "partial" :]
                ]
            )
        return fault


def trouble_while_waiting(fault):
    """The exceptions to raise, one at each request for the job's state, before it answers."""
    errors = {"lost": ConnectionError("The connection broke."), "interrupt": KeyboardInterrupt()}
    return [errors[fault]] if fault in errors else []


def probabilities(gates, num_qubits):
    """After some ``(matrix, qubits)`` on |0…0⟩, with qubit 0 as the highest bit."""
    state = np.eye(1, 2**num_qubits, dtype=complex).reshape((2,) * num_qubits)
    for matrix, qubits in gates:
        moved = np.moveaxis(state, qubits, range(len(qubits)))
        applied = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        state = np.moveaxis(applied, range(len(qubits)), qubits)
    chances = np.abs(state.ravel()) ** 2
    return chances / chances.sum()


def sampled_bits(chances, shots, rng):
    """A row of bits for each shot."""
    outcomes = rng.choice(len(chances), shots, p=chances)
    return outcomes[:, None] >> np.arange(len(chances).bit_length() - 1)[::-1] & 1

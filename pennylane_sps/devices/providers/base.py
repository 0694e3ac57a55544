"""What we ask of a provider, with the answers for a device that we know nothing about."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import ExpectationMP, MeasurementProcess, SampleMeasurement
from pennylane.tape import QuantumScript

from ...algebra.polynomial import Polynomial, sum_operator
from ...algebra.reader import TRACED, Reader
from ...host.recording import quietly
from ..wrappers import bare, untransformed, with_facade

# Chosen, not tuned: a job should be short enough that the progress bar moves and a failure loses
# little, and long enough that the fixed cost of a call does not show.
MAX_TAPES = 256

Circuits = Sequence[QuantumScript]
Prepared = tuple[Circuits, Callable[[Sequence[Any]], Any]]
Preprocess = Callable[[Circuits], Prepared]


class Provider:
    """How one device is treated. To support a provider, subclass this and list it in `lookup`.

    A device either runs a job while we wait, through `execute`, or takes it into a queue. Then
    `jobs_in_queue` is above 0, and the job goes through `hand_in` and `collect`.

    Attributes:
        device: the device with PennyLane's present interface, without any transforms.
        plugin: the plugin's own object, which differs from it for an older-style device.
    """

    def __init__(self, device: Any) -> None:
        self.device: Device = with_facade(untransformed(device))
        self.plugin = bare(device)

    @property
    def jobs_in_queue(self) -> int:
        """How many of our jobs may wait at the provider at once. 0 if it has no queue."""
        return 0

    def stated(self) -> dict[str, Any]:
        """Those fields of `Capabilities` that are special to this device."""
        return {}

    def check(self) -> None:
        """Refuse, before anything runs, settings of the device under which no gradient is right."""

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        """The circuits to run for some tapes, and a function from their results to the tapes'.

        ``preprocess`` is the device's own way to get these.
        """
        return preprocess(tapes)

    def kind(self, circuit: QuantumScript) -> Hashable:
        """Only circuits of one kind can share a job."""
        return circuit.shots if isinstance(self.plugin, qml.devices.LegacyDevice) else None

    def limits(self) -> dict[str, float]:
        """The most that one job may hold, of "circuits", "shots", or whatever `load` counts."""
        return {} if isinstance(self.plugin, qml.devices.LegacyDevice) else {"circuits": MAX_TAPES}

    @property
    def limits_depth(self) -> bool:
        """Whether a circuit can be too large for any job, however its shots are divided."""
        return not self.limits().keys() <= {"circuits", "shots"}

    def load(self, circuit: QuantumScript) -> dict[str, float]:
        """What one circuit counts toward each of the `limits`."""
        return {"circuits": 1, "shots": circuit.shots.total_shots or 0}

    def execute(self, circuits: Circuits, config: ExecutionConfig | None) -> Sequence[Any]:
        """Run one job, and return a result for each circuit."""
        return self.device.execute(tuple(circuits), config)

    def hand_in(self, circuits: Circuits) -> Any:
        """Put one job in the queue, and return a receipt for it without waiting.

        Returns `Failed` if the provider certainly did not take the job, and raises if that is not
        known. `Finished` is the receipt of a job that had to be run at once.
        """
        raise NotImplementedError

    def collect(self, circuits: Circuits, receipt: Any) -> Sequence[Any]:
        """Wait for a job, and return for each circuit its result or `Failed`.

        It raises if the job's fate is not known, and can then be called again.
        """
        raise NotImplementedError

    def fixed_seed(self) -> int | None:
        """The seed from which each job would start again, or None if the jobs differ."""
        return None

    def reseed(self, seed: int) -> None:
        """Replace the fixed seed, by a number from 1 to 2³¹ − 1. It is called on a copy."""
        raise NotImplementedError


@dataclass(frozen=True)
class Finished:
    results: Sequence[Any]


def is_sampled_once(circuit: QuantumScript) -> bool:
    """False for a classical shadow, which a plugin runs as many circuits of its own."""
    return all(isinstance(mp, SampleMeasurement) for mp in circuit.measurements)


def on_qubits(circuit: QuantumScript, qubits: dict[Hashable, int]) -> QuantumScript:
    """The circuit with each wire's label replaced by the number of its qubit."""
    if all(wire == qubit for wire, qubit in qubits.items()):
        return circuit
    operations = [op.map_wires(qubits) for op in circuit.operations]
    measurements = [mp.map_wires(qubits) for mp in circuit.measurements]
    return QuantumScript(operations, measurements, circuit.shots)


def in_pauli_words(tape: QuantumScript) -> QuantumScript:
    """The tape with the observable of each expectation value written as a sum of Pauli words."""
    return tape.copy(measurements=list(map(_in_words, tape.measurements)))


def _in_words(mp: MeasurementProcess) -> MeasurementProcess:
    if not isinstance(mp, ExpectationMP) or mp.obs is None or mp.obs.pauli_rep is not None:
        return mp
    with quietly():
        expression = Reader(f"The observable {mp.obs.name}", [], TRACED).operator(mp.obs)
        polynomial, _ = Polynomial.from_groups([expression], 0, mp.wires)
        return qml.expval(sum_operator(polynomial.words, polynomial.real_part([]), mp.wires))


def measured(circuit: QuantumScript, bits: np.ndarray) -> list[Any]:
    """The result of each measurement, from a row for each shot with a bit for each qubit."""
    qubits = qml.wires.Wires(range(bits.shape[1]))
    return [mp.process_samples(bits, qubits) for mp in circuit.measurements]


def track(tracker: qml.Tracker, circuits: Circuits) -> None:
    """Tell the user's tracker of a job that did not pass through their device's ``execute``."""
    if not tracker.active:
        return
    for circuit in circuits:
        size, shots = circuit.batch_size or 1, circuit.shots.total_shots
        tracker.update(executions=size, **({"shots": size * shots} if shots else {}))
    tracker.update(batches=1, batch_len=len(circuits))
    tracker.record()

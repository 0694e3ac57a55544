"""The providers' own plugins, with whatever they submit answered in this process and recorded."""

import json
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import Mock

import numpy as np
import pennylane as qml


class Sent(NamedTuple):
    shots: int
    two_qubit_gates: int
    names: frozenset


@dataclass
class Provider:
    """A device, and for each call to its plugin's submit function the circuits in it."""

    device: qml.devices.Device = None
    jobs: list[list[Sent]] = field(default_factory=list)

    @property
    def circuits(self):
        return [circuit for job in self.jobs for circuit in job]

    @property
    def shots(self):
        return sum(circuit.shots for circuit in self.circuits)

    @property
    def deepest(self):
        return max(circuit.two_qubit_gates for circuit in self.circuits)

    def record(self, shots, circuits):
        """Each circuit is a list of its gates' names and widths."""
        counted = [(Counter(width for _, width in own), dict(own)) for own in circuits]
        self.jobs.append([Sent(shots, widths[2], frozenset(names)) for widths, names in counted])


def _braket_gates(circuit):
    return [(own.operator.name, len(own.target)) for own in circuit.instructions]


def braket_local(patch, wires, seed):
    provider = Provider(qml.device("braket.local.qubit", wires=wires))
    simulator = provider.device._device
    submit = simulator.run

    def run(circuit, shots, **options):
        provider.record(shots, [_braket_gates(circuit)])
        return submit(circuit, shots=shots, **options)

    patch.setattr(simulator, "run", run)
    return provider


def braket_aws(patch, wires, seed):
    """A machine that takes program sets and no matrices. The local simulator stands in for it."""
    from braket.aws import AwsDeviceType
    from braket.devices import LocalSimulator

    provider, simulator = Provider(), LocalSimulator()
    properties = simulator.properties.copy(deep=True)
    properties.action["braket.ir.openqasm.program"].supportedOperations.remove("unitary")

    def run(programs, shots, **_):
        circuits = [_braket_gates(getattr(own, "circuit", own)) for own in programs.entries]
        provider.record(programs.shots_per_executable, circuits)
        return simulator.run(programs, shots=shots)

    machine = SimpleNamespace(
        name="machine",
        type=AwsDeviceType.QPU,
        properties=properties,
        run=run,
        aws_session=SimpleNamespace(add_braket_user_agent=lambda _: None),
    )
    connect = Mock(return_value=machine, DEFAULT_SHOTS_QPU=1000)
    patch.setattr("braket.pennylane_plugin.braket_device.AwsDevice", connect)
    provider.device = qml.device("braket.aws.qubit", wires=wires, device_arn="none")
    return provider


def _qiskit(patch, name, wires, backend, **options):
    """Qiskit's primitives, like the older devices, end in one call to the back end for each job."""
    provider, submit = Provider(), type(backend).run

    def run(own, circuits, **settings):
        gates = [
            [(gate.name, len(gate.qubits)) for gate in circuit.data if gate.name != "barrier"]
            for circuit in circuits
        ]
        provider.record(settings["shots"], gates)
        return submit(own, circuits, **settings)

    patch.setattr(type(backend), "run", run)
    provider.device = qml.device(name, wires=wires, backend=backend, **options)
    return provider


def qiskit_aer(patch, wires, seed, name="qiskit.aer"):
    from qiskit_aer import AerSimulator

    return _qiskit(patch, name, wires, AerSimulator(seed_simulator=seed))


def qiskit_remote(patch, wires, seed):
    return qiskit_aer(patch, wires, seed, "qiskit.remote")


def fake_ibm(patch, wires, seed):
    """Five qubits in a line, with the noise of the machine's last calibration."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    options = {"simulator": {"seed_simulator": seed}, "initial_layout": list(range(wires))}
    return _qiskit(patch, "qiskit.remote", wires, FakeManilaV2(), optimization_level=1, **options)


_IONQ_GATES = {"x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "cnot": qml.CNOT}
_IONQ_GATES |= {"t": qml.T, "rx": qml.RX, "ry": qml.RY, "rz": qml.RZ}
_IONQ_GATES |= {"xx": qml.IsingXX, "yy": qml.IsingYY, "zz": qml.IsingZZ}


def _ionq_gate(gate):
    wires = gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]
    angles = [gate["rotation"]] if "rotation" in gate else []
    return _IONQ_GATES[gate["gate"]](*angles, wires=wires)


def ionq(patch, wires, seed, kind="ionq.qpu", **options):
    """The client's one way out is replaced by a simulation of the JSON that it would post."""
    from pennylane_ionq.api_client import APIClient

    provider, rng, answer = Provider(), np.random.default_rng(seed), {}

    def histogram(gates, shots, own_rng):
        # IonQ numbers an outcome with qubit 0 as its lowest bit.
        tape = qml.tape.QuantumScript(
            gates, [qml.probs(wires=range(len(provider.device.wires))[::-1])]
        )
        (chances,) = qml.execute([tape], qml.device("default.qubit"))
        counts = own_rng.multinomial(shots, chances / chances.sum())
        return {str(outcome): count / shots for outcome, count in enumerate(counts) if count}

    def request(_, method, url, data=None, **__):
        if data is not None:
            job = json.loads(data)
            posted = job["input"].get("circuits", [job["input"]])
            circuits = [[_ionq_gate(gate) for gate in own["circuit"]] for own in posted]
            provider.record(job["shots"], [[(g.name, len(g.wires)) for g in c] for c in circuits])
            own_rng = np.random.default_rng(job["noise"]["seed"]) if "noise" in job else rng
            found = [histogram(gates, job["shots"], own_rng) for gates in circuits]
            answer["data"] = dict(enumerate(found)) if "circuits" in job["input"] else found[0]
        body = {"id": "job", "status": "completed", **answer}
        return SimpleNamespace(status_code=200, json=lambda: body)

    patch.setattr(APIClient, "request", request)
    provider.device = qml.device(kind, wires=wires, api_key="none", **options)
    return provider

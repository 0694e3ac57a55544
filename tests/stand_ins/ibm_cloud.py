"""Qiskit's devices. On ``qiskit.remote`` a job is one call of the Sampler or the Estimator."""

import math
from types import SimpleNamespace

import numpy as np
import pennylane as qml

from .base import Service, probabilities, sampled_bits, trouble_while_waiting

MOST_SHOTS = 10_000_000  # of one job
READOUT_ERROR = 0.1  # of `ibm_mitigating`
_REASONS = {
    "failed": "Error code 9999; Internal error.",
    "miscompiled": "Error code 1002; Error in the validation process of the job.",
}


def _gates(circuit):
    return [(gate.name, len(gate.qubits)) for gate in circuit.data if gate.name != "barrier"]


def qiskit_aer(patch, wires, seed, **options):
    """The older device, which calls the back end itself. It has no limits and no faults."""
    from qiskit_aer import AerSimulator

    service, submit = Service(), AerSimulator.run

    def run(backend, circuits, **settings):
        service.receive([(settings["shots"], _gates(circuit)) for circuit in circuits])
        return submit(backend, circuits, **settings)

    patch.setattr(AerSimulator, "run", run)
    backend = AerSimulator(seed_simulator=seed)
    service.device = qml.device("qiskit.aer", wires=wires, backend=backend, **options)
    return service


def _shots(pub, inputs):
    """Twirling, which comes with mitigation, rounds the shots up to whole blocks."""
    shots = pub.shots if hasattr(pub, "shots") else math.ceil(1 / pub.precision**2)
    block = max(64, math.ceil(shots / 32)) if inputs.get("resilience_level") else 1
    return math.ceil(shots / block) * block


def _job(fault, service, answer):
    from qiskit_ibm_runtime import exceptions

    if fault in ("invalid", "busy"):
        status = "400 Client Error" if fault == "invalid" else "429 Client Error"
        raise exceptions.IBMRuntimeError(f"Failed to run program: '{status} {service.violations}'")
    if fault == "unanswered":
        raise exceptions.IBMRuntimeError("Failed to run program: 'Read timed out.'")
    found, troubles = answer(), trouble_while_waiting(fault)

    def result():
        if troubles:
            raise troubles.pop()
        if fault == "cancelled":
            raise exceptions.RuntimeInvalidStateError("Job was cancelled.")
        if fault in _REASONS:
            raise exceptions.RuntimeJobFailureError(_REASONS[fault])
        return found

    status = {**dict.fromkeys(_REASONS, "ERROR"), "cancelled": "CANCELLED"}.get(fault, "DONE")
    return SimpleNamespace(result=result, status=lambda: status, job_id=lambda: "job")


def _remote(patch, wires, backend, answer=None, **device_options):
    from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService

    service, submit = Service(), QiskitRuntimeLocalService._run

    def run(runtime, program_id, inputs, **settings):
        sent = [(_shots(pub, inputs), _gates(pub.circuit)) for pub in inputs["pubs"]]
        broken = ["too many shots"] * (sum(shots for shots, _ in sent) > MOST_SHOTS)
        request = {"primitive": program_id, "resilience_level": inputs.get("resilience_level")}

        def results():
            if answer is None:
                return submit(runtime, program_id, inputs, **settings).result()
            return [answer(pub, inputs) for pub in inputs["pubs"]]

        return _job(service.receive(sent, broken, request), service, results)

    patch.setattr(QiskitRuntimeLocalService, "_run", run)
    service.device = qml.device("qiskit.remote", wires=wires, backend=backend, **device_options)
    return service


def qiskit_remote(patch, wires, seed, **options):
    """Qiskit's own primitives on Aer, with no noise."""
    from qiskit_aer import AerSimulator

    return _remote(patch, wires, AerSimulator(seed_simulator=seed), **options)


def fake_ibm(patch, wires, seed, **options):
    """Five qubits in a line, with the noise of the machine's last calibration."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    layout = list(range(wires if isinstance(wires, int) else len(wires)))
    given = {"simulator": {"seed_simulator": seed}, "initial_layout": layout}
    return _remote(patch, wires, FakeManilaV2(), **{"optimization_level": 1, **given, **options})


def ibm_mitigating(patch, wires, seed, resilience_level=1, backend=None):
    """A machine that misreads one bit in ten, which its Estimator undoes if it is asked to.

    As in Qiskit's local mode, the standard error of a sum is the sum of those of its terms. A
    ``backend`` states gates and errors, but adds no noise.
    """
    from qiskit.primitives import BitArray, DataBin, PubResult
    from qiskit_aer import AerSimulator

    rng = np.random.default_rng(seed)

    def bits(circuit, basis, shots):
        gates = [
            (gate.operation.to_matrix(), [circuit.find_bit(q).index for q in gate.qubits][::-1])
            for gate in circuit.data
            if gate.name not in ("barrier", "measure")
        ]
        turns = {"X": qml.H.compute_matrix(), "Y": qml.RX.compute_matrix(np.pi / 2)}
        gates += [(turns[letter], [q]) for q, letter in enumerate(basis) if letter in turns]
        found = sampled_bits(probabilities(gates, circuit.num_qubits), shots, rng)
        return found ^ (rng.random(found.shape) < READOUT_ERROR)

    def answer(pub, inputs):
        shots = _shots(pub, inputs)
        if hasattr(pub, "shots"):
            samples = BitArray.from_bool_array(bits(pub.circuit, "", shots), order="little")
            return PubResult(DataBin(**{pub.circuit.cregs[0].name: samples}))
        observables = pub.observables.tolist()
        letters = np.array([list(word[::-1]) for terms in observables for word in terms])
        assert all(len({*column} - {"I"}) <= 1 for column in letters.T), "It takes several bases."
        signs = 1 - 2 * bits(pub.circuit, [max(column) for column in letters.T], shots)
        signs = signs / (1 - 2 * READOUT_ERROR if inputs.get("resilience_level") else 1)

        def values(word):
            return signs[:, [letter != "I" for letter in word[::-1]]].prod(axis=1)

        evs = [sum(c * values(word).mean() for word, c in terms.items()) for terms in observables]
        stds = [sum(abs(c) * values(w).std() for w, c in terms.items()) for terms in observables]
        data = DataBin(evs=np.array(evs), stds=np.array(stds) / shots**0.5, shape=(len(evs),))
        return PubResult(data, {"target_precision": pub.precision, "shots": shots})

    options = {"resilience_level": resilience_level, "optimization_level": 0}
    return _remote(patch, wires, backend or AerSimulator(), answer, **options)

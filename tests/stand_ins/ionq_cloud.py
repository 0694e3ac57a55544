"""IonQ. The HTTP library under the plugin's client is replaced, so the client's retries run."""

import json
from types import SimpleNamespace

import numpy as np
import pennylane as qml
from scipy.linalg import expm

from .base import Service, probabilities, trouble_while_waiting

LIMITS = {"gates": 150_000, "circuits": 5_000, "shots": 1_000_000, "bytes": 10_000_000}
DEBIASED_FROM = 500  # shots, unless the job says otherwise

_GATES = {"x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "t": qml.T, "v": qml.SX}
_GATES |= {"rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "cnot": qml.CNOT, "swap": qml.SWAP}
_GATES |= {"xx": qml.IsingXX, "yy": qml.IsingYY, "zz": qml.IsingZZ}
_FAILURES = {"failed": "QuantumComputerError", "miscompiled": "PreflightError"}


def _qubits(gate):
    return gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]


def _matrix(gate):
    if gate["gate"] != "pauliexp":
        angles = [gate["rotation"]] if "rotation" in gate else []
        return _GATES[gate["gate"]].compute_matrix(*angles)
    order = range(len(gate["targets"]))  # the last letter of a term is for the first target
    words = (qml.pauli.PauliWord(dict(enumerate(term[::-1]))) for term in gate["terms"])
    pairs = zip(gate["coefficients"], words, strict=True)
    return expm(-1j * gate["time"] * sum(c * word.to_mat(order) for c, word in pairs))


def _response(code, body):
    import requests

    response = requests.Response()
    response.status_code, response._content = code, json.dumps(body).encode()
    return response


def _is_debiased(job):
    asked = job.get("settings", {}).get("error_mitigation", {}).get("debiasing")
    return job["backend"] != "simulator" and job["shots"] >= DEBIASED_FROM and asked is not False


def ionq(patch, wires, seed, kind="ionq.qpu", **options):
    """Each of the service's ``requests`` tells whether the job was ``debiased``."""
    import requests

    service, rng, jobs = Service(), np.random.default_rng(seed), {}

    def histogram(job, circuit, job_rng):
        last = job["input"]["qubits"] - 1  # IonQ numbers an outcome with qubit 0 as its lowest bit
        gates = [(_matrix(gate), [last - qubit for qubit in _qubits(gate)]) for gate in circuit]
        chances = probabilities(gates, last + 1)
        if job["backend"] != "simulator" or job.get("noise", {}).get("model", "ideal") != "ideal":
            chances = job_rng.multinomial(job["shots"], chances) / job["shots"]
        return {str(outcome): chance for outcome, chance in enumerate(chances) if chance}

    def post(url, data, **_):
        job = json.loads(data)
        circuits = [entry["circuit"] for entry in job["input"].get("circuits", [job["input"]])]
        sizes = sum(map(len, circuits)), len(circuits), job["shots"] * len(circuits), len(data)
        pairs = zip(LIMITS.items(), sizes, strict=True)
        broken = [f"{size} {name} are too many" for (name, most), size in pairs if size > most]
        broken += ["a circuit is empty"] * (not all(circuits))
        sent = [(job["shots"], [(g["gate"], len(_qubits(g))) for g in c]) for c in circuits]
        fault = service.receive(sent, broken, {"debiased": _is_debiased(job)})
        if fault in ("invalid", "busy"):
            return _response(400 if fault == "invalid" else 429, {"message": broken or fault})
        if fault == "unanswered":
            raise requests.exceptions.ReadTimeout("No answer came.")
        state = {"id": str(service.submissions), "status": "completed"}
        if fault in _FAILURES:
            state |= {"status": "failed", "failure": {"code": _FAILURES[fault], "message": fault}}
        elif fault == "cancelled":
            state["status"] = "canceled"
        elif not job.get("dry_run"):
            noise_seed = job.get("noise", {}).get("seed")
            job_rng = rng if noise_seed is None else np.random.default_rng(noise_seed)
            found = [histogram(job, circuit, job_rng) for circuit in circuits]
            state["data"] = dict(enumerate(found)) if "circuits" in job["input"] else found[0]
        jobs[state["id"]] = state, trouble_while_waiting(fault)
        return _response(201, {"id": state["id"], "status": "submitted"})

    def get(url, **_):
        state, troubles = jobs[url.rpartition("/")[2]]
        if troubles:
            raise troubles.pop()
        return _response(200, state)

    library = SimpleNamespace(get=get, post=post, exceptions=requests.exceptions)
    patch.setattr("pennylane_ionq.api_client.requests", library)
    service.device = qml.device(kind, wires=wires, api_key="none", retry_delay=0, **options)
    return service

"""IonQ. The plugin translates the circuits, and its client carries the requests."""

import copy
from collections.abc import Hashable, Sequence
from time import sleep
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..failures import Failed
from .base import (
    Circuits,
    Finished,
    Prepared,
    Preprocess,
    Provider,
    in_pauli_words,
    is_sampled_once,
    measured,
    on_qubits,
    track,
)

# Of one job. The service does not state them, and these are the figures that others report.
_LIMITS = {"circuits": 5_000, "shots": 1_000_000, "gates": 150_000, "bytes": 10_000_000}
_GATE_BYTES = 80  # no gate's JSON is longer, with an angle of 17 digits, nor an empty circuit's
_TERM_BYTES = 32  # of each term of an evolution, besides its letters
_DEBIASED_FROM = 500  # shots
_JOBS_IN_QUEUE = 10  # as many as Braket's SDK keeps there
_POLL_SECONDS = (0.01, 2.0)  # the first pause between two requests for a job's state, and the most
# IonQ's codes for failures that are not the job's fault.
_TRANSIENT_FAILURES = (
    "DebiasingError",
    "InternalError",
    "QuantumComputerError",
    "SimulationError",
    "SystemCancel",
)


class IonQ(Provider):
    """``ionq.qpu`` and ``ionq.simulator``."""

    @property
    def jobs_in_queue(self) -> int:
        return _JOBS_IN_QUEUE

    @property
    def _debiases(self) -> bool:
        return bool((self.plugin.error_mitigation or {}).get("debiasing"))

    def stated(self) -> dict[str, Any]:
        return {
            "takes_ising": "IsingZZ" in self.plugin.operations,
            "takes_shot_vectors": False,
            "least_shots": _DEBIASED_FROM if self._debiases else 1,
            "most_shots": _LIMITS["shots"],
        }

    def check(self) -> None:
        if self.plugin.sharpen:
            raise ValueError(
                "The IonQ device has sharpen=True. Sharpened results are not linear in the state, "
                "so no shift rule holds for them. Leave sharpen out."
            )
        if self.plugin.dry_run:
            raise ValueError(
                "The IonQ device has dry_run=True, so it returns no results. Leave dry_run out. To "
                "price a run without running it, call sps.estimate_gradient(qnode).cost(*args)."
            )

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        circuits, postprocess = preprocess(list(map(in_pauli_words, tapes)))  # it takes no others
        for circuit in filter(is_sampled_once, circuits):
            self.plugin.check_validity(self._gates(circuit), circuit.observables)
        return circuits, postprocess

    def _gates(self, circuit: QuantumScript) -> list[qml.operation.Operator]:
        """An empty circuit fails, and the plugin leaves out an evolution that is only a phase."""
        gates = circuit.operations + circuit.diagonalizing_gates
        if "RZ" in self.plugin.operations and all(op.name == "Evolution" for op in gates):
            gates.append(qml.RZ(0.0, self.plugin.wires[:1]))
        return gates

    def kind(self, circuit: QuantumScript) -> Hashable:
        return circuit.shots, is_sampled_once(circuit)

    def limits(self) -> dict[str, float]:
        return dict(_LIMITS)

    def load(self, circuit: QuantumScript) -> dict[str, float]:
        gates = self._gates(circuit)
        size = _GATE_BYTES * (len(gates) + 1)
        for op in (op for op in gates if op.name == "Evolution"):
            size += (len(op.base.pauli_rep or ()) + 4) * (_TERM_BYTES + len(op.wires))
        return super().load(circuit) | {"gates": len(gates), "bytes": size}

    def _request(self, circuits: Circuits) -> dict[str, Any]:
        """The job as the plugin would post it.

        The plugin places the terms of an evolution rightly only if each wire's label is the number
        of its qubit, so it gets such wires.
        """
        qubits = dict(self.plugin.wire_map)
        twin = copy.copy(self.plugin)
        qml.devices.QubitDevice.__init__(twin, len(qubits), circuits[0].shots.total_shots)
        if twin.target.startswith("qpu"):
            # By default only the jobs with many shots are debiased, and so have another noise.
            twin.error_mitigation = {**(twin.error_mitigation or {}), "debiasing": self._debiases}
        twin.reset(len(circuits))
        for index, circuit in enumerate(circuits):
            twin.batch_apply(
                on_qubits(QuantumScript(self._gates(circuit)), qubits).operations, index
            )
        return twin.job

    def hand_in(self, circuits: Circuits) -> Any:
        from pennylane_ionq.api_client import Job

        if not is_sampled_once(circuits[0]):
            return Finished(self.execute(circuits, None))
        request = self._request(circuits)
        settings = ("api_key", "timeout", "max_retries", "retry_delay")
        job = Job(**{name: getattr(self.plugin, name) for name in settings})
        # After a timeout the client would post again a job that may have arrived.
        client = job.manager.client
        retries, client.max_retries = client.max_retries, 0
        try:
            job.manager.create(**request)
        except Exception as error:  # the client raises this very class
            status = job.manager.http_response_status_code
            if status is None or not 400 <= status < 500:
                raise
            return Failed(f"IonQ refused the job with status {status}. {error}", status == 429)
        client.max_retries = retries
        return job

    def collect(self, circuits: Circuits, receipt: Any) -> Sequence[Any]:
        job, pause = receipt, _POLL_SECONDS[0]
        job.reload()
        while (status := str(job.status.value).lower()) not in ("completed", "failed", "canceled"):
            sleep(pause)
            pause = min(2 * pause, _POLL_SECONDS[1])
            job.reload()
        if status != "completed":
            failure = job.manager.http_response_data.get("failure") or {}
            may_retry = status == "failed" and failure.get("code") in (None, *_TRANSIENT_FAILURES)
            reason = " ".join(
                [f"IonQ's job {job.id.value}: {status}.", *map(str, failure.values())]
            )
            return [Failed(reason, may_retry)] * len(circuits)
        data = job.data.value
        histograms = list(data.values()) if isinstance(next(iter(data.values())), dict) else [data]
        results = []
        for circuit, histogram in zip(circuits, histograms, strict=True):
            bits = self._bits(histogram, circuit.shots.total_shots)
            readout = QuantumScript([], circuit.measurements)
            found = measured(on_qubits(readout, dict(self.plugin.wire_map)), bits)
            results.append(tuple(found) if len(found) > 1 else found[0])
        track(self.plugin.tracker, circuits)
        return results

    def _bits(self, histogram: dict[str, float], shots: int) -> np.ndarray:
        """A row for each shot, from the share of each outcome, whose lowest bit is qubit 0."""
        shares = np.array(list(histogram.values())) / sum(histogram.values())
        # NumPy's global state is what the plugin draws from, and so what its users seed.
        if self.plugin.target == "simulator" and self.plugin.noise_model in (None, "ideal"):
            counts = np.random.multinomial(shots, shares)  # noqa: NPY002
        else:  # these are the shots. Drawing from them again would double the variance.
            counts = np.diff(np.rint(np.cumsum(shares) * shots), prepend=0).astype(int)
        qubits = range(len(self.plugin.wires))
        outcomes = np.array([[int(outcome) >> k & 1 for k in qubits] for outcome in histogram])
        return np.random.permutation(outcomes.repeat(counts, axis=0))  # noqa: NPY002

    def fixed_seed(self) -> int | None:
        return self.plugin.noise_seed

    def reseed(self, seed: int) -> None:
        self.plugin.noise_seed = seed

"""``qiskit.remote``. The plugin makes a job of each circuit, so we call IBM's primitives ourselves.

As in the plugin, expectation values and variances of Pauli sums go to the Estimator, and the rest
to the Sampler. If the user has asked for mitigation, all that can goes to the Estimator.
"""

import dataclasses
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..failures import Failed
from ..wrappers import lineage
from .aer import compilation, simulator_seed, without_crashing_gates
from .base import Circuits, Prepared, Preprocess, Provider, measured, on_qubits, track
from .ibm_estimator import can_estimate, is_pauli, request_for
from .ibm_noise import GateErrors

_MOST_SHOTS = 10_000_000  # of one job. The back end does not state it.
# IBM rounds twirled shots up to whole blocks, and a multiple of 64 needs no rounding.
_TWIRLING_BLOCK = 64
_JOBS_IN_QUEUE = 3  # chosen: all the jobs of one batch, as a rule


class Ibm(Provider):
    """A job is one call of the Sampler or the Estimator, on a machine or a local back end."""

    @property
    def jobs_in_queue(self) -> int:
        return _JOBS_IN_QUEUE

    @property
    def _mitigates(self) -> bool:
        """Whether the user has asked for it."""
        options = self.plugin._kwargs
        return bool(options.get("resilience_level") or options.get("resilience"))

    @property
    def _qubits(self) -> dict[Hashable, int]:
        """Wires 0 to n − 1, in any order, are the qubits of those numbers, as in the plugin."""
        wires = self.plugin.wires.tolist()
        is_numbered = set(wires) == set(range(len(wires)))
        return {wire: int(wire) if is_numbered else place for place, wire in enumerate(wires)}

    def stated(self) -> dict[str, Any]:
        options = self.plugin._kwargs
        is_machine = "qiskit_ibm_runtime.IBMBackend" in lineage(type(self.plugin.backend))
        twirls = self._mitigates or (is_machine and "resilience_level" not in options)
        stated = compilation(self.plugin, self.plugin._transpile_args)
        errors = GateErrors(
            self.plugin.compile_backend.target, self.plugin._transpile_args, self._qubits
        )
        return stated | {
            "gate_errors": None if stated["takes_matrices"] or not errors.least_decay else errors,
            "most_shots": min(stated.get("most_shots") or _MOST_SHOTS, _MOST_SHOTS),
            "default_shots": options["default_shots"],
            "jobs_by_shots": True,
            "takes_shot_vectors": False,
            "needs_moments": self._mitigates,
            "shot_block": _TWIRLING_BLOCK if twirls else 1,
        }

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        circuits, postprocess = preprocess(tapes)
        if self._mitigates and not all(map(can_estimate, circuits)):
            warnings.warn(
                "IBM mitigates only expectation values, so samples, counts and the probabilities "
                "of many wires are measured without the mitigation that the device asks for.",
                stacklevel=2,
            )
        qubits = self._qubits
        return [on_qubits(without_crashing_gates(one), qubits) for one in circuits], postprocess

    def _is_estimated(self, circuit: QuantumScript) -> bool:
        return can_estimate(circuit) if self._mitigates else is_pauli(circuit)

    def kind(self, circuit: QuantumScript) -> Hashable:
        return circuit.shots, self._is_estimated(circuit)

    def limits(self) -> dict[str, float]:
        return {"shots": _MOST_SHOTS}

    def hand_in(self, circuits: Circuits) -> Any:
        from qiskit_ibm_runtime import EstimatorV2, SamplerV2, exceptions

        shots = circuits[0].shots.total_shots or self.plugin._kwargs["default_shots"]
        is_estimated = self._is_estimated(circuits[0])
        mode = self.plugin.session or self.plugin.backend
        primitive, other = (EstimatorV2, SamplerV2) if is_estimated else (SamplerV2, EstimatorV2)
        primitive, other = primitive(mode=mode), other(mode=mode)
        foreign = _option_names(other) - _option_names(primitive)
        options = {k: value for k, value in self.plugin._kwargs.items() if k not in foreign}
        primitive.options.update(**options | {"default_shots": shots})
        pubs = [(self._estimated if is_estimated else self._sampled)(c, shots) for c in circuits]
        try:
            return primitive.run(pubs)
        except exceptions.IBMInputValueError as error:
            return Failed(f"IBM refused the job. {error}", may_retry=False)
        except exceptions.IBMRuntimeError as error:  # the status survives only in its text
            if not (status := re.search(r"\b(4\d\d) Client Error", str(error))):
                raise
            return Failed(f"IBM refused the job. {error}", may_retry=status[1] == "429")

    def _compiled(self, gates: list, measures: bool) -> Any:
        from pennylane_qiskit.converter import circuit_to_qiskit

        circuit = circuit_to_qiskit(QuantumScript(gates), len(self.plugin.wires), False, measures)
        return self.plugin.compile_circuits([circuit])[0]

    def _sampled(self, circuit: QuantumScript, shots: int) -> tuple:
        return self._compiled(circuit.operations + circuit.diagonalizing_gates, True), None, shots

    def _estimated(self, circuit: QuantumScript, shots: int) -> tuple:
        from qiskit.quantum_info import SparsePauliOp

        request = request_for(circuit, len(self.plugin.wires))
        compiled = self._compiled(circuit.operations + request.rotations, False)
        words = [SparsePauliOp(word[::-1]).apply_layout(compiled.layout) for word in request.words]
        return compiled, words, None, (shots - 0.5) ** -0.5  # it takes ⌈1/precision²⌉ shots

    def collect(self, circuits: Circuits, receipt: Any) -> Sequence[Any]:
        from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError

        try:
            answers = receipt.result()
        except Exception as error:  # a local back end may raise anything. The job's status decides.
            status = receipt.status()
            status = getattr(status, "name", status)
            if status not in ("ERROR", "CANCELLED"):
                raise
            reason = f"IBM's job {receipt.job_id()} ended as {status}. {error}"
            is_final = status == "CANCELLED" or isinstance(error, RuntimeJobMaxTimeoutError)
            return [Failed(reason, False) if is_final else Failed.because(reason)] * len(circuits)
        results = [self._read(c, answer.data) for c, answer in zip(circuits, answers, strict=True)]
        track(self.plugin.tracker, circuits)
        return results

    def _read(self, circuit: QuantumScript, data: Any) -> tuple:
        """The plugin's preprocessing expects a tuple even of one measurement."""
        if not self._is_estimated(circuit):
            (register,) = data.values()
            return tuple(measured(circuit, register.to_bool_array(order="little").astype(int)))
        # `stds` is the spread between twirls, which few twirls can put below the shot noise.
        errors = np.fmax(data.stds, getattr(data, "ensemble_standard_error", 0.0))
        return request_for(circuit, len(self.plugin.wires)).results(data.evs, errors)

    @property
    def _simulator_options(self) -> dict[str, Any]:
        options = self.plugin._kwargs.get("simulator", {})
        return options if isinstance(options, dict) else vars(options)

    def fixed_seed(self) -> int | None:
        return simulator_seed(self._simulator_options, self.plugin.backend)

    def reseed(self, seed: int) -> None:
        simulator = {**self._simulator_options, "seed_simulator": seed}
        self.plugin._kwargs = {**self.plugin._kwargs, "simulator": simulator}


def _option_names(primitive: Any) -> set[str]:
    return {option.name for option in dataclasses.fields(primitive.options)}

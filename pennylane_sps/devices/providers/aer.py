"""Qiskit's local simulators, ``qiskit.aer`` and ``qiskit.basicsim``."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from ...host.recording import quietly
from ..wrappers import with_facade
from .base import Circuits, Prepared, Preprocess, Provider

_DEFAULT_SHOTS = 1024


class Aer(Provider):
    """A device of the older interface, which runs its jobs on a back end in this process."""

    @property
    def _noise_model(self) -> Any:
        model = self.plugin.backend.options.get("noise_model")
        return None if model is None or model.is_ideal() else model

    @property
    def _returns_state(self) -> bool:
        """Whether the plugin asks the back end for one state, and samples from that itself."""
        names = f"{self.plugin.backend_name} {self.plugin.backend.options.get('method')}"
        return "statevector" in names or "unitary" in names

    def stated(self) -> dict[str, Any]:
        is_exact = self._returns_state and self._noise_model is None
        stated = compilation(self.plugin, self.plugin.transpile_args)
        shots = None if is_exact else _DEFAULT_SHOTS
        return stated | {"default_shots": shots, "takes_shot_vectors": False}

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        circuits, postprocess = preprocess(tapes)
        return list(map(without_crashing_gates, circuits)), postprocess

    def execute(self, circuits: Circuits, config: ExecutionConfig | None) -> Sequence[Any]:
        if not (self._returns_state and self._noise_model):
            return super().execute(circuits, config)
        from qiskit_aer import AerSimulator

        # With noise, that one state is a single random trajectory. Each shot needs its own.
        twin, backend = copy.copy(self.plugin), self.plugin.backend
        seed = backend.options.get("seed_simulator")
        twin._backend = AerSimulator(noise_model=self._noise_model, seed_simulator=seed)
        twin.backend_name, twin.compile_backend = "aer_simulator", twin.compile_backend or backend
        return with_facade(twin).execute(tuple(circuits), config)

    def fixed_seed(self) -> int | None:
        return simulator_seed(self.plugin.run_args, self.plugin.backend)

    def reseed(self, seed: int) -> None:
        self.plugin.run_args = {**self.plugin.run_args, "seed_simulator": seed}


def without_crashing_gates(circuit: QuantumScript) -> QuantumScript:
    """The circuit with equal gates in place of those that the plugin accepts and then fails on.

    It cannot place the adjoint of a global phase on a wire. Qiskit 2.3 panics if it must translate
    ``CH`` or ``ISWAP`` for Aer in a circuit that holds a matrix.
    """
    names = {op.name for op in circuit.operations}
    opened = {"Adjoint(GlobalPhase)", *(("CH", "ISWAP") if "QubitUnitary" in names else ())}
    if names.isdisjoint(opened):
        return circuit
    with quietly():
        parts = [op.decomposition() if op.name in opened else [op] for op in circuit.operations]
    return circuit.copy(operations=[op for part in parts for op in part])


def compilation(device: Any, transpile_args: dict[str, Any]) -> dict[str, Any]:
    """Whether a Qiskit device keeps a matrix as it is, and if not the most shots that it states."""
    target = transpile_args.get("target") or device.compile_backend or device.backend
    if "unitary" in (transpile_args.get("basis_gates") or target.operation_names):
        return {"takes_matrices": True}
    limits = getattr(device.backend, "configuration", lambda: None)()
    return {"takes_matrices": False, "most_shots": getattr(limits, "max_shots", None) or None}


def simulator_seed(job_options: dict[str, Any], backend: Any) -> int | None:
    """A job's seed overrides that of the back end, which the copies of a device share."""
    seeds = job_options.get("seed_simulator"), backend.options.get("seed_simulator")
    return next((int(seed) for seed in seeds if isinstance(seed, int | np.integer)), None)

"""What the errors that a Qiskit back end states would do to some gates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .base import on_qubits


@dataclass(frozen=True, eq=False)
class GateErrors:
    """A back end's gates, couplings and errors, and how the device compiles for it.

    A decay is minus the logarithm of the share of a Pauli word's value that survives, so the
    decays of successive gates add up.
    """

    target: Any
    transpile_args: dict[str, Any]
    qubits: dict[Hashable, int]

    @property
    def least_decay(self) -> float:
        """That of the best two-qubit gate, or 0 if the back end states no error for any."""
        stated = (
            _decay(properties, 2)
            for gates in self.target.values()
            for qubits, properties in gates.items()
            if len(qubits or ()) == 2
        )
        return min(filter(None, stated), default=0.0)

    def decay(self, operations: Sequence[Operator]) -> float:
        """That of some operations, once Qiskit has placed, routed and translated them."""
        from pennylane_qiskit.converter import QISKIT_OPERATION_MAP, circuit_to_qiskit
        from qiskit import transpile

        names = {*QISKIT_OPERATION_MAP, "GlobalPhase"}
        (tape,), _ = qml.devices.preprocess.decompose(
            QuantumScript(operations), lambda op: op.name in names, target_gates=names
        )
        circuit = circuit_to_qiskit(on_qubits(tape, self.qubits), len(self.qubits), measure=False)
        # With a fixed seed, every call makes the same choice for the same gate.
        settings = {"target": self.target, "seed_transpiler": 0, **self.transpile_args}
        compiled = transpile(circuit, **settings)
        total = 0.0
        for gate in compiled.data:
            qubits = tuple(compiled.find_bit(qubit).index for qubit in gate.qubits)
            total += _decay(self.target.get(gate.name, {}).get(qubits), len(qubits))
        return total

    def __deepcopy__(self, memo: dict) -> "GateErrors":
        return self


def _decay(properties: Any, num_qubits: int) -> float:
    """Of a depolarising channel with the gate's stated error, which is its mean infidelity."""
    error = getattr(properties, "error", None) or 0.0
    return error / (1 - 0.5**num_qubits) if error else 0.0

"""The two-qubit gates that operations take on a device. Nothing here runs or warns."""

from collections.abc import Iterable

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..devices.capabilities import Capabilities
from ..gates.base import Gate
from ..gates.rotations import PauliRotations
from ..host.recording import quietly
from ..kernels.synthesis import unitary_cost
from ..lowering.choice import chosen_parts, terms_commute
from ..lowering.elementary import CompiledUnitary, rotation_cost
from ..lowering.parts import stretches
from .unitary import PauliEvolution

_ONE_GATE = ("CNOT", "CY", "CZ", "CH", "ECR")
_ISING = ("IsingXX", "IsingYY", "IsingZZ")


def two_qubit_gates(operations: Iterable[Operator], capabilities: Capabilities) -> int:
    """How many two-qubit gates the operations take on a device, before any routing.

    A matrix counts as a general unitary, also on a simulator.
    """
    with quietly():
        return sum(_count(op, capabilities) for op in operations)


def _count(op: Operator, device: Capabilities) -> int:
    width = len(op.wires)
    if width < 2 or isinstance(op, qml.operation.Channel) or device.analog:
        return 0
    if isinstance(op, PauliEvolution):
        return _evolution(op.detached)
    if isinstance(op, Gate | qml.QubitUnitary | CompiledUnitary):
        return unitary_cost(width)
    if isinstance(op, qml.PauliRot):
        return rotation_cost(op.hyperparameters["pauli_word"])
    if isinstance(op, PauliRotations):
        costs = [rotation_cost(word) for word in op.hyperparameters["words"]]
        return int(np.max((arrays.to_numpy(op.data[0]) != 0) @ np.array(costs)))
    if op.name in _ONE_GATE or (device.takes_ising and op.name in _ISING):
        return 1
    if isinstance(op, qml.ops.Conditional):
        return _count(op.base, device)
    if isinstance(op, qml.StatePrep):  # too long to write out: two multiplexed rotations a wire
        return 2 ** (width + 1) - 4
    try:
        return sum(_count(part, device) for part in op.decomposition())
    except qml.exceptions.DecompositionUndefinedError:
        return unitary_cost(width) if op.has_matrix else 0


def _evolution(gate: PauliEvolution) -> int:
    lowering = gate.lowering
    if lowering.kind == "native":  # the provider needs at least a rotation for each word
        covered = stretches(gate, gate.start, gate.stop)
        return sum(rotation_cost(word) for stretch in covered for word in stretch.words)
    if lowering.kind == "auto" and lowering.device.takes_matrices and not terms_commute(gate):
        return unitary_cost(len(gate.wires))
    parts = chosen_parts(gate, lowering)
    return unitary_cost(len(gate.wires)) if parts is None else sum(part.cost for part in parts)

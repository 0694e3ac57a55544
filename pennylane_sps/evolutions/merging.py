"""One unitary in place of a gate, or of the operations that stand for it in a gradient."""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Gate
from ..host.recording import quietly
from ..kernels.pauli import MAX_DENSE_WIRES
from ..kernels.synthesis import unitary_cost
from ..lowering.choice import Lowering, chosen_parts, terms_commute
from ..lowering.elementary import matrix_gate
from .counting import two_qubit_gates
from .unitary import PauliEvolution


def unitary_gate(matrix: Tensor, wires: WiresLike, lowering: Lowering) -> Operator:
    """An operation that applies a matrix, or a batch of them, on any device."""
    return matrix_gate(matrix, Wires(wires), lowering.device)


def merged(operations: list[Operator]) -> list[Operator]:
    """The operations that replace one gate, as one unitary if that is how the gate is sent.

    On a device that compiles to gates, ``"auto"`` also merges whenever that saves some.
    """
    gate = next((op for op in operations if "lowering" in op.hyperparameters), None)
    if gate is None or len(operations) < 2 or not _pays(operations, gate):
        return operations
    dimension = 2 ** len(gate.wires)
    columns = np.eye(dimension, dtype=complex)[:, None]  # dimension, batch, column
    with quietly():
        for op in operations:
            columns = _applied(op, gate.wires, columns)
        is_batched = any(op.batch_size is not None for op in operations)
        matrix = columns.transpose(1, 0, 2) if is_batched else columns[:, 0]
        return [unitary_gate(matrix, gate.wires, gate.hyperparameters["lowering"])]


def _pays(operations: list[Operator], gate: Gate) -> bool:
    """Whether the operations can be merged, and the gate's lowering gains from it."""
    lowering, width = gate.hyperparameters["lowering"], len(gate.wires)
    is_open = lowering.kind == "auto" and not lowering.device.evolves
    if not (is_open or lowering.kind == "unitary") or width > MAX_DENSE_WIRES:
        return False
    if not all(_has_plain_matrix(op) and gate.wires.contains_wires(op.wires) for op in operations):
        return False
    if lowering.kind == "unitary" or not isinstance(gate, PauliEvolution):
        return True
    if lowering.device.takes_matrices:
        return not terms_commute(gate)
    is_unitary = chosen_parts(gate, lowering) is None
    return is_unitary or unitary_cost(width) <= two_qubit_gates(operations, lowering.device)


def _has_plain_matrix(op: Operator) -> bool:
    if isinstance(op, qml.ops.Conditional) or any(map(arrays.is_traced, op.data)):
        return False
    return isinstance(op, PauliEvolution) or op.has_matrix


def _applied(op: Operator, wires: Wires, columns: np.ndarray) -> np.ndarray:
    """The operation applied to columns of the shape ``(dimension, batch, column)`` on the wires."""
    if hasattr(op, "evolve") and op.wires == wires:
        return op.evolve(columns)
    matrix = op.unitary() if isinstance(op, Gate) else op.matrix()
    matrix = qml.math.expand_matrix(arrays.to_numpy(matrix), op.wires, wires)
    return (matrix @ columns.transpose(1, 0, 2)).transpose(1, 0, 2)

"""The gates and layers that the approximations of the metric tensor refer to."""

from collections.abc import Sequence
from operator import is_

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..algebra.reader import TRACED, Flag
from ..gates.base import Gate
from ..lifting import recognise
from ..lifting.expansion import Expander, holds_evolution
from ..lifting.recognise import Lifted
from ..lifting.templates import is_sealed
from ..lowering.choice import Lowering


class LayerExpander(Expander):
    """Opens ordinary gates down to single generators, as ``qml.metric_tensor`` does.

    With ``as_evolutions``, the trainable ones are then lifted, so that they have Pauli terms too.
    """

    def __init__(self, lowering: Lowering, as_evolutions: bool) -> None:
        # The approximations are defined by the gates as written, so none may become a product.
        super().__init__(TRACED, lowering.as_written())
        self._as_evolutions = as_evolutions

    def must_open(self, op: Operator) -> bool:
        if super().must_open(op):
            return True
        is_whole = is_sealed(op, self.marks) or isinstance(op, qml.operation.StatePrepBase)
        return bool(op.data) and not is_whole and op.has_decomposition and not is_simple(op)

    def operation(self, op: Operator, flags: Sequence[Flag]) -> list[Lifted]:
        parts = super().operation(op, flags)
        return [
            recognise.lift_by_generator(part.op, self.marks, self.lowering)
            if self._as_evolutions and any(part.flags) and _can_lift(part.op)
            else part
            for part in parts
        ]


def is_simple(op: Operator) -> bool:
    """Whether the gate has a generator of a single term."""
    try:
        return bool(op.has_generator) and len(op.generator().terms()[0]) == 1
    except (qml.exceptions.TermsUndefinedError, IndexError):  # as for a controlled GlobalPhase
        return True


def pauli_rotations(op: Operator) -> list[Operator]:
    """The gate, opened if a trained part of it has a projector in its generator, as ``CRY`` has.

    PennyLane's Hadamard test takes every generator for a unitary.
    """
    if not any(map(arrays.may_vary, op.data)) or holds_evolution(op):
        return [op]
    if isinstance(op, qml.GlobalPhase):
        return []
    if not op.has_decomposition or (is_simple(op) and len(op.generator().pauli_rep or ()) == 1):
        return [op]
    parts = op.decomposition()
    opened = [gate for part in parts for gate in pauli_rotations(part)]
    is_same = len(opened) == len(parts) and all(map(is_, opened, parts))
    return [op] if is_same and not is_simple(op) else opened


def _can_lift(op: Operator) -> bool:
    return not isinstance(op, Gate) and len(op.data) == 1 and op.has_generator and len(op.wires) > 0


def layers(tape: QuantumScript, trained: set[int]) -> dict[int, int]:
    """The layer of each trained operation. A gate downstream of a layer starts the next."""
    found, layer = {}, 0
    reached: set = set()
    for index, op in enumerate(tape.operations):
        follows = not reached.isdisjoint(op.wires)
        if index in trained:
            if follows:
                layer, reached = layer + 1, set()
            found[index] = layer
        if follows or index in trained:
            reached.update(op.wires)
    return found

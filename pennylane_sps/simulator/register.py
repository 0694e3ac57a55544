"""Applying operations to a batch of states ourselves, so that circuits can share the results."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
import pennylane as qml
from pennylane.devices import default_qubit, qubit, qubit_mixed
from pennylane.operation import Channel, Operator, StatePrepBase

from .. import arrays
from ..gates.simulation import evolved, is_simulated
from ..host.recording import quietly
from .prepared import KnownDensityMatrix, KnownState

# These need the device: they measure, branch, report to the user, or replace the state.
_NOT_LINEAR = (
    qml.ops.MidMeasure,
    qml.ops.PauliMeasure,
    qml.ops.Conditional,
    qml.allocation.Allocate,
    qml.allocation.Deallocate,
    qml.Projector,
    qml.Snapshot,
    qml.QubitDensityMatrix,
)


def steps_of(op: Operator, is_first: bool = False) -> list[Operator] | None:
    """The operation as steps that a `Register` can take, or None if it is the device's to run."""
    if isinstance(op, _NOT_LINEAR) or arrays.is_abstract(*op.data):
        return None
    lowering = op.hyperparameters.get("lowering")
    if lowering is not None and lowering.kind != "auto":
        return None
    if is_simulated(op) or isinstance(op, Channel) or (is_first and isinstance(op, StatePrepBase)):
        return [op]
    if default_qubit.stopping_condition(op):
        return [op]
    if not op.has_decomposition:
        return None
    steps: list[Operator] = []
    for part in op.decomposition():
        if not op.wires.contains_wires(part.wires) or (part_steps := steps_of(part)) is None:
            return None
        steps += part_steps
    return steps


@dataclass(frozen=True)
class Register:
    """Wires whose states have a batch axis, then an axis for each wire: two if they are mixed.

    A batch of length one stands for the same state in every circuit.
    """

    wires: tuple[Hashable, ...]
    is_mixed: bool

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (2,) * (len(self.wires) * (1 + self.is_mixed))

    @cached_property
    def size(self) -> int:
        return 2 ** len(self.shape)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {wire: place for place, wire in enumerate(self.wires)}

    def advanced(self, steps: Sequence[Operator], states: np.ndarray | None) -> np.ndarray | None:
        """The states after the steps. None stands for a register that nothing has touched."""
        for op in steps:
            if states is None and isinstance(op, StatePrepBase):
                states = self._prepared(op)
            else:
                states = self._applied(op, self.or_zero(states))
        return states

    def or_zero(self, states: np.ndarray | None) -> np.ndarray:
        """The states, or ``|0…0⟩`` for None."""
        return self._prepared(None) if states is None else states

    def preparation(self, states: np.ndarray, is_batched: bool, as_mixed: bool) -> Operator:
        """The operation with which a simulator starts from these states."""
        data = np.ascontiguousarray(states).reshape(
            -1, *[2 ** len(self.wires)] * (1 + self.is_mixed)
        )
        data = _outer(data) if as_mixed and not self.is_mixed else data
        kind = KnownDensityMatrix if as_mixed else KnownState
        return kind(data if is_batched else data[0], wires=self.wires)

    def _prepared(self, op: Operator | None) -> np.ndarray:
        num_wires = len(self.wires)
        state = qubit.create_initial_state(
            range(num_wires), None if op is None else self._placed(op)
        )
        vectors = np.asarray(state, dtype=complex).reshape(-1, 2**num_wires)
        return (_outer(vectors) if self.is_mixed else vectors).reshape(-1, *self.shape)

    def _applied(self, op: Operator, states: np.ndarray) -> np.ndarray:
        if isinstance(op, Channel):
            return self._by_pennylane(qubit_mixed, op, states)
        if not self.is_mixed:
            return self._from_left(op, states)
        for _ in range(2):  # UρU† = (U(Uρ)†)†
            rows = self._from_left(op, states).reshape(-1, *(2 ** len(self.wires),) * 2)
            states = rows.conj().transpose(0, 2, 1).reshape(-1, *self.shape)
        return states

    def _from_left(self, op: Operator, states: np.ndarray) -> np.ndarray:
        if is_simulated(op):
            return evolved(op, [self._places[wire] for wire in op.wires], states)
        return self._by_pennylane(qubit, op, states)

    def _by_pennylane(self, module: ModuleType, op: Operator, states: np.ndarray) -> np.ndarray:
        is_batched = len(states) > 1
        result = module.apply_operation(
            self._placed(op), states if is_batched else states[0], is_state_batched=is_batched
        )
        return np.asarray(result).reshape(-1, *self.shape)

    def _placed(self, op: Operator) -> Operator:
        if all(self._places[wire] == wire for wire in op.wires):
            return op
        with quietly():
            return op.map_wires(self._places)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None].conj()


def wires_of(operations: Iterable[Operator]) -> tuple[Hashable, ...]:
    """The wires in the order of first use, which a measurement that names no wires follows."""
    return tuple(dict.fromkeys(wire for op in operations for wire in op.wires.labels))

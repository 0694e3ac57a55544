"""The parts of a circuit that the circuits of its gradient have in common."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cachetools import LRUCache
from pennylane.operation import Operation, Operator
from pennylane.wires import WiresLike

from ..kernels.pauli import MAX_DENSE_WIRES
from .register import Register

_MAX_MATRIX_SIZE = 2**MAX_DENSE_WIRES  # amplitudes, up to which segments are multiplied out
_MATRIX_BYTES = 192 * 2**20  # of the products that are kept: twelve of the largest
# Two rough ratios of speeds. They decide only when matrices are made, and never change a result.
_CALL_COST = 4000  # of applying an operation at all, in amplitudes that it could have moved
_MATRIX_GAIN = 64  # the terms of a matrix product that cost as much as one such amplitude


@dataclass(frozen=True, eq=False, repr=False)
class SharedCircuit:
    """Operations, and for each the steps that a `Register` takes."""

    operations: list[Operator]
    steps: list[list[Operator]]
    wires: tuple[Hashable, ...]
    has_channels: bool
    broadcasts: bool  # whether circuits that share it may run as one broadcast tape

    def between(self, start: int, stop: int) -> list[Operator]:
        return [step for steps in self.steps[start:stop] for step in steps]

    def __deepcopy__(self, memo: dict) -> "SharedCircuit":
        return self


class Segment(Operation):
    """Stands for a run of a shared circuit's operations, until the tape is sent.

    It spans all the circuit's wires, and so keeps their order.
    """

    num_params = 0

    def __init__(self, wires: WiresLike, circuit: SharedCircuit, start: int, stop: int) -> None:
        self.hyperparameters.update(circuit=circuit, start=start, stop=stop)
        self.circuit, self.start, self.stop = circuit, start, stop
        super().__init__(wires=wires)

    @property
    def batch_size(self) -> None:
        return None


def opened(operations: Sequence[Operator]) -> list[Operator]:
    """The operations, with every segment written out."""
    return [
        written
        for op in operations
        for written in (
            op.circuit.operations[op.start : op.stop] if isinstance(op, Segment) else [op]
        )
    ]


class Sweep:
    """Applies the segments of one circuit, and keeps the work that later ones can use.

    The state before a split moves forward with the splits. Any other segment is the product of a
    few blocks of 1, 2, 4, ... operations, whose matrices are made once. That begins when applying
    operations one by one has cost as much as all the matrices will.
    """

    def __init__(self, circuit: SharedCircuit, register: Register) -> None:
        self._circuit, self._register = circuit, register
        self._position = 0
        self._state: np.ndarray | None = None
        size, depth = register.size, len(circuit.operations)
        self._grain = max(1, size // _MATRIX_GAIN)  # a shorter block is faster without a matrix
        self._credit = depth * (_CALL_COST + 2 * size**2) if size <= _MAX_MATRIX_SIZE else np.inf
        self._blocks: LRUCache = LRUCache(_MATRIX_BYTES, getsizeof=lambda block: block.nbytes)
        self._keeps_all = 2 * depth // self._grain * 16 * size**2 <= _MATRIX_BYTES

    def applied(self, segment: Segment, states: np.ndarray | None) -> Any:
        """The states after a segment. None stands for a register that nothing has touched."""
        start, stop = segment.start, segment.stop
        if start == 0:
            return self._state_at(stop)
        states = self._register.or_zero(states)
        self._credit -= (stop - start) * (_CALL_COST + states.size)
        low, high = -(-start // self._grain), stop // self._grain
        if self._credit >= 0 or low >= high:
            return self._one_by_one(start, stop, states)
        rows = self._one_by_one(start, low * self._grain, states).reshape(len(states), -1)
        while low < high:
            length = min(low & -low, 1 << (high - low).bit_length() - 1)
            rows = rows @ self._block(low, length, keeps=True)
            low += length
        return self._one_by_one(high * self._grain, stop, rows.reshape(states.shape))

    def _state_at(self, stop: int) -> np.ndarray | None:
        if stop < self._position:
            self._position, self._state = 0, None
        self._state = self._one_by_one(self._position, stop, self._state)
        self._position = stop
        return self._state

    def _one_by_one(self, start: int, stop: int, states: np.ndarray | None) -> Any:
        return self._register.advanced(self._circuit.between(start, stop), states)

    def _block(self, first: int, length: int, keeps: bool) -> np.ndarray:
        """The transposed matrix of ``length`` grains of operations, from the grain ``first`` on."""
        if (block := self._blocks.get((first, length))) is not None:
            return block
        if length == 1:
            size, start = self._register.size, first * self._grain
            basis = np.eye(size, dtype=complex).reshape(size, *self._register.shape)
            block = self._one_by_one(start, start + self._grain, basis).reshape(size, size)
        else:
            half, inner = length // 2, self._keeps_all
            block = self._block(first, half, inner) @ self._block(first + half, half, inner)
        if keeps:
            self._blocks[first, length] = block
        return block

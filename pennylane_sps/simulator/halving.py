"""Making both circuits of a ± pair from one evolution.

A rotation is ``cos(θ/2) − i sin(θ/2) σ``. So a circuit's state is a sum of the state with ``−iσ``
in its place, which serves both signs, and of the unchanged state, which serves the whole batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from ..evolutions.unitary import PauliEvolution
from ..gates.rotations import PauliRotations
from ..tapes.rows import row


class Halved(NamedTuple):
    """Operations with a smaller batch, and what makes the whole batch's states from theirs."""

    operations: list[Operator]
    restore: Callable[[np.ndarray], np.ndarray]


def halved(operations: list[Operator]) -> Halved | None:
    """The operations with about half the batch, or None if the batch is of another kind.

    It must run only over the split times and the rotations within one gate.
    """
    places = [index for index, op in enumerate(operations) if op.batch_size is not None]
    if len(places) != 3 or places[2] - places[0] != 2:
        return None
    first, turn, second = (operations[index] for index in places)
    if not (isinstance(turn, PauliRotations) and _are_halves(first, second)):
        return None
    table = np.asarray(turn.data[0])
    if (np.count_nonzero(table, axis=1) > 1).any():
        return None
    slots, angles = np.abs(table).argmax(axis=1), table.sum(axis=1)
    _, kept, which = np.unique(
        np.stack([slots, first.stop], axis=1), axis=0, return_index=True, return_inverse=True
    )
    half_turns = np.zeros((len(kept) + 1, table.shape[1]))  # the last row changes nothing
    half_turns[np.arange(len(kept)), slots[kept]] = np.pi
    kept = np.append(kept, np.argmax(first.stop))
    smaller = [
        row(first, kept),
        PauliRotations(half_turns, wires=turn.wires, **turn.hyperparameters),
        row(second, kept),
    ]

    def restore(states: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(states).reshape(len(states), -1)
        whole = rows[which.ravel()]
        for state, angle in zip(whole, angles, strict=True):  # row by row, it stays in the cache
            state *= np.sin(angle / 2)
            state += np.cos(angle / 2) * rows[-1]
        return whole.reshape(-1, *states.shape[1:])

    return Halved(operations[: places[0]] + smaller + operations[places[2] + 1 :], restore)


def _are_halves(first: Operator, second: Operator) -> bool:
    """Whether the two make one and the same gate in every circuit of the batch."""
    return (
        isinstance(first, PauliEvolution)
        and isinstance(second, PauliEvolution)
        and first.exponent is second.exponent
        and first.wires == second.wires
        and not first.variables
        and np.ndim(first.start) == np.ndim(second.stop) == 0
        and np.array_equal(first.stop, second.start)
    )

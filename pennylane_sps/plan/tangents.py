"""How the parameters of each operation move with the entries of a gradient."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from .arguments import Argnum


class Tangents(NamedTuple):
    """How the data of an operation or observable (rows) move with the result's ``columns``."""

    columns: np.ndarray
    matrix: np.ndarray


def tangents_for(
    tape: QuantumScript, row: Callable[[int], tuple[Iterable[int], Iterable[float]]]
) -> dict[int, Tangents]:
    """The tangents of each operation or measurement, by its index in the tape.

    ``row(k)`` returns the columns that the k-th trainable parameter moves with, and how fast.
    """
    entries: dict[int, list[tuple[int, int, float]]] = {}
    sizes = {}
    for position, index in enumerate(tape.trainable_params):
        info = tape.par_info[index]
        for column, value in zip(*row(position), strict=True):
            entries.setdefault(info["op_idx"], []).append((info["p_idx"], column, value))
            sizes[info["op_idx"]] = len(info["op"].data)
    tangents = {}
    for place, found in entries.items():
        rows, columns, values = zip(*found, strict=True)
        distinct = np.array(sorted(set(columns)))
        tangents[place] = Tangents(distinct, np.zeros((sizes[place], len(distinct))))
        tangents[place].matrix[rows, distinct.searchsorted(columns)] = values
    return tangents


def chosen_positions(argnum: Argnum, num_trainable: int) -> list[int]:
    """The positions among a tape's trainable parameters that ``argnum`` chooses, in order."""
    if argnum is None:
        return list(range(num_trainable))
    chosen = set(np.atleast_1d(argnum).tolist())
    if not chosen <= set(range(num_trainable)):
        raise ValueError(
            f"argnum={argnum!r} is not valid: it counts the {num_trainable} trainable parameters "
            "of the tape, from 0."
        )
    return sorted(chosen)


def in_rows(parts: Tensor, rows: np.ndarray, num_rows: int) -> Tensor:
    """A table in which ``parts[k]`` is added to the row ``rows[k]``, in any framework."""
    return arrays.contract(np.equal.outer(np.arange(num_rows), rows).astype(float), parts)

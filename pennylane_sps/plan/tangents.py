"""How the parameters of each operation move with the entries of a gradient."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript


class Tangents(NamedTuple):
    """How the data of an operation or observable (rows) move with the result's ``columns``."""

    columns: np.ndarray
    matrix: np.ndarray


def tangents_for(
    tape: QuantumScript, row: Callable[[int], tuple[Iterable[int], Iterable[float]]]
) -> dict[int, Tangents]:
    """Gather by operation the columns and values that ``row`` gives each trainable parameter."""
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
        distinct, local = np.unique(columns, return_inverse=True)
        tangents[place] = Tangents(distinct, np.zeros((sizes[place], len(distinct))))
        tangents[place].matrix[rows, local] = values
    return tangents

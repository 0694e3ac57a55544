"""Which derivatives a Jacobian measures, and how the rows of its result follow from them.

A trainable number has one row, and is measured as one column. A pulse may also hold arrays, with a
row for each entry. A shape with a thousand weights can still change in only a few dozen ways, so
the derivatives by a few entries are measured, and all the others are sums of those.
"""

from collections.abc import Collection

import numpy as np
from pennylane.tape import QuantumScript
from scipy import sparse

from ..arrays import Tensor
from ..plan.cones import core_of
from ..plan.tangents import Tangents, tangents_for
from ..pulses.base import Pulse


def is_pulse_array(tape: QuantumScript, index: int) -> bool:
    """Whether the tape's parameter with this index is a vector of a pulse's variables."""
    info = tape.par_info[index]
    pulse = core_of(info["op"])
    return isinstance(pulse, Pulse) and pulse.ndim_params[info["p_idx"]] > 0


def num_rows(tape: QuantumScript, index: int) -> int:
    """How many rows of a Jacobian belong to the tape's parameter with this index."""
    info = tape.par_info[index]
    return len(info["op"].data[info["p_idx"]]) if is_pulse_array(tape, index) else 1


class Columns:
    """The columns that are measured for the trainable parameters of a tape.

    Args:
        tape: a lifted tape.
        chosen: the positions among its trainable parameters that get a derivative other than 0.

    Attributes:
        count: the number of columns.
        tangents: by the index of an operation, how its parameters move with the columns.
    """

    def __init__(self, tape: QuantumScript, chosen: Collection[int]) -> None:
        trainable = tape.trainable_params
        self.count = len(trainable)
        self.tangents = tangents_for(tape, lambda p: ([p], [1.0]) if p in chosen else ([], []))
        self._first_rows = np.cumsum([0, *(num_rows(tape, index) for index in trainable)])
        # For each pulse with arrays: rows of the result, columns, and the matrix between them.
        self._sums: list[tuple[np.ndarray, np.ndarray, np.ndarray | sparse.sparray]] = []
        for place in list(self.tangents):
            if isinstance(pulse := core_of(tape[place]), Pulse) and any(pulse.ndim_params):
                self._open_arrays(place, pulse)

    def _open_arrays(self, place: int, pulse: Pulse) -> None:
        """Replace the pulse's column for each parameter by one for each entry that is measured."""
        positions, matrix = self.tangents[place]
        sizes, (data, local) = list(map(np.size, pulse.data)), np.nonzero(matrix)
        if not any(pulse.ndim_params[datum] for datum in data):  # only single numbers are trained
            self.tangents[place] = Tangents(positions, matrix.repeat(sizes, axis=0))
            return
        first_entries = np.cumsum([0, *sizes])
        entries, rows = _spanned(first_entries, data), _spanned(self._first_rows, positions[local])
        measured, weights = pulse.independent_entries(entries)
        columns = self.count + np.arange(len(measured))
        self.count += len(measured)
        self.tangents[place] = Tangents(columns, np.zeros((first_entries[-1], len(measured))))
        self.tangents[place].matrix[measured, np.arange(len(measured))] = 1
        self._sums.append((rows, columns, weights))

    def in_rows(self, table: Tensor) -> Tensor:
        """From a table with a row for each column, the one with the rows of the result."""
        if not self._sums:
            return table
        result = np.zeros((self._first_rows[-1], table.shape[1]), table.dtype)
        result[self._first_rows[:-1]] = table[: len(self._first_rows) - 1]
        for rows, columns, weights in self._sums:
            result[rows] = weights @ table[columns]
        return result


def _spanned(starts: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """All the indices in the given spans, where span ``k`` runs from ``starts[k]`` to the next."""
    return np.concatenate([np.arange(starts[span], starts[span + 1]) for span in spans])

"""The parameters of a batch of tapes that a framework is tracing."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..plan.arguments import Argnum
from ..plan.tangents import chosen_positions

Parameters = tuple[tuple[int, ...], ...]  # for each tape, the indices of some of its parameters


class Place(NamedTuple):
    """Where a value stands: in which tape, and at which index among all its parameters."""

    tape: int
    parameter: int


class Inputs:
    """One list of all the values that ``framework`` traces in the tapes.

    Attributes:
        values: the traced values.
        places: where each of them stands.
    """

    def __init__(self, tapes: Sequence[QuantumScript], framework: str, argnum: Argnum) -> None:
        self._num_tapes, self._argnum = len(tapes), argnum
        found = {
            Place(number, index): value
            for number, tape in enumerate(tapes)
            for index, value in enumerate(tape.get_parameters(trainable_only=False))
            if arrays.framework(value) == framework and arrays.is_traced(value)
        }
        self.places: list[Place] = list(found)
        self.values: list[Tensor] = list(found.values())

    def parameters(self, wanted: Iterable[int]) -> Parameters:
        """Where the values with these positions in the list stand, if ``argnum`` chooses them."""
        by_tape: list[list[int]] = [[] for _ in range(self._num_tapes)]
        for position in wanted:
            by_tape[self.places[position].tape].append(self.places[position].parameter)
        return tuple(
            tuple(indices[k] for k in chosen_positions(self._argnum, len(indices)))
            if indices
            else ()
            for indices in by_tape
        )

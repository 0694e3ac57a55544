"""The metric tensor as ``F₂ − F₁F₁′``, by the Hadamard test.

With ``σ(s)`` a term carried back to the start of the circuit, ``F₂ = ∫∫ Re⟨σ(s)σ′(s′)⟩`` and
``F₁ = ∫⟨σ(s)⟩``. The paper has twice this, for the diagonal.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..algebra.polynomial import word_operator
from ..arrays import Tensor
from ..plan.batches import Batch, Family
from ..plan.options import Options
from ..rules.effective import EffectiveGenerator
from ..rules.hadamard import controlled_word
from ..rules.insertion import PauliInsertion, WordByWord
from ..sampling.nodes import share_out
from ..sampling.paths import Point
from .methods import Finish, Method, Side, grid_shots

Place = tuple[int, str]  # the index of a gate, and a word in it


def _scalars(results: Sequence[Tensor], size: int) -> list[Tensor]:
    return [np.reshape(results[0], size)]


class Hadamard(Method):
    """Apply both words under the control of one spare wire, and read that wire."""

    name = "hadamard"

    def __init__(self, tape: QuantumScript, options: Options, device: Device) -> None:
        super().__init__(tape, options, device)
        self.require_pure()
        if not isinstance(options.rule, PauliInsertion | EffectiveGenerator):
            raise ValueError(
                f'method="hadamard" inserts controlled Pauli words, which {options.rule} rules '
                'out. Use method="swap" or "overlap".'
            )
        if isinstance(options.rule, PauliInsertion):
            self.options = replace(options, rule=WordByWord())
        (self._aux,) = self.spare_wires(1)
        self._one, self._two = cache(self._one_point), cache(self._two_point)

    def _between(self, first: int, start: Tensor, last: int, stop: Tensor) -> list[Operator]:
        """The circuit from a position in one gate to a position in the same or a later one."""
        early, late = self.operations[first], self.operations[last]
        if first == last:
            return [early.between(start, stop)]
        middle = self.operations[first + 1 : last]
        return [early.between(start, early.stop), *middle, late.between(late.start, stop)]

    def _up_to(self, index: int, time: Tensor) -> list[Operator]:
        gate = self.operations[index]
        return [*self.operations[:index], gate.between(gate.start, time)]

    def _one_point(self, place: Place) -> Family:
        gate = self.operations[place[0]]
        measured = [qml.expval(word_operator(place[1], gate.wires))]
        return Family(lambda time: self._up_to(place[0], time), measured, _scalars, gate.broadcasts)

    def _two_point(self, early: Place, late: Place) -> Family:
        gates = [self.operations[index] for index, _ in (early, late)]
        first, second = (
            controlled_word(word, self.operations[index].wires, self._aux)
            for index, word in (early, late)
        )

        def operations(start: Tensor, stop: Tensor) -> list[Operator]:
            travel = self._between(early[0], start, late[0], stop)
            return [
                *self._up_to(early[0], start),
                qml.Hadamard([self._aux]),
                *first,
                *travel,
                *second,
            ]

        broadcasts = all(gate.broadcasts for gate in gates)
        return Family(operations, [qml.expval(qml.X([self._aux]))], _scalars, broadcasts)

    def _times(self, side: Side) -> np.ndarray:
        if isinstance(side.recipe.term.path, Point):
            return np.array([self.operations[side.site.index].stop], dtype=float)
        return side.circuits.nodes.positions

    def _mean(
        self, batch: Batch, side: Side, shots: int | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        sizes = np.abs(side.circuits.nodes.weights)
        family = self._one((side.site.index, side.recipe.term.word))
        span = batch.add(
            family,
            (self._times(side),),
            None if shots is None else share_out(shots, sizes, self.least_shots),
        )
        return lambda results: results[span] @ side.circuits.weights[:, 0]

    def request(self, batch: Batch, left: Side, right: Side, shots: int | None) -> Finish:
        if not (left.recipe.term.word and right.recipe.term.word):
            name = (right if left.recipe.term.word else left).site.op.name
            raise ValueError(
                f'method="hadamard" needs a generator for {name}. Use method="overlap".'
            )
        places = [(side.site.index, side.recipe.term.word) for side in (left, right)]
        times = np.meshgrid(self._times(left), self._times(right), indexing="ij")
        shares = grid_shots(left, right, shots, self.least_shots)
        # The real part is the same in either order, so the circuit never has to run backwards.
        origin = self.operations[left.site.index].start
        swapped = (left.site is right.site) & (abs(times[0] - origin) > abs(times[1] - origin))
        spans = [
            batch.add(
                self._two(*places[::order]),
                tuple(grid[chosen] for grid in times[::order]),
                None if shares is None else shares[chosen],
            )
            for order, chosen in ((1, ~swapped), (-1, swapped))
        ]
        # Each side has its own split times and shots, so the product of the means is unbiased.
        means = [self._mean(batch, side, shots) for side in (left, right)]

        def finish(results: np.ndarray) -> np.ndarray:
            products = np.empty(swapped.shape)
            products[~swapped], products[swapped] = (results[span] for span in spans)
            second = left.circuits.weights[:, 0].T @ products @ right.circuits.weights[:, 0]
            return second - np.outer(*(mean(results) for mean in means))

        return finish

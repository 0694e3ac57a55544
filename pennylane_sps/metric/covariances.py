"""The metric of ordinary rotations: the covariances of their generators.

The gates of a layer act on different wires, so one circuit measures all their generators. With a
spare wire, one more circuit gives the covariances of an earlier gate with all of them.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..arrays import Tensor
from ..gates.base import Gate
from ..plan.batches import Batch, Family
from ..plan.readout import Observable
from ..plan.sites import Site
from ..rules.hadamard import controlled_word
from .layers import is_simple

_MAX_LAYER_WIRES = 20  # its circuit returns a probability for each outcome

Covariances = dict[tuple[int, int], float]  # by the gates' indices, the earlier first


@dataclass(frozen=True, eq=False)
class _Generator:
    """The ``G`` of ``exp(iθG)``: its Pauli words, and its value in the basis that they share."""

    index: int
    wires: Wires
    words: list[str]
    weights: np.ndarray

    @property
    def basis(self) -> list[Operator]:
        letters = [max(on_wire) for on_wire in zip(*self.words, strict=True)]  # I sorts first
        return [
            qml.Hadamard([wire]) if letter == "X" else qml.RX(np.pi / 2, [wire])
            for letter, wire in zip(letters, self.wires, strict=True)
            if letter in "XY"
        ]

    def values(self, order: Wires) -> np.ndarray:
        """The generator's eigenvalue for each outcome of measuring the wires in this order."""
        bits = [1 << (len(order) - 1 - order.index(wire)) for wire in self.wires]
        masks = np.array([[letter != "I" for letter in word] for word in self.words]) @ bits
        odd = np.bitwise_count(np.arange(2 ** len(order))[:, None] & masks) & 1
        return (1.0 - 2.0 * odd) @ self.weights


def _generator(site: Site) -> _Generator | None:
    """The generator of an ordinary rotation whose words share a basis. Otherwise None."""
    op = site.op
    if isinstance(op, Gate) or len(op.data) != 1 or not (op.has_generator and is_simple(op)):
        return None
    observable = Observable(op.generator(), None)
    kept = np.flatnonzero(observable.polynomial.moves_state)
    words = [observable.polynomial.words[k] for k in kept]
    if not words or any(len(set(on_wire) - {"I"}) > 1 for on_wire in zip(*words, strict=True)):
        return None
    return _Generator(site.index, observable.wires, words, observable.coefficients[kept])


class Rotations:
    """The pairs of ordinary rotations that covariances can cover, and the circuits for them."""

    def __init__(
        self,
        sites: list[Site],
        layer_of: dict[int, int],
        operations: list[Operator],
        aux: Hashable | None,
    ) -> None:
        self._operations, self._aux = operations, aux
        generators = filter(None, map(_generator, sites))
        groups = groupby(generators, lambda generator: layer_of[generator.index])
        layers = [list(group) for _, group in groups]
        self._layers = [layer for layer in layers if len(_wires(layer)) <= _MAX_LAYER_WIRES]
        self._layer_of = {gate.index: k for k, layer in enumerate(self._layers) for gate in layer}

    def covers(self, first: int, second: int) -> bool:
        """Whether a covariance gives the entry of the gates at these two places."""
        layers = self._layer_of.get(first), self._layer_of.get(second)
        return None not in layers and (self._aux is not None or layers[0] == layers[1])

    def _earlier(self, layer: int) -> list[_Generator]:
        return [gate for early in self._layers[:layer] for gate in early if self._aux is not None]

    @property
    def num_circuits(self) -> int:
        layers = range(len(self._layers))
        return len(layers) + sum(len(gate.words) for k in layers for gate in self._earlier(k))

    def _before(self, layer: list[_Generator]) -> dict[int, Operator]:
        """The operations that lead up to a layer."""
        members, reached, found = {gate.index for gate in layer}, set[Hashable](), {}
        for index, op in enumerate(self._operations[: layer[-1].index]):
            if index in members or not reached.isdisjoint(op.wires):
                reached.update(op.wires)
            else:
                found[index] = op
        return found

    def request(self, batch: Batch, shots: int | None) -> Callable[[list], Covariances]:
        """Add the circuits to a batch of their own. The function takes each circuit's result."""
        readers = [self._request(k, batch, shots) for k in range(len(self._layers))]
        return lambda results: {pair: value for read in readers for pair, value in read(results)}

    def _request(self, number: int, batch: Batch, shots: int | None) -> Callable:
        layer = self._layers[number]
        wires, before = _wires(layer), self._before(layer)
        basis = [gate for generator in layer for gate in generator.basis]
        values = np.array([generator.values(wires) for generator in layer])

        def add(operations: list[Operator], measured: list) -> int:
            family = Family(lambda _: operations, [qml.probs(wires=measured)], _whole, False)
            counts = None if shots is None else np.array([shots])
            return batch.add(family, (np.zeros(1),), counts).start

        def with_test(early: _Generator, word: str) -> int:
            turn = qml.Hadamard([self._aux])
            test = [turn, *controlled_word(word, early.wires, self._aux), turn]
            operations = [
                gate for k, op in before.items() for gate in [op, *test * (k == early.index)]
            ]
            return add(operations + basis, [self._aux, *wires])

        plain = add([*before.values(), *basis], list(wires))
        tests = {
            early: [with_test(early, word) for word in early.words]
            for early in self._earlier(number)
        }

        def read(results: list[np.ndarray]) -> Iterator[tuple[tuple[int, int], float]]:
            centred = values - (values @ results[plain])[:, None]
            taken = batch.dealt.shots[plain] * batch.dealt.repeats[plain]
            within = (centred * results[plain]) @ centred.T * (taken / (taken - 1) if shots else 1)
            for (i, first), (j, second) in combinations_with_replacement(enumerate(layer), 2):
                yield (first.index, second.index), within[i, j]
            for early, places in tests.items():
                # The means come from another circuit's shots, so their product has no bias.
                signed = [np.subtract(*results[place].reshape(2, -1)) for place in places]
                for late, value in zip(layer, centred @ (early.weights @ signed), strict=True):
                    yield (early.index, late.index), value

        return read


def _whole(results: Sequence[Tensor], _: int) -> list[np.ndarray]:
    """The probabilities as one object, since their number differs between layers."""
    row = np.empty(1, dtype=object)
    row[0] = np.ravel(results[0])
    return [row]


def _wires(layer: list[_Generator]) -> Wires:
    return Wires.all_wires([generator.wires for generator in layer])

"""An evolution as a product of exact evolutions on fewer wires, and the error of that product.

A block holds all the words on one set of wires. On two wires it takes at most 3 CNOTs however many
words it has, also with a gradient's rotation inside. So for a large error, such as a noisy machine
has anyway, a product of blocks is far shorter than one of single words.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import propagate
from ..kernels.pauli import PauliSum, Words
from ..kernels.splitting import Formula

MAX_WIRES = 14  # on which the error is found by simulation, in about a second
_AMPLITUDES = 4096  # of all the probing states together, so that chance moves the error by about 1%
_NUDGE = 1e-5  # of a coefficient, for a difference that stands for the derivative
_SWEEP = Formula(1, (1.0,))  # its steps go through the layers out and back in turn


@dataclass(frozen=True)
class Block:
    places: tuple[int, ...]  # its wires, as positions among the gate's
    members: tuple[int, ...]  # the indices of its words

    def words_of(self, words: Words) -> Words:
        """Its words, on its wires alone."""
        return tuple("".join(words[k][place] for place in self.places) for k in self.members)


Layers = tuple[tuple[Block, ...], ...]  # the blocks of a layer share no wire
Factors = list[tuple[Block, float]]  # in time order, each with its share of the time


def layers_of(words: Words) -> Layers:
    """Each word joins the first block that has its wires, and each block the first free layer."""
    supports = [tuple(p for p, letter in enumerate(word) if letter != "I") for word in words]
    members: dict[tuple[int, ...], list[int]] = {}
    for index in sorted(range(len(words)), key=lambda k: (-len(supports[k]), supports[k])):
        holders = (places for places in members if set(supports[index]) <= set(places))
        members.setdefault(next(holders, supports[index]), []).append(index)
    layers: list[list[Block]] = []
    for places, indices in members.items():
        free = (row for row in layers if all({*places}.isdisjoint(b.places) for b in row))
        if (layer := next(free, None)) is None:
            layers.append(layer := [])
        layer.append(Block(places, tuple(indices)))
    return tuple(map(tuple, layers))


def factors_of(layers: Layers, sweeps: int) -> Factors:
    """One sweep is the product of first order, and two are one step of the symmetric one."""
    order = _SWEEP.factors(len(layers), sweeps)
    return [(block, share) for layer, share in order for block in layers[layer]]


class Probe:
    """Finds how far products are from ``exp(iX)``, in value and in derivative, on typical states.

    The derivative counts because a product is exact wherever all but one layer vanish, and its
    derivative there is not. It is taken along one direction in each layer, whatever is trained, so
    that a call without a gradient chooses the same product as one with it.
    """

    def __init__(self, generator: PauliSum, layers: Layers) -> None:
        self._words, self._num_wires = generator.words, generator.num_wires
        self._points = [generator.coefficients]
        for layer in layers:
            members = sorted(
                (k for block in layer for k in block.members), key=self._words.__getitem__
            )
            direction = np.zeros(len(self._words))
            direction[members] = np.random.default_rng(0).choice([-1, 1], len(members))
            self._points.append(generator.coefficients + _NUDGE * direction / len(members) ** 0.5)

    @cached_property
    def _states(self) -> np.ndarray:
        dimension = 2**self._num_wires
        shape = dimension, 1, max(1, _AMPLITUDES // dimension)
        phases = np.random.default_rng(0).random(shape)
        return np.exp(2j * np.pi * phases) / np.sqrt(phases.size)

    @cached_property
    def _exact(self) -> list[np.ndarray]:
        generators = (PauliSum(self._words, point) for point in self._points)
        return [propagate.evolve(generator, np.ones(1), self._states) for generator in generators]

    def error(self, factors: Factors) -> float:
        """The relative error that the product gives the gradient of a typical Pauli word."""
        pairs = zip(self._points, self._exact, strict=True)
        value, *nudged = (self._applied(factors, point) - exact for point, exact in pairs)
        slope = max(np.linalg.norm(difference - value) for difference in nudged) / _NUDGE
        return float(np.hypot(np.linalg.norm(value), slope))

    def _applied(self, factors: Factors, coefficients: np.ndarray) -> np.ndarray:
        states = self._states.reshape((2,) * self._num_wires + (-1,))
        for block, share in factors:
            generator = PauliSum(block.words_of(self._words), coefficients[list(block.members)])
            front = range(len(block.places))
            moved = np.moveaxis(states, block.places, front)
            columns = moved.reshape(2 ** len(front), 1, -1)
            evolved = propagate.evolve(generator, np.array([share]), columns)
            states = np.moveaxis(evolved.reshape(moved.shape), front, block.places)
        return states.reshape(self._states.shape)

"""An evolution as a sequence of parts: commuting words, small matrices and product formulas."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from .. import arrays
from ..arrays import Tensor
from ..devices.capabilities import Capabilities
from ..gates.static import StaticGate
from ..kernels import spectral
from ..kernels.pauli import MAX_DENSE_WIRES, PauliSum, Words
from ..kernels.splitting import clusters, commuting_layers
from ..kernels.splitting_search import MAX_ROTATIONS, Product, Request, cheapest_product
from ..kernels.synthesis import unitary_cost
from .elementary import commuting_cost, commuting_gates, matrix_gate

_ALWAYS_EXACT_WIRES = 2  # no product could save more than one CNOT


class Part(NamedTuple):
    cost: int  # in two-qubit gates
    make: Callable[[], list[Operator]]
    is_exact: bool = True


@dataclass(frozen=True, eq=False)
class Stretch:
    """``exp(i·amount·Σ coefficients[k]·words[k])``. The numbers may be batched or traced."""

    words: Words
    coefficients: list[Tensor]
    amount: Tensor
    wires: Wires

    def only(self, members: tuple[int, ...]) -> "Stretch":
        """Some of the words, on the wires where they act."""
        words = [self.words[k] for k in members]
        by_wire = zip(*words, strict=True)
        places = [place for place, letters in enumerate(by_wire) if {*letters} != {"I"}] or [0]
        narrowed = tuple("".join(word[p] for p in places) for word in words)
        coefficients = [self.coefficients[k] for k in members]
        return Stretch(narrowed, coefficients, self.amount, self.wires.subset(places))

    def rotations(self, device: Capabilities, share: float = 1.0) -> list[Operator]:
        """The gates for this ``share`` of the evolution. The words must commute."""
        angles = [arrays.product(value, share * self.amount) for value in self.coefficients]
        return commuting_gates(self.words, angles, self.wires, device)

    @cached_property
    def rows(self) -> list[tuple[PauliSum, float]]:
        """The generator and the time of each entry of the batch."""
        columns = np.broadcast_arrays(*map(arrays.to_numpy, (self.amount, *self.coefficients)))
        table = np.column_stack(columns).astype(float)
        return [(PauliSum(self.words, row[1:]), float(row[0])) for row in table]

    def matrix(self) -> np.ndarray:
        identity = np.eye(2 ** len(self.wires))[:, None]
        found = [
            spectral.evolve(generator, np.array([time]), identity)[:, 0]
            for generator, time in self.rows
        ]
        return np.array(found) if any(map(np.ndim, (self.amount, *self.coefficients))) else found[0]


def stretches(gate: StaticGate, start: Tensor, stop: Tensor) -> Iterator[Stretch]:
    """What the gate does between two positions, without the words that do nothing."""
    exponent = gate.exponent
    table = exponent.coefficients([arrays.unless_traced(value) for value in gate.variables])
    coefficients = [arrays.unless_traced(table[..., k]) for k in range(len(exponent.words))]
    groups = [[k for k in members if _acts(coefficients[k])] for members in exponent.members]
    for _, group, amount in exponent.stretches(*map(arrays.unless_traced, (start, stop))):
        if groups[group] and _acts(amount):
            words = tuple(exponent.words[k] for k in groups[group])
            yield Stretch(words, [coefficients[k] for k in groups[group]], amount, gate.wires)


def _acts(value: Tensor) -> bool:
    return value != 0 if type(value) is float else arrays.is_traced(value) or bool(np.any(value))


@dataclass(frozen=True)
class Planner:
    """Finds the parts with the fewest two-qubit gates, within an error for all of them."""

    origin: str
    device: Capabilities
    allowed: float
    uses_matrices: bool

    def parts(self, whole: Iterator[Stretch], to_beat: float = math.inf) -> list[Part] | None:
        """The parts of all these stretches, or None if they take ``to_beat`` gates or more."""
        pieces = [piece for stretch in whole for piece in _independent(stretch)]
        allowed = self.allowed / max(1, sum(not commutes for _, commutes in pieces))
        parts = []
        for piece, commutes in pieces:
            part = self._commuting(piece) if commutes else self._cluster(piece, allowed, to_beat)
            if part is None or (to_beat := to_beat - part.cost) <= 0:
                return None
            parts.append(part)
        return parts

    def _commuting(self, piece: Stretch) -> Part:
        return Part(commuting_cost(piece.words, self.device), lambda: piece.rotations(self.device))

    def _cluster(self, piece: Stretch, allowed: float, to_beat: float) -> Part | None:
        width, exact = len(piece.wires), None
        if self.uses_matrices and width <= MAX_DENSE_WIRES:
            exact = Part(
                unitary_cost(width), lambda: [matrix_gate(piece.matrix(), piece.wires, self.device)]
            )
            if width <= _ALWAYS_EXACT_WIRES or self.device.takes_matrices or not allowed:
                return exact
            to_beat = min(to_beat, exact.cost)
        if arrays.is_abstract(piece.amount, *piece.coefficients):
            raise ValueError(
                f"The number of Trotter steps for {self.origin} depends on values that jax.jit "
                "hides. Give the device an integer seed, and differentiate once, through "
                "diff_method."
            )
        layers = commuting_layers(piece.words)
        costs = tuple(commuting_cost(piece.only(layer).words, self.device) for layer in layers)
        rows = tuple(dict.fromkeys(piece.rows))
        product = cheapest_product(Request(rows, layers, costs, allowed, to_beat))
        if product is not None:
            return Part(product.cost, lambda: self._steps(piece, product), is_exact=False)
        if to_beat == math.inf:
            raise ValueError(
                f"{self.origin} needs so many Trotter steps that it passes the limit of "
                f"{MAX_ROTATIONS:,} rotations a gate. Raise trotter_error, or shorten the "
                "evolution (with sps.Nyquist, set max_shift)."
            )
        return exact

    def _steps(self, piece: Stretch, product: Product) -> list[Operator]:
        layers = [piece.only(layer) for layer in product.layers]
        gates = cache(lambda layer, share: layers[layer].rotations(self.device, share))
        factors = product.formula.factors(len(layers), product.steps)
        return [gate for factor in factors for gate in gates(*factor)]


def _independent(stretch: Stretch) -> Iterator[tuple[Stretch, bool]]:
    """Pieces that commute with each other, and for each whether its own words commute."""
    found = clusters(stretch.words)
    if alone := tuple(cluster[0] for cluster in found if len(cluster) == 1):
        yield stretch.only(alone), True
    yield from ((stretch.only(cluster), False) for cluster in found if len(cluster) > 1)

"""The cheapest product formula that is within a given error."""

import heapq
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .cache import remembered
from .pauli import PauliSum, multiply
from .spectral import eigensystem
from .splitting import FORMULAS, Formula, Layers
from .splitting_bound import error_bound

MAX_TRUE_ERROR_WIRES = 8  # each wire more takes eight times as long, for every piece of a split
MAX_ROTATIONS = 1_000_000  # far more than any device runs; it ends the search


@dataclass(frozen=True)
class Request:
    """Evolutions ``exp(i·time·X)`` over the same words, which one product must serve."""

    evolutions: tuple[tuple[PauliSum, float], ...]
    layers: Layers
    costs: tuple[int, ...]  # the two-qubit gates of each layer
    allowed: float  # the error, in operator norm
    to_beat: float = math.inf  # the product must cost less than this


@dataclass(frozen=True)
class Product:
    """A product formula for a request: its layers in order, its steps, and its two-qubit gates."""

    layers: Layers
    formula: Formula
    steps: int
    cost: int


def cheapest_product(request: Request) -> Product | None:
    """The product with the fewest two-qubit gates, and among those the fewest rotations.

    Returns None if none beats ``request.to_beat`` within `MAX_ROTATIONS`.
    """
    return _search(request)[0]


@remembered
def _search(request: Request) -> tuple[Product | None]:
    # The innermost layer runs least often, then the outermost.
    *middle, outer, inner = np.argsort(request.costs, kind="stable").tolist()
    layers = tuple(request.layers[k] for k in (outer, *middle, inner))
    costs, sizes = [request.costs[k] for k in (outer, *middle, inner)], list(map(len, layers))

    def candidate(index: int, steps: int) -> tuple[int, int, int, int]:
        return (
            FORMULAS[index].total(costs, steps),
            FORMULAS[index].total(sizes, steps),
            index,
            steps,
        )

    queue = sorted(candidate(index, 1) for index in range(len(FORMULAS)))
    while queue:
        cost, rotations, index, steps = heapq.heappop(queue)
        if cost >= request.to_beat or rotations > MAX_ROTATIONS:
            continue
        formula = FORMULAS[index]
        excess = max(
            _error(generator, layers, formula, time, steps, request.allowed) / request.allowed
            for generator, time in request.evolutions
        )
        if excess <= 1:
            return (Product(layers, formula, steps, cost),)
        if excess < math.inf:
            # Long steps gain faster than their order says, so approach the answer from below.
            growth = min(2.0, excess ** (1 / (formula.order + 2)))
            heapq.heappush(queue, candidate(index, max(steps + 1, int(steps * growth))))
    return (None,)


def _error(
    generator: PauliSum, layers: Layers, formula: Formula, time: float, steps: int, allowed: float
) -> float:
    """The error in operator norm, or an upper bound on it.

    If the error is more than ``allowed``, the result may be a lower bound that shows as much.
    """
    if generator.num_wires > MAX_TRUE_ERROR_WIRES:
        return error_bound(generator, layers, formula, time, steps)
    (bases,) = _bases((generator, layers))
    dimension = 2**generator.num_wires
    if 32 * steps <= dimension:  # then six passes of a vector cost far less than one of a matrix
        # A few rounds of the power method rule out nearly every candidate that would fail. The
        # formula is symmetric, so the adjoint of the difference is that for the opposite time.
        probe = np.exp(1j * np.arange(dimension)[:, None] ** 2) / np.sqrt(dimension)
        for signed_time in (time, -time) * 3:
            state = probe
            for _ in range(steps):
                state = bases.step(formula, signed_time / steps, state)
            state -= bases.evolve(signed_time, probe)
            if (at_least := float(np.linalg.norm(state))) > allowed:
                return at_least
            probe = state / (at_least or 1.0)
    identity = np.eye(dimension)
    product = np.linalg.matrix_power(bases.step(formula, time / steps, identity), steps)
    difference = product - bases.evolve(time, identity)
    return math.sqrt(np.linalg.eigvalsh(difference.conj().T @ difference)[-1])


@dataclass(frozen=True)
class _Bases:
    """The eigenbases of a sum and its layers. States are in that of the first layer."""

    energies: np.ndarray  # a row for each layer, then one for the sum
    changes: tuple[np.ndarray, ...]  # from each layer's basis to the next; last, to the sum's

    @property
    def nbytes(self) -> int:
        return sum(change.nbytes for change in self.changes)

    def step(self, formula: Formula, time: float, states: np.ndarray) -> np.ndarray:
        previous = 0
        for layer, share in formula.factors(len(self.changes)):
            if layer != previous:
                change = self.changes[min(layer, previous)]
                states = multiply(change if layer > previous else change.conj().T, states)
            states = np.exp(1j * share * time * self.energies[layer])[:, None] * states
            previous = layer
        return states

    def evolve(self, time: float, states: np.ndarray) -> np.ndarray:
        change, phases = self.changes[-1], np.exp(1j * time * self.energies[-1])
        return multiply(change.conj().T, phases[:, None] * multiply(change, states))


@remembered
def _bases(split: tuple[PauliSum, Layers]) -> tuple[_Bases]:
    generator, layers = split
    parts = [
        PauliSum(tuple(generator.words[k] for k in layer), generator.coefficients[list(layer)])
        for layer in layers
    ]
    energies, vectors = zip(*map(eigensystem, [*parts, generator]), strict=True)
    pairs = [*pairwise(vectors[:-1]), (vectors[0], vectors[-1])]
    return (_Bases(np.array(energies), tuple(after.conj().T @ before for before, after in pairs)),)

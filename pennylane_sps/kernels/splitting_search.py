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

MAX_TRUE_ERROR_WIRES = 8  # up to here, it takes less time than a device needs to read the circuit
MAX_ROTATIONS = 1_000_000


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
    layers: Layers
    formula: Formula
    steps: int
    cost: int


def cheapest_product(request: Request) -> Product | None:
    """The fewest two-qubit gates, and then the fewest rotations. None if it would take too many."""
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
    """The error or a bound on it, unless less work shows that it is more than allowed."""
    if generator.num_wires > MAX_TRUE_ERROR_WIRES:
        return error_bound(generator, layers, formula, time, steps)
    energies, vectors = eigensystem(generator)
    first, *_ = bases = _bases((generator, layers))
    factors = formula.factors(len(layers))

    def step(states: np.ndarray) -> np.ndarray:
        """In the eigenbasis of the first layer, where a step starts and ends."""
        previous = 0
        for layer, share in factors:
            if layer != previous:
                change = bases[2 + min(layer, previous)]
                states = multiply(change if layer > previous else change.conj().T, states)
            states = np.exp(1j * share * time / steps * bases[1][layer])[:, None] * states
            previous = layer
        return states

    def exactly(states: np.ndarray) -> np.ndarray:
        inner = multiply(vectors.conj().T, multiply(first, states))
        turned = multiply(vectors, np.exp(1j * time * energies)[:, None] * inner)
        return multiply(first.conj().T, turned)

    dimension = len(energies)
    if 16 * steps <= dimension:  # one state is enough to rule out most candidates
        state = probe = np.exp(1j * np.arange(dimension)[:, None] ** 2) / np.sqrt(dimension)
        for _ in range(steps):
            state = step(state)
        if (at_least := float(np.linalg.norm(state - exactly(probe)))) > allowed:
            return at_least
    identity = np.eye(dimension)
    difference = np.linalg.matrix_power(step(identity), steps) - exactly(identity)
    return math.sqrt(np.linalg.eigvalsh(difference.conj().T @ difference)[-1])


@remembered
def _bases(split: tuple[PauliSum, Layers]) -> tuple[np.ndarray, ...]:
    """The first layer's eigenvectors, all the eigenvalues, then each change to the next basis."""
    generator, layers = split
    energies, vectors = zip(*(eigensystem(_part(generator, own)) for own in layers), strict=True)
    changes = (after.conj().T @ before for before, after in pairwise(vectors))
    return vectors[0], np.array(energies), *changes


def _part(generator: PauliSum, members: tuple[int, ...]) -> PauliSum:
    words = tuple(generator.words[k] for k in members)
    return PauliSum(words, generator.coefficients[list(members)])

"""Product formulas: a sum cut into layers of commuting words, which are applied in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from .cache import remembered
from .pauli import Words, anticommutation

Layers = tuple[tuple[int, ...], ...]  # the indices of the words of each layer


@dataclass(frozen=True)
class Formula:
    """One symmetric step: sweeps through the layers, out and back in turn, for these times."""

    order: int
    sweeps: tuple[float, ...]

    @staticmethod
    def from_two_layers(order: int, outer: Sequence[float], inner: Sequence[float]) -> "Formula":
        """From the times of ``ABA…BA`` before its middle; symmetry and their sum fix the rest."""
        times = np.zeros(len(outer) + len(inner) + 1)
        times[:-1:2], times[1:-1:2] = outer, inner
        times[-1] = 0.5 - times[::-1][::2].sum()
        sweeps = [0.0]
        for time in times.tolist():  # each factor is the end of one sweep and the start of the next
            sweeps.append(time - sweeps[-1])
        return Formula(order, (*sweeps[1:], *sweeps[:0:-1]))

    def factors(self, num_layers: int, steps: int = 1) -> list[tuple[int, float]]:
        """In time order, each layer that acts and its share of the whole time."""
        joined: list[tuple[int, float]] = []
        for index, time in enumerate(self.sweeps * steps):
            for layer in range(num_layers)[:: -1 if index % 2 else 1]:
                before = joined.pop()[1] if joined and joined[-1][0] == layer else 0.0
                joined.append((layer, before + time / steps))
        return joined

    def total(self, costs: Sequence[int], steps: int) -> int:
        """The cost of so many steps. Two sweeps in a row share the layer at which they meet."""
        return len(self.sweeps) // 2 * steps * (2 * sum(costs) - costs[0] - costs[-1]) + costs[0]


LEAPFROG = Formula.from_two_layers(2, [], [])

# With more stages than their order needs, the rest are chosen to make the error small.
FORMULAS = (
    LEAPFROG,
    # McLachlan's, in 2 and in 5 stages
    Formula.from_two_layers(2, [0.1931833275037836], []),
    Formula.from_two_layers(4, [(14 - 19**0.5) / 108, (20 - 7 * 19**0.5) / 108], [0.4, -0.1]),
    # Omelyan, Mryglod and Folk's, in 4 stages
    Formula.from_two_layers(4, [0.1720865590295143, -0.1616217622107222], [0.5915620307551568]),
    # Blanes and Moan's, in 6 and in 10 stages
    Formula.from_two_layers(
        4,
        [0.0792036964311957, 0.353172906049774, -0.0420650803577195],
        [0.209515106613362, -0.143851773179818],
    ),
    Formula.from_two_layers(
        6,
        [
            0.0502627644003922,
            0.413514300428344,
            0.0450798897943977,
            -0.188054853819569,
            0.541960678450780,
        ],
        [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
    ),
)


@remembered
def clusters(words: Words) -> Layers:
    """The smallest sets of words that commute with every word outside the set."""
    count, labels = csgraph.connected_components(anticommutation(words), directed=False)
    return tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in range(count))


@remembered
def commuting_layers(words: Words) -> Layers:
    """A few sets of commuting words that make up one cluster.

    The words are coloured breadth first, which finds two sets whenever two will do.
    """
    clashes = anticommutation(words)
    labels = np.full(len(words), -1)
    for index in csgraph.breadth_first_order(clashes, 0, return_predecessors=False):
        taken = set(labels[clashes[index]].tolist())
        labels[index] = next(label for label in range(len(words)) if label not in taken)
    return tuple(tuple(np.flatnonzero(labels == k).tolist()) for k in range(labels.max() + 1))

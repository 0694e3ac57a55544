"""A proven bound on the error of a product formula, at any width.

One step ``S(t)`` is the evolution under some ``G(t)``, so it is within ``∫‖G(t) − X‖ dt`` of
``exp(itX)``. Each factor conjugates the ``G`` of those before it and adds its own layer. We carry
``G`` as a Taylor series whose coefficients are sums of Pauli words, so that all the cancellation
between the factors is kept. What a conjugation leaves past the last degree is at most its first
omitted term, and later conjugations do not enlarge it. A norm is at most the sum of the absolute
coefficients, and the errors of the steps at most add.
"""

import math

import numpy as np
from scipy import sparse

from .cache import remembered
from .pauli import PauliSum, Words, anticommutation
from .splitting import LEAPFROG, Formula, Layers

# The series ends at the first of these limits on its work. The bound holds wherever it ends.
_MAX_DEGREE = 10  # four past the highest order of a formula
_MAX_COMMUTATORS = 150_000
_MAX_PAIRS = 20_000_000  # of words that are tested
_MAX_ENTRIES = 200_000  # words × layers


def error_bound(
    generator: PauliSum, layers: Layers, formula: Formula, time: float, steps: int
) -> float:
    """A bound on the distance, in operator norm, from so many steps to ``exp(i·time·X)``."""
    step = abs(time) / steps
    (series,) = _step_series((generator, layers, formula))
    bound = np.polynomial.polynomial.polyval(step, series) if series.size else math.inf
    if formula == LEAPFROG:
        bound = min(bound, _leapfrog_constant((generator, layers))[0] * step**3)
    return steps * float(bound)


@remembered
def _leapfrog_constant(split: tuple[PauliSum, Layers]) -> tuple[float]:
    """The factor of ``t³`` in a bound on one leapfrog step, which lists no commutators.

    With S the sum of the words after H, it is ``Σ_H ‖[S, [S, H]]‖/12 + ‖[H, [H, S]]‖/24``
    (Childs et al., arXiv:1912.08854).
    """
    generator, layers = split
    order = np.concatenate(layers)
    sizes = np.abs(generator.coefficients[order])
    later = np.cumsum(sizes[::-1])[::-1] - sizes
    later_clashes = np.triu(anticommutation(generator.words)[np.ix_(order, order)]) @ sizes
    return (float((sizes * later_clashes) @ (later / 3 + sizes / 6)),)


@remembered
def _step_series(case: tuple[PauliSum, Layers, Formula]) -> tuple[np.ndarray]:
    """The coefficients of a polynomial in a step's length that bounds the step's error.

    There are none if the commutators are too many to reach the formula's order.
    """
    generator, layers, formula = case
    degree, size, entries = _commutators((generator.words, len(layers)))
    if degree < formula.order - 1:
        return (np.zeros(0),)
    x = generator.coefficients
    words, sources, targets, signs = entries
    actions = [
        sparse.csr_array(
            (2 * signs[in_layer] * x[words[in_layer]], (targets[in_layer], sources[in_layer])),
            (size,) * 2,
        )
        for in_layer in (np.isin(words, layer) for layer in layers)
    ]
    series, omitted = np.zeros((size, degree + 1)), 0.0
    for index, share in formula.factors(len(layers)):
        omitted += _conjugate(series, share * actions[index])
        members = list(layers[index])
        series[members, 0] += share * x[members]
    series[: len(x), 0] -= x
    # Seen from the middle of the step, the difference has the same norm and smaller terms.
    omitted += _conjugate(series, -0.5 * sum(actions))
    norms = np.append(np.abs(series).sum(axis=0), omitted)
    return (np.append(0.0, norms / np.arange(1, degree + 3)),)


def _conjugate(series: np.ndarray, action: sparse.csr_array) -> float:
    """Apply ``exp(t·action)`` in place. Returns the norm of the first terms that do not fit."""
    term, omitted = series, 0.0
    for power in range(1, series.shape[1] + 1):
        term = action @ term / power
        omitted += np.abs(term[:, -1]).sum()
        term = term[:, :-1]
        series[:, power:] += term
    return omitted


@remembered
def _commutators(case: tuple[Words, int]) -> tuple[int, int, np.ndarray]:
    """The nested commutators of the words, as deep as is affordable.

    That is the highest degree they serve, the number of words reached (the given ones first), and
    rows ``word, source, target, sign`` which say that ``i[word, source] = 2·sign·target``.
    """
    words, num_layers = case
    given = _packed(words)
    numbers = {row.tobytes(): number for number, row in enumerate(given)}
    newest, first, found = given, 0, [np.zeros((4, 0), dtype=int)]
    while len(found) <= _MAX_DEGREE + 1 and given.size * len(newest) <= 2 * _MAX_PAIRS:
        clashing = [np.flatnonzero(_overlap(word[::-1], newest).sum(axis=1) % 2) for word in given]
        sources = np.concatenate(clashing)
        if len(sources) + sum(part.shape[1] for part in found) > _MAX_COMMUTATORS:
            break
        left = np.repeat(np.arange(len(given)), [len(part) for part in clashing])
        products, signs = _products(given[left], newest[sources])
        known = len(numbers)
        targets = np.array([numbers.setdefault(p.tobytes(), len(numbers)) for p in products], int)
        if len(numbers) * num_layers > _MAX_ENTRIES:
            break
        found.append(np.stack([left, first + sources, targets, signs]))
        distinct, where = np.unique(targets, return_index=True)
        newest, first = products[where[distinct >= known]], known
    return len(found) - 2, first + len(newest), np.hstack(found)


def _packed(words: Words) -> np.ndarray:
    """For each word, the bits of the wires that it flips and of those whose sign it reads."""
    letters = np.array([list(word + "I" * (-len(word) % 64)) for word in words])
    bits = np.stack([np.isin(letters, ["X", "Y"]), np.isin(letters, ["Z", "Y"])], axis=1)
    return np.packbits(bits, axis=-1).view(np.uint64)


def _overlap(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.bitwise_count(left & right).sum(axis=-1, dtype=int)


def _products(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Words and signs of ``i·left·right``, for pairs that anticommute."""
    products = left ^ right
    ys = [_overlap(word[:, 0], word[:, 1]) for word in (left, right, products)]
    quarter_turns = 1 + ys[0] + ys[1] - ys[2] + 2 * _overlap(left[:, 1], right[:, 0])
    return products, 1 - quarter_turns % 4

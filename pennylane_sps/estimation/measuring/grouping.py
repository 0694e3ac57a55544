"""Sorting Pauli words into groups that one circuit can measure."""

from functools import cache, cached_property, lru_cache, reduce
from operator import or_, xor

import numpy as np

from ...kernels.pauli import Words
from .clifford import Columns, Diagonalised, diagonalise

# Of the iteration in `Grouping.shares`. Going from 8 passes to 30 lowers the predicted variance by
# 8% for LiH, and by less than 1% for H4.
_PASSES = 30


class Grouping:
    """Groups that cover some words, each word in every group that it fits.

    The variance goes as ``(Σ_group ‖weights‖₂)²``, which is lowest when the heavy words share a
    group. So each group takes the heaviest words that have no group yet, and then all others that
    still fit.

    Args:
        words: heaviest first.
        qubit_wise: whether the words of a group must commute letter by letter.

    Attributes:
        groups: for each group, the indices of its words.
    """

    def __init__(self, words: Words, qubit_wise: bool) -> None:
        self._words, self._columns = words, Columns(words)
        clashes = cache(self._clashes)  # a word is in many groups
        self._combine = or_ if qubit_wise else xor
        self.groups: list[np.ndarray] = []
        # Sets of words are the bits of an integer, so that one operation tests all words at once.
        everything = ungrouped = (1 << len(words)) - 1
        while ungrouped:
            members, fitting = [], everything
            while candidates := (fitting & ungrouped) or fitting:
                heaviest = candidates & -candidates
                members.append(heaviest.bit_length() - 1)
                fitting &= ~(heaviest | clashes(words[members[-1]]))
                ungrouped &= ~heaviest
            self.groups.append(np.array(members))

    def _clashes(self, word: str) -> int:
        """The words that cannot share a group with this one."""
        letters = ((position, letter) for position, letter in enumerate(word) if letter != "I")
        return reduce(self._combine, (self._columns.anticommuting(*pair) for pair in letters), 0)

    @cached_property
    def circuits(self) -> list[Diagonalised]:
        """For each group, the circuit after which its words are read."""
        return [diagonalise(tuple(self._words[k] for k in group)) for group in self.groups]

    def shares(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each group, the part of each of its words that it measures. A word's parts add to 1.

        A word is best shared in proportion to the groups' shots, and shots are best dealt in
        proportion to ``‖weights × parts‖₂``. The two are iterated. No sample enters, so no choice
        of the parts can add a bias.
        """
        sizes = [len(group) for group in self.groups]
        word, group = np.concatenate(self.groups), np.repeat(np.arange(len(sizes)), sizes)
        parts = np.ones(len(word))
        for _ in range(_PASSES):
            shots = np.sqrt(np.bincount(group, (weights[word] / weights.max() * parts) ** 2))
            shots = np.maximum(shots, np.finfo(float).tiny)
            parts = shots[group] / np.bincount(word, shots[group])[word]
        return np.split(parts, np.cumsum(sizes)[:-1])


@lru_cache(maxsize=64)
def grouped(words: Words, qubit_wise: bool) -> Grouping:
    """A `Grouping`, kept so that a training run makes it once."""
    return Grouping(words, qubit_wise)

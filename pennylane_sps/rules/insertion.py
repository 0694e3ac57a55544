"""The stochastic parameter-shift rule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..algebra.polynomial import support
from ..arrays import Tensor
from ..gates.base import Gate, Term
from ..gates.rotations import rotations
from ..gates.static import StaticGate
from ..kernels.pauli import Words
from ..sampling.paths import Point
from .base import PLUS_MINUS, Conditions, Recipe, Replacement, Rule

Insert = Callable[[Tensor, Tensor, Tensor], Operator]  # split time, index of the word, angle


class WordByWord(Rule):
    """A rotation about each word, even where the ordinary shift rule would be cheaper."""

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        return rotate_about(gate.frozen(), gate.derivative_terms(tangents))


@dataclass(frozen=True)
class PauliInsertion(WordByWord):
    """Split the gate at a sampled time, and put ``exp(±iπσ/4)`` between the halves.

    This is the rule of Banchi and Crooks. It has no bias, and needs a device that can run the
    gate for a shorter time and rotate about each trained Pauli word.
    """

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        if isinstance(gate, StaticGate) and (rule := gate.time_rule(tangents)) is not None:
            return [_by_shifts(gate.frozen(), *rule)]
        return super().recipes(gate, tangents, conditions)


def _by_shifts(
    gate: StaticGate, direction: np.ndarray, factors: np.ndarray, rule: np.ndarray
) -> Recipe:
    """The ordinary shift rule, where it takes fewer circuits than a rotation about each word."""
    columns, shifted = np.flatnonzero(factors), gate.shifted(direction)
    weights, shifts = (np.outer(column, PLUS_MINUS).ravel() for column in rule.T)
    return Recipe(
        Term("", 0, Point(1.0), columns, factors[columns]),
        Replacement(lambda _, shift: [shifted(shift)], gate.broadcasts),
        weights,
        (shifts,),
        gate.wires_of(direction),
    )


def rotate_about(gate: Gate, terms: list[Term]) -> list[Recipe]:
    """Recipes that insert an exact rotation about each term's word."""
    words: Words = tuple(term.word for term in terms)
    return inserting(
        gate, terms, lambda _, index, angle: rotations(words, index, angle, gate.wires)
    )


def inserting(gate: Gate, terms: list[Term], insert: Insert) -> list[Recipe]:
    """Recipes that put an operation into the gate, with the angles ±π/4.

    They all share their replacements, so that their circuits can run in one batch.

    Args:
        gate: the frozen gate.
        terms: one for each recipe.
        insert: makes the operation from the split time, the index into ``terms`` and the angle.
    """

    def split(time: Tensor, index: Tensor, angle: Tensor) -> list[Operator]:
        first, second = gate.between(gate.start, time), gate.between(time, gate.stop)
        return [first, insert(time, index, angle), second]

    def append(time: Tensor, index: Tensor, angle: Tensor) -> list[Operator]:
        return [gate, insert(time, index, angle)]

    within, after = (Replacement(make, gate.broadcasts, merges=True) for make in (split, append))
    return [
        Recipe(
            term,
            after if isinstance(term.path, Point) else within,
            PLUS_MINUS,
            (np.array([index, index]), PLUS_MINUS * np.pi / 4),
            Wires(support(term.word, gate.wires)[1]),
        )
        for index, term in enumerate(terms)
    ]

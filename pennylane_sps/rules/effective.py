"""Deterministic rules for narrow gates: ``∂U = iYU`` with ``Y = ∫ exp(isX) V exp(−isX) ds``."""

from dataclasses import dataclass

import numpy as np

from ..gates.base import Gate, Term, Unsupported
from ..kernels import pauli
from ..sampling.paths import Point
from .base import Conditions, Recipe, Rule
from .insertion import rotate_about

MAX_WIRES = 5  # Y has up to 4ⁿ − 1 words, so this is already 2,046 circuits
_ROUNDING = 1e-13  # a weight this small beside the largest is zero


@dataclass(frozen=True)
class EffectiveGenerator(Rule):
    """Rotate by ±π/4 about each Pauli word of the effective generator, after the whole gate.

    Nothing is sampled and the gate is not split. It takes two circuits a word, shared by all the
    gate's parameters, for gates on at most five wires.
    """

    is_differentiable_twice = False

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        return rotate_about(gate.frozen(), effective_terms(gate, tangents))


def effective_generators(gate: Gate, tangents: np.ndarray) -> np.ndarray:
    """The gate's ``Y`` for each column of ``tangents``, unless the gate is too wide."""
    if len(gate.wires) > MAX_WIRES:
        raise Unsupported(f"it acts on {len(gate.wires)} wires, and the limit is {MAX_WIRES} wires")
    return gate.effective_generators(tangents)


def effective_terms(gate: Gate, tangents: np.ndarray) -> list[Term]:
    """The Pauli words of ``Y``, with a factor for each tangent."""
    effective = effective_generators(gate, tangents)
    weights = np.array([pauli.expand(matrix).real for matrix in effective]).T
    present = np.abs(weights) > _ROUNDING * np.abs(weights).max(axis=0)
    return [
        Term(word, slot, Point(1.0), np.flatnonzero(present[slot]), weights[slot, present[slot]])
        for slot, word in enumerate(pauli.all_words(len(gate.wires)))
        if slot > 0 and present[slot].any()
    ]

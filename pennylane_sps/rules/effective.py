"""Deterministic rules for narrow gates: ``∂U = iYU`` with ``Y = ∫ exp(isX) V exp(−isX) ds``."""

from dataclasses import dataclass

import numpy as np

from ..gates.base import Gate, Term
from ..gates.evolution import PauliEvolution
from ..kernels import pauli, spectral
from ..kernels.pauli import PauliSum
from ..sampling.paths import Point
from .base import Component, Rule
from .insertion import rotate_about

MAX_WIRES = 5  # Y has up to 4ⁿ − 1 words
_ROUNDING = 1e-13  # a weight this small beside the largest is zero


@dataclass(frozen=True)
class EffectiveGenerator(Rule):
    """Rotate by ±π/4 about each Pauli word of the effective generator, after the whole gate.

    Nothing is sampled and the gate is not split. It takes two circuits a word, shared by all the
    gate's parameters, for gates on at most five wires.
    """

    is_differentiable_twice = False

    def components(self, gate: Gate, tangents: np.ndarray) -> list[Component]:
        return rotate_about(gate.frozen(), effective_terms(self, gate, tangents))


def effective_terms(rule: Rule, gate: Gate, tangents: np.ndarray) -> list[Term]:
    """The Pauli words of ``Y``, with a factor for each tangent."""
    if not isinstance(gate, PauliEvolution):
        raise rule.refuse(gate, "it is not a unitary with a fixed generator")
    if len(gate.wires) > MAX_WIRES:
        raise rule.refuse(
            gate, f"it acts on {len(gate.wires)} wires, and the limit is {MAX_WIRES} wires"
        )
    directions, _ = gate.directions(tangents)
    exponent = gate.frozen().exponent
    generators = exponent.generators(())
    changes = [
        np.array([PauliSum(generator.words, column).dense() for column in directions[members].T])
        for generator, members in zip(generators, exponent.members, strict=True)
    ]
    identity = np.eye(2 ** len(gate.wires))
    effective = np.zeros(changes[0].shape, dtype=complex)
    for _, group, amount in exponent.stretches(gate.start, gate.stop):
        step = spectral.evolve(generators[group], np.array([amount]), identity[:, None])[:, 0]
        effective = step @ effective @ step.conj().T
        effective += spectral.averaged(generators[group], amount, changes[group])
    weights = np.array([pauli.expand(matrix).real for matrix in effective]).T
    present = np.abs(weights) > _ROUNDING * np.abs(weights).max(axis=0)
    return [
        Term(word, slot, Point(1.0), np.flatnonzero(present[slot]), weights[slot, present[slot]])
        for slot, word in enumerate(pauli.all_words(len(gate.wires)))
        if slot > 0 and present[slot].any()
    ]

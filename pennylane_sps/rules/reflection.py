"""The least weight that an exact rule can have, by reflections.

With eigenvalues ``λ₁ < … < λ_m`` of the effective generator ``Y``, let ``R_j`` be −1 on the lowest
``j`` eigenspaces and +1 on the rest. Then ``Y = const + Σ_j ½(λ_{j+1} − λ_j) R_j``, and each
``R_j`` squares to 1, so it obeys the two-term shift rule. Izmaylov, Lang and Yen (arXiv:2107.08131)
split a generator into operators with two eigenvalues.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..arrays import Tensor
from ..evolutions.merging import unitary_gate
from ..gates.base import Gate, Term, Unsupported
from ..gates.directions import distinct_directions
from ..lowering.choice import Lowering
from ..sampling.paths import Sum
from .base import PLUS_MINUS, Conditions, Recipe, Replacement, Rule
from .effective import effective_generators

_EQUAL = 1e-11  # of the largest eigenvalue: a smaller gap is rounding, and gets no circuit


@dataclass(frozen=True)
class Reflection(Rule):
    """Replace the gate by unitaries ``exp(±iπR/4) U``, for reflections ``R`` on its own wires.

    Nothing is sampled and there is no bias. The weights add up to the spectral range of the
    effective generator, the least that an exact rule can have. It takes up to ``2(2ⁿ − 1)``
    circuits a parameter, for gates on at most five wires.
    """

    is_differentiable_twice = False
    saves_circuits = True

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        lowering = gate.hyperparameters.get("lowering", Lowering())
        if lowering.kind not in ("auto", "unitary"):
            raise Unsupported(
                f'its circuits hold a unitary, which lowering="{lowering.kind}" rules out'
            )
        generators, unitary = effective_generators(gate, tangents), gate.frozen().unitary()
        entries = np.ascontiguousarray(generators, complex).reshape(len(generators), -1).view(float)
        found = []
        for unit, columns, factors in distinct_directions(entries.T):
            energies, vectors = np.linalg.eigh(unit.copy().view(complex).reshape(unitary.shape))
            gaps = np.diff(energies)
            cuts = np.flatnonzero(gaps > _EQUAL * np.abs(energies).max())
            if cuts.size:
                make = partial(_turned, vectors, vectors.conj().T @ unitary, gate.wires, lowering)
                term = Term("", 0, Sum(cuts, gaps[cuts] / 2), columns, factors)
                replacement = Replacement(make, broadcasts=True)
                found.append(Recipe(term, replacement, PLUS_MINUS, (PLUS_MINUS,), gate.wires))
        return found


def _turned(
    vectors: np.ndarray,
    rest: np.ndarray,
    wires: Wires,
    lowering: Lowering,
    cut: Tensor,
    sign: Tensor,
) -> list[Operator]:
    """The gate, then ``exp(±iπR/4)`` for the reflection of the eigenvectors up to ``cut``."""
    sides = np.where(np.arange(len(vectors)) > np.asarray(cut)[..., None], 1, -1)
    phases = np.exp(0.25j * np.pi * np.asarray(sign)[..., None] * sides)
    return [unitary_gate(vectors @ (phases[..., None] * rest), wires, lowering)]

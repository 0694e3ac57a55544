"""The approximate rule, for a drift that cannot be switched off."""

from dataclasses import dataclass

import numpy as np

from ..gates.base import Gate, Term
from .base import Conditions, Recipe, Rule, check_positive
from .insertion import inserting


@dataclass(frozen=True)
class DriftLimited(Rule):
    """Insert ``exp(i(εH ± πσ/4))``, where ``H`` is the rest of the gate's exponent.

    Every circuit then holds only gates of the family that is being differentiated. The bias in a
    coefficient's derivative is at most ``4ε‖H‖‖A‖`` for the observable ``A``.

    Args:
        epsilon: the share of the drift that acts during the rotation. The control must reach
            the strength ``π/(4ε)``.
    """

    epsilon: float = 1e-2

    def __post_init__(self) -> None:
        check_positive(self, "epsilon", self.epsilon)

    @property
    def bias(self) -> tuple[str, float]:
        return "epsilon", self.epsilon

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        frozen = gate.frozen()
        return [self._recipe(frozen, term) for term in gate.derivative_terms(tangents)]

    def _recipe(self, gate: Gate, term: Term) -> Recipe:
        make = gate.drifting_rotation(term.slot, self.epsilon)
        return inserting(gate, [term], lambda time, _, angle: make(time, angle))[0]

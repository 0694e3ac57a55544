"""The Hadamard test on the effective generator."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..algebra.polynomial import support
from ..gates.base import Gate
from .base import Conditions, Recipe, Replacement, Rule
from .effective import effective_terms

_CONTROLLED = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}


@dataclass(frozen=True)
class HadamardTest(Rule):
    """Measure each Pauli word of the effective generator with an auxiliary qubit.

    Nothing is sampled and the gate is not split. It takes one circuit a word, shared by all the
    gate's parameters, for gates on at most five wires.

    Args:
        aux_wire: a wire of the device that the circuit does not use.
    """

    aux_wire: Hashable

    is_differentiable_twice = False

    def __post_init__(self) -> None:
        wires = [] if self.aux_wire is None else Wires(self.aux_wire)
        if len(wires) != 1:
            raise ValueError(f"HadamardTest: aux_wire must be one wire, not {self.aux_wire!r}.")
        object.__setattr__(self, "aux_wire", wires[0])

    def recipes(self, gate: Gate, tangents: np.ndarray, conditions: Conditions) -> list[Recipe]:
        terms, frozen, aux = effective_terms(gate, tangents), gate.frozen(), [self.aux_wire]

        def make(_: float, index: int) -> list[Operator]:
            test = controlled_word(terms[index].word, gate.wires, self.aux_wire)
            return [frozen, qml.Hadamard(aux), *test, qml.RX(np.pi / 2, aux)]

        replacement = Replacement(make, broadcasts=False, ancilla=self.aux_wire)
        # The circuit measures ⟨Y_aux A⟩ = −(i/2)⟨[A, σ]⟩, and the derivative is i⟨[A, σ]⟩.
        return [
            Recipe(
                term,
                replacement,
                np.array([-2.0]),
                (np.array([index]),),
                Wires([*support(term.word, gate.wires)[1], *aux]),
            )
            for index, term in enumerate(terms)
        ]


def controlled_word(word: str, wires: Wires, control: Hashable) -> list[Operator]:
    """The gates that apply a Pauli word on ``wires`` if the control is 1."""
    pairs = zip(*support(word, wires), strict=True)
    return [_CONTROLLED[letter]([control, wire]) for letter, wire in pairs]

"""Cirq's simulators."""

import pennylane as qml
from pennylane.tape import QuantumScript

from .base import Circuits, Prepared, Preprocess, Provider


class Cirq(Provider):
    """The plugin takes an initial state only without shots. With them, gates prepare it."""

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        return preprocess(tuple(map(_prepared_by_gates, tapes)))


def _prepared_by_gates(tape: QuantumScript) -> QuantumScript:
    if not (tape.shots and tape.operations and isinstance(tape[0], qml.BasisState | qml.StatePrep)):
        return tape
    return tape.copy(operations=[*tape[0].decomposition(), *tape.operations[1:]])

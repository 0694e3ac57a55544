"""Mending how PennyLane splits the measurements of a tape for a plugin's device."""

from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from ..devices.providers.base import Circuits, Prepared, Preprocess, in_pauli_words
from ..tapes.postprocessing import joined, only


def mended(preprocess: Preprocess, is_older: bool, tapes: Circuits) -> Prepared:
    """The device's own preprocessing, with a step before it and, if it is older, one after."""
    circuits, postprocess = preprocess(tuple(map(_groupable, tapes)))
    if not is_older:
        return circuits, postprocess
    return joined(list(map(_separated, circuits)), lambda results: postprocess(tuple(results)))


def _groupable(tape: QuantumScript) -> QuantumScript:
    """PennyLane fails to group a sum in which all but the Pauli words have the weight 0."""
    sums = [mp.obs for mp in tape.measurements if isinstance(mp.obs, qml.ops.Sum)]
    is_mixed = any(obs.pauli_rep is None for obs in sums)
    terms = (term for obs in sums for term in obs.terms()[1])
    return in_pauli_words(tape) if is_mixed and all(map(qml.pauli.is_pauli_word, terms)) else tape


def _separated(circuit: QuantumScript) -> Prepared:
    """Two circuits, if one would read bits on a wire that an observable has rotated.

    PennyLane looks for clashes only among observables. It would read ``qml.probs`` after the gates
    that diagonalise ``qml.expval(X)``, and say nothing.
    """
    bits = [mp for mp in circuit.measurements if mp.obs is None]
    observed = [mp for mp in circuit.measurements if mp.obs is not None]
    read = {wire for mp in bits for wire in mp.wires or circuit.wires}
    if not any(_may_rotate(mp) for mp in observed if read.intersection(mp.wires)):
        return [circuit], only

    def merged(of_bits: Any, of_observed: Any) -> tuple:
        pairs = (bits, of_bits), (observed, of_observed)
        queues = [iter(result if len(part) > 1 else [result]) for part, result in pairs]
        return tuple(next(queues[mp.obs is not None]) for mp in circuit.measurements)

    def combine(results: Any) -> tuple:
        is_vector = circuit.shots.has_partitioned_shots
        return tuple(map(merged, *results)) if is_vector else merged(*results)

    return [circuit.copy(measurements=part) for part in (bits, observed)], combine


def _may_rotate(mp: MeasurementProcess) -> bool:
    words = mp.obs.pauli_rep
    return words is None or any(letter != "Z" for word in words for letter in word.values())

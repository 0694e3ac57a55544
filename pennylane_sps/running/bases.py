"""Keeping a reading of the bits apart from an observable that would rotate them first."""

from typing import Any

from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from ..devices.providers.base import Circuits, Prepared, Preprocess
from ..tapes.postprocessing import joined, only


def in_separate_bases(preprocess: Preprocess, tapes: Circuits) -> Prepared:
    """The preprocessing of an older-style device, followed by the split that it leaves out.

    Such a device looks for clashes only among observables. It would read ``qml.probs`` after the
    gates that diagonalise ``qml.expval(X)`` on the same wire, and say nothing.
    """
    circuits, postprocess = preprocess(tapes)
    return joined(list(map(_separated, circuits)), lambda results: postprocess(tuple(results)))


def _separated(circuit: QuantumScript) -> Prepared:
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

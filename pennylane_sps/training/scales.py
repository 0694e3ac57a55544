"""Each parameter's natural scale Ω: a change of 1/Ω turns the state by about a radian."""

from collections.abc import Callable

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..estimation.costs.recordings import Circuit, Recording
from ..gates.base import Gate, Unsupported
from ..host.recording import quietly
from ..plan.cones import light_cone
from ..rules import ordinary
from .bounds import Box
from .recorded import RecordedCost

_ROUNDS = 8  # each halves the logarithm of a guess's error, so these mend a factor of 1e20
_AGREEMENT = 1.25  # between a guess and the scale that it leads to
_OCTAVES = 100  # either way from 1, in which the scale of a classical parameter is sought


def natural_scales(cost: RecordedCost, start: np.ndarray, box: Box) -> np.ndarray:
    """Ω for each of the flat parameters, or 0 if it cannot change the cost. No circuit runs."""
    recording = cost.first
    scales = _settled(cost, start, box)
    if recording.selection is None and not scales.all():
        slopes = np.nan_to_num(recording.slopes(recording.stand_ins())[0])
        change = np.linalg.norm(slopes * recording.gathered("deviations")) / 2
        for column in np.flatnonzero(scales == 0).tolist():
            scales[column] = _of_classical(start, box, column, cost.classical, float(change))
    return scales


def _settled(cost: RecordedCost, start: np.ndarray, box: Box) -> np.ndarray:
    """Scales that also hold half a unit away. A phase has none while its amplitude is 0."""
    at_start = _of_circuits(cost.traced)
    scales, found, share = at_start, at_start, 1.0
    for _ in range(_ROUNDS):
        lengths = 1 / np.where(scales > 0, scales, 1 / np.where(start, np.abs(start), 1))
        try:
            there = _of_circuits(cost.differentiated(box.beside(start, share * lengths)))
        except ValueError:  # the device or the cost does not allow that point
            share /= 8
            continue
        found = np.maximum(at_start, there)
        if np.all((found <= _AGREEMENT * scales) & (scales <= _AGREEMENT * found)):
            break
        scales = np.sqrt(found / lengths)
    return found


def _of_circuits(recording: Recording) -> np.ndarray:
    assert recording.arguments is not None
    with quietly():
        size = recording.arguments.size
        return np.max([_of_circuit(circuit, size) for circuit in recording.circuits], axis=0)


def _of_circuit(circuit: Circuit, size: int) -> np.ndarray:
    """The geometric mean of the whole spectral range and of the part on the busiest wire.

    The range of a field on n wires grows as n, but its spread in most states only as √n.
    """
    tape, total, of_observables = circuit.tape, np.zeros(size), np.zeros(size)
    by_wire = {wire: np.zeros(size) for wire in tape.wires}
    seen = light_cone(tape)
    for index, (columns, tangents) in circuit.linearised.tangents.items():
        if index >= len(tape.operations):
            deviation = np.linalg.norm(circuit.quantities.deviations) or 1.0
            of_observables[columns] += np.linalg.norm(tangents, axis=0) / deviation
        elif index in seen:
            op = seen[index]
            ranges, shares = (_of_gate if isinstance(op, Gate) else _of_ordinary)(op, tangents)
            total[columns] += ranges
            for wire, share in zip(op.wires, shares, strict=True):
                by_wire[wire][columns] += share * ranges
    return np.sqrt(total * np.max([*by_wire.values()], axis=0)) + of_observables


def _of_gate(gate: Gate, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectral range for each column of ``tangents``, and the share of it on each wire."""
    by_words, by_shifts = np.zeros((2, tangents.shape[1]))
    loads, refusals = np.zeros((len(gate.wires), tangents.shape[1])), []
    try:
        for term in gate.derivative_terms(tangents):
            size = 2 * np.abs(term.factors) * term.path.length
            by_words[term.columns] += size
            loads[np.ix_(np.array([*term.word]) != "I", term.columns)] += size
    except Unsupported as refusal:
        refusals.append(refusal)
    try:
        for shift in gate.shifts(tangents):
            by_shifts[shift.columns] += shift.bandwidth * np.abs(shift.factors)
    except Unsupported as refusal:
        if refusals:
            advice = refusal.advice or "Make its parameters plain numbers"
            raise ValueError(
                f"sps.minimize cannot train {gate.origin}: {refusal}. {advice}."
            ) from None
    if refusals:  # an analog device, whose fields act on every atom alike
        return by_shifts, np.full_like(loads, 1 / len(loads))
    ranges = np.where(by_shifts > 0, np.minimum(by_shifts, by_words), by_words)
    return ranges, loads / np.where(by_words > 0, by_words, 1)


def _of_ordinary(op: Operator, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_of_gate`. The weights of a shift rule add up to the highest frequency."""
    ranges = np.zeros(tangents.shape[1])
    for index in np.flatnonzero(tangents.any(axis=1)).tolist():
        if qml.math.ndim(op.data[index]):
            raise ordinary.no_rule(op, index)
        rows = ordinary.shift_table(op, index)
        ranges += np.abs(tangents[index]) * (1.0 if rows is None else np.abs(rows[:, 0]).sum())
    return ranges, np.ones(len(op.wires))


def _of_classical(
    start: np.ndarray,
    box: Box,
    column: int,
    classical: Callable[[np.ndarray], float],
    change: float,
) -> float:
    """For a parameter of no circuit: one over the move that changes the cost by ``change``."""
    centre, unit = classical(start), np.arange(len(start)) == column

    def effect(octave: float) -> float:
        ends = (box.clip(start + sign * 2.0**octave * unit) for sign in (1, -1))
        return float(np.max([abs(classical(end) - centre) for end in ends]))

    low, high, has_effect = -float(_OCTAVES), float(_OCTAVES), False
    while high - low > 0.01:
        found = effect(middle := (low + high) / 2)
        has_effect |= found != 0
        # A cost that cannot change so much, such as a cosine, must not send the search far out.
        is_growing = not found or effect(middle - 1) < 0.75 * found or found < 1e-6 * change
        low, high = (middle, high) if found < change and is_growing else (low, middle)
    return 2.0**-low if has_effect else 0.0

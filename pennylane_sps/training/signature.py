"""What tells one cost from another in a checkpoint, without running a circuit.

It is made of the circuits as the user wrote them, so that it outlasts changes to this package, and
its numbers are compared with a tolerance, so that it outlasts a move to another machine.
"""

import hashlib

import numpy as np
import pennylane as qml

from .. import arrays
from ..estimation.costs.recordings import Recording
from ..host.recording import quietly

_TOLERANCE = 1e-9  # of the sum of the sizes of the numbers
_PULSE_TIMES = np.array([0.137, 0.382, 0.618, 0.911])  # as shares of a pulse's window


def signature_of(recording: Recording) -> dict:
    """The devices, a digest of the gates, checksums of their numbers, and the classical part."""
    snapshots = [call.built.snapshot() for call in recording.calls]
    layout = repr([snapshot.layout for snapshot in snapshots])
    numbers = np.concatenate([*(snapshot.numbers for snapshot in snapshots), *_pulses(recording)])
    low, high = recording.gathered("low"), recording.gathered("high")
    made_up = low + (high - low) * (0.5 + 0.3 * np.sin(1 + np.arange(recording.size)))
    return {
        "device": sorted({circuit.device.name for circuit in recording.circuits}),
        "gates": hashlib.sha256(layout.encode()).hexdigest(),
        "numbers": _sums(np.concatenate([numbers.real, numbers.imag])),
        "loss": _sums(recording.evaluate(made_up)),
    }


def difference(saved: dict, present: dict) -> str | None:
    """What differs between two signatures, in words, or None."""
    if saved["device"] != present["device"]:
        return f"device ({', '.join(saved['device'])})"
    if saved["gates"] != present["gates"]:
        return "circuit"
    for key, words in (("numbers", "number in a circuit"), ("loss", "loss or data")):
        if not np.allclose(saved[key], present[key], 0, _TOLERANCE * saved[key][0]):
            return words
    return None


def _sums(numbers: np.ndarray) -> list[float]:
    """The sum of the sizes, and then sums with weights that differ from place to place."""
    numbers = arrays.finite_or_zero(numbers)
    weights = np.cos(np.outer([1.0, 2.0, 3.0], 1 + np.arange(len(numbers))))
    return [float(np.abs(numbers).sum()), *(weights @ numbers).tolist()]


def _pulses(recording: Recording) -> list[np.ndarray]:
    """The coefficients of each pulse at a few times, since its shapes are functions."""
    found = []
    for op in (
        op for call in recording.calls for tape in call.built.tapes for op in tape.operations
    ):
        if isinstance(op, qml.pulse.ParametrizedEvolution):
            start, stop = arrays.to_numpy(op.t)[[0, -1]]
            with quietly():
                held = [op.H(op.data, start + (stop - start) * share) for share in _PULSE_TIMES]
            found += [np.ravel(arrays.to_numpy(value)) for one in held for value in one.data]
    return found

"""A Rydberg drive as an analog device holds it: a row of samples for each field.

The rows are the amplitude, the phase, the detuning, and then the local detunings. The amplitude may
be negative until it is `folded`.
"""

from dataclasses import dataclass

import numpy as np

from ..devices.analog import Analog

AMPLITUDE, PHASE, DETUNING, LOCAL = 0, 1, 2, slice(3, None)

_ROUNDING = 1e-12  # of a field's largest sample: less is what rounding leaves of a 0, as sin(π)
_NEGLIGIBLE = 1e-9  # of a derivative's largest sample: no number of shots could measure less
_SAME_SHAPE = 1e-8  # the second singular value, beside the first, of rows that are parallel


def settled(
    fields: np.ndarray, slopes: np.ndarray, device: Analog
) -> tuple[np.ndarray, np.ndarray]:
    """The samples as the device will run them, and their derivatives.

    Args:
        fields: the samples of the shapes, with the shape ``(field, time)``.
        slopes: their derivatives, with the shape ``(field, time, column)``.
        device: the machine that rounds them.
    """
    fields, slopes = (
        np.where(np.abs(samples) > share * np.abs(samples).max(axis=1, keepdims=True), samples, 0)
        for samples, share in ((fields, _ROUNDING), (slopes, _NEGLIGIBLE))
    )
    amplitude = np.column_stack([fields[AMPLITUDE], slopes[AMPLITUDE]])
    for end in (0, -1):  # the machine rounds what is left of a tail to 0
        amplitude[end] *= not 0 < abs(amplitude[end, 0]) < device.resolution / 2
    amplitude = _pinned(amplitude)
    fields[AMPLITUDE], slopes[AMPLITUDE] = amplitude[:, 0], amplitude[:, 1:]
    slopes[PHASE, -1] = slopes[PHASE, -2]  # the last phase lasts no time
    # A constant phase changes neither the first state nor a measurement in the Z basis.
    slopes[PHASE] -= slopes[PHASE, 0]
    return fields, slopes


def _pinned(amplitude: np.ndarray) -> np.ndarray:
    """Move each change of sign of the first column onto a point of the grid.

    The phase can only turn at those. The sample nearer to 0 becomes 0, and its neighbours share its
    value, which keeps the area of the pulse and its centre.
    """
    amplitude, last = amplitude.copy(), len(amplitude) - 1
    values = amplitude[:, 0]
    shares = np.ones(len(values))
    shares[[0, -1]] = 0.5  # of a step, for which each sample counts

    def pin(index: int) -> None:
        others = [k for k in (index - 1, index + 1) if 0 <= k <= last and values[k]]
        for other in others:
            amplitude[other] += amplitude[index] * shares[index] / shares[other] / len(others)
        amplitude[index] = 0

    for index in np.flatnonzero((values[1:-1] == 0) & (values[:-2] * values[2:] < 0)) + 1:
        pin(int(index))
    while (crossings := np.flatnonzero(values[:-1] * values[1:] < 0)).size:
        first = crossings[0]
        pin(first + (abs(values[first + 1]) < abs(values[first])))
    return amplitude


def folded(fields: np.ndarray, device: Analog) -> np.ndarray:
    """The fields as the device takes them: a negative amplitude becomes a phase of π."""
    amplitude, phase = fields[AMPLITUDE], fields[PHASE]
    is_negative = amplitude[:-1] + amplitude[1:] < 0
    phase = phase + np.pi * np.append(is_negative, is_negative[-1])
    phase -= phase[0] if device.resolution else 0
    if phase.min() < device.phase[0] or phase.max() > device.phase[1]:
        phase = (phase - device.phase[0]) % (2 * np.pi) + device.phase[0]
    return np.vstack([np.abs(amplitude), phase, fields[DETUNING], np.maximum(fields[LOCAL], 0)])


def has_one_shape(local: np.ndarray) -> bool:
    """Whether local detunings differ only in size, as the device needs."""
    sizes = np.linalg.svd(local, compute_uv=False) if len(local) > 1 else np.zeros(2)
    return bool(sizes[1] <= _SAME_SHAPE * sizes[0])


@dataclass(frozen=True, eq=False)
class Register:
    """The atoms, and the grid on which they are driven."""

    times: np.ndarray
    groups: np.ndarray  # the number of atoms under each local detuning, then under none
    device: Analog

    def extent(self, direction: np.ndarray) -> tuple[float, float]:
        """The highest frequency of a result along a direction, and the largest change it makes.

        A change of phase is a rotation about Z of every atom, where the phase steps. The other
        fields enter the Hamiltonian linearly.
        """
        local = np.vstack([direction[LOCAL], np.zeros(len(self.times))]) * self.device.local_scale
        sizes = 2 * np.pi * np.hypot(direction[AMPLITUDE], direction[DETUNING] + local)
        areas = np.trapezoid(sizes, self.times)
        if steps := self.device.steps:
            held = np.linspace(0, self.times[-1], steps, endpoint=False)
            sums = [np.interp(held, self.times, row).mean() * self.times[-1] for row in sizes]
            areas = np.maximum(areas, sums)
        by_atom = areas + np.abs(np.diff(direction[PHASE])).sum()
        return float(self.groups @ by_atom), float(by_atom[self.groups > 0].max() / 2)

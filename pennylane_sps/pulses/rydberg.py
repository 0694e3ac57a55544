"""The operation that a Rydberg pulse is lifted into on an analog device."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pulse import HardwareHamiltonian, HardwarePulse
from pennylane.pulse.rydberg import RydbergSettings
from pennylane.wires import Wires

from ..arrays import Tensor
from ..devices.analog import Analog
from ..gates.base import Shift, Term, Unsupported
from ..gates.directions import distinct_directions
from ..host.recording import decomposes_in_graph, queued, quietly
from . import jumps
from .base import Pulse
from .headroom import Headroom
from .landmarks import Landmarks
from .program import NAME
from .schedule import LOCAL, Register, folded, settled
from .shapes import Shapes
from .waveform import Unique

_USE_SHIFTS = "Use rule=sps.Overshifted() or sps.Auto(), which only shift the pulse"


@dataclass(frozen=True, eq=False)
class Drive(Unique):
    """The fields of a Rydberg pulse, in the order of a schedule's rows, and what they act on."""

    shapes: Shapes
    atoms: RydbergSettings
    wires: Wires  # of the global drive
    local_wires: tuple[Wires, ...]  # of each local detuning

    @property
    def groups(self) -> np.ndarray:
        """The number of atoms under each local detuning, then under none."""
        sizes = [len(wires) for wires in self.local_wires]
        return np.array([*sizes, len(self.wires) - sum(sizes)])

    def hamiltonian(self) -> HardwareHamiltonian:
        """What the device reads: the atoms, and pulses whose parameters are tables of samples.

        It leaves out the operators of PennyLane's drives, whose coefficients do not pickle.
        """
        pulses = [HardwarePulse(_nearest_sample, _nearest_sample, _nearest_sample, self.wires)]
        pulses += [HardwarePulse(0.0, 0.0, _nearest_sample, wires) for wires in self.local_wires]
        terms = [refuse_to_integrate], [qml.Identity(self.wires)]
        return HardwareHamiltonian(*terms, pulses=pulses, settings=self.atoms)


def _nearest_sample(table: Tensor, time: Tensor) -> Tensor:
    """A pulse shape from a row of times and a row of values. The device reads only those times."""
    return table[1][abs(table[0] - time).argmin()]


def refuse_to_integrate(table: Tensor, time: Tensor) -> Tensor:
    """The only shape of a sampled program, which no simulator may take for the real one."""
    raise ValueError(f"{NAME} was sampled for an analog device. Run its tape on that device.")


@decomposes_in_graph
class AnalogEvolution(Pulse):
    """The parameters are the variables of a `Drive`, then the start and the stop."""

    @property
    def drive(self) -> Drive:
        return self.hyperparameters["program"]

    @property
    def _device(self) -> Analog:
        assert self.lowering.device.analog is not None
        return self.lowering.device.analog

    @property
    def _duration(self) -> float:
        """The stop as the user wrote it. In single precision, 0.3 must not lose a nanosecond."""
        stop = self.values[-1]
        return float(str(np.float32(stop)) if np.float32(stop) == stop else stop)

    @cached_property
    def _register(self) -> Register:
        start, stop = self.values[-2], self._duration
        (shortest, longest), times = self._device.duration, self._device.grid(max(stop, 0))
        if start != 0 or len(times) < 2 or not shortest - 1e-9 <= stop <= longest + 1e-9:
            raise ValueError(
                f"{NAME} runs from {start:g} to {stop:g} µs. On this analog device it must run "
                f"forwards from 0, for {max(shortest, 0.05):g} to {longest:g} µs."
            )
        return Register(times, self.drive.groups, self._device)

    def _sampled(self, tangents: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The fields on the device's grid, ``(field, time)``, and their derivatives by column."""
        shapes, values, times = self.drive.shapes, self.values[:-2], self._register.times
        fields = shapes(values, times)
        slopes = (
            0 * fields[..., None] if tangents is None else shapes.slopes(values, times, tangents)
        )
        if not (np.isfinite(fields).all() and np.isfinite(slopes).all()):
            raise ValueError(
                f"{NAME}: a pulse shape or its derivative is NaN or infinite at a time when the "
                "device samples it. Check the shape and its parameters."
            )
        fields, slopes = settled(fields.T, slopes.transpose(1, 0, 2), self._device)
        Headroom(self._register, fields).check()
        return fields, slopes

    def frozen(self) -> Operator:
        """The sampled program. It holds nothing of JAX, so it pickles for a process pool."""
        with quietly():
            return self if self.is_live else self._program(self._sampled()[0])

    def decomposition(self) -> list[Operator]:
        return queued(lambda: [self._program(self._sampled()[0])])

    def _program(self, fields: np.ndarray) -> Operator:
        times = self._register.times
        tables = [np.array([times, row]) for row in folded(fields, self._device)]
        window = [0.0, self._duration]
        # Each gets a new Hamiltonian: PennyLane's cache compares only rounded values and its id.
        return qml.pulse.ParametrizedEvolution(self.drive.hamiltonian(), tables, window)

    def built_in_values(self) -> list[np.ndarray]:
        return [self.drive.groups]

    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        raise Unsupported("an analog device can neither split it nor apply a gate", _USE_SHIFTS)

    def effective_generators(self, tangents: np.ndarray) -> np.ndarray:
        raise Unsupported("an analog device cannot apply a gate after it", _USE_SHIFTS)

    def shifts(self, tangents: np.ndarray) -> list[Shift]:
        self._refuse_moving_times(tangents)
        fields, slopes = self._sampled(tangents[:-2])
        headroom, found = Headroom(self._register, fields), []
        for unit, columns, factors in distinct_directions(slopes.reshape(fields.size, -1)):
            direction = unit.reshape(fields.shape)
            if (parts := headroom.parts(direction)) is None:
                raise _no_room(direction)
            for part in parts:
                bandwidth, size = self._register.extent(part.direction)
                make = partial(self._shifted, fields, part.direction / size)
                along = bandwidth / size, columns, part.sign * size * factors, self.wires
                found.append(
                    Shift(make, *along, limit=part.limit * size, is_one_sided=part.is_one_sided)
                )
        return found

    def _shifted(self, fields: np.ndarray, direction: np.ndarray, shift: float) -> Operator:
        return self._program(fields + shift * direction)

    def _refuse_moving_times(self, tangents: np.ndarray) -> None:
        if tangents[-2:].any():
            raise Unsupported(
                "an analog device rounds the duration to its grid, so it has no derivative",
                "Make the duration a plain number",
            )
        if not self.drive.shapes.inspect():
            return
        landmarks = Landmarks.of(
            self.drive.shapes, self.values[:-2], *self._register.times[[0, -1]]
        )
        times, _ = jumps.kicks(landmarks, tangents[:-2], landmarks.fit())
        if times.size:
            raise Unsupported(
                "a trained parameter moves a jump of a shape, which changes nothing between the "
                "times at which an analog device samples it",
                "Give the edge a slope of 50 ns or more",
            )


def _no_room(direction: np.ndarray) -> Unsupported:
    if len(direction[LOCAL]) > 1 and direction[LOCAL].any():
        return Unsupported(
            "a shift of one local detuning would break the device's limits, or the one shape that "
            "all must have",
            "Train only their sizes; or share the shape's parameters, in sps.estimate_gradient",
        )
    return Unsupported(
        "the device's limits leave a parameter no room for a shift either way",
        "Keep the pulse a little inside them, and its amplitude 0 at both ends for all parameters",
    )

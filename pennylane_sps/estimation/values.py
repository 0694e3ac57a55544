"""The value of a cost, with its error bar."""

import numpy as np

from .. import arrays
from ..devices.capabilities import capabilities_of
from ..evolutions.counting import two_qubit_gates
from .costs.recordings import Check, Recording
from .error_bars import widening
from .forward import Forward, Samples, Weights, bill
from .lab import Lab
from .piloting import main_shots, measure_one, pilot_shots
from .probes import NUM_PROBES, fitting, probes_for, room_around
from .result import Cost
from .tasks import FlatEstimate, Task

# The fewest shots of a circuit in a pilot: to see roughly where a loss stands, and to learn enough
# of a variance that it pays to run every circuit twice.
LEAST_FOR_VALUES, _LEAST_FOR_VARIANCES = 8, 50


def value_of(
    samples: Samples, rng: np.random.Generator, num_probes: int = NUM_PROBES
) -> FlatEstimate:
    """The cost's result from its measured values.

    Noise of covariance ``C`` raises a loss with the Hessian ``H`` by ``tr(HC)/2``. That is taken
    off, so a quadratic loss has no bias, however few the probes.
    """
    recording = samples.forward.recording
    value = recording.evaluate(samples.values, Check.OTHER_VALUES)
    if not np.isfinite(value).all():
        value = recording.evaluate(samples.inside)
    check_finite(value, "value")
    variance = np.zeros_like(value)
    if samples.freedom:
        variance = samples.variances(recording.slopes(samples.inside), least=True)
    if samples.freedom and recording.selection is None:
        probes = probes_for(samples.noise(), recording.size, num_probes, rng)
        slopes, curvatures = _differences(recording, samples.inside, probes.changes)
        value = value - curvatures.sum(axis=0) / 2
        # The curvature adds tr(HCHC)/2 to the variance, but twice that to the slopes' squares.
        curved = (curvatures**2).sum(axis=0) / probes.load / 2
        variance = np.where(variance > 0, variance, (slopes**2).sum(axis=0))  # as at a step
        variance = np.maximum(variance - curved, curved)
    variance = variance * widening(samples.freedom or np.inf)
    return FlatEstimate(
        value, variance, np.zeros_like(value), samples.num_circuits, samples.total_shots
    )


def _differences(
    recording: Recording, centre: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives along each change. Their shape is (changes, outputs)."""
    fractions = fitting(changes, room_around(recording, centre))[:, None]
    middle = recording.evaluate(centre)
    above, below = (
        np.array(
            [recording.evaluate(centre + sign * step) for step in fractions * changes]
        ).reshape(-1, len(middle))
        for sign in (1, -1)
    )
    slopes = (above - below) / (2 * fractions)
    curvatures = (above + below - 2 * middle) / fractions**2
    return slopes, arrays.finite_or_zero(curvatures)


def check_finite(numbers: np.ndarray, what: str) -> None:
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"The cost's {what} is NaN or infinite at the values that were measured. Noise can "
            "take a value to the end of its range, or a variance below 0: guard a logarithm, a "
            "root or a division against that, or raise total_shots."
        )


def bill_of_stages(forward: Forward, stages: list[np.ndarray], lab: Lab) -> Cost:
    """What measuring the values would spend, with these shots for the runs of each stage."""
    bills = [bill([forward], [stage], lab) for stage in stages]
    return Cost.total([*bills, Cost(0, 0, two_qubit_gates=_deepest(forward))])


def _deepest(forward: Forward) -> int:
    """The two-qubit gates of the deepest circuit that measures the values."""
    counts = {
        circuit: two_qubit_gates(circuit.tape.operations, capabilities_of(circuit.device))
        for circuit in forward.recording.circuits
    }
    return max(
        (
            counts[circuit] + sum(len(gate.wires) > 1 for gate in (basis.gates if basis else ()))
            for circuit, basis in forward.runs
        ),
        default=0,
    )


class ValueTask(Task):
    """The value of a recorded cost."""

    def __init__(self, recording: Recording, lab: Lab, is_sampled: bool) -> None:
        self._recording, self._lab, self._forward = recording, lab, Forward(recording, is_sampled)
        self.least_shots = int(self._forward.floors.sum())
        self._finished: list[FlatEstimate] = []

    def usual_shots(self, shots: int) -> int:
        return int(np.maximum(shots, self._forward.floors).sum())

    def check(self, shots: int | None, max_circuits: int) -> None:
        count = self._forward.num_circuits
        if shots is not None and shots < self.least_shots:
            raise ValueError(
                f"total_shots={shots} is too small: this value needs at least {self.least_shots} "
                f"shots, for {count} circuits. Raise total_shots."
            )
        if max_circuits < count:
            raise ValueError(
                f"max_circuits={max_circuits} is too small: this value needs {count} circuits, one "
                "for each measurement setting of each call. Raise max_circuits."
            )

    def unit_variance(self) -> np.ndarray:
        return np.full(self._recording.num_outputs, self._forward.deviations.sum() ** 2)

    def most_circuits(self, shots: int) -> int:
        return 2 * self._forward.num_circuits

    def _pilot_shots(self, shots: int, max_circuits: int) -> np.ndarray | None:
        if not 1 < self._forward.num_circuits <= max_circuits // 2:
            return None
        is_linear = self._recording.selection is not None
        least = _LEAST_FOR_VARIANCES if is_linear else LEAST_FOR_VALUES
        return pilot_shots(self._forward, shots - self.least_shots, least)

    def bill(self, shots: int | None, max_circuits: int) -> Cost:
        forward, stages = self._forward, [self._forward.floors]
        if shots is not None and forward.runs:
            pilot = self._pilot_shots(shots, max_circuits)
            stages = [] if pilot is None else [pilot]
            stages.append(
                main_shots(forward, shots - int(np.sum(stages)), forward.deviations, pilot)
            )
        return bill_of_stages(forward, stages, self._lab)

    def run(self, shots: int | None, max_circuits: int) -> FlatEstimate:
        forward, lab = self._forward, self._lab
        if shots is None or not forward.runs:
            samples = measure_one(forward, forward.floors, lab)
        elif (first := self._pilot_shots(shots, max_circuits)) is None:
            samples = measure_one(
                forward, main_shots(forward, shots, forward.deviations, None), lab
            )
        else:
            pilot = measure_one(forward, first, lab)
            deviations = pilot.deviations(self._weights_near(pilot))
            deviations = deviations if deviations.any() else forward.deviations
            rest = main_shots(forward, shots - pilot.total_shots, deviations, first)
            samples = measure_one(forward, rest, lab, pilot)
        self._finished.append(value_of(samples, lab.rng))
        return self._finished[-1]

    def _weights_near(self, pilot: Samples) -> Weights:
        """``∂L/∂f`` on both sides of a pilot's values, since a slope of 0 there may be chance."""
        recording = self._recording
        if recording.selection is not None:
            return recording.selection
        recording.evaluate(pilot.inside, Check.OTHER_VALUES)
        room = room_around(recording, pilot.inside)
        probes = probes_for(pilot.noise(least=True), recording.size, 1, self._lab.rng)
        change = probes.changes.sum(axis=0)
        sides = [
            recording.slopes(pilot.inside + np.clip(size * change, -room, room)) for size in (1, -1)
        ]
        return arrays.finite_or_zero(np.concatenate(sides))

    def finished(self) -> list[FlatEstimate]:
        return self._finished

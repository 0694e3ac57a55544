"""Amazon Braket. The tasks and their results are the SDK's own classes."""

import itertools
import logging
from decimal import Decimal
from functools import cache
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pennylane as qml
from scipy.linalg import expm

from .base import Service, probabilities, sampled_bits, trouble_while_waiting

SHOTS_RANGE = (100, 50_000)  # the least is that of IonQ's Forte, and the most Rigetti's
PROGRAM_SETS = {"maximumExecutables": 100, "maximumTotalShots": 200_000, "minimumTotalShots": 100}
_PROGRAM_SET = "braket.ir.openqasm.program_set"
_STATES = {"failed": "FAILED", "miscompiled": "FAILED", "cancelled": "CANCELLED"}
_REASONS = {"failed": "The device lost its calibration.", "miscompiled": "Compilation failed."}
_QUIET = logging.Logger("tasks", logging.CRITICAL)


def _gates(circuit):
    return [(step.operator.name, len(step.target)) for step in circuit.instructions]


def braket_local(patch, wires, seed, **options):
    """Braket's own simulator, which has no limits and no faults."""
    service = Service(qml.device("braket.local.qubit", wires=wires, **options))
    simulator = service.device._device
    submit = simulator.run

    def run(circuit, shots, **settings):
        service.receive([(shots, _gates(circuit))])
        return submit(circuit, shots=shots, **settings)

    patch.setattr(simulator, "run", run)
    return service


def _task(fault, service, action, answer):
    """The SDK's task, over a session that knows this one task. ``answer()`` makes its result."""
    from botocore.exceptions import ClientError, ReadTimeoutError
    from braket.aws import AwsQuantumTask

    if fault in ("invalid", "busy"):
        code = "ValidationException" if fault == "invalid" else "ThrottlingException"
        error = {"Code": code, "Message": "; ".join(service.violations) or fault}
        raise ClientError({"Error": error}, "CreateQuantumTask")
    if fault == "unanswered":
        raise ReadTimeoutError(endpoint_url="stand-in")
    troubles = trouble_while_waiting(fault)

    def get_quantum_task(_):
        if troubles:
            raise troubles.pop()
        state = {"status": _STATES.get(fault, "COMPLETED"), "failureReason": _REASONS.get(fault)}
        return {**state, "actionMetadata": {"actionType": action}}

    session = SimpleNamespace(get_quantum_task=get_quantum_task)
    task = AwsQuantumTask(f"task-{service.submissions}", session, logger=_QUIET)
    result = answer()
    task._download_result = lambda: result
    return task


def _bits(circuit, inputs, shots, rng):
    steps = circuit.make_bound_circuit(inputs).instructions + circuit.basis_rotation_instructions
    gates = [(step.operator.to_matrix(), list(map(int, step.target))) for step in steps]
    return sampled_bits(probabilities(gates, circuit.qubit_count), shots, rng)


def _circuit_result(circuit, inputs, shots, rng):
    from braket.task_result import GateModelTaskResult, TaskMetadata
    from braket.tasks import GateModelQuantumTaskResult

    result = GateModelTaskResult.construct(
        measurements=_bits(circuit, inputs, shots, rng).tolist(),
        measuredQubits=list(range(circuit.qubit_count)),
        resultTypes=[kind.to_ir() for kind in circuit.result_types],
        taskMetadata=TaskMetadata(id="task", shots=shots, deviceId="machine"),
        additionalMetadata=SimpleNamespace(),
    )
    return GateModelQuantumTaskResult.from_object(result)


def _program_set_result(programs, circuits, fault, rng):
    from braket import task_result as schema
    from braket.tasks import ProgramSetQuantumTaskResult

    def executable(index, circuit, inputs):
        if fault in _REASONS or (fault == "partial" and index == 0):
            why = {"failureReason": _REASONS.get(fault, _REASONS["failed"]), "category": "DEVICE"}
            details = {**why, "retryable": fault != "miscompiled"}
            return schema.ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=details)
        return schema.ProgramSetExecutableResult.construct(
            inputsIndex=0,
            measurements=_bits(circuit, inputs, programs.shots_per_executable, rng).tolist(),
            measuredQubits=list(range(circuit.qubit_count)),
        )

    source = SimpleNamespace(source="", inputs=None)
    results = [
        schema.ProgramResult.construct(
            executableResults=[executable(index, *pair)], source=source, additionalMetadata=None
        )
        for index, pair in enumerate(circuits)
    ]
    metadata = schema.ProgramSetTaskMetadata(
        id="task",
        deviceId="machine",
        requestedShots=programs.total_shots,
        successfulShots=programs.total_shots,
        programMetadata=[{"executables": [{}]}] * len(circuits),
        createdAt="then",
        endedAt="now",
        totalFailedExecutables=0,
    )
    whole = schema.ProgramSetTaskResult.construct(
        programResults=results, taskMetadata=metadata, s3Location=None
    )
    return ProgramSetQuantumTaskResult.from_object(whole, programs)


@cache
def _simulator_properties():
    from braket.devices import LocalSimulator

    return LocalSimulator().properties


def _connect(patch, module, **machine):
    from braket.aws import AwsDeviceType

    found = SimpleNamespace(name="machine", type=AwsDeviceType.QPU, aws_session=Mock(), **machine)
    connect = Mock(return_value=found, DEFAULT_SHOTS_QPU=1000)
    patch.setattr(f"braket.pennylane_plugin.{module}.AwsDevice", connect)


def braket_aws(patch, wires, seed, program_sets=PROGRAM_SETS, shots_range=SHOTS_RANGE, **options):
    """A machine that takes program sets, and no matrices."""
    from braket.program_sets import ProgramSet

    service, rng = Service(), np.random.default_rng(seed)
    properties = _simulator_properties().copy(deep=True)
    properties.service.shotsRange = shots_range
    operations = properties.action["braket.ir.openqasm.program"].supportedOperations
    operations.remove("unitary")
    if program_sets:
        properties.action[_PROGRAM_SET] = properties.action[_PROGRAM_SET].copy(update=program_sets)
    else:
        del properties.action[_PROGRAM_SET]

    def broken_limits(circuits, shots, is_set):
        if not shots_range[0] <= shots <= shots_range[1]:
            yield f"{shots} shots are outside {shots_range}"
        names = {name.lower() for circuit, _ in circuits for name, _ in _gates(circuit)}
        yield from (f"{name} is not supported" for name in names - {*operations})
        if is_set and len(circuits) > program_sets["maximumExecutables"]:
            yield f"{len(circuits)} circuits are too many"
        if is_set and shots * len(circuits) > program_sets["maximumTotalShots"]:
            yield f"{shots * len(circuits)} shots in all are too many"
        if is_set and shots * len(circuits) < program_sets["minimumTotalShots"]:
            yield f"{shots * len(circuits)} shots in all are too few"

    def run(work, shots, inputs=None, **_):
        is_set, circuits = isinstance(work, ProgramSet), [(work, inputs)]
        if is_set:
            shots, circuits = work.shots_per_executable, list(map(_with_inputs, work.entries))
        sent = [(shots, _gates(circuit)) for circuit, _ in circuits]
        broken = list(broken_limits(circuits, shots, is_set))
        fault = service.receive(sent, broken, is_program_set=is_set)
        if is_set:
            action, answer = _PROGRAM_SET, lambda: _program_set_result(work, circuits, fault, rng)
        else:
            action = "braket.ir.openqasm.program"
            answer = lambda: _circuit_result(work, inputs, shots, rng)  # noqa: E731
        return _task(fault, service, action, answer)

    def run_batch(works, shots, inputs=None, **_):
        pairs = zip(works, inputs or itertools.repeat({}), strict=False)
        tasks = [run(work, shots, values) for work, values in pairs]
        return SimpleNamespace(
            tasks=tasks, unsuccessful=set(), results=lambda **_: [task.result() for task in tasks]
        )

    _connect(patch, "braket_device", properties=properties, run=run, run_batch=run_batch)
    service.device = qml.device("braket.aws.qubit", wires=wires, device_arn="none", **options)
    return service


def _with_inputs(entry):
    if not hasattr(entry, "input_sets"):
        return entry, {}
    (inputs,) = entry.input_sets.as_list()
    return entry.circuit, inputs


def braket_tasks(patch, wires, seed, **options):
    """A machine without program sets, on which each circuit is a task."""
    return braket_aws(patch, wires, seed, program_sets=None, **options)


def braket_parallel(patch, wires, seed, **options):
    return braket_tasks(patch, wires, seed, parallel=True, **options)


def _decimals(**values):
    return SimpleNamespace(**{name: np.vectorize(Decimal)(v)[()] for name, v in values.items()})


class _Paradigm(dict):
    __getattr__ = dict.__getitem__


def series(field):
    """The times and the values of a field of an analog program."""
    return np.array([field.time_series.times, field.time_series.values], dtype=float)


def broken_analog_limits(program):
    """Those limits of QuEra's Aquila that a program in SI units breaks."""
    (fields,) = program.hamiltonian.drivingFields
    (times, amplitude), (_, phase) = series(fields.amplitude), series(fields.phase)
    detuning = series(fields.detuning)[1]
    rows = sorted({y for _, y in program.setup.ahs_register.sites})
    kept = {
        "rows": all(np.diff(rows) >= Decimal("2.5e-6")),
        "amplitude": amplitude.min() >= 0 and amplitude.max() <= 15.8e6,
        "detuning": abs(detuning).max() <= 125e6,
        "phase": abs(phase).max() <= 99,
        "rest at the ends": amplitude[0] == amplitude[-1] == phase[0] == 0,
        "amplitude's slew": abs(np.diff(amplitude) / np.diff(times)).max() <= 2.5e14,
        "detuning's slew": abs(np.diff(detuning) / np.diff(times)).max() <= 2.5e15,
    }
    return [name for name, is_kept in kept.items() if not is_kept]


def sliced_drive(program, parts):
    """For each slice of the drive: its length, its middle, Ω·exp(iφ)/2 and the detuning.

    Each step of the program is cut into so many parts. The phase is constant within a step, and
    the other fields are linear.
    """
    (fields,) = program.hamiltonian.drivingFields
    times, phases = series(fields.phase)
    steps = np.diff(times).repeat(parts) / parts
    middles = np.cumsum(steps) - steps / 2
    amplitude = np.interp(middles, *series(fields.amplitude))
    rabi = amplitude * np.exp(1j * phases[:-1].repeat(parts)) / 2
    return steps, middles, rabi, np.interp(middles, *series(fields.detuning))


def excitation(program):
    """The chance that a lone atom ends in the Rydberg state."""
    steps, _, rabi, detuning = sliced_drive(program, 4)
    hamiltonians = np.array([[0 * rabi, rabi.conj()], [rabi, -detuning]]).transpose(2, 0, 1)
    return (
        abs(np.linalg.multi_dot(expm(-1j * steps[:, None, None] * hamiltonians)[::-1])[1, 0]) ** 2
    )


def aquila(patch, wires, seed, missing=0.0):
    """A machine with Aquila's limits, whose atoms do not interact, and each may be ``missing``."""
    from braket.device_schema import DeviceActionType
    from braket.tasks.analog_hamiltonian_simulation_quantum_task_result import (
        AnalogHamiltonianSimulationShotStatus,
        ShotResult,
    )

    service, rng = Service(), np.random.default_rng(seed)
    drive = _decimals(
        rabiFrequencyRange=("0", "15.8e6"),
        rabiFrequencyResolution="400",
        rabiFrequencySlewRateMax="2.5e14",
        detuningRange=("-125e6", "125e6"),
        detuningResolution="0.2",
        detuningSlewRateMax="2.5e15",
        phaseRange=("-99", "99"),
        phaseResolution="5e-7",
        timeResolution="1e-9",
        timeMin="0",
        timeMax="4e-6",
    )
    geometry = _decimals(
        spacingRadialMin="4e-6",
        spacingVerticalMin="2.5e-6",
        positionResolution="1e-8",
        numberSitesMax="256",
    )
    lattice = SimpleNamespace(geometry=geometry, area=_decimals(width="75e-6", height="76e-6"))
    properties = SimpleNamespace(
        paradigm=_Paradigm(rydberg=SimpleNamespace(rydbergGlobal=drive), lattice=lattice),
        action={DeviceActionType.AHS: SimpleNamespace(actionType=DeviceActionType.AHS)},
        service=SimpleNamespace(shotsRange=(1, 1000)),
    )

    def answer(program, shots):
        shape = shots, len(program.setup.ahs_register.sites)
        before = (rng.random(shape) >= missing).astype(int)
        after = before * (rng.random(shape) >= excitation(program))  # a Rydberg atom is lost
        success = AnalogHamiltonianSimulationShotStatus.SUCCESS
        pairs = zip(before, after, strict=True)
        return SimpleNamespace(measurements=[ShotResult(success, *pair) for pair in pairs])

    def run(work, shots, **_):
        program = work.to_ir()
        broken = broken_analog_limits(program) + ["shots"] * (not 1 <= shots <= 1000)
        fault = service.receive([(shots, [])], broken)
        return _task(fault, service, "braket.ir.ahs.program", lambda: answer(program, shots))

    _connect(patch, "ahs_device", properties=properties, run=run)
    service.device = qml.device("braket.aws.ahs", wires=wires, device_arn="none")
    return service

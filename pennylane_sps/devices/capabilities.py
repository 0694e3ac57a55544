"""What a device can do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml

from .analog import Analog, analog_of

_DOUBLE, _SINGLE = 1e-13, 1e-6
_QISKIT_SHOTS = 1024


@dataclass(frozen=True)
class Capabilities:
    """What we must know of a device. The defaults stand for one that is not known."""

    rounding_error: float = _DOUBLE  # of an exact expectation value, per unit of its norm
    jobs_by_shots: bool = False  # a batch is one job if its tapes have equal shots
    job_per_tape: bool = False  # it cannot batch
    queues: bool = False  # each job waits its turn at a provider, so an executor makes no more
    most_shots: int | None = None  # of one circuit, where the device states a limit
    default_shots: int | None = None  # what it samples when it is given none
    evolves: bool = False  # it applies our evolutions itself, exactly and at any width
    takes_matrices: bool = True  # it applies a matrix at no cost in gates, as simulators do
    takes_unitaries: bool = True  # it accepts `qml.QubitUnitary`, if only to compile it
    takes_ising: bool = False  # a rotation about XX, YY or ZZ is one native gate
    samples_wires: bool = True  # it accepts ``qml.sample(wires=...)``
    analog: Analog | None = None  # if it runs one pulse and no gate


_DEFAULT_QUBIT = Capabilities(evolves=True)


def capabilities_of(device: Any) -> Capabilities:
    if device is None:
        return Capabilities()
    if type(device) is qml.devices.DefaultQubit:  # asked several times in each gradient
        return _DEFAULT_QUBIT
    own = bare(device)
    is_old_style = isinstance(own, qml.devices.LegacyDevice)
    declared = getattr(own if is_old_style else own.capabilities, "operations", None)
    takes_unitaries = not declared or "QubitUnitary" in declared
    found = Capabilities(
        rounding_error=_rounding_error(own),
        jobs_by_shots=is_old_style,
        evolves=isinstance(own, qml.devices.DefaultQubit),
        takes_matrices=takes_unitaries,
        takes_unitaries=takes_unitaries,
    )
    match plugin_of(own):
        case "braket":
            return _braket(own, found)
        case "pennylane_qiskit":
            return _qiskit(own, found)
        case "pennylane_ionq":
            return replace(found, queues=True, takes_ising="IsingZZ" in own.operations)
    return found


def untransformed(device: Any) -> Any:
    """The device without the transforms that were applied to it, which only preprocess."""
    while hasattr(type(device), "original_device"):
        device = device.original_device
    return device


def bare(device: Any) -> Any:
    """The plugin's own object, without the transforms and the facade around it."""
    device = untransformed(device)
    return getattr(device, "target_device", device)


def plugin_of(device: Any) -> str | None:
    """The provider's package, also for a user's subclass of its device."""
    packages = (kind.__module__.partition(".")[0] for kind in type(bare(device)).__mro__)
    known = ("braket", "pennylane_qiskit", "pennylane_ionq")
    return next((package for package in packages if package in known), None)


def _braket(device: Any, found: Capabilities) -> Capabilities:
    has_program_sets = getattr(device, "_max_program_set_executables", None) is not None
    batches = has_program_sets or getattr(device, "parallel", False)
    service = getattr(device._device.properties, "service", None)
    _, most = getattr(service, "shotsRange", (0, 0))
    return replace(
        found,
        jobs_by_shots=batches,
        job_per_tape=not has_program_sets,
        queues=True,
        most_shots=most if 0 < most < 2**31 else None,
        samples_wires=False,
        analog=analog_of(device),
    )


def _qiskit(device: Any, found: Capabilities) -> Capabilities:
    is_remote = not isinstance(device, qml.devices.LegacyDevice)
    settings = device._transpile_args if is_remote else device.transpile_args
    target = settings.get("target") or device.compile_backend or device.backend
    takes_matrices = "unitary" in (settings.get("basis_gates") or target.operation_names)
    if is_remote:
        default_shots = device._kwargs["default_shots"]
    else:
        default_shots = None if device._is_state_backend else _QISKIT_SHOTS
    limits = getattr(device.backend, "configuration", lambda: None)()
    return replace(
        found,
        job_per_tape=is_remote,
        queues=is_remote,
        most_shots=None if takes_matrices else getattr(limits, "max_shots", None) or None,
        default_shots=default_shots,
        takes_matrices=takes_matrices,
    )


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    while hasattr(type(device), "original_device"):
        if device.transform in (qml.add_noise, qml.noise.insert):
            return True
        device = device.original_device
    return False


def _rounding_error(device: Any) -> float:
    if isinstance(device, qml.devices.DefaultQubit | qml.devices.DefaultMixed):
        return _DOUBLE
    dtype = getattr(device, "c_dtype", None)  # an unknown device may work in single precision
    return _DOUBLE if dtype is not None and np.dtype(dtype) == np.complex128 else _SINGLE

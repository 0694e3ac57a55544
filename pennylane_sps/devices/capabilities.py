"""What a device can do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

_DOUBLE, _SINGLE = 1e-13, 1e-6


@dataclass(frozen=True)
class Capabilities:
    """What we must know of a device. The defaults stand for one that is not known."""

    rounding_error: float = _DOUBLE  # of an exact expectation value, per unit of its norm
    jobs_by_shots: bool = False  # a batch is one job if its tapes have equal shots
    job_per_tape: bool = False  # it cannot batch
    default_shots: int | None = None  # what it samples when it is given none


def capabilities_of(device: Any) -> Capabilities:
    if device is None:
        return Capabilities()
    package = type(getattr(device, "target_device", device)).__module__.partition(".")[0]
    is_old_style = isinstance(device, qml.devices.LegacyDeviceFacade | qml.devices.LegacyDevice)
    return Capabilities(
        rounding_error=_rounding_error(device),
        jobs_by_shots=is_old_style or package == "braket",
        job_per_tape=package == "pennylane_qiskit" and not is_old_style,
    )


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    while "_original_device" in getattr(device, "__dict__", ()):
        if device.transform in (qml.add_noise, qml.noise.insert):
            return True
        device = device._original_device
    return False


def _rounding_error(device: Any) -> float:
    if isinstance(device, qml.devices.DefaultQubit | qml.devices.DefaultMixed):
        return _DOUBLE
    dtype = getattr(device, "c_dtype", None)  # an unknown device may work in single precision
    return _DOUBLE if dtype is not None and np.dtype(dtype) == np.complex128 else _SINGLE

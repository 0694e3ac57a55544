"""What a device can do."""

from typing import Any

import numpy as np
import pennylane as qml

_DOUBLE, _SINGLE = 1e-13, 1e-6


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    while "_original_device" in getattr(device, "__dict__", ()):
        if device.transform in (qml.add_noise, qml.noise.insert):
            return True
        device = device._original_device
    return False


def rounding_error(device: Any) -> float:
    """The error of an exact expectation value, per unit of the observable's norm."""
    if device is None or isinstance(device, qml.devices.DefaultQubit | qml.devices.DefaultMixed):
        return _DOUBLE
    dtype = getattr(device, "c_dtype", None)  # an unknown device may work in single precision
    return _DOUBLE if dtype is not None and np.dtype(dtype) == np.complex128 else _SINGLE

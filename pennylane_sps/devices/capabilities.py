"""What a device can do."""

from typing import Any

import pennylane as qml


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    while "_original_device" in getattr(device, "__dict__", ()):
        if device.transform in (qml.add_noise, qml.noise.insert):
            return True
        device = device._original_device
    return False

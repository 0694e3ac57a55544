"""A plugin's device, and the transforms and the facade that PennyLane puts around it."""

from collections.abc import Iterator
from typing import Any

import pennylane as qml


def transform_layers(device: Any) -> Iterator[Any]:
    """From the outside in, the wrapper that each transform has put around the device."""
    while hasattr(type(device), "original_device"):
        yield device
        device = device.original_device


def untransformed(device: Any) -> Any:
    """The device without the transforms that were applied to it, which only preprocess."""
    for layer in transform_layers(device):
        device = layer.original_device
    return device


def bare(device: Any) -> Any:
    """The plugin's own object, without the transforms and the facade around it."""
    device = untransformed(device)
    return getattr(device, "target_device", device)


def with_facade(device: Any) -> qml.devices.Device:
    """A device with the present interface, which an older-style one gets from a facade."""
    if isinstance(device, qml.devices.Device):  # a facade passes for a `LegacyDevice` too
        return device
    return qml.devices.LegacyDeviceFacade(device)


def lineage(kind: type) -> list[str]:
    """The class and its bases as ``"package.Class"``, which names them without importing any."""
    return [f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in kind.__mro__]

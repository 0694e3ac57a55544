"""The noiseless simulators that can start from a state, and the memory that they share with us."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pennylane as qml

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Simulator:
    """A device on which a state gives the same results as the gates that make it."""

    evolves: bool = False  # it applies our gates itself, with no matrix
    is_mixed: bool = False  # it holds a density matrix
    is_compiled: bool = False  # on a large state, it applies a small gate much faster than NumPy

    def state_bytes(self, num_wires: int) -> int:
        return 16 * (4 if self.is_mixed else 2) ** num_wires


def simulator_of(device: Any) -> Simulator | None:
    """What kind of simulator the device is, or None if it is none of these three.

    A subclass or a transformed device does not count, since it may add noise or watch the gates.
    """
    kind = type(device)
    if kind is qml.devices.DefaultQubit:
        return Simulator(evolves=True)
    if kind is qml.devices.DefaultMixed:
        return Simulator(is_mixed=True)
    if kind.__name__ == "LightningQubit" and kind.__module__.startswith("pennylane_lightning."):
        return Simulator(is_compiled=True)
    return None


@cache
def memory_bytes() -> float:
    """The memory of the machine, or of the container if that has less. Infinite if unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)

"""Every private attribute of a device that we use, for want of a public one."""

import warnings
from functools import cache
from operator import attrgetter
from typing import Any

from .wrappers import bare, lineage

_SHARED_SHOTS = "its jobs may repeat each other's random shots, which makes error bars too small"
_UNKNOWN = "its limits, its noise and its failed jobs are not taken into account"

# For a class of devices: the attributes, and what is lost if one of them has been renamed.
PRIVATE_NAMES = {
    "pennylane.DefaultQubit": (("_rng", "_prng_key", "_prng_seed"), _SHARED_SHOTS),
    "pennylane.DefaultMixed": (("_rng", "_prng_key"), _SHARED_SHOTS),
    "pennylane_lightning.LightningBase": (("_rng", "_statevector"), _SHARED_SHOTS),
    "pennylane_cirq.SimulatorDevice": (("_simulator._prng",), _SHARED_SHOTS),
    "braket.BraketQubitDevice": (
        ("_device", "_noise_model", "_parallel", "_max_parallel"),
        _UNKNOWN,
    ),
    "braket.BraketAhsDevice": (("_device",), _UNKNOWN),
    "pennylane_qiskit.QiskitDevice": (("_kwargs", "_transpile_args"), _UNKNOWN),
    "pennylane_qiskit.QiskitDeviceLegacy": (("_backend",), _UNKNOWN),
}


def has_private_names(device: Any) -> bool:
    """Whether the device has all that we use of it. Warns of each name that it lacks."""
    plugin, is_whole = bare(device), True
    kind: type = type(plugin)
    for name, consequence in _expected(kind):
        try:
            attrgetter(name)(plugin)
        except AttributeError:
            is_whole = False
            warnings.warn(
                f"This version of {type(plugin).__name__} has no attribute {name}, so "
                f"{consequence}. Update pennylane-sps, or install an older version of the device.",
                stacklevel=2,
            )
    return is_whole


@cache
def _expected(kind: type) -> list[tuple[str, str]]:
    entries = (PRIVATE_NAMES[base] for base in lineage(kind) if base in PRIVATE_NAMES)
    return [(name, consequence) for names, consequence in entries for name in names]

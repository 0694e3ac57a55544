"""Where each kind of device keeps its random numbers."""

import copy
from typing import Any

import numpy as np
import pennylane as qml


def replays_shots(device: Any) -> bool:
    """Whether each call to the device starts again from the same random numbers."""
    run_args = getattr(device, "run_args", {})
    return getattr(device, "_prng_key", None) is not None or "seed_simulator" in run_args


def reseeded(device: Any, seed: int) -> Any:
    """A copy of a device that draws its own shots, has its own tracker, and can be pickled."""
    # The facade around an old-style device cannot be unpickled; qml.execute makes a new one.
    twin = copy.copy(getattr(device, "target_device", device))
    twin.tracker = qml.Tracker()
    if hasattr(twin, "_rng"):
        twin._rng = np.random.default_rng(seed)
    for name in ("_prng_key", "_prng_seed", "_statevector", "_current_job"):
        if hasattr(twin, name):
            setattr(twin, name, None)
    if "seed_simulator" in getattr(twin, "run_args", {}):
        twin.run_args = {**twin.run_args, "seed_simulator": seed % 2**31}
    if hasattr(getattr(twin, "_simulator", None), "_prng"):
        twin._simulator = copy.copy(twin._simulator)
        twin._simulator._prng = np.random.RandomState(seed % 2**32)
    return twin


def device_entropy(device: Any) -> int | None:
    """A number that follows from the device's own seed, drawn as a call to it would draw."""
    if getattr(device, "_prng_key", None) is None and hasattr(device, "_rng"):
        return int(device._rng.integers(2**63))
    return None

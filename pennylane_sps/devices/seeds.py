"""Where each kind of device keeps its random numbers."""

import copy
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ClassicalShadowMP, MeasurementProcess, ShadowExpvalMP

from ..arrays import fingerprint, is_abstract
from .providers.lookup import provider_of
from .wrappers import bare


def fixed_seed(device: Any) -> int | None:
    """The seed from which each call to the device starts again, or None if its calls differ."""
    if (key := getattr(device, "_prng_seed", None)) is not None:
        import jax

        return fingerprint([np.asarray(jax.random.key_data(key))])
    return provider_of(device).fixed_seed()


def reseeded(device: Any, seed: int) -> Any:
    """A copy of a device that draws its own shots, has its own tracker, and can be pickled."""
    # The facade around an old-style device cannot be unpickled; qml.execute makes a new one.
    twin = copy.copy(bare(device))
    twin.tracker = qml.Tracker()
    if hasattr(twin, "_rng"):
        twin._rng = np.random.default_rng(seed)
    for name in ("_prng_key", "_prng_seed", "_statevector"):
        if hasattr(twin, name):
            setattr(twin, name, None)
    if (provider := provider_of(twin)).fixed_seed() is not None:
        provider.reseed(_small(seed))
    if hasattr(getattr(twin, "_simulator", None), "_prng"):
        twin._simulator = copy.copy(twin._simulator)
        twin._simulator._prng = np.random.RandomState(seed % 2**32)
    return twin


def traced_key(device: Any) -> Any:
    """The JAX key that seeds the device, if JAX is tracing it. A callback must then be given it."""
    key = getattr(device, "_prng_seed", None)
    return key if key is not None and is_abstract(key) else None


def with_key(device: Any, key_data: Any) -> Any:
    """A copy of a device whose key was traced, with the numbers that the key now has."""
    import jax

    twin = copy.copy(device)
    twin._prng_key = twin._prng_seed = jax.random.wrap_key_data(key_data)
    return twin


def device_entropy(device: Any) -> int | None:
    """A number that follows from the device's own seed, drawn as a call to it would draw."""
    if getattr(device, "_prng_key", None) is None and hasattr(device, "_rng"):
        return int(device._rng.integers(2**63))
    return None


def _small(seed: int) -> int:
    """A seed from 1 to 2³¹ − 1, which every provider takes. Qiskit reads 0 as no seed."""
    return 1 + seed % (2**31 - 1)


def with_own_bases(measurements: list[MeasurementProcess], index: int) -> list[MeasurementProcess]:
    """The measurements of the ``index``-th of many tapes, each classical shadow with a new seed.

    A shadow draws its bases from its seed, so tapes that shared one would share their bases.
    """

    def renewed(mp: MeasurementProcess) -> MeasurementProcess:
        if not isinstance(mp, ShadowExpvalMP | ClassicalShadowMP) or mp.seed is None:
            return mp
        mp = copy.copy(mp)
        mp.seed = int(np.random.default_rng([mp.seed, index]).integers(2**30))
        return mp

    return list(map(renewed, measurements))

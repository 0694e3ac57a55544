"""Where each kind of device keeps its random numbers."""

import copy
from collections import UserDict
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ClassicalShadowMP, MeasurementProcess, ShadowExpvalMP

from ..arrays import fingerprint, is_abstract
from .capabilities import bare, plugin_of


def fixed_seed(device: Any) -> int | None:
    """The seed from which each call to the device starts again, or None if its calls differ."""
    if (key := getattr(device, "_prng_seed", None)) is not None:
        import jax

        return 0 if is_abstract(key) else fingerprint([np.asarray(jax.random.key_data(key))])
    seed = getattr(device, "noise_seed", None)
    return _qiskit_seed(device) if seed is None else seed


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
    if is_abstract(key := getattr(device, "_prng_seed", None)):  # jax.jit traces the sampling
        import jax

        twin._prng_key = twin._prng_seed = jax.random.fold_in(key, _small(seed))
    if getattr(twin, "noise_seed", None) is not None:
        twin.noise_seed = _small(seed)
    if _qiskit_seed(twin) is not None:  # a job's seed overrides that of the shared back end
        if hasattr(twin, "run_args"):
            twin.run_args = {**twin.run_args, "seed_simulator": _small(seed)}
        else:
            twin._kwargs = _SeedPerJob(twin._kwargs, seed)
    if hasattr(getattr(twin, "_simulator", None), "_prng"):
        twin._simulator = copy.copy(twin._simulator)
        twin._simulator._prng = np.random.RandomState(seed % 2**32)
    return twin


def device_entropy(device: Any) -> int | None:
    """A number that follows from the device's own seed, drawn as a call to it would draw."""
    if getattr(device, "_prng_key", None) is None and hasattr(device, "_rng"):
        return int(device._rng.integers(2**63))
    return None


def _qiskit_seed(device: Any) -> int | None:
    if plugin_of(device) != "pennylane_qiskit":
        return None
    own = bare(device)
    given = own.run_args if hasattr(own, "run_args") else _simulator_options(own._kwargs)
    seeds = given.get("seed_simulator"), own.backend.options.get("seed_simulator")
    return next((int(seed) for seed in seeds if isinstance(seed, int | np.integer)), None)


def _simulator_options(options: dict) -> dict:
    own = options.get("simulator", {})
    return own if isinstance(own, dict) else vars(own)


def _small(seed: int) -> int:
    """From 1 to 2³¹ − 1, which every provider takes. Qiskit reads 0 as no seed."""
    return 1 + seed % (2**31 - 1)


class _SeedPerJob(UserDict):
    """The options of ``qiskit.remote``, which reads them for each tape, since each is a job."""

    def __init__(self, options: dict, seed: int) -> None:
        super().__init__({**options, "simulator": _simulator_options(options)})
        self._rng = np.random.default_rng(seed)

    def __getitem__(self, key: str) -> Any:
        if key != "simulator":
            return self.data[key]
        return {**self.data[key], "seed_simulator": _small(int(self._rng.integers(2**63)))}


def with_own_bases(measurements: list[MeasurementProcess], index: int) -> list[MeasurementProcess]:
    """For the ``index``-th of many tapes. A classical shadow draws its bases from its own seed."""

    def renewed(mp: MeasurementProcess) -> MeasurementProcess:
        if not isinstance(mp, ShadowExpvalMP | ClassicalShadowMP) or mp.seed is None:
            return mp
        mp = copy.copy(mp)
        mp.seed = int(np.random.default_rng([mp.seed, index]).integers(2**30))
        return mp

    return list(map(renewed, measurements))

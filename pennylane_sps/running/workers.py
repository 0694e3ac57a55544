"""Where a job runs, here or through an executor, and with which random numbers."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..devices.capabilities import untransformed
from ..devices.seeds import device_entropy, fixed_seed, reseeded
from .jobs import cost_of

# Takes a device, one job's circuits and its receipts (see `devices.submitting.submit`).
Execute = Callable[[Device, Sequence[QuantumScript], list], Sequence[Any]]

_reseeded_processes: set[int] = set()


class Worker:
    """Runs the jobs of one batch, so that no two share their random shots."""

    def __init__(
        self,
        device: Device,
        execute: Execute,
        rng: np.random.Generator | None,
        executor: Executor | None,
    ) -> None:
        self._device, self._execute, self.executor = untransformed(device), execute, executor
        self._entropy = fixed_seed(self._device)
        self._keeps_first_seed = rng is None
        if self._entropy is not None and rng is not None:
            # One draw however many jobs follow, so that a failure does not shift later draws.
            self._entropy = int(rng.integers(2**63))

    def run(self, circuits: Sequence[QuantumScript], receipts: list, number: int) -> Sequence[Any]:
        """The results of the job with this number in its batch."""
        if self._entropy is None or (number == 0 and self._keeps_first_seed):
            return self._execute(self._device, circuits, receipts)
        twin = reseeded(self._device, self._seed(number))
        twin.tracker = self._device.tracker
        return self._execute(_with_facade(twin), circuits, receipts)

    def start(self, circuits: Sequence[QuantumScript], receipts: list, number: int) -> Future:
        """`run`, through the executor."""
        assert self.executor is not None
        seed = self._seed(number)
        job = self._execute, reseeded(self._device, seed), circuits, receipts, seed, os.getpid()
        return self.executor.submit(_run_elsewhere, *job)

    def track(self, circuits: Sequence[QuantumScript]) -> None:
        """Tell the user's tracker of circuits that ran through the executor."""
        if (tracker := self._device.tracker).active:
            count, shots = cost_of(circuits)
            tracker.update(batches=1, executions=count, **({"shots": shots} if shots else {}))
            tracker.record()

    def _seed(self, number: int) -> int:
        if self._entropy is not None:
            return int(np.random.default_rng([self._entropy, number]).integers(2**63))
        drawn = device_entropy(self._device)
        return int(np.random.default_rng().integers(2**63)) if drawn is None else drawn


def _with_facade(device: Any) -> Device:
    return device if isinstance(device, Device) else qml.devices.LegacyDeviceFacade(device)


def _run_elsewhere(
    execute: Execute,
    device: Any,
    circuits: Sequence[QuantumScript],
    receipts: list,
    seed: int,
    home: int,
) -> Sequence[Any]:
    is_old_style = isinstance(device, qml.devices.LegacyDevice)
    if is_old_style and os.getpid() not in (home, *_reseeded_processes):
        # These sample from NumPy's global state, of which every forked worker holds one copy.
        _reseeded_processes.add(os.getpid())
        np.random.seed(seed % 2**32)  # noqa: NPY002
    return execute(_with_facade(device), circuits, receipts)

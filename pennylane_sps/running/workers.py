"""Where a job runs, here or through an executor, and with which random numbers."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..devices.failures import Failed
from ..devices.providers.base import Finished, track
from ..devices.providers.lookup import provider_of
from ..devices.seeds import device_entropy, fixed_seed, reseeded
from ..devices.wrappers import with_facade

Execute = Callable[[Device, Sequence[QuantumScript]], Sequence[Any]]  # runs one job

_reseeded_processes: set[int] = set()


class Worker:
    """Runs the jobs of one batch, so that no two share their random shots.

    A job's ``number`` is its place among all that were sent of the batch, repeats included.
    """

    def __init__(
        self,
        device: Device,
        execute: Execute,
        rng: np.random.Generator | None,
        executor: Executor | None,
    ) -> None:
        self._provider = provider_of(device)
        self._device, self._execute, self.executor = self._provider.device, execute, executor
        self.jobs_in_queue = self._provider.jobs_in_queue
        self._entropy = fixed_seed(self._device)
        self._keeps_first_seed = rng is None
        if self._entropy is not None and rng is not None:
            # One draw however many jobs follow, so that a failure does not shift later draws.
            self._entropy = int(rng.integers(2**63))

    def run(self, circuits: Sequence[QuantumScript], number: int) -> Sequence[Any]:
        """The results of a job that runs in this thread."""
        return self._execute(self._seeded(number), circuits)

    def start(self, circuits: Sequence[QuantumScript], number: int) -> Future:
        """`run`, through the executor."""
        assert self.executor is not None
        seed = self._seed(number)
        job = self._execute, reseeded(self._device, seed), circuits, seed, os.getpid()
        return self.executor.submit(_run_elsewhere, *job)

    def track(self, circuits: Sequence[QuantumScript]) -> None:
        """Tell the user's tracker of circuits that ran through the executor."""
        track(self._device.tracker, circuits)

    def hand_in(self, circuits: Sequence[QuantumScript], number: int) -> Any:
        """Put a job in the provider's queue. Returns its receipt, or `Failed` if it was refused."""
        return provider_of(self._seeded(number)).hand_in(circuits)

    def collect(self, circuits: Sequence[QuantumScript], receipt: Any) -> Sequence[Any]:
        """Wait for a job that was handed in. Returns for each circuit its result, or `Failed`."""
        if isinstance(receipt, Failed):
            return [receipt] * len(circuits)
        if isinstance(receipt, Finished):
            return receipt.results
        return self._provider.collect(circuits, receipt)

    def _seeded(self, number: int) -> Device:
        if self._entropy is None or (number == 0 and self._keeps_first_seed):
            return self._device
        twin = reseeded(self._device, self._seed(number))
        twin.tracker = self._device.tracker
        return with_facade(twin)

    def _seed(self, number: int) -> int:
        if self._entropy is not None:
            return int(np.random.default_rng([self._entropy, number]).integers(2**63))
        drawn = device_entropy(self._device)
        return int(np.random.default_rng().integers(2**63)) if drawn is None else drawn


def _run_elsewhere(
    execute: Execute,
    device: Any,
    circuits: Sequence[QuantumScript],
    seed: int,
    home: int,
) -> Sequence[Any]:
    is_old_style = isinstance(device, qml.devices.LegacyDevice)
    if is_old_style and os.getpid() not in (home, *_reseeded_processes):
        # These sample from NumPy's global state, of which every forked worker holds one copy.
        _reseeded_processes.add(os.getpid())
        np.random.seed(seed % 2**32)  # noqa: NPY002
    return execute(with_facade(device), circuits)

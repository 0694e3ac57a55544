"""Running tapes on the QNode's device, here or through an executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.capabilities import capabilities_of
from ..devices.seeds import device_entropy, replays_shots, reseeded
from ..devices.simulators import simulator_of
from .jobs import as_jobs, cost_of
from .sending import Sender, portions

TASKS = 8  # that one batch is cut into for an executor
_MAX_TAPES = 200  # in one call to a device that does not bill by the job

_reseeded_processes: set[int] = set()


def _execute(
    tapes: list[QuantumScript], device: Any, settings: dict, sender: Sender
) -> Sequence[Any]:
    def execute(own: Sequence[QuantumScript]) -> Sequence[Any]:
        return qml.execute(own, device, diff_method=None, interface=None, cache=False, **settings)

    return sender(execute, tapes)


def _execute_in_worker(
    tapes: list[QuantumScript], device: Any, settings: dict, seed: int, home: int
) -> Sequence[Any]:
    is_old_style = isinstance(device, qml.devices.LegacyDevice)
    if is_old_style and os.getpid() not in (home, *_reseeded_processes):
        # These sample from NumPy's global state, of which every forked worker holds one copy.
        _reseeded_processes.add(os.getpid())
        np.random.seed(seed % 2**32)  # noqa: NPY002
    return _execute(tapes, device, settings, Sender(simulator_of(device)))


class Runner:
    """Runs batches of tapes so that no two share their random shots."""

    def __init__(
        self, qnode: qml.QNode, executor: Executor | None, rng: np.random.Generator
    ) -> None:
        self._device, self._executor, self._rng = qnode.device, executor, rng
        self._simulator = simulator_of(qnode.device)
        self._sender = Sender(self._simulator)
        self._settings = {
            key: qnode.execute_kwargs[key] for key in ("mcm_method", "postselect_mode")
        }

    def __call__(
        self,
        tapes: list[QuantumScript],
        advance: Callable[[int], Any],
        read: Callable[[int, Any], Any] = lambda _, result: result,
    ) -> list[Any]:
        """``read`` gets each tape's index and result as it arrives, and says what to keep."""
        results: list[Any] = [None] * len(tapes)
        tasks = self._tasks(tapes)
        run = self._here if self._executor is None else self._through_executor
        for task, found in run([[tapes[index] for index in own] for own in tasks]):
            for index, result in zip(tasks[task], found, strict=True):
                results[index] = read(index, result)
            circuits, shots = cost_of([tapes[index] for index in tasks[task]])
            advance(shots or circuits)
        return results

    def _tasks(self, tapes: list[QuantumScript]) -> list[list[int]]:
        groups = portions(tapes, self._simulator)
        size = _MAX_TAPES if self._simulator is None else len(tapes) or 1
        if capabilities_of(self._device).jobs_by_shots:
            groups, size = as_jobs(tapes), len(tapes)
        if self._executor is not None:
            size = min(size, len(tapes) // TASKS or 1)
        return [group[k : k + size] for group in groups for k in range(0, len(group), size)]

    def _here(self, tasks: list[list[QuantumScript]]) -> Iterator[tuple[int, Sequence[Any]]]:
        for index, tapes in enumerate(tasks):
            if replays_shots(self._device):
                twin = reseeded(self._device, self._seed())
                found = _execute(tapes, twin, self._settings, self._sender)
                self._track(tapes)
            else:
                found = _execute(tapes, self._device, self._settings, self._sender)
            yield index, found

    def _through_executor(
        self, tasks: list[list[QuantumScript]]
    ) -> Iterator[tuple[int, Sequence[Any]]]:
        assert self._executor is not None
        futures = {}
        try:
            for index, tapes in enumerate(tasks):
                seed = self._seed()
                job = tapes, reseeded(self._device, seed), self._settings, seed, os.getpid()
                futures[self._executor.submit(_execute_in_worker, *job)] = index
            for future in as_completed(futures):
                index, found = futures.pop(future), future.result()
                self._track(tasks[index])
                yield index, found
        finally:
            for future in futures:  # after a failure, spend no more shots
                future.cancel()

    def _seed(self) -> int:
        if replays_shots(self._device):
            return int(self._rng.integers(2**63))
        own = device_entropy(self._device)
        return int(np.random.default_rng().integers(2**63)) if own is None else own

    def _track(self, tapes: list[QuantumScript]) -> None:
        """A copy of the device ran these, so the user's tracker has not seen them."""
        if (tracker := self._device.tracker).active:
            circuits, shots = cost_of(tapes)
            tracker.update(batches=1, executions=circuits, **({"shots": shots} if shots else {}))
            tracker.record()

"""Running tapes on the QNode's device, here or through an executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from .capabilities import capabilities_of
from .seeds import device_entropy, replays_shots, reseeded

TASKS = 8  # that one batch is cut into for an executor
_MAX_TAPES = 200  # in one call to a simulator

_reseeded_processes: set[int] = set()


def cost_of(tapes: Sequence[QuantumScript]) -> tuple[int, int]:
    """Circuits and shots, for tapes with one measurement setting each."""
    sizes = [tape.batch_size or 1 for tape in tapes]
    shots = [size * (tape.shots.total_shots or 0) for size, tape in zip(sizes, tapes, strict=True)]
    return sum(sizes), sum(shots)


def as_jobs(tapes: Sequence[QuantumScript]) -> list[list[int]]:
    """The indices of the tapes, grouped by shots: most plugins make one job of each group."""
    groups: dict[Shots, list[int]] = {}
    for index, tape in enumerate(tapes):
        groups.setdefault(tape.shots, []).append(index)
    return list(groups.values())


def _execute(tapes: list[QuantumScript], device: Any, settings: dict) -> Sequence[Any]:
    return qml.execute(tapes, device, diff_method=None, interface=None, cache=False, **settings)


def _execute_in_worker(
    tapes: list[QuantumScript], device: Any, settings: dict, seed: int, home: int
) -> Sequence[Any]:
    is_old_style = isinstance(device, qml.devices.LegacyDevice)
    if is_old_style and os.getpid() not in (home, *_reseeded_processes):
        # These sample from NumPy's global state, of which every forked worker holds one copy.
        _reseeded_processes.add(os.getpid())
        np.random.seed(seed % 2**32)  # noqa: NPY002
    return _execute(tapes, device, settings)


class Runner:
    """Runs batches of tapes so that no two share their random shots."""

    def __init__(
        self, qnode: qml.QNode, executor: Executor | None, rng: np.random.Generator
    ) -> None:
        self._device, self._executor, self._rng = qnode.device, executor, rng
        self._settings = {
            key: qnode.execute_kwargs[key] for key in ("mcm_method", "postselect_mode")
        }

    def __call__(self, tapes: list[QuantumScript], advance: Callable[[int], Any]) -> list[Any]:
        results: list[Any] = [None] * len(tapes)
        tasks = self._tasks(tapes)
        run = self._here if self._executor is None else self._through_executor
        for task, found in run([[tapes[index] for index in own] for own in tasks]):
            for index, result in zip(tasks[task], found, strict=True):
                results[index] = result
            circuits, shots = cost_of([tapes[index] for index in tasks[task]])
            advance(shots or circuits)
        return results

    def _tasks(self, tapes: list[QuantumScript]) -> list[list[int]]:
        groups, size = [list(range(len(tapes)))], _MAX_TAPES
        if capabilities_of(self._device).jobs_by_shots:
            groups, size = as_jobs(tapes), len(tapes)
        if self._executor is not None:
            size = min(size, len(tapes) // TASKS or 1)
        return [group[k : k + size] for group in groups for k in range(0, len(group), size)]

    def _here(self, tasks: list[list[QuantumScript]]) -> Iterator[tuple[int, Sequence[Any]]]:
        for index, tapes in enumerate(tasks):
            if replays_shots(self._device):
                found = _execute(tapes, reseeded(self._device, self._seed()), self._settings)
                self._track(tapes)
            else:
                found = _execute(tapes, self._device, self._settings)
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
                found = future.result()
                self._track(tasks[futures[future]])
                yield futures[future], found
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

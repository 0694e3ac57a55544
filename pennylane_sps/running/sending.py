"""The one way from tapes to a device and back, for `diff_method`, the estimates and the metric."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScript

from ..devices.billing import Billing
from ..devices.capabilities import capabilities_of
from ..devices.missing import one_warning_of_missing_atoms
from ..devices.providers.base import Prepared, Preprocess
from ..devices.providers.lookup import provider_of
from ..devices.simulators import Simulator, simulator_of
from ..host.recording import quietly
from ..lifting.observables import unpadded
from ..plan.options import Options
from ..pulses.rydberg import AnalogEvolution
from ..simulator.folding import Folder, written_out
from ..tapes.postprocessing import only
from .dispatch import Dispatch, Read
from .jobs import cost_of, cut, jobs_within_limits, jobs_within_memory
from .ledger import recorded
from .pooling import pooled
from .preprocessing import mended
from .progress import progress_bar
from .workers import Worker

TASKS = 8  # the jobs that an executor gets of one batch: enough for the cores of a workstation

Setup = Callable[[Device, Sequence[QuantumScript]], tuple[Preprocess, ExecutionConfig]]


class Sender:
    """Runs batches of tapes on one device: within its limits, in few jobs, and past failures.

    Args:
        device: where the tapes run.
        options: of these, ``min_shots``, ``max_shots``, ``retries`` and ``progress`` count.
        setup: takes the device and some tapes. It returns the device's preprocessing and the
            configuration to execute with. For an executor it must pickle.
        rng: seeds the jobs of a device that would otherwise repeat its shots. Without it, the
            first job of a batch runs as the user seeded it, and the others follow from that seed.
        executor: runs the jobs, each on a copy of the device. It is not used for a provider with a
            queue, where the jobs wait together anyway.
    """

    def __init__(
        self,
        device: Device,
        options: Options,
        setup: Setup,
        rng: np.random.Generator | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._device, self._options, self._setup = device, options, setup
        self._provider, self._capabilities = provider_of(device), capabilities_of(device)
        self._rng, self._executor = rng, None if self._provider.jobs_in_queue else executor
        self._billing = options.billing_on(device)
        self._simulator = simulator_of(device)
        # Jobs that run here share one folder, and so the work on their common gates.
        self._folder = Folder(self._simulator) if self._simulator and executor is None else None
        self._advance: Callable[[int, int], Any] | None = None

    @staticmethod
    def of(
        qnode: qml.QNode,
        options: Options,
        rng: np.random.Generator | None = None,
        executor: Executor | None = None,
    ) -> "Sender":
        """A sender for tapes of plain numbers, with the QNode's device and settings."""
        settings = {key: qnode.execute_kwargs[key] for key in ("mcm_method", "postselect_mode")}
        return Sender(qnode.device, options, partial(_plain_setup, **settings), rng, executor)

    def __call__(self, tapes: Sequence[QuantumScript], read: Read | None = None) -> list[Any]:
        """One result for each tape.

        ``read(index, result)`` returns what to keep of a tape's result. It is called as soon as
        that tape and those before it have finished, so that samples do not pile up.
        """
        if not tapes:
            return []
        self._provider.check()
        with one_warning_of_missing_atoms(), recorded(tapes, self._planned) as dispatch:
            execute, retries = dispatch.execute, self._options.retries
            worker = Worker(self._device, execute, self._rng, self._executor)
            if self._advance is not None or len(dispatch.jobs) < 2:
                return dispatch.run(worker, retries, read, self._advance)
            with self.progress(cost_of(dispatch.circuits)[0], "circuit"):
                return dispatch.run(worker, retries, read, self._advance)

    def check(self, tapes: Sequence[QuantumScript]) -> None:
        """Refuse tapes that the device cannot take. Nothing runs."""
        if tapes:
            self._planned(tapes)

    def num_jobs(self, tapes: Sequence[QuantumScript]) -> int:
        """The jobs that these tapes would take, if none fails. Nothing runs."""
        if not tapes:
            return 0
        with warnings.catch_warnings(action="ignore"):  # a run warns of what is approximated
            dispatch = self._planned(tapes)
        return len(dispatch.circuits if self._capabilities.job_per_tape else dispatch.jobs)

    @contextmanager
    def progress(self, total: int | None, unit: str) -> Iterator[None]:
        """One progress bar for all the batches of a block. ``unit`` is "shot" or "circuit"."""
        with progress_bar(total, unit, self._options.progress) as advance:
            self._advance = lambda circuits, shots: advance(shots if unit == "shot" else circuits)
            try:
                yield
            finally:
                self._advance = None

    def _planned(self, tapes: Sequence[QuantumScript]) -> Dispatch:
        """All the jobs of a batch. Whatever the device cannot take is refused here."""
        with quietly():
            parts = [self._within_shots(unpadded(_as_program(tape))) for tape in tapes]
        if self._simulator is None:
            # Limits apply to circuits as the device gets them: decomposed, one basis in each.
            preprocess, config = self._setup(self._device, tapes)
            is_older = isinstance(self._provider.plugin, qml.devices.LegacyDevice)
            preprocess = partial(mended, preprocess, is_older)
            parts = [self._prepared(*part, preprocess) for part in parts]
            execute = partial(_execute, config)
        else:
            execute = partial(_simulate, self._setup, self._simulator, self._folder)
        circuits = [circuit for pieces, _ in parts for circuit in pieces]
        if self._simulator is None:
            jobs = jobs_within_limits(circuits, self._provider)
        else:
            jobs = jobs_within_memory(circuits, self._simulator)
        if self._executor is not None:
            jobs = cut(jobs, len(circuits) // TASKS or 1)
        return Dispatch(parts, jobs, execute)

    def _within_shots(self, tape: QuantumScript) -> Prepared:
        """Tapes that each have a number of shots that the device takes."""
        device, most = self._capabilities, self._billing.most
        if device.least_shots > 1 and tape.shots:
            Billing(device.least_shots).check(min(tape.shots))
        is_over = most is not None and (tape.shots.total_shots or 0) > most
        is_unsupported_vector = tape.shots.has_partitioned_shots and not device.takes_shot_vectors
        return pooled(tape, self._billing) if is_over or is_unsupported_vector else ([tape], only)

    def _prepared(
        self, tapes: Sequence[QuantumScript], combine: Callable, preprocess: Preprocess
    ) -> Prepared:
        with quietly():
            whole = tuple(_expendable(written_out(tape)) for tape in tapes)
            circuits, postprocess = self._provider.prepared(whole, preprocess)
        return circuits, lambda results: combine(postprocess(results))


def _plain_setup(
    device: Device, tapes: Sequence[QuantumScript], mcm_method: Any, postselect_mode: Any
) -> tuple[Preprocess, ExecutionConfig]:
    """What ``qml.execute`` sets up when nothing is differentiated."""
    mode = postselect_mode if tapes[0].shots else None
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=mcm_method, postselect_mode=mode))
    config = device.setup_execution_config(config, tapes[0])
    return device.preprocess_transforms(config), config


def _execute(
    config: ExecutionConfig, device: Device, circuits: Sequence[QuantumScript]
) -> Sequence[Any]:
    return provider_of(device).execute(circuits, config)


def _simulate(
    setup: Setup,
    simulator: Simulator,
    folder: Folder | None,
    device: Device,
    tapes: Sequence[QuantumScript],
) -> Sequence[Any]:
    """One job on a simulator. Folding is most of the work, so it is part of the job."""
    folded, unpack = (folder or Folder(simulator))(tapes)
    preprocess, config = setup(device, folded)
    circuits, postprocess = preprocess(tuple(_expendable(t) if t.shots else t for t in folded))
    return unpack(postprocess(device.execute(circuits, config) if circuits else ()))


def _expendable(tape: QuantumScript) -> QuantumScript:
    """A copy that the device may change.

    A transform on it may edit the tape. To sample, PennyLane's simulators replace a measurement's
    observable by a simplified one, which would renumber the parameters that we differentiate by.
    """
    copied = tape.copy(measurements=list(map(copy, tape.measurements)))
    copied.trainable_params = tape.trainable_params
    return copied


def _as_program(tape: QuantumScript) -> QuantumScript:
    """An analog device reads its pulse before it decomposes anything."""
    if len(tape.operations) == 1 and isinstance(tape[0], AnalogEvolution):
        return tape.copy(operations=tape[0].decomposition())
    return tape

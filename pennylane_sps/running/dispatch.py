"""One batch on its way: which jobs have finished, and sending again what has failed."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import dataclass
from itertools import islice
from time import sleep
from typing import Any

from pennylane.tape import QuantumScript

from ..devices.failures import Failed, JobFailedError
from ..tapes.postprocessing import Postprocess
from .jobs import cost_of
from .workers import Execute, Worker

_FIRST_PAUSE = 0.5  # seconds, doubled for each further attempt, as in IonQ's own client

_UNANSWERED = (
    "This happened while a job was being handed in. If it had already left, the provider may run "
    "it. It is sent again only if you resume or repeat the run."
)

Read = Callable[[int, Any], Any]


@dataclass
class Bill:
    """What was sent to a device and may be charged: all but what it reported as failed.

    A job whose fate is unknown counts, and so does one that an interrupt left running.
    """

    circuits: int = 0
    shots: int = 0

    def add(self, circuits: int, shots: int) -> None:
        self.circuits += circuits
        self.shots += shots


@dataclass(eq=False)
class _Job:
    """One job of a batch. ``indices`` lists those of its circuits that still lack a result."""

    indices: list[int]
    receipt: Any = None  # from a provider that has the job in its queue
    future: Future | None = None
    failures: int = 0


class Dispatch:
    """The state of a batch. If `run` raises, calling it again does only what is left.

    Args:
        parts: for each tape, its circuits and the function that makes its result of theirs.
        jobs: lists of indices into all those circuits, in order.
        execute: runs one job.
    """

    def __init__(
        self,
        parts: list[tuple[Sequence[QuantumScript], Postprocess]],
        jobs: list[list[int]],
        execute: Execute,
    ) -> None:
        self.circuits = [circuit for circuits, _ in parts for circuit in circuits]
        self.jobs, self.execute, self.bill = list(map(_Job, jobs)), execute, Bill()
        self._unread = deque((len(circuits), combine) for circuits, combine in parts)
        self._arrived: dict[int, Any] = {}  # by circuit, until its tape is read
        self._kept: list[Any] = []  # by tape
        self._first_unread = self._num_sent = 0

    def run(
        self,
        worker: Worker,
        retries: int,
        read: Read | None,
        advance: Callable[[int, int], Any] | None,
    ) -> list[Any]:
        """Run the jobs that are left, and return what ``read`` kept of each tape's result.

        After each job, ``advance`` is called with the numbers of its circuits and shots.
        """
        waiting = deque(job for job in self.jobs if job.indices)
        for job in waiting:
            job.failures = 0
        try:
            while waiting:
                job, results = self._next_to_end(waiting, worker)
                finished, failure = self._store(job, results)
                if worker.executor is not None:
                    worker.track(finished)
                if advance is not None:
                    advance(*cost_of(finished))
                if failure is None:
                    waiting.remove(job)
                else:
                    _back_off(job, failure, retries)
                self._read_ready(read)
        finally:
            for job in waiting:  # spend no more shots. A job that has begun is kept for later.
                if job.future is not None and job.future.cancel():
                    job.future = None
                    self._refund(job.indices)
        self._read_ready(read)
        self.circuits = []  # a ledger keeps this object, and decomposed circuits are large
        return self._kept

    def _next_to_end(self, waiting: deque[_Job], worker: Worker) -> tuple[_Job, Sequence[Any]]:
        if worker.jobs_in_queue:
            self._hand_in(islice(waiting, worker.jobs_in_queue), worker)
            return waiting[0], worker.collect(self._circuits_of(waiting[0]), waiting[0].receipt)
        if worker.executor is None:
            return waiting[0], self._send(waiting[0], worker.run)
        for job in waiting:
            job.future = job.future or self._send(job, worker.start)
        running = {job.future: job for job in waiting if job.future is not None}
        future = next(as_completed(running))
        running[future].future = None
        return running[future], future.result()

    def _hand_in(self, jobs: Iterable[_Job], worker: Worker) -> None:
        """Let these jobs wait in the provider's queue together, but send none after a refusal."""
        for job in jobs:
            if job.receipt is None:
                try:
                    job.receipt = self._send(job, worker.hand_in)
                except BaseException as error:
                    error.add_note(_UNANSWERED)
                    raise
            if isinstance(job.receipt, Failed):
                return

    def _circuits_of(self, job: _Job) -> list[QuantumScript]:
        return [self.circuits[index] for index in job.indices]

    def _send(self, job: _Job, send: Callable) -> Any:
        circuits = self._circuits_of(job)
        self.bill.add(*cost_of(circuits))
        self._num_sent += 1
        return send(circuits, self._num_sent - 1)

    def _store(
        self, job: _Job, results: Sequence[Any]
    ) -> tuple[list[QuantumScript], Failed | None]:
        """Keep what has finished, and leave in the job what has failed."""
        outcomes = dict(zip(job.indices, results, strict=True))
        failed = [index for index, result in outcomes.items() if isinstance(result, Failed)]
        failures = [outcomes.pop(index) for index in failed]
        self._arrived.update(outcomes)
        job.indices, job.receipt = failed, None
        self._refund(failed)
        gravest = min(failures, key=lambda failure: failure.may_retry, default=None)
        return [self.circuits[index] for index in outcomes], gravest

    def _refund(self, indices: list[int]) -> None:
        circuits, shots = cost_of(self.circuits[index] for index in indices)
        self.bill.add(-circuits, -shots)

    def _read_ready(self, read: Read | None) -> None:
        """Read the tapes whose circuits have all arrived, in order, as PennyLane's cache needs."""
        while self._unread:
            count, combine = self._unread[0]
            indices = range(self._first_unread, self._first_unread + count)
            if not all(index in self._arrived for index in indices):
                return
            result = combine([self._arrived[index] for index in indices])
            self._kept.append(result if read is None else read(len(self._kept), result))
            self._first_unread += self._unread.popleft()[0]
            for index in indices:
                del self._arrived[index]


def _back_off(job: _Job, failure: Failed, retries: int) -> None:
    """Wait before the job's next attempt, or raise if it gets none."""
    job.failures += 1
    what = f"{len(job.indices)} circuit{'s' * (len(job.indices) > 1)} of a job"
    if not failure.may_retry:
        raise JobFailedError(f"{what} did not run, and will not be sent again: {failure.reason}")
    if job.failures > retries:
        raise JobFailedError(
            f"{what} failed {job.failures} time{'s' * (job.failures > 1)}, with "
            f"retries={retries}: {failure.reason}"
        )
    sleep(_FIRST_PAUSE * 2 ** (job.failures - 1))

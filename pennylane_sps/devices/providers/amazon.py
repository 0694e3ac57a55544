"""Amazon Braket, through its plugin.

The plugin translates, submits, waits and reads in one call, and loses every result if one task
fails. So it runs twice, each time on a copy that talks to a `_Relay` in place of the machine: once
up to the submission, and once more to read the circuits that have finished.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from numbers import Number
from types import SimpleNamespace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from ..analog import analog_of
from ..failures import Failed
from ..missing import WherePresent
from ..moments import Moments
from ..wrappers import lineage
from .base import (
    MAX_TAPES,
    Circuits,
    Finished,
    Prepared,
    Preprocess,
    Provider,
    in_pauli_words,
    is_sampled_once,
)

_PROGRAM_SET = "braket.ir.openqasm.program_set"
_NO_LIMIT = 2**31 - 1  # what the local simulators state as their most shots


class _Relay:
    """The machine, with another function for ``run``."""

    def __init__(self, machine: Any, run: Callable[..., Any]) -> None:
        self._machine, self.run = machine, run

    def __getattr__(self, name: str) -> Any:
        return getattr(self._machine, name)


class _Submitted(Exception):
    """Stops the plugin before it waits. Its argument is the task."""


class _Braket(Provider):
    """What gate machines and analog ones have in common."""

    @property
    def _is_in_cloud(self) -> bool:
        return any(base.startswith("braket.BraketAws") for base in lineage(type(self.plugin)))

    @property
    def jobs_in_queue(self) -> int:
        return int(self._is_in_cloud)

    def stated(self) -> dict[str, Any]:
        service = getattr(self.plugin._device.properties, "service", None)
        least, most = getattr(service, "shotsRange", (0, 0))
        return {
            "least_shots": max(1, least),
            "most_shots": most if 0 < most < _NO_LIMIT else None,
            "job_per_tape": True,
            "takes_shot_vectors": False,
        }

    def limits(self) -> dict[str, float]:
        return {"circuits": 1}

    def hand_in(self, circuits: Circuits) -> Any:
        from botocore.exceptions import ClientError

        def run(*args: Any, **kwargs: Any) -> None:
            raise _Submitted(self.plugin._device.run(*args, **kwargs))

        if any(
            isinstance(mp, qml.measurements.MeasurementTransform) for mp in circuits[0].measurements
        ):
            return Finished(self.execute(circuits, None))
        try:
            return Finished(self._relayed(circuits, run))
        except _Submitted as submitted:
            return submitted.args[0]
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code", "")
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 400)
            if status >= 500 or code.startswith("Internal"):  # the task may exist all the same
                raise
            return Failed(f"Braket refused the task. {error}", code == "ThrottlingException")

    def collect(self, circuits: Circuits, receipt: Any) -> Sequence[Any]:
        from botocore.exceptions import ClientError

        try:
            result = receipt.result()
        except ClientError:  # the SDK looks for results even of a program set that left none
            if receipt.state() != "FAILED":
                raise
            result = None
        if result is None and receipt.state() == "COMPLETED":  # just after the wait had ended
            result = receipt.result()
        if result is None:
            return [_failure_of(receipt)] * len(circuits)
        if not hasattr(result, "program_set"):
            return self._relayed(circuits, lambda *_, **__: receipt)
        failures = [_failure_in(entry[0], receipt) for entry in result.entries]
        kept = [index for index, failure in enumerate(failures) if failure is None]
        entries = [result.entries[index] for index in kept]
        finished = type(result)(entries, result.task_metadata, len(kept), None)
        task = SimpleNamespace(result=lambda: finished)
        found = iter(self._relayed([circuits[index] for index in kept], lambda *_, **__: task))
        return [failure or next(found) for failure in failures]

    def _relayed(self, circuits: Circuits, run: Callable[..., Any]) -> Sequence[Any]:
        # With parallel=True the SDK would send again even a task that had only timed out.
        changes = {"_device": _Relay(self.plugin._device, run), "_parallel": False}
        twin = copy.copy(self.plugin)
        vars(twin).update(changes)
        results = twin.execute(tuple(circuits))
        # The user's device shows its last task and circuit, as after any run.
        vars(self.plugin).update({k: v for k, v in vars(twin).items() if k not in changes})
        return results


def _failure_of(task: Any) -> Failed:
    """Why a task has no result. The SDK gives None also for one that is still in the queue."""
    state = task.state()
    if state == "CANCELLED":
        return Failed(f"Braket's task {task.id} was cancelled.", may_retry=False)
    if state == "FAILED":
        reason = task.metadata(use_cached_value=True).get("failureReason") or "No reason is given."
        return Failed.because(f"Braket's task {task.id} failed. {reason}")
    raise TimeoutError(
        f"Braket's task {task.id} is still {state} after the device's poll_timeout_seconds. It may "
        "yet run, so it is not sent again."
    )


def _failure_in(entry: Any, task: Any) -> Failed | None:
    """The failure of one circuit of a program set, or None if it has a result."""
    if (details := getattr(entry, "failureMetadata", None)) is None:
        return None
    reason = f"In Braket's task {task.id}, a circuit failed. {details.failureReason}"
    return Failed(reason, details.retryable)


class BraketGates(_Braket):
    """``braket.aws.qubit`` and ``braket.local.qubit``."""

    @property
    def _program_sets(self) -> Any:
        """The machine's limits on a program set. None if the plugin will make none."""
        return (
            self.plugin._device.properties.action.get(_PROGRAM_SET) if self._is_in_cloud else None
        )

    @property
    def jobs_in_queue(self) -> int:
        from braket.aws import AwsDevice

        if self._is_in_cloud and (self.plugin.parallel or self._program_sets):
            return self.plugin._max_parallel or AwsDevice.DEFAULT_MAX_PARALLEL
        return super().jobs_in_queue

    def stated(self) -> dict[str, Any]:
        stated = super().stated() | {"samples_wires": False, "jobs_by_shots": self._is_local_batch}
        if sets := self._program_sets:
            # Any circuit may have to go alone, if only because it alone has failed.
            stated["least_shots"] = max(stated["least_shots"], sets.minimumTotalShots or 1)
            stated["most_shots"] = min(stated["most_shots"] or _NO_LIMIT, sets.maximumTotalShots)
            stated |= {"jobs_by_shots": True, "job_per_tape": False}
        if self.plugin._noise_model:  # it names gates, and Braket does not compile a matrix to them
            stated |= {"takes_matrices": False, "takes_unitaries": False, "needs_cnots": True}
        return stated

    @property
    def _is_local_batch(self) -> bool:
        return self.plugin.parallel and not self._is_in_cloud

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        if not self._program_sets:
            return preprocess(tapes)
        circuits, postprocess = preprocess(list(map(in_pauli_words, tapes)))  # it takes no others
        return list(map(self._with_input, circuits)), postprocess

    def _with_input(self, circuit: QuantumScript) -> QuantumScript:
        """In a program set, the plugin crashes on a circuit that has no trainable number."""
        operations = list(circuit.operations)
        if not any(isinstance(datum, Number) for op in operations for datum in op.data):
            operations += [qml.RZ(0.0, self.plugin.wires[:1])] * (
                "RZ" in self.plugin.capabilities.operations
            )
        return QuantumScript(operations, circuit.measurements, circuit.shots)

    def kind(self, circuit: QuantumScript) -> Hashable:
        if self._program_sets and not circuit.shots:  # an exact result needs a task of its own
            return object()
        return circuit.shots, is_sampled_once(circuit)

    def limits(self) -> dict[str, float]:
        if sets := self._program_sets:
            return {"circuits": sets.maximumExecutables, "shots": sets.maximumTotalShots}
        return {"circuits": MAX_TAPES} if self._is_local_batch else super().limits()


class BraketAnalog(_Braket):
    """``braket.aws.ahs`` and ``braket.local.ahs``."""

    def stated(self) -> dict[str, Any]:
        return super().stated() | {"analog": analog_of(self.plugin), "needs_moments": True}

    def prepared(self, tapes: Circuits, preprocess: Preprocess) -> Prepared:
        """The plugin's own reading of the shots crashes, or gives NaN, when an atom is missing."""
        first = tapes[0].measurements[0]
        # The preprocessing would refuse a kind of measurement that it does not know.
        if isinstance(first, Moments):
            tapes = [tape.copy(measurements=[qml.sample(wires=first.wires)]) for tape in tapes]
        circuits, postprocess = preprocess(tapes)

        def measurements(circuit: QuantumScript) -> list:
            if isinstance(first, Moments):
                return [first]
            return list(map(WherePresent, circuit.measurements))

        return [c.copy(measurements=measurements(c)) for c in circuits], postprocess

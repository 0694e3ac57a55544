"""Sending one tape several times, where it has more shots than a device takes at once."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    ClassicalShadowMP,
    CountsMP,
    MeasurementProcess,
    SampleMP,
    VarianceMP,
)
from pennylane.tape import QuantumScript

from ..devices.billing import Billing
from ..devices.moments import Moments
from ..devices.seeds import with_own_bases

_EVERY_SHOT = (SampleMP, CountsMP, ClassicalShadowMP)


def pooled(tape: QuantumScript, billing: Billing) -> tuple[list[QuantumScript], Callable]:
    """Tapes within the limits, and a function that makes the tape's result of theirs."""
    # The pooled variance needs each part's mean.
    means = [_mean(mp) for mp in tape.measurements if isinstance(mp, VarianceMP)]
    measurements = [*tape.measurements, *means]
    counts = [_counts(tape, shots, billing) for shots in tape.shots]
    tapes = [
        QuantumScript(tape.operations, with_own_bases(measurements, index), int(shots))
        for index, shots in enumerate(np.concatenate(counts))
    ]

    def entry(results: Sequence[Any], shares: np.ndarray) -> Any:
        columns = list(zip(*results, strict=True)) if len(measurements) > 1 else [results]
        centres = iter(columns[len(tape.measurements) :])
        found = []
        for mp, parts in zip(tape.measurements, columns, strict=False):
            if isinstance(mp, VarianceMP):
                centre = np.array(next(centres))
                parts = np.array(parts) + (centre - np.tensordot(shares, centre, 1)) ** 2
            found.append(_joined(mp, parts, shares, is_batched=tape.batch_size is not None))
        return tuple(found) if len(found) > 1 else found[0]

    def combine(results: Sequence[Any]) -> Any:
        remaining = iter(results)
        entries = [entry([next(remaining) for _ in shots], shots / shots.sum()) for shots in counts]
        return tuple(entries) if tape.shots.has_partitioned_shots else entries[0]

    return tapes, combine


def _counts(tape: QuantumScript, shots: int, billing: Billing) -> np.ndarray:
    (each,), (repeats,) = replace(billing, block=1).deal(np.array([shots]))
    counts = np.full(repeats, each)
    if any(isinstance(mp, _EVERY_SHOT) for mp in tape.measurements):
        counts += (shots - counts.sum() + np.arange(repeats)) // repeats
        if counts.max() > (billing.most or shots):
            raise ValueError(
                f"{shots} samples cannot be made of circuits with min_shots={billing.least} to "
                f"max_shots={billing.most} shots. Ask for {billing.least * (repeats + 1)}."
            )
    return counts


def _mean(mp: MeasurementProcess) -> MeasurementProcess:
    return qml.expval(mp.mv if mp.obs is None else mp.obs)


def _joined(mp: MeasurementProcess, parts: Any, shares: np.ndarray, is_batched: bool) -> Any:
    if isinstance(mp, CountsMP):
        if is_batched:
            return [_joined(mp, row, shares, False) for row in zip(*parts, strict=True)]
        total: Counter = Counter()
        for part in parts:
            total.update(part)
        return dict(total)
    if isinstance(mp, _EVERY_SHOT):
        return np.concatenate(parts, axis=is_batched + isinstance(mp, ClassicalShadowMP))
    mean = np.tensordot(shares, np.array(parts), 1)
    if isinstance(mp, Moments):
        mean[..., 1:, :] = np.tensordot(shares**2, np.array(parts), 1)[..., 1:, :]
    return mean[()]

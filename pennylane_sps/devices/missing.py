"""Atoms that an analog machine failed to load. Their bits are NaN.

Whether an atom is loaded does not depend on the outcome, so leaving a shot out adds no bias. Each
measured term uses every shot in which its own atoms were present.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    SampleMeasurement,
    SampleMP,
)
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

_VACANCY = 0.02  # the chance that an atom is missing, chosen on the cautious side
_NO_SHOT_LEFT = 1e-9  # the chance that we accept of a circuit in which a term keeps no shot
_MOST_ADVISED = 100  # shots; reached by a term on about 80 atoms


@dataclass
class _Tally:
    """Counts with one entry for each term in each shot, and the terms that kept no shot at all."""

    readings: int = 0
    dropped: int = 0
    empty: int = 0

    def warn(self) -> None:
        if not self.dropped:
            return
        message = (
            f"Atoms were missing: {self.dropped:,} of {self.readings:,} readings of a term "
            f"({self.dropped / self.readings:.1%}) were dropped. Each term uses the shots in which "
            "its atoms were present."
        )
        if self.empty:
            message += f" {self.empty:,} times none was left, which gives NaN. Use more shots."
        warnings.warn(message, stacklevel=2)


_tally: ContextVar[_Tally | None] = ContextVar("tally", default=None)


@contextmanager
def one_warning_of_missing_atoms() -> Iterator[None]:
    """Tell what was dropped within the outermost such block, when it ends."""
    if _tally.get() is not None:
        yield
        return
    token = _tally.set(tally := _Tally())
    try:
        yield
    finally:
        _tally.reset(token)
    tally.warn()


def present(bits: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Whether a shot has all the atoms of a term. What is not is counted as dropped.

    ``bits`` has the shape ``(..., shots, wires)``, and ``terms``, of 0 and 1, ``(terms, wires)``.
    The result has the shape ``(..., shots, terms)``.
    """
    found = np.isnan(bits) @ terms.T.astype(float) == 0
    with one_warning_of_missing_atoms():
        tally = _tally.get()
        assert tally is not None
        tally.readings += found.size
        tally.dropped += int(found.size - found.sum())
        tally.empty += int((~found.any(axis=-2)).sum())
    return found


def advised_shots(tape: QuantumScript) -> int:
    """So many that even the widest term all but surely keeps a shot, and one for its variance."""

    def width(mp: MeasurementProcess) -> int:
        terms = mp.obs.pauli_rep if isinstance(mp, ExpectationMP) and mp.obs is not None else None
        return max(map(len, terms)) if terms else len(mp.wires or tape.wires)

    incomplete = 1 - (1 - _VACANCY) ** max([1, *map(width, tape.measurements)])
    return min(_MOST_ADVISED, 1 + math.ceil(math.log(_NO_SHOT_LEFT) / math.log(incomplete)))


class WherePresent(SampleMeasurement):
    """A measurement, made of the shots that have all its atoms. Samples keep NaN for the others.

    The device's preprocessing has already split an expectation value into its terms.
    """

    def __init__(self, measurement: MeasurementProcess) -> None:
        self.measurement = measurement
        obs = measurement.obs
        super().__init__(obs=obs, wires=(measurement.wires or None) if obs is None else None)

    def process_samples(self, samples: np.ndarray, wire_order: Wires, *_: Any, **__: Any) -> Any:
        mp, atoms = self.measurement, self.measurement.wires or wire_order
        if isinstance(mp, SampleMP) and mp.obs is None:
            return mp.process_samples(samples, wire_order)
        is_whole = present(samples, np.array([[wire in atoms for wire in wire_order]]))[:, 0]
        bits = np.nan_to_num(samples).astype(int)
        if isinstance(mp, SampleMP):
            return np.where(is_whole, mp.process_samples(bits, wire_order), np.nan)
        if is_whole.any():
            return mp.process_samples(bits[is_whole], wire_order)
        return {} if isinstance(mp, CountsMP) else np.nan * mp.process_samples(bits, wire_order)

    def process_counts(self, counts: dict, wire_order: Wires) -> Any:
        return self.measurement.process_counts(counts, wire_order)

"""One round's circuits as tapes for the devices, and their results back in the round's tables."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..devices.capabilities import capabilities_of
from ..evolutions.counting import two_qubit_gates
from ..host.recording import quietly
from ..plan.batches import Batch
from ..running.sending import TASKS
from .costs.recordings import Circuit
from .estimators import Allocation, shaped_like
from .lab import Lab
from .problem import Planned
from .result import Cost


class PackedRound:
    """The circuits of an allocation, with their shots fitted to the way the devices bill.

    Attributes:
        allocation: with the shots that the circuits really get.
        num_circuits, total_shots: what the round spends.
    """

    def __init__(self, wanted: Allocation, lab: Lab) -> None:
        self._lab, self._groups = lab, wanted.problem.by_source
        least_tapes = 1 if lab.executor is None else math.ceil(TASKS / len(self._groups))
        self._batches = {source: source.batch(least_tapes) for source in self._groups}
        for reading, circuits, shots in zip(
            wanted.problem.readings, wanted.table, wanted.shots, strict=True
        ):
            used = np.flatnonzero(shots)
            settings = tuple(column[used] for column in circuits.settings)
            counts = None if wanted.is_exact else shots.ravel()[used]
            self._batches[reading.source].add(reading.family, settings, counts)
        batches = list(self._batches.values())
        for billing, indices in lab.by_billing([source.circuit for source in self._groups]):
            Batch.deal([batches[index] for index in indices], billing)
        dealt = [batch.dealt for batch in batches]
        self.num_circuits = sum(int(repeats.sum()) for _, repeats in dealt)
        self.total_shots = sum(int(each @ repeats) for each, repeats in dealt)
        self.allocation = wanted
        if not wanted.is_exact:
            self.allocation = replace(
                wanted, shots=self._in_tables([each * repeats for each, repeats in dealt])
            )

    def _in_tables(self, by_source: list[np.ndarray]) -> list[np.ndarray]:
        """Put the rows of the circuits that run in their places in each reading's table."""
        tables = []
        for indices, rows in zip(self._groups.values(), by_source, strict=True):
            shots = [self.allocation.shots[index] for index in indices]
            is_run = np.concatenate([counts.ravel() for counts in shots]) > 0
            filled = np.zeros((len(is_run), *rows.shape[1:]), dtype=rows.dtype)
            filled[is_run] = rows
            tables += shaped_like(filled, shots)
        return tables

    def _tapes(self) -> tuple[list[Circuit], list[QuantumScript], list[tuple[Batch, int]]]:
        """For each tape: the cost's circuit that it belongs to, the tape, and its place."""
        circuits, tapes, places = [], [], []
        for source, batch in self._batches.items():
            packed = batch.tapes()
            circuits += [source.circuit] * len(packed)
            places += [(batch, index) for index in range(len(packed))]
            tapes += packed
        return circuits, tapes, places

    def bill(self) -> Cost:
        """What `measure` would spend."""
        with quietly():
            deepest = max(self._deepest(*group) for group in self._groups.items())
        num_jobs = self._lab.num_jobs(*self._tapes()[:2])
        return Cost(self.num_circuits, self.total_shots, num_jobs, deepest)

    def measure(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Run the round. Returns what `Allocation.outcome` takes."""
        circuits, tapes, places = self._tapes()

        def read(index: int, result: Any) -> list[np.ndarray]:
            batch, position = places[index]
            return batch.read(position, result)

        kept: dict[Batch, list] = {batch: [] for batch in self._batches.values()}
        for (batch, _), parts in zip(places, self._lab.run(circuits, tapes, read), strict=True):
            kept[batch].append(parts)
        means, variances = [], []
        for indices, (batch, parts) in zip(self._groups.values(), kept.items(), strict=True):
            num_rows = len(self.allocation.problem.readings[indices[0]].setting.deviations)
            mean, variance = batch.gathered(parts) or np.zeros((2, 0, num_rows))
            means.append(mean)
            variances.append(variance / batch.dealt.repeats[:, None])
        return self._in_tables(means), self._in_tables(variances)

    def _deepest(self, source: Planned, indices: list[int]) -> int:
        """The two-qubit gates of the deepest circuit among some readings."""
        allocation, device = self.allocation, capabilities_of(source.circuit.device)
        forward = [two_qubit_gates([op], device) for op in source.plan.around.operations]
        added: dict[tuple, int] = {}  # by each replacement, the most that a setting adds to it
        for index in indices:
            reading, table = allocation.problem.readings[index], allocation.table[index]
            rows = zip(*(column.tolist() for column in table.settings), strict=True)
            for settings in compress(rows, allocation.shots[index].flat):
                key = reading.site, table.replacement, settings
                added[key] = max(added.get(key, 0), reading.setting.two_qubit_gates)
        for site, replacement, settings in added:
            if site is not None:
                replaced = sum(forward[index] for index in (site.index, *site.others))
                added[site, replacement, settings] += (
                    two_qubit_gates(replacement.sent(*settings), device) - replaced
                )
        return sum(forward) + max(added.values(), default=0)

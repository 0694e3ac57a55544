"""Measuring the values of a cost's own circuits, with the noise that they carry."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pennylane.tape import QuantumScript
from scipy.sparse import csr_array

from .. import arrays
from ..devices.billing import Dealt
from ..devices.capabilities import capabilities_of
from ..host.recording import quietly
from ..plan.batches import lowered
from ..plan.conditions import least_shots
from ..plan.sharing import Form, Surroundings
from ..sampling.nodes import share_out
from .costs.recordings import Circuit, Recording
from .lab import Lab
from .measuring.bases import Basis
from .measuring.settings import SampledSetting
from .measuring.shares import Share, compressed, pooled, share_from, share_measurement
from .result import Cost

Weights: TypeAlias = np.ndarray | csr_array  # of weighted sums of the values: (sums, values)

# What was expected of a circuit's variance counts as so many shots against those that were seen.
# It is chosen so that a run of shots that all agree cannot starve a circuit.
_PRIOR_SHOTS = 4


class Forward:
    """The circuits that measure a cost's values: each of its own circuits in each of its bases.

    Attributes:
        runs: those pairs. Without shots, a circuit is run once, and its basis is None.
        floors: the fewest shots of each. It takes two to show a variance.
    """

    def __init__(self, recording: Recording, is_sampled: bool = True) -> None:
        self.recording = recording
        self.runs: list[tuple[Circuit, Basis | None]] = []
        floors: list[int] = []
        for circuit in recording.circuits:
            bases = circuit.bases if is_sampled else [None] * bool(circuit.quantities.exact)
            self.runs += [(circuit, basis) for basis in bases]
            least = least_shots(circuit.tape, circuit.options.billing_on(circuit.device))
            floors += [max(2, least) if is_sampled else 1] * len(bases)
        self.floors = np.array(floors, dtype=int)
        self.num_circuits = len(self.runs)

    @cached_property
    def deviations(self) -> np.ndarray:
        """For each run, the deviation that one shot is expected to give the cost's result."""
        return self.expected(self.guess)

    @cached_property
    def guess(self) -> Weights:
        """``∂L/∂f`` before anything is measured. No value is left out, for it may yet matter."""
        recording = self.recording
        if recording.selection is not None:
            return recording.selection
        slopes = arrays.finite_or_zero(recording.slopes(recording.stand_ins()))
        scales = np.where((deviations := recording.gathered("deviations")) > 0, deviations, np.inf)
        largest = np.abs(slopes * deviations).max() or 1.0
        slopes[0] += 0.01 * largest / scales * np.cos(np.arange(recording.size))
        return slopes

    def expected(self, weights: Weights) -> np.ndarray:
        """For each run, the deviation that one shot is expected to give some weighted sums."""
        pairs = zip(self.runs, self.weights_by_run(weights), strict=True)
        return np.array(
            [SampledSetting(basis, block).deviation for (_, basis), (_, block) in pairs if basis]
        )

    def weights_by_run(self, weights: Weights) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each run, the sums and the weights that `weights_on` gives for its circuit."""
        found = weights_on(self.recording.circuits, weights)
        blocks = {circuit: (rows, block) for circuit, rows, block in found}
        return [blocks[circuit] for circuit, _ in self.runs]

    def dealt(self, total: int, deviations: np.ndarray) -> np.ndarray:
        """The shots of each run, in proportion to its deviation, which gives the least variance."""
        return share_out(total, deviations, self.floors)

    @cached_property
    def _operations(self) -> dict[Circuit, list]:
        with quietly():
            return {
                circuit: Surroundings(
                    circuit.tape, circuit.options, circuit.device, Form.SHARED
                ).unchanged()
                for circuit in self.recording.circuits
            }

    def tape(self, index: int, shots: int) -> QuantumScript:
        """The tape of one run."""
        circuit, basis = self.runs[index]
        with quietly():
            operations = lowered(self._operations[circuit])
        if basis is None:
            return QuantumScript(
                operations, [mp for mp, _, _ in circuit.quantities.exact], None, []
            )
        measurement = share_measurement(basis, capabilities_of(circuit.device))
        return QuantumScript(operations + basis.gates, [measurement], shots, [])

    def read(self, index: int, shots: int, result: Any) -> Share:
        """What the tape of one run has measured."""
        circuit, basis = self.runs[index]
        if basis is not None:
            return share_from(result, shots, basis, capabilities_of(circuit.device))
        quantities = circuit.quantities
        mean, results = np.zeros(quantities.size), result if len(quantities.exact) > 1 else [result]
        for (_, places, centre), value in zip(quantities.exact, results, strict=True):
            mean[places] = np.ravel(value) - centre
        return Share(mean, np.zeros((0, quantities.size)), 0)


def weights_on(
    circuits: Iterable[Circuit], weights: Weights
) -> Iterator[tuple[Circuit, np.ndarray, np.ndarray]]:
    """Each circuit, the sums that hold some of its quantities, and their weights on those.

    The weights have the shape (sums, quantities).
    """
    by_column = weights.tocsc() if isinstance(weights, csr_array) else weights
    for circuit in circuits:
        block = by_column[:, circuit.places]
        if isinstance(block, np.ndarray):
            rows = np.flatnonzero(block.any(axis=1))
            yield circuit, rows, block[rows]
        else:
            rows = np.unique(block.nonzero()[0])
            yield circuit, rows, block[rows].toarray()


@dataclass(frozen=True)
class Samples:
    """The measured values of a cost. ``shares`` has one for each run, or None if it was skipped."""

    forward: Forward
    shares: list[Share | None]
    num_circuits: int
    total_shots: int

    def then(self, later: "Samples") -> "Samples":
        """The later samples, with these for the runs that they skipped, at the cost of both."""
        shares = [new or old for old, new in zip(self.shares, later.shares, strict=True)]
        spent = self.num_circuits + later.num_circuits, self.total_shots + later.total_shots
        return Samples(self.forward, shares, *spent)

    def scaled(self, factors: np.ndarray) -> "Samples":
        """With each run's share multiplied, as by ``1/q`` if it ran only with probability ``q``."""
        shares = [
            share and Share(factor * share.mean, factor * share.noise, share.shots)
            for share, factor in zip(self.shares, factors, strict=True)
        ]
        return Samples(self.forward, shares, self.num_circuits, self.total_shots)

    @cached_property
    def values(self) -> np.ndarray:
        """The unbiased estimate of every value."""
        return self._values(0)

    @cached_property
    def inside(self) -> np.ndarray:
        """The values as if each run had one more shot, of a maximally mixed state.

        No probability is then 0, so that a logarithm is finite.
        """
        return self._values(1)

    def _values(self, extra_shots: int) -> np.ndarray:
        values = self.forward.recording.gathered("centre")
        for (circuit, _), share in zip(self.forward.runs, self.shares, strict=True):
            if share is not None:
                kept = share.shots / (share.shots + extra_shots) if share.shots else 1
                values[circuit.places] += kept * share.mean
        return values

    def noise(self, least: bool = False) -> list[tuple[slice, np.ndarray]]:
        """For each circuit, the places of its values, and rows as in `Share`.

        With ``least``, a value on which all shots agreed is as uncertain as one shot could make it.
        """
        parts: dict[Circuit, list[np.ndarray]] = {}
        for (circuit, _), share in zip(self.forward.runs, self.shares, strict=True):
            if share is not None and share.shots:
                parts.setdefault(circuit, []).append(share.noise)
                if least and (agreed := share.mean * ~share.noise.any(axis=0)).any():
                    parts[circuit].append(2 * agreed[None] / share.shots)
        return [
            (circuit.places, compressed(np.concatenate(rows))) for circuit, rows in parts.items()
        ]

    def variances(self, weights: Weights, least: bool = False) -> np.ndarray:
        """The variance of each of some weighted sums of the values."""
        weights = weights.tocsc() if isinstance(weights, csr_array) else weights
        total = np.zeros(weights.shape[0])
        for places, rows in self.noise(least):
            total += ((weights[:, places] @ rows.T) ** 2).sum(axis=1)
        return total

    def deviations(self, weights: Weights) -> np.ndarray:
        """For each run, the deviation that one shot gives some sums, by what has been seen."""
        squares = self.forward.expected(weights) ** 2
        blocks = self.forward.weights_by_run(weights)
        for index, (share, (_, block)) in enumerate(zip(self.shares, blocks, strict=True)):
            if share is not None and share.shots > 1 and squares[index]:
                seen = share.shots * ((share.noise @ block.T) ** 2).sum()
                trust = (share.shots - 1) / (share.shots - 1 + _PRIOR_SHOTS)
                squares[index] += trust * (np.nan_to_num(seen, nan=squares[index]) - squares[index])
        return np.sqrt(squares)

    @property
    def freedom(self) -> int:
        """The degrees of freedom behind the noise."""
        return sum(share.shots - 1 for share in self.shares if share is not None and share.shots)


class _Sent(NamedTuple):
    """The tapes of some forward measurements. ``origins`` has the point and the run of each."""

    origins: list[tuple[int, int]]
    circuits: list[Circuit]
    tapes: list[QuantumScript]


def _laid_out(forwards: Sequence[Forward], shots: Sequence[np.ndarray], lab: Lab) -> _Sent:
    runs = [
        (point, run)
        for point, wanted in enumerate(shots)
        for run in np.flatnonzero(wanted).tolist()
    ]
    circuits = [forwards[point].runs[run][0] for point, run in runs]
    wanted = np.array([shots[point][run] for point, run in runs], dtype=int)
    dealt = Dealt(wanted.copy(), np.ones_like(wanted))
    for billing, indices in lab.by_billing(circuits):
        point, run = runs[indices[0]]
        if forwards[point].runs[run][1] is not None:  # an exact circuit has no shots to deal
            dealt.shots[indices], dealt.repeats[indices] = billing.deal(wanted[indices])
    order = np.repeat(np.arange(len(runs)), dealt.repeats).tolist()
    tapes = [forwards[runs[k][0]].tape(runs[k][1], int(dealt.shots[k])) for k in order]
    return _Sent([runs[k] for k in order], [circuits[k] for k in order], tapes)


def bill(forwards: Sequence[Forward], shots: Sequence[np.ndarray], lab: Lab) -> Cost:
    """What `measure` would spend. Nothing runs."""
    sent = _laid_out(forwards, shots, lab)
    total = sum(tape.shots.total_shots or 0 for tape in sent.tapes)
    return Cost(len(sent.tapes), total, lab.num_jobs(sent.circuits, sent.tapes))


def measure(forwards: Sequence[Forward], shots: Sequence[np.ndarray], lab: Lab) -> list[Samples]:
    """Measure a cost at several points, in one batch.

    Args:
        forwards: the circuits of each point.
        shots: for each point, the shots of each of its runs: its floor or more, or 0 to skip it.
            The device may be dealt other shots, but no more in all.
        lab: the devices.
    """
    sent = _laid_out(forwards, shots, lab)

    def read(index: int, result: Any) -> Share:
        point, run = sent.origins[index]
        return forwards[point].read(run, sent.tapes[index].shots.total_shots, result)

    found = lab.run(sent.circuits, sent.tapes, read)
    shares: list[list[list[Share]]] = [[[] for _ in forward.runs] for forward in forwards]
    spent = np.zeros((len(forwards), 2), dtype=int)
    for (point, run), tape, share in zip(sent.origins, sent.tapes, found, strict=True):
        shares[point][run].append(share)
        spent[point] += 1, tape.shots.total_shots or 0
    return [
        Samples(forward, [pooled(parts) if parts else None for parts in by_run], *total)
        for forward, by_run, total in zip(forwards, shares, spent.tolist(), strict=True)
    ]

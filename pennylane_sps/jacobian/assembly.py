"""The Jacobian of one lifted tape: its circuits, and how their results are recombined."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly
from ..plan.batches import Batch, Family, rows, state_size
from ..plan.conditions import conditions_of, rounding_error
from ..plan.options import Options
from ..plan.planner import Plan
from ..plan.readout import Readout, has_gradient
from ..plan.sharing import Form
from ..plan.sites import Site
from ..rules.base import Replacement
from ..sampling.counts import Sampling, SplitTimes
from ..sampling.nodes import share_out
from ..sampling.paths import Path, Point
from ..tapes.postprocessing import joined
from .columns import Columns
from .sums import WeightedSum, slopes_of

# For each entry of the shot vector and each measurement, a table with a row for each trainable
# number and a column for each number of the result. None if the measurement has no gradient.
Tables = list[list[Tensor]]
Drawn = tuple[list[QuantumScript], Callable[[Sequence[Any]], Tables]]


class Jacobian:
    """The derivatives of a tape's results. Making it checks everything, and builds no circuit.

    Args:
        tape: a lifted tape, with its ``trainable_params`` set. Its values are plain numbers,
            unless ``form`` is ``Form.LIVE``.
        options: the user's options.
        device: where the circuits will run, if that is known.
        form: how the circuits are written down.
        chosen: the positions among the trainable parameters to differentiate. The others get zeros.
        rounding: the error that results pick up on their way back from the device.
    """

    def __init__(
        self,
        tape: QuantumScript,
        options: Options,
        device: Device | None,
        form: Form,
        *,
        chosen: Collection[int] | None = None,
        rounding: float = 0.0,
    ) -> None:
        self._tape, self._device = tape, device
        self._shot_counts: list[int | None] = list(tape.shots) or [None]
        everything = range(len(tape.trainable_params))
        self._columns = Columns(tape, set(everything if chosen is None else chosen))
        tangents = self._columns.tangents
        rounding = max(rounding, rounding_error(device, is_amplified=form is Form.LIVE))
        with quietly():
            self._readout = readout = Readout(tape, tangents)
            conditions = conditions_of(tape, options, rounding)
            self._plan = plan = Plan(tape, tangents, options, device, conditions, form=form)
            self._sites = plan.sites if readout.shifted else []
            ancillas = {recipe.replacement.ancilla for s in self._sites for recipe in s.recipes}
            self._measurements = {wire: readout.with_ancilla(wire) for wire in ancillas}
        plan.choose_sampling(lambda sampling: sum(self._circuits(sampling).values()))
        plan.check_size(self._circuits(plan.sampling), "This gradient")

    def _takes_vector(self, path: Path) -> bool:
        """Whether one circuit serves a whole shot vector. If not, each entry draws its own."""
        return isinstance(path, Point) and not self._plan.billing.is_bounded

    def _split_times(self, sampling: Sampling, path: Path, shots: int | None) -> SplitTimes:
        most = np.inf if shots is None else max(1, shots // self._plan.least_shots)
        return sampling.affordable(path, sampling.wanted(path, shots), most)

    def _circuits(self, sampling: Sampling) -> dict[Site, int]:
        """How many circuits each site takes."""
        return {
            site: (self._tape.batch_size or 1)
            * sum(
                recipe.width * self._split_times(sampling, path, shots).most
                for recipe in site.recipes
                for path in [recipe.term.path]
                for shots in self._shot_counts[: 1 if self._takes_vector(path) else None]
            )
            for site in self._sites
        }

    def build(self) -> Drawn:
        """Draw the circuits. Returns their tapes, and a function of those tapes' results."""
        vector = self._tape.shots if self._tape.shots.has_partitioned_shots else None
        sampled, plain = self._batch(None), self._batch(vector)
        fixed = self._batch(vector) if vector else sampled
        batches = [sampled, fixed, plain] if vector else [sampled, plain]
        with quietly():
            sums = self._request(sampled, fixed)
            if self._readout.plain:
                operations = self._plan.around.operations
                unchanged = Family(lambda _: operations, self._readout.plain, rows, False)
                shots = self._shot_counts[0]
                plain.add(unchanged, (np.zeros(1),), None if shots is None else np.array([shots]))

        def combine(collected: Sequence[list[list[Tensor]]]) -> Tables:
            found = dict(zip(batches, collected, strict=True))
            tables = []
            for entry, shots in enumerate(self._shot_counts):
                values = {batch: parts[entry % len(parts)] for batch, parts in found.items()}
                tables.append(self._tables(sums[entry], values, values[plain], shots))
            return tables

        has_vectors = vector and fixed.num_circuits + plain.num_circuits > 0
        Batch.deal([sampled] if vector else batches, self._plan.billing, 1 if has_vectors else 2)
        return joined([(batch.tapes(), batch.collect_each) for batch in batches], combine)

    def _batch(self, vector: Shots | None) -> Batch:
        size = state_size(self._tape, self._device)
        return Batch(self._plan.around.broadcasts, size, shot_vector=vector)

    def _request(self, sampled: Batch, fixed: Batch) -> list[list[WeightedSum]]:
        """Add every circuit to its batch. Returns the weighted sums of each entry of the shots."""
        sums: list[list[WeightedSum]] = [[] for _ in self._shot_counts]
        draws, unchanged = self._plan.draws(), None
        for site in self._sites:
            family = cache(partial(self._family, site))
            for recipe in site.recipes:
                path, replacement = recipe.term.path, recipe.replacement
                batch = fixed if self._takes_vector(path) else sampled
                columns = site.columns[recipe.term.columns]
                for entry, shots in enumerate(self._shot_counts):
                    if entry and self._takes_vector(path):
                        sums[entry].append(sums[0][-1])
                        continue
                    count, most = self._split_times(self._plan.sampling, path, shots)
                    circuits = recipe.draw(count, draws, most)
                    shares = None
                    if shots is not None:  # each sign gets all the shots, divided among the times
                        sizes = tuple(np.abs(circuits.nodes.weights).tolist())
                        least = min(self._plan.least_shots, shots)
                        shares = _shares(shots, sizes, least).repeat(recipe.width)
                    if replacement.changes_nothing and unchanged:
                        span = unchanged
                    else:
                        span = batch.add(family(replacement), circuits.settings, shares)
                    unchanged = span if replacement.changes_nothing else unchanged
                    weights = arrays.reshape(circuits.weights, (-1, len(columns)))
                    sums[entry].append(WeightedSum(batch, span, columns, weights))
        return sums

    def _family(self, site: Site, replacement: Replacement) -> Family:
        measurements, read = self._measurements[replacement.ancilla]
        operations = self._plan.around.sent(site, replacement)
        return Family(operations, measurements, read, replacement.broadcasts)

    def _tables(
        self,
        sums: list[WeightedSum],
        values: dict[Batch, list[Tensor]],
        plain: list[Tensor],
        shots: int | None,
    ) -> list[Tensor]:
        """The table of each measurement, for one entry of the shot vector."""
        slopes = slopes_of(sums, values, len(self._readout.shifted), self._columns.count)
        derivatives = self._readout.derivatives(slopes, plain, self._columns.count)
        tables: list[Tensor] = []
        for mp, table in zip(self._tape.measurements, derivatives, strict=True):
            if not has_gradient(mp):
                tables.append(None)
                continue
            if qml.math.ndim(table) < 2:  # no circuit has told how many numbers the result has
                size = math.prod(result_shape(self._tape, mp, shots, self._device))
                table = arrays.add(table, np.zeros((self._columns.count, size)))
            tables.append(self._columns.in_rows(table))
        return tables


def result_shape(
    tape: QuantumScript, mp: Any, shots: int | None, device: Device | None
) -> tuple[int, ...]:
    """The shape of one measurement's result, with the tape's batch axis in front if it has one."""
    inputs = () if tape.batch_size is None else (tape.batch_size,)
    return inputs + mp.shape(shots, len(getattr(device, "wires", None) or tape.wires))


@lru_cache(maxsize=32)
def _shares(shots: int, sizes: tuple[float, ...], least: int) -> np.ndarray:
    """`share_out`, remembered: every slice of a pulse divides its shots by the same weights."""
    return share_out(shots, np.array(sizes), least)

"""The Jacobian of one expanded tape: its circuits, and how their results are recombined."""

import uuid
import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from . import arrays
from .arrays import Tensor
from .batching import Batch, Template, replacing, rows, state_size
from .expansion import Postprocess, with_plain_values
from .host.recording import quietly
from .options import Options, Target
from .readout import Readout
from .rules.base import Replacement
from .sampling import Draws, share_out
from .sites import blocks_for, draws_for, find_sites, frozen_operations, has_mid_measurement

Argnum = int | Sequence[int] | None


class OnceDifferentiated(QuantumScript):
    """A gradient tape under ``max_diff=2``: its own gradient is the last that will be taken."""

    @cached_property
    def hash(self) -> int:
        # PennyLane caches results under max_diff=2, and equal circuits must not share their shots.
        return uuid.uuid4().int if self.shots else super().hash


def orders_left(tape: QuantumScript, max_diff: int) -> int:
    """How many more times the tape may be differentiated."""
    return 1 if isinstance(tape, OnceDifferentiated) else max_diff


def joined(
    parts: Sequence[tuple[Sequence[QuantumScript], Postprocess]], combine: Postprocess
) -> tuple[list[QuantumScript], Postprocess]:
    """Several batches as one. ``combine`` gets the processed results of each."""
    edges = list(pairwise(accumulate((len(tapes) for tapes, _ in parts), initial=0)))

    def postprocess(results: Sequence[Any]) -> Any:
        pairs = zip(parts, edges, strict=True)
        return combine([finish(results[low:high]) for (_, finish), (low, high) in pairs])

    return [tape for tapes, _ in parts for tape in tapes], postprocess


class Jacobian:
    """The plan for a tape's Jacobian. Making it checks everything, and builds no circuit."""

    def __init__(self, tape: QuantumScript, argnum: Argnum, options: Options, target: Target):
        self.options, self.device = options, target.device
        self._tape_class = OnceDifferentiated if target.max_diff == 2 else QuantumScript
        self.trainable = list(tape.trainable_params)
        self.num_columns = len(tape.trainable_params)
        chosen = _chosen(argnum, self.num_columns)
        blocks = blocks_for(tape, lambda p: ([p], [1.0]) if p in chosen else ([], []))
        self.is_live = _stays_differentiable(tape, options, target)
        with quietly():
            self.tape = tape if self.is_live else with_plain_values(tape)
            self.readout = Readout(self.tape, blocks)
            sites = find_sites(self.tape, blocks, options, target.device)
            self.sites = sites if self.readout.shifted else []
            ancillas = {c.replacement.ancilla for site in self.sites for c in site.components}
            self._measurements = {wire: self.readout.with_ancilla(wire) for wire in ancillas}
        self.shot_counts: list[int | None] = list(tape.shots) or [None]
        needed = sum(
            component.width * min(path.most_nodes(options.count(path, shots)), shots or np.inf)
            for shots in self.shot_counts
            for site in self.sites
            for component in site.components
            for path in [component.term.path]
        )
        options.check_circuits(int(needed) * (self.tape.batch_size or 1), "This gradient")

    def build(self) -> tuple[list[QuantumScript], Postprocess]:
        if not self.num_columns:
            warnings.warn(
                "The tape has no trainable parameters, so its gradient is empty. Mark them with "
                "requires_grad, or in tape.trainable_params.",
                stacklevel=2,
            )
        draws = draws_for(self.tape, self.options)
        with quietly():
            self._operations = frozen_operations(self.tape)
            # Each entry of a shot vector is an independent estimate, with its own split times.
            parts = [self._for_shots(shots, draws) for shots in self.shot_counts]
        is_vector = self.tape.shots.has_partitioned_shots
        tapes, recombine = joined(parts, tuple if is_vector else itemgetter(0))
        for tape in tapes if self.is_live else ():
            tape.trainable_params = arrays.traced_indices(tape.get_parameters(trainable_only=False))
        return tapes, recombine

    def _batch(self) -> Batch:
        broadcast = self.options.broadcasts_on(self.device) and not self.is_live
        return Batch(
            broadcast and not has_mid_measurement(self.tape),
            state_size(self.tape, self.device),
            self._tape_class,
        )

    def _for_shots(
        self, shots: int | None, draws: Draws
    ) -> tuple[list[QuantumScript], Postprocess]:
        shifted, plain = self._batch(), Batch(False, 0, self._tape_class)
        sums = []
        for site in self.sites:
            templates: dict[Replacement, Template] = {}
            for component in site.components:
                replacement = component.replacement
                if replacement not in templates:
                    make = replacing(self._operations, site, replacement, self.tape.batch_size)
                    measurements, read = self._measurements[replacement.ancilla]
                    templates[replacement] = Template(
                        make, measurements, read, replacement.broadcasts
                    )
                count = self.options.count(component.term.path, shots)
                circuits = component.draw(count, draws, most=shots)
                shares = None
                if shots is not None:  # each sign gets all the shots, divided among the times
                    shares = share_out(shots, np.abs(circuits.nodes.weights)).repeat(
                        component.width
                    )
                span = shifted.add(templates[replacement], circuits.settings, shares)
                columns = site.columns[component.term.columns]
                sums.append((span, columns, arrays.reshape(circuits.weights, (-1, len(columns)))))
        if self.readout.plain:
            unchanged = Template(lambda _: self._operations, self.readout.plain, rows, False)
            plain.add(unchanged, (np.zeros(1),), None if shots is None else np.array([shots]))
        shifted_tapes = shifted.tapes()

        def finish(results: Sequence[Any]) -> Any:
            measured = shifted.collect(results[: len(shifted_tapes)])
            slopes = [self._weighted(values, sums) for values in measured]
            slopes = slopes or [[0.0] * self.num_columns] * len(self.readout.shifted)
            values = plain.collect(results[len(shifted_tapes) :])
            return self._shaped(self.readout.derivatives(slopes, values, self.num_columns))

        return shifted_tapes + plain.tapes(), finish

    def _weighted(self, values: Tensor, sums: list) -> list[Tensor]:
        totals = [arrays.like(np.zeros(values.shape[1]), values)] * self.num_columns
        for span, columns, weights in sums:
            part = arrays.contract(weights.T, values[span])
            for local, column in enumerate(columns):
                totals[column] = arrays.add(totals[column], part[local])
        return totals

    def _shaped(self, derivatives: list[list[Tensor]]) -> Any:
        """Nest and shape the derivatives as ``qml.gradients.param_shift`` does."""
        inputs = () if self.tape.batch_size is None else (self.tape.batch_size,)
        wires = getattr(self.device, "wires", None) or self.tape.wires
        nested = []
        for mp, columns in zip(self.tape.measurements, derivatives, strict=True):
            shape = inputs + mp.shape(None, len(wires))
            flexible = inputs + (-1,) * (len(shape) - len(inputs))  # the device may have more wires
            entries = tuple(
                arrays.reshape(entry, flexible)
                if qml.math.ndim(entry)
                else arrays.add(entry, np.zeros(shape))
                for entry in columns
            )
            nested.append(entries[0] if len(entries) == 1 else entries or np.zeros(0))
        return nested[0] if len(nested) == 1 else tuple(nested)


def _chosen(argnum: Argnum, num_trainable: int) -> set[int]:
    everything = set(range(num_trainable))
    chosen = everything if argnum is None else set(np.atleast_1d(argnum).tolist())
    if not chosen <= everything:
        raise ValueError(
            f"argnum={argnum!r} is not valid: it counts the {num_trainable} trainable parameters "
            "of the tape, from 0."
        )
    return chosen


def _stays_differentiable(tape: QuantumScript, options: Options, target: Target) -> bool:
    """Whether the gradient tapes must keep the framework's values. Plain ones run much faster."""
    values = [
        value for value in tape.get_parameters(trainable_only=False) if arrays.is_traced(value)
    ]
    if not values or arrays.is_abstract(*values):
        return bool(values)
    if target.max_diff is None:
        # A Torch tensor looks the same whether or not a second derivative will be asked for.
        return options.rule.is_differentiable_twice or arrays.framework(*values) != "torch"
    return orders_left(tape, target.max_diff) > 1 and arrays.orders_wanted(values) > 1

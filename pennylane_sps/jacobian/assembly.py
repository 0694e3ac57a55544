"""The Jacobian of one expanded tape: its circuits, and how their results are recombined."""

import warnings
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from pennylane.measurements import SampleMP, Shots
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Gate
from ..host.recording import quietly
from ..plan.arguments import Argnum
from ..plan.batches import Batch, Family, rows, state_size
from ..plan.conditions import conditions_of, rounding_error
from ..plan.cones import core_of
from ..plan.options import Options, Target
from ..plan.planner import Plan
from ..plan.readout import Readout
from ..plan.sharing import Form
from ..plan.sites import Site
from ..plan.tangents import tangents_for
from ..rules.base import Replacement
from ..sampling.counts import Sampling, SplitTimes
from ..sampling.nodes import share_out
from ..sampling.paths import Path, Point
from ..tapes.postprocessing import Postprocess, joined
from ..tapes.values import with_plain_values
from .orders import OnceDifferentiated, Unshared, stays_differentiable, tape_class
from .sums import WeightedSum, shaped, slopes_of


def carries_samples(tape: QuantumScript, target: Target) -> bool:
    """Whether samples ride along with results that have a gradient, as when they are logged."""
    kinds = [isinstance(mp, SampleMP) for mp in tape.measurements]
    if target.max_diff is None or all(kinds) or not any(kinds):
        return False
    return arrays.framework(*tape.get_parameters()) in ("autograd", "torch")


class Jacobian:
    """The plan for a tape's Jacobian. Making it checks everything, and builds no circuit."""

    def __init__(self, tape: QuantumScript, argnum: Argnum, options: Options, target: Target):
        self.options, self.device = options, target.device
        self._tape_class = tape_class(tape, target, options)
        self._is_second = isinstance(tape, OnceDifferentiated)
        self.trainable = list(tape.trainable_params)
        self.num_columns = len(tape.trainable_params)
        chosen = _chosen(argnum, self.num_columns)
        tangents = tangents_for(tape, lambda p: ([p], [1.0]) if p in chosen else ([], []))
        self.is_live = stays_differentiable(tape, options, target)
        self._billing, self._is_shown = options.billing_on(self.device), target.max_diff is None
        with quietly():
            self.tape = tape if self.is_live else with_plain_values(tape)
            has_gates = any(isinstance(core_of(op), Gate) for op in self.tape.operations)
            self._is_cached = self._is_second and not has_gates
            form = Form.WHOLE if self._is_shown or self._tape_class is Unshared else Form.SHARED
            form = Form.LIVE if self.is_live else Form.SEPARATE if self._is_cached else form
            self.readout = Readout(self.tape, tangents, carries_samples(tape, target))
            rounding = rounding_error(tape, target, self.is_live)
            conditions = conditions_of(self.tape, options, rounding)
            self.plan = plan = Plan(
                self.tape, tangents, options, self.device, conditions, form=form
            )
            self._around = plan.around
            self.sites = plan.sites if self.readout.shifted else []
            ancillas = {c.replacement.ancilla for site in self.sites for c in site.recipes}
            self._measurements = {wire: self.readout.with_ancilla(wire) for wire in ancillas}
        self.shot_counts: list[int | None] = list(tape.shots) or [None]
        self._least = plan.least_shots
        plan.choose_sampling(lambda sampling: sum(self._circuits(sampling).values()))
        plan.check_size(self._circuits(plan.sampling), "This gradient")

    def _takes_vector(self, path: Path) -> bool:
        """Whether one circuit serves a whole shot vector. If not, each entry draws its own."""
        return isinstance(path, Point) and not self._billing.is_bounded

    def _split_times(self, sampling: Sampling, path: Path, shots: int | None) -> SplitTimes:
        most = np.inf if shots is None else max(1, shots // self._least)
        return sampling.affordable(path, sampling.wanted(path, shots), most)

    def _circuits(self, sampling: Sampling) -> dict[Site, int]:
        return {
            site: (self.tape.batch_size or 1)
            * sum(
                recipe.width * self._split_times(sampling, recipe.term.path, shots).most
                for recipe in site.recipes
                for shots in self.shot_counts[: 1 if self._takes_vector(recipe.term.path) else None]
            )
            for site in self.sites
        }

    def build(self) -> tuple[list[QuantumScript], Postprocess]:
        if not self.num_columns and self._is_shown:  # in a QNode's batch, one such tape is no slip
            warnings.warn(
                "The tape has no trainable parameters, so its gradient is empty. Mark them with "
                "requires_grad, or in tape.trainable_params.",
                stacklevel=2,
            )
        self._draws = self.plan.draws()
        vector = self.tape.shots if self.tape.shots.has_partitioned_shots else None
        sampled, plain = self._batch(None), self._batch(vector)
        fixed = self._batch(vector) if vector else sampled
        batches = [sampled, fixed, plain] if vector else [sampled, plain]
        with quietly():
            sums = self._request(sampled, fixed)
            if self.readout.plain:
                operations = self._around.operations
                unchanged = Family(lambda _: operations, self.readout.plain, rows, False)
                shots = self.shot_counts[0]
                plain.add(unchanged, (np.zeros(1),), None if shots is None else np.array([shots]))

        def combine(collected: Sequence[list[list[Tensor]]]) -> Any:
            found = dict(zip(batches, collected, strict=True))
            entries = []
            for entry, own in enumerate(sums):
                values = {batch: parts[entry % len(parts)] for batch, parts in found.items()}
                slopes = slopes_of(own, values, len(self.readout.shifted), self.num_columns)
                derivatives = self.readout.derivatives(slopes, values[plain], self.num_columns)
                entries.append(shaped(derivatives, self.tape, self.shot_counts[entry], self.device))
            return tuple(entries) if vector else entries[0]

        has_vectors = vector and fixed.num_circuits + plain.num_circuits > 0
        Batch.deal([sampled] if vector else batches, self._billing, 1 if has_vectors else 2)
        parts = [(own.tapes(), own.collect_each) for own in batches]
        tapes, recombine = joined(parts, combine)
        for tape in tapes if self.is_live else ():
            tape.trainable_params = arrays.traced_indices(tape.get_parameters(trainable_only=False))
        if self._is_cached:
            for tape in tapes:  # so that a shift and its opposite find the forward circuit cached
                is_alike = len(tape.par_info) == len(self.tape.par_info)
                tape.trainable_params = self.trainable if is_alike else tape.trainable_params
        return tapes, recombine

    def _batch(self, vector: Shots | None) -> Batch:
        return Batch(
            self._around.broadcasts and not self.is_live,
            state_size(self.tape, self.device),
            self._tape_class,
            shot_vector=vector,
        )

    def _request(self, sampled: Batch, fixed: Batch) -> list[list[WeightedSum]]:
        """Add every circuit to its batch. Returns the weighted sums of each entry of the shots."""
        sums: list[list[WeightedSum]] = [[] for _ in self.shot_counts]
        unchanged = None
        for site in self.sites:
            family = cache(partial(self._family, site))
            for recipe in site.recipes:
                path, replacement = recipe.term.path, recipe.replacement
                batch = fixed if self._takes_vector(path) else sampled
                columns = site.columns[recipe.term.columns]
                for entry, shots in enumerate(self.shot_counts):
                    if entry and self._takes_vector(path):
                        sums[entry].append(sums[0][-1])
                        continue
                    count, most = self._split_times(self.plan.sampling, path, shots)
                    circuits = recipe.draw(count, self._draws, most)
                    shares = None
                    if shots is not None:  # each sign gets all the shots, divided among the times
                        sizes = tuple(np.abs(circuits.nodes.weights).tolist())
                        shares = _shares(shots, sizes, min(self._least, shots)).repeat(recipe.width)
                    if replacement.changes_nothing and unchanged:
                        span = unchanged
                    else:
                        span = batch.add(family(replacement), circuits.settings, shares)
                    unchanged = span if replacement.changes_nothing else unchanged
                    weights = arrays.reshape(circuits.weights, (-1, len(columns)))
                    sums[entry].append(WeightedSum(batch, span, columns, weights))
        return sums

    def _family(self, site: Site, replacement: Replacement) -> Family:
        # In a Hessian, PennyLane's cache runs the circuits of ∂ᵢ∂ⱼ and ∂ⱼ∂ᵢ once if they are plain.
        is_cached = self._is_second and not isinstance(core_of(site.op), Gate)
        measurements, read = self._measurements[replacement.ancilla]
        broadcasts = replacement.broadcasts and not is_cached
        return Family(self._around.sent(site, replacement), measurements, read, broadcasts)


@lru_cache(maxsize=32)
def _shares(shots: int, sizes: tuple[float, ...], least: int) -> np.ndarray:
    """The slices of a pulse ask the same many times."""
    return share_out(shots, np.array(sizes), least)


def _chosen(argnum: Argnum, num_trainable: int) -> set[int]:
    everything = set(range(num_trainable))
    chosen = everything if argnum is None else set(np.atleast_1d(argnum).tolist())
    if not chosen <= everything:
        raise ValueError(
            f"argnum={argnum!r} is not valid: it counts the {num_trainable} trainable parameters "
            "of the tape, from 0."
        )
    return chosen

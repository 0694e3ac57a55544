"""The metric tensor as a sum over pairs of recipes."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml

from ..host.recording import quietly
from ..plan.arguments import Arguments
from ..plan.batches import Batch
from ..plan.conditions import check_shots, conditions_of, rounding_error
from ..plan.linearise import Linearised
from ..plan.options import Options, Target
from ..plan.sites import Site, find_sites
from ..rules.base import Recipe
from ..running.sending import Sender
from ..sampling.draws import Draws
from ..tapes.postprocessing import joined
from .covariances import Rotations
from .layers import layers
from .methods import Method, Overlap, Side

# The circuits grow as the square of the split times, so the default settles for a looser bound.
_EXACT_AS_SHOTS = 100_000
_LOOSER = 16
_MAX_DEFAULT_NODES = 32

Part = tuple[Site, Recipe]


class Metric:
    """The pairs of recipes that an approximation keeps, and their sum."""

    def __init__(
        self,
        method: Method,
        linearised: Linearised,
        arguments: Arguments,
        approx: str | None,
        may_add_wire: bool,
    ) -> None:
        self.method, self.options, self.arguments = method, method.options, arguments
        self._tangents, self._approx, tape = linearised.tangents, approx, linearised.tape
        self._layer = layers(tape, linearised.trained)
        self._billing = self.options.billing_on(method.device)
        check_shots(tape, self._billing)
        # An entry is a product of two rules, which both amplify the rounding, as in a Hessian.
        rounding = rounding_error(tape, Target(method.device), is_live=True)
        conditions = conditions_of(tape, self.options, rounding)
        sites = find_sites(tape, self._tangents, method.options, method.device, conditions)
        # A covariance needs a pure state, and two shots.
        has_covariances = isinstance(method, Overlap) and min(tape.shots, default=2) > 1
        spare = method.unused_wires(1) if may_add_wire and approx is None else []
        self.rotations = Rotations(
            sites * has_covariances, self._layer, method.operations, next(iter(spare), None)
        )
        parts = [(site, recipe) for site in sites for recipe in site.recipes]
        self.pairs: list[tuple[Part, Part, np.ndarray]] = []
        for left, right in combinations_with_replacement(parts, 2):
            indices = left[0].index, right[0].index
            if not self.rotations.covers(*indices):
                kept = self._kept(*indices, _columns(*left), _columns(*right))
                self.pairs += [(left, right, kept)] * bool(kept.any())
        if not tape.shots:
            paths = (own.term.path for _, own in parts)
            self.options = self.options.exact_if_possible(paths, lambda o: self._circuits(o, None))

    def _kept(self, first: int, second: int, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """Which entries between some columns of two gates the approximation keeps."""
        leaves = (np.searchsorted(self.arguments.edges, own, "right") for own in (ours, theirs))
        kept = np.equal.outer(*leaves)  # like PennyLane, no entries between two arguments
        if self._approx == "block-diag":
            kept &= self._layer[first] == self._layer[second]
        elif self._approx == "diag":
            kept &= first == second
            if self._tangents[first].matrix.any(axis=1).sum() > 1:
                kept &= np.equal.outer(ours, theirs)
        return kept

    def _circuits(self, options: Options, shots: int | None) -> int:
        size = cache(lambda own: _plan(options, own, shots)[1] * own.width)
        paired = sum(size(left[1]) * size(right[1]) for left, right, _ in self.pairs)
        return paired + self.rotations.num_circuits

    def measure(self, qnode: qml.QNode, shots: int | None, draws: Draws) -> Any:
        plans = {own: _plan(self.options, own, shots) for *both, _ in self.pairs for _, own in both}
        self.options.check_circuits(self._circuits(self.options, shots), "This metric tensor")
        batch = Batch(self.options.broadcasts_on(qnode.device), 2**self.method.num_wires)
        finishes = []
        with quietly():
            for *parts, _ in self.pairs:
                sides = [
                    Side(site, own, own.draw(plans[own][0], draws, plans[own][1]))
                    for site, own in parts
                ]
                finishes.append(self.method.request(batch, sides[0], sides[1], shots))
            layered = Batch(False, 0)
            covariances = self.rotations.request(layered, shots)
        Batch.deal([batch, layered], self._billing)
        tapes, collect = joined([(own.tapes(), own.collect) for own in (batch, layered)], tuple)
        send = Sender.of(qnode, self.options, draws.rng)
        with send.progress(None, "shot" if shots else "circuit"):
            overlaps, outcomes = collect(send(tapes))
        tensor = np.zeros((self.arguments.size,) * 2)
        for (left, right, kept), finish in zip(self.pairs, finishes, strict=True):
            block = kept * finish(overlaps[0]) * (1 if left[1] is right[1] else 2)
            tensor[np.ix_(_columns(*left), _columns(*right))] += block
        for (first, second), value in covariances(*outcomes or [[]]).items():
            (ours, left_slopes), (theirs, right_slopes) = (
                self._tangents[first],
                self._tangents[second],
            )
            block = self._kept(first, second, ours, theirs) * np.outer(left_slopes, right_slopes)
            tensor[np.ix_(ours, theirs)] += block * value * (1 if first == second else 2)
        tensor = (tensor + tensor.T) / 2
        pairs = zip(self.arguments.spans(), self.arguments.shapes, strict=True)
        return self.arguments.result(
            [tensor[span, span].reshape(shape * 2) for span, shape in pairs]
        )


def _columns(site: Site, recipe: Recipe) -> np.ndarray:
    return site.columns[recipe.term.columns]


def _plan(options: Options, recipe: Recipe, shots: int | None) -> tuple[int, int]:
    """The split times to draw for one side of a pair, and the most distinct ones to keep."""
    path, sampler, count = recipe.term.path, options.sampler, options.num_samples
    if count is None:
        count = path.default_count(sampler, max(1, (shots or _EXACT_AS_SHOTS) // _LOOSER))
        count = path.reduced(sampler, count, _MAX_DEFAULT_NODES)
    most = path.most_nodes(count)
    if shots:
        most = min(most, math.isqrt(shots // (options.min_shots or 1)))
    return path.reduced(sampler, count, most), most

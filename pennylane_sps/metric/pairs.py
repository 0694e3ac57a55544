"""The metric tensor as a sum over pairs of recipes."""

import math
from collections import Counter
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
from ..plan.planner import Plan
from ..plan.sharing import Form
from ..plan.sites import Site
from ..rules.base import Recipe
from ..running.sending import Sender
from ..sampling.counts import Sampling, SplitTimes
from ..sampling.draws import Draws
from ..tapes.postprocessing import joined
from .covariances import Rotations
from .layers import layers
from .methods import Method, Overlap, Side

# The circuits grow as the square of the split times. So by default a side gets those of a gradient
# with 16 times fewer shots, and at most 32: about a thousand circuits for each pair of signs.
_EXACT_AS_SHOTS = 100_000  # stand in for the shots when there are none
_LOOSER = 16
_MAX_DEFAULT_NODES = 32

Part = tuple[Site, Recipe]


class Metric:
    """The pairs of recipes that an approximation keeps, and their sum.

    Args:
        method: measures one pair.
        linearised: the tape, and how its parameters move with the arguments.
        arguments: give the result its shapes and its framework.
        approx: None, ``"block-diag"`` or ``"diag"``.
        may_add_wire: whether ordinary rotations may use a spare wire of the device.
    """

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
        # An entry is a product of two rules, which both amplify the rounding, as in a Hessian.
        rounding = rounding_error(method.device, is_amplified=True)
        conditions = conditions_of(tape, self.options, rounding)
        self.plan = plan = Plan(
            tape, self._tangents, self.options, method.device, conditions, form=Form.WHOLE
        )
        check_shots(tape, plan.billing)
        # A covariance needs a pure state, and two shots.
        has_covariances = isinstance(method, Overlap) and min(tape.shots, default=2) > 1
        spare = method.unused_wires(1) if may_add_wire and approx is None else []
        self.rotations = Rotations(
            plan.sites * has_covariances, self._layer, method.operations, next(iter(spare), None)
        )
        self.pairs: list[tuple[Part, Part, np.ndarray]] = []
        for left, right in combinations_with_replacement(plan.recipes(), 2):
            indices = left[0].index, right[0].index
            if not self.rotations.covers(*indices):
                kept = self._kept(*indices, _columns(*left), _columns(*right))
                self.pairs += [(left, right, kept)] * bool(kept.any())
        plan.choose_sampling(lambda sampling: self._circuits(sampling, None).total())
        for shots in set(tape.shots) or [None]:
            plan.check_size(self._circuits(plan.sampling, shots), "This metric tensor")

    def _kept(self, first: int, second: int, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """Which entries between some columns of two gates the approximation keeps."""
        leaves = (np.searchsorted(self.arguments.edges, side, "right") for side in (ours, theirs))
        kept = np.equal.outer(*leaves)  # like PennyLane, no entries between two arguments
        if self._approx == "block-diag":
            kept &= self._layer[first] == self._layer[second]
        elif self._approx == "diag":
            kept &= first == second
            if self._tangents[first].matrix.any(axis=1).sum() > 1:
                kept &= np.equal.outer(ours, theirs)
        return kept

    def _split_times(self, sampling: Sampling, recipe: Recipe, shots: int | None) -> SplitTimes:
        """For one side of a pair. The pair's shots are divided among all pairs of split times."""
        path, count = recipe.term.path, sampling.num_samples
        if count is None:
            count = path.default_count(sampling.sampler, (shots or _EXACT_AS_SHOTS) // _LOOSER or 1)
            count = path.reduced(sampling.sampler, count, _MAX_DEFAULT_NODES)
        most = math.isqrt(shots // self.plan.least_shots) if shots else math.inf
        return sampling.affordable(path, count, most)

    def _circuits(self, sampling: Sampling, shots: int | None) -> Counter[Site]:
        """How many circuits the tensor takes. Those of a pair count for its earlier site."""
        size = cache(lambda recipe: self._split_times(sampling, recipe, shots).most * recipe.width)
        circuits = Counter(dict.fromkeys(self.plan.sites[:1], self.rotations.num_circuits))
        for (site, left), (_, right), _ in self.pairs:
            circuits[site] += size(left) * size(right)
        return circuits

    def measure(self, qnode: qml.QNode, shots: int | None, draws: Draws) -> Any:
        """The tensor of each argument, with so many shots for each pair of terms and signs."""
        split_times = cache(lambda recipe: self._split_times(self.plan.sampling, recipe, shots))

        def drawn(site: Site, recipe: Recipe) -> Side:
            count, most = split_times(recipe)
            return Side(site, recipe, recipe.draw(count, draws, most))

        batch = Batch(self.options.broadcasts_on(qnode.device), 2**self.method.num_wires)
        finishes = []
        with quietly():
            for left, right, _ in self.pairs:
                finishes.append(self.method.request(batch, drawn(*left), drawn(*right), shots))
            layered = Batch(False, 0)
            covariances = self.rotations.request(layered, shots)
        Batch.deal([batch, layered], self.plan.billing)
        tapes, collect = joined([(part.tapes(), part.collect) for part in (batch, layered)], tuple)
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

"""A user's cost as an `Objective`: its circuits are recorded at each point, and then measured."""

from concurrent.futures import Executor
from contextlib import suppress
from functools import partial

import numpy as np

from .. import arrays
from ..estimation.costs.recordings import FAR_FROM_CENTRE, NEAR_CENTRE
from ..estimation.forward import Forward, Samples, bill, measure
from ..estimation.lab import Lab
from ..estimation.values import value_of
from .bounds import Box
from .objective import Survey
from .recorded import RecordedCost

_NEAR = 0.1  # the share of a probe's move over which the loss's curvature is taken
_MEMORY = 0.3  # the weight of a new step in the share of the shots that each circuit gets
_SHRINK = 0.97  # of the shots, each time that the circuits of a step turn out too dear


class MeasuredCost:
    """The `Objective` of a recorded cost, as a function of the parameters that move.

    Args:
        cost: the recorded cost.
        start: all the flat parameters. Those that do not move keep these values.
        moving: the indices of the others.
        scales, box: their scales and their bounds.
        circuit_cost: what a circuit adds to the bill, besides its shots.
        executor: runs the jobs, if given.

    Attributes:
        rng: seeds the devices that would otherwise repeat their shots. The run sets it.
        refusal: why `allows` last refused a point.
    """

    def __init__(
        self,
        cost: RecordedCost,
        start: np.ndarray,
        moving: np.ndarray,
        scales: np.ndarray,
        box: Box,
        circuit_cost: float,
        executor: Executor | None,
    ) -> None:
        self.cost, self._start, self._moving = cost, start, moving
        self._circuit_cost, self._executor = circuit_cost, executor
        self.rng = np.random.default_rng(0)
        self.refusal: Exception | None = None
        self._forwards: dict[bytes, Forward] = {}  # of the points of the coming step
        self._shares = np.zeros(0)  # of the shots of a point, for each of its circuits
        self._price_points(start[moving], 1 / scales, box)
        lengths = np.zeros(len(start))
        lengths[moving] = 1 / scales
        self._gradients = partial(cost.gradients, lengths=lengths)
        # Two sets of made-up values tell a loss from a sum, and show that it has a gradient.
        near, far = (
            self._gradients(start, cost.first.stand_ins(offset))[1]
            for offset in (NEAR_CENTRE, FAR_FROM_CENTRE)
        )
        self.is_linear = np.allclose(near, far, 1e-3, 0)

    def whole(self, point: np.ndarray) -> np.ndarray:
        """All the flat parameters, from those that move."""
        flat = self._start.copy()
        flat[self._moving] = point
        return flat

    def _price_points(self, start: np.ndarray, lengths: np.ndarray, box: Box) -> None:
        """Price a point by the start and by a neighbour, since a 0 can hide a setting."""
        neighbours = (box.beside(start, share * lengths) for share in (0.3, 1e-2, 0))
        for point in neighbours:
            with suppress(ValueError):
                self.cost.fix_grouping(self.whole(point))
                typical = self.forward(point)
                break
        else:
            typical = self.forward(start)
        forwards = [typical, self.forward(start)]
        self.num_circuits = max(1, *(forward.num_circuits for forward in forwards))
        self.least_shots = max(1, *(int(forward.floors.sum()) for forward in forwards))

    def forward(self, point: np.ndarray) -> Forward:
        """The circuits of a point. Raises ValueError if the cost or the device refuses it."""
        if (key := point.tobytes()) not in self._forwards:
            forward = Forward(self.cost.at(self.whole(point)))
            for index in {circuit: k for k, (circuit, _) in enumerate(forward.runs)}.values():
                forward.tape(index, int(forward.floors[index]))  # an analog device has limits
            self._forwards[key] = forward
        return self._forwards[key]

    def allows(self, point: np.ndarray) -> bool:
        try:
            forward, first = self.forward(point), self.cost.first
            is_dearer = forward.num_circuits > self.num_circuits
            if is_dearer or forward.recording.size != first.size:
                raise ValueError(
                    "The cost measures other things there than at x0. Make it call the same "
                    "QNodes, with the same measurements, at every point."
                )
            if np.isfinite(first.first_result) and not np.isfinite(forward.recording.first_result):
                raise ValueError("The cost is NaN or infinite there.")
        except ValueError as refusal:
            self.refusal = refusal
            return False
        return True

    def value(self, point: np.ndarray, shots: int) -> tuple[float, float]:
        """The cost at a point and its standard error, from fresh shots."""
        return self._with_error(self._measured([self.forward(point)], np.array([shots]))[0])

    def survey(self, points: np.ndarray, shots: np.ndarray) -> Survey:
        samples = self._measured([self.forward(point) for point in points], shots)
        self._forwards = {}
        centre, values = self.whole(points[0]), samples[0].inside
        by_arguments, by_values = self._gradients(centre, values)
        value, std_error = self._with_error(samples[0])
        if not (np.isfinite(by_arguments).all() and np.isfinite(by_values).all()):
            raise ValueError(
                f"The cost's slope is NaN or infinite at {centre}, with the measured values "
                f"{values}. Guard a logarithm, a root or a division against their noise."
            )
        is_bent = by_arguments.any() or not self.is_linear
        return Survey(
            value,
            std_error,
            np.array([sample.values for sample in samples]),
            by_values,
            self._learn_shares(samples[1:], by_values[None]),
            by_arguments[self._moving],
            partial(self._bend, centre, values) if is_bent else None,
        )

    def _bend(
        self, centre: np.ndarray, values: np.ndarray, moves: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        """The loss's second derivatives along some changes, from differences of its gradient."""
        low, high = (self.cost.first.gathered(end) for end in ("low", "high"))
        room, rows = np.minimum(values - low, high - values), []
        whole_moves = np.zeros((len(moves), len(centre)))
        whole_moves[:, self._moving] = moves
        here = np.concatenate(self._gradients(centre, values))
        for move, change in zip(whole_moves, changes, strict=True):
            is_limited = (change != 0) & (room > 0)
            share = np.min(room[is_limited] / np.abs(change[is_limited]) / 2, initial=_NEAR)
            there = self._gradients(centre + share * move, values + share * change)
            rows.append((np.concatenate(there) - here) / share)
        bends = arrays.finite_or_zero(rows) @ np.hstack([whole_moves, changes]).T
        return (bends + bends.T) / 2

    def _measured(self, forwards: list[Forward], shots: np.ndarray) -> list[Samples]:
        """One batch. A provider's limits can split a circuit in several, and shots pay for that."""
        lab = Lab(self.rng, self._executor)
        allowed = shots.sum() + self._circuit_cost * self.num_circuits * len(shots)
        billings = [one.options.billing_on(one.device) for one in forwards[0].recording.circuits]
        may_split = any(billing.most or billing.jobs_by_shots for billing in billings)
        while True:
            dealt = list(map(self._dealt, forwards, shots.tolist()))
            if not may_split or shots.max() <= self.least_shots:
                break
            cost = bill(forwards, dealt, lab)
            if (due := cost.total_shots + self._circuit_cost * cost.num_circuits) <= allowed:
                break
            shots = np.maximum(shots * min(allowed / due, _SHRINK), self.least_shots).astype(int)
        return measure(forwards, dealt, lab)

    def _dealt(self, forward: Forward, shots: int) -> np.ndarray:
        is_known = len(self._shares) == forward.num_circuits
        return forward.dealt(shots, self._shares if is_known else forward.deviations)

    def _learn_shares(self, samples: list[Samples], weights: np.ndarray) -> float:
        """Deal later shots by the noise of these. Returns the deviation of one shot of a point."""
        width = max(sample.forward.num_circuits for sample in samples)
        alike = [sample for sample in samples if sample.forward.num_circuits == width]
        deviations = np.sqrt(np.mean([sample.deviations(weights) ** 2 for sample in alike], axis=0))
        if total := float(deviations.sum()):
            seen = deviations / total
            if not self.is_linear:  # a value with little weight now may have much in the next step
                seen = (seen + 1 / width) / 2
            known = self._shares if len(self._shares) == width else seen
            self._shares = known + _MEMORY * (seen - known)
        return total

    def _with_error(self, samples: Samples) -> tuple[float, float]:
        estimate = value_of(samples, self.rng)
        return float(estimate.value[0]), float(np.sqrt(estimate.variance[0]))

"""The first stage of a loss's gradient: measuring its values ``f``, to learn ``w = ∂L/∂f``.

The gradient is ``∂L/∂θ + Σ w_k ∇f_k``. The second stage measures the sum with shots of its own, so
the result has no bias if ``w`` is affine in ``f``. Noise in ``f`` moves ``w`` and ``∂L/∂θ``. Each
probe of that noise is one more weighted sum, which the second stage reads from the same shots.
"""

from typing import NamedTuple

import numpy as np

from .. import arrays
from .costs.recordings import Check, Derivatives
from .forward import Forward, Samples, Weights
from .lab import Lab
from .piloting import main_shots, measure_one, pilot_shots
from .probes import NUM_PROBES, Probes, fitting, probes_for, room_around
from .problem import Planned
from .values import LEAST_FOR_VALUES, check_finite

_STEERING_PROBES = 8  # they only decide where the shots go
# The size of a derivative ∇f beside its bound, the total weight of its circuits times the deviation
# of one shot. A guess that is off by 2 costs at most 12% in variance.
_TYPICAL_SLOPE = 0.3
_LARGEST_SHARE = 0.8  # of the shots, since the second stage must still show the error


class Weighed(NamedTuple):
    """What the first stage hands to the second.

    Attributes:
        weights: ``∂L/∂f``, and below it its change under each probe: (sums, values).
        direct: ``∂L/∂θ``, and below it its changes: (sums, arguments).
        freedom: the degrees of freedom behind the probes.
        num_distinct: its circuits, where one that was sent again for its shots counts once.
    """

    weights: Weights
    direct: np.ndarray
    freedom: float = np.inf
    num_circuits: int = 0
    total_shots: int = 0
    num_distinct: int = 0


class Weigher:
    """Measures the values of a cost, with the part of a budget that they deserve.

    Args:
        forward: the circuits that measure them.
        planned: the circuits' derivatives, whose sizes tell how much each value matters.
        reserve: the fewest shots that the second stage needs.
    """

    def __init__(self, forward: Forward, planned: list[Planned], reserve: int) -> None:
        self.forward, self._recording, self._reserve = forward, forward.recording, reserve
        assert self._recording.arguments is not None
        # For each value: a bound on its gradient, and the total weight of the circuits that measure
        # that gradient. Both are per unit of the deviation of one shot.
        self._slopes, self._efforts = np.zeros((2, self._recording.size))
        for circuit, plan in planned:
            by_column = np.zeros(self._recording.arguments.size)
            for site, recipe in plan.recipes():
                by_column[site.columns[recipe.term.columns]] += recipe.sizes
                self._efforts[circuit.places] += np.linalg.norm(recipe.sizes)
            for index, (columns, matrix) in circuit.linearised.tangents.items():
                if index >= len(circuit.tape.operations):  # the coefficients of an observable
                    sizes = np.abs(matrix).sum(axis=0) / (circuit.quantities.deviations.max() or 1)
                    by_column[columns] += sizes
                    self._efforts[circuit.places] += np.linalg.norm(sizes)
            self._slopes[circuit.places] = _TYPICAL_SLOPE * np.linalg.norm(by_column)

    def pilot_shots(self, shots: int, spare_circuits: int) -> np.ndarray | None:
        """The shots of each circuit in the pilot, if there is to be one."""
        if spare_circuits < 2 * self.forward.num_circuits:
            return None
        spare = shots - self._reserve - int(self.forward.floors.sum())
        return pilot_shots(self.forward, spare, LEAST_FOR_VALUES)

    def main_shots(
        self, shots: int, first: np.ndarray | None, pilot: Samples | None, rng: np.random.Generator
    ) -> np.ndarray:
        """The shots of each circuit after the pilot, out of a budget for both stages.

        If the stages alone have the variances ``a²/shots`` and ``b²/shots``, the best split is
        ``a : b``. ``first`` are the pilot's shots. Without its samples, this is a forecast.
        """
        deviations, second = self.deviations(pilot, rng)
        left = shots - (0 if first is None else int(first.sum()))
        share = deviations.sum() / (deviations.sum() + second or 1)
        if pilot is None:  # the cost may be less flat than it looks at made-up values
            share = max(share, 0.1 * (first is None))
        least = int((self.forward.floors if first is None else first).sum())
        # An error bar needs about four times the least budget.
        most = left - min(4 * self._reserve, (left - least + self._reserve) // 2)
        total = min(int(left * min(share, _LARGEST_SHARE if self._reserve else 1)), most)
        return main_shots(self.forward, max(total, least * (first is None)), deviations, first)

    def deviations(
        self, pilot: Samples | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The error that one shot gives the gradient: in each run, and in the second stage."""
        recording, forward = self._recording, self.forward
        centre = recording.stand_ins() if pilot is None else pilot.inside
        check = Check.OTHER_VALUES if pilot else Check.NONE
        weights = recording.derivatives(centre, check).by_values
        # Three standard errors of the pilot, so that a kink within its reach is seen.
        reach = 3 / np.sqrt(pilot.total_shots / forward.num_circuits) if pilot else np.inf
        responses = self._responses(centre, min(reach, 0.25), rng)
        second = forward.expected(arrays.finite_or_zero(weights) * self._efforts).sum()
        return (pilot.deviations if pilot else forward.expected)(responses), second

    def _responses(self, centre: np.ndarray, reach: float, rng: np.random.Generator) -> np.ndarray:
        """Weighted sums of the values whose noise is about that of the whole gradient.

        The gradient moves by ``∇fᵀ H δf``, where ``H`` is the loss's Hessian. Since ``H`` is
        symmetric, a change of the values in proportion to their gradients gives those weights.
        """
        recording, steepest = self._recording, self._slopes.max()
        relative = np.maximum(self._slopes / (steepest or 1), 0.05)
        sizes = reach * relative * recording.gathered("deviations")
        steps = np.minimum(sizes, room_around(recording, centre))
        noise = [(slice(k, k + 1), steps[None, k : k + 1]) for k in np.flatnonzero(steps)]
        rows = [np.zeros((1, recording.size))]
        for change in probes_for(noise, recording.size, _STEERING_PROBES, rng).changes:
            above, below = (recording.derivatives(centre + sign * change) for sign in (1, -1))
            clipping = np.linalg.norm(sizes[change != 0]) / np.linalg.norm(change)
            rows.append((above.by_values - below.by_values) * steepest * clipping / (2 * reach))
            # How ∂L/∂θ moves is known only for the probe as a whole.
            moved = np.linalg.norm(above.by_arguments - below.by_arguments) / 2
            rows.append(moved * np.sign(change[None]) / np.linalg.norm(change))
        return arrays.finite_or_zero(np.concatenate(rows))

    def run(self, shots: int | None, spare_circuits: int, lab: Lab) -> Weighed:
        """Measure the values, within a budget for both stages."""
        forward, pilot = self.forward, None
        if shots is None or not forward.runs:
            return self._weighed(
                measure_one(forward, forward.floors, lab), len(forward.runs), lab.rng
            )
        if (first := self.pilot_shots(shots, spare_circuits)) is not None:
            pilot = measure_one(forward, first, lab)
        rest = self.main_shots(shots, first, pilot, lab.rng)
        num_distinct = int(np.count_nonzero(rest)) + (len(rest) if pilot else 0)
        return self._weighed(measure_one(forward, rest, lab, pilot), num_distinct, lab.rng)

    def _weighed(self, samples: Samples, num_distinct: int, rng: np.random.Generator) -> Weighed:
        recording = self._recording
        found = recording.derivatives(samples.values, Check.OTHER_VALUES)
        if not np.isfinite(both := _side_by_side(found)).all():  # as the logarithm of a count of 0
            both = _side_by_side(recording.derivatives(samples.inside))
        check_finite(both, "derivative")
        probes = probes_for(samples.noise(least=True), recording.size, NUM_PROBES, rng)
        rows = np.concatenate([both, *self._changes(samples.inside, probes)])
        direct, weights = np.hsplit(rows, [found.by_arguments.shape[1]])
        freedom = min(probes.freedom, samples.freedom or np.inf)
        return Weighed(
            weights, direct, freedom, samples.num_circuits, samples.total_shots, num_distinct
        )

    def _changes(self, centre: np.ndarray, probes: Probes) -> list[np.ndarray]:
        """What each probe does to the cost's derivatives, if anything."""
        recording, changes = self._recording, []
        if len(probes.changes):
            before = _side_by_side(recording.derivatives(centre))
        for change, fraction in zip(
            probes.changes, fitting(probes.changes, room_around(recording, centre)), strict=True
        ):
            moved = _side_by_side(recording.derivatives(centre + fraction * change)) - before
            if not np.isfinite(moved).all():  # it left the cost's domain, so go the other way
                moved = _side_by_side(recording.derivatives(centre - fraction * change)) - before
            check_finite(moved, "derivative")
            changes += [moved / fraction] * bool(moved.any())
        return changes


def _side_by_side(derivatives: Derivatives) -> np.ndarray:
    return np.hstack([derivatives.by_arguments, derivatives.by_values])

"""How a budget is spread over the steps of a run. A sweep probes every direction once."""

import math
from dataclasses import dataclass

import numpy as np

from .objective import Objective

# These were tuned with the constants of descent.py, also at a tenth of the benchmark's budgets.
_USUAL_SHOTS = 2.0  # of a circuit, in units of its price
_LEAN_SHOTS = 0.5  # the same in a run that is short
_FEW_SHOTS = 50  # the usual shots of a circuit that costs next to nothing
_GROWTH = 4.0  # of a circuit's shots, from the first step to the last
_FEW_SWEEPS = 20  # a run that would have fewer gives each circuit fewer shots
_MANY_SWEEPS = 250  # a run that would have more gives each circuit more shots
_CALM_SWEEPS = 22  # a run with fewer takes bolder steps
_MOST_HASTE = 5.0
_FEWEST_STEPS = 15  # a run that would have fewer divides each sweep among several steps
_FINAL_SHARE = 0.02  # of the budget, for the reported value


@dataclass(frozen=True)
class Pacing:
    """The directions and the shots of each step.

    Args:
        objective: the cost, for the circuits and the least shots of a point.
        size: the number of parameters.
        budget: the bill of the whole run.
        circuit_cost: what a circuit adds to the bill, besides its shots.
        max_circuits: the most circuits of one step.
    """

    objective: Objective
    size: int
    budget: float
    circuit_cost: float
    max_circuits: float = math.inf

    @property
    def point_price(self) -> float:
        """The bill of a point before its shots."""
        return self.circuit_cost * self.objective.num_circuits

    @property
    def least_point(self) -> int:
        """The bill of a point with the fewest shots."""
        return math.ceil(self.point_price + self.objective.least_shots)

    @property
    def least_budget(self) -> int:
        """The bill of one step along one direction, and of the reported value."""
        return 4 * self.least_point

    @property
    def training_budget(self) -> float:
        """The budget less what is kept for the reported value."""
        wanted = max(_FINAL_SHARE * self.budget, self.point_price + self._lean_shots)
        return self.budget - max(min(wanted, self.budget / 4), self.least_point)

    @property
    def sweeps(self) -> float:
        """About how many sweeps the run can afford."""
        return self.training_budget / self._bill(self.size, self._usual_shots)

    @property
    def haste(self) -> float:
        """1 for a run of many sweeps. A shorter run takes steps that are bolder by this factor."""
        return float(np.clip((_CALM_SWEEPS / self.sweeps) ** 1.5, 1, _MOST_HASTE))

    def next_step(self, spent: float) -> tuple[int, float] | None:
        """The number of directions and the shots of a probe, or None if no step is affordable."""
        left, least = self.training_budget - spent, self.objective.least_shots
        steps_of_sweep = max(round(self.haste), math.ceil(_FEWEST_STEPS / self.sweeps))
        most = (self.max_circuits / self.objective.num_circuits - 1) / 2
        count = int(min(math.ceil(self.size / steps_of_sweep), most))
        shots = max(self._usual_shots * _GROWTH ** (spent / self.training_budget - 0.5), least)
        if left >= 1.5 * self._bill(count, shots):
            return count, shots
        # The last step takes all that is left. Only a first step may have far fewer shots.
        enough = max(shots / 2, least)
        while count > 1 and self._affordable(count, left) < enough:
            count -= 1
        shots = self._affordable(count, left)
        return (count, shots) if shots >= (enough if spent else least) else None

    def shots_by_point(self, count: int, shots: float) -> np.ndarray:
        """The shots of the centre, and then of each probe."""
        least = self.objective.least_shots
        centre = least + self._centre_share(count) * (shots - least)
        return np.array([centre, *[shots] * (2 * count)]).astype(int)

    @property
    def _usual_shots(self) -> float:
        """Of one point, in the middle of the run."""
        lean, ample = (
            self._affordable(self.size, self.training_budget / sweeps)
            for sweeps in (_FEW_SWEEPS, _MANY_SWEEPS)
        )
        return max(min(_USUAL_SHOTS * self.point_price, lean), ample, self._lean_shots)

    @property
    def _lean_shots(self) -> float:
        """The fewest that are worth the price of a point."""
        fewest = max(_FEW_SHOTS * self.objective.num_circuits, self.objective.least_shots)
        return max(_LEAN_SHOTS * self.point_price, fewest)

    def _centre_share(self, count: int) -> int:
        """The centre of a loss sets the weight of every slope, so it gets a third of the shots."""
        return 1 if self.objective.is_linear else count

    def _bill(self, count: int, shots: float) -> float:
        """Of a step with so many directions, and so many shots for a probe."""
        least = self.objective.least_shots
        extra = (2 * count + self._centre_share(count)) * (shots - least)
        return (2 * count + 1) * (self.point_price + least) + extra

    def _affordable(self, count: int, bill: float) -> float:
        """The shots of a probe at which a step has this bill."""
        least = self.objective.least_shots
        return least + (bill - self._bill(count, least)) / (2 * count + self._centre_share(count))

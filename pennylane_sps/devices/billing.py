"""The shots of each circuit, within a provider's limits and in few jobs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from .capabilities import Capabilities
from .missing import advised_shots

CIRCUIT_COST = 100  # the price of a circuit in shots, of the order of Braket's fee for a task
_THRESHOLDS = 48  # places tried for the cut between two levels of shots; chosen, to bound the time


class Dealt(NamedTuple):
    """Each circuit is sent ``repeats`` times, with ``shots`` each time."""

    shots: np.ndarray
    repeats: np.ndarray


@dataclass(frozen=True)
class Billing:
    """The fewest and the most shots of one circuit, and whether each count makes another job.

    A circuit's weight does not depend on its shots, so no way of dealing them adds a bias.
    """

    least: int = 1
    most: int | None = None
    jobs_by_shots: bool = False
    block: int = 1  # the device rounds shots up to a multiple of this
    loses_atoms: bool = False

    @staticmethod
    def on(device: Capabilities, min_shots: int | None, max_shots: int | None) -> "Billing":
        """The tighter of the user's limits and the device's."""
        least = max(min_shots or 1, device.least_shots)
        most = min(filter(None, (max_shots, device.most_shots)), default=None)
        if most is not None and (min_shots or 1) > most:
            raise ValueError(
                f"min_shots={min_shots} is more than the {most} shots that max_shots or the "
                "device allows. Lower min_shots."
            )
        if most is not None and least > most:
            raise ValueError(
                f"max_shots={most} is less than the {least} shots that the device needs for a "
                "circuit. Raise max_shots."
            )
        loses_atoms = device.analog is not None
        return Billing(least, most, device.jobs_by_shots, device.shot_block, loses_atoms)

    def advised(self, tape: QuantumScript) -> int:
        """The fewest shots worth giving a circuit like this one. With fewer it would still run."""
        worthwhile = max(self.block, advised_shots(tape) if self.loses_atoms else 1)
        return max(self.least, min(worthwhile, self.most or worthwhile))

    @property
    def is_bounded(self) -> bool:
        return self.least > 1 or self.most is not None

    def deal(self, wanted: np.ndarray, num_jobs: int = 2) -> Dealt:
        """Shots that come close to the wanted ones, keep the limits, and are no more in all.

        ``wanted`` has an entry for each circuit, of ``least`` or more. Where each count of shots
        makes another job, the result has at most ``num_jobs`` distinct counts, which is 1 or 2.
        """
        if self.block > 1 and (self.most or self.block) >= self.block:
            least, most = -(-self.least // self.block), self.most and self.most // self.block
            blocks = np.diff(np.cumsum(wanted) // self.block, prepend=0)
            if least <= min(blocks.min(), most or least):
                dealt = Billing(least, most, self.jobs_by_shots).deal(blocks, num_jobs)
                return Dealt(dealt.shots * self.block, dealt.repeats)
        dealt = self._bounded(wanted)
        if not self.jobs_by_shots or len(np.unique(dealt.shots)) <= num_jobs:
            return dealt
        order = np.argsort(wanted, kind="stable")
        ranked = wanted[order]
        steps = np.flatnonzero(np.diff(ranked)) + 1 if num_jobs > 1 else np.zeros(0, dtype=int)
        chosen = np.unique(np.linspace(0, len(steps) - 1, min(len(steps), _THRESHOLDS)).astype(int))
        price = CIRCUIT_COST * wanted.sum() / (wanted.sum() + CIRCUIT_COST * len(wanted))
        plans = [
            [self._level(group, price) for group in groups]
            for groups in [np.split(ranked, [step]) for step in steps[chosen]] or [[ranked]]
        ]
        _, levels, repeats = zip(*min(plans, key=_total_cost), strict=True)
        levels = self._filled(levels, [group.sum() for group in repeats], int(wanted.sum()))
        back = np.argsort(order)
        return Dealt(
            np.repeat(levels, list(map(len, repeats)))[back], np.concatenate(repeats)[back]
        )

    def _bounded(self, wanted: np.ndarray) -> Dealt:
        """Send a circuit that wants more than ``most`` shots several times, in equal parts."""
        if self.most is None:
            return Dealt(wanted, np.ones_like(wanted))
        repeats = -(-wanted // self.most)
        repeats = np.maximum(
            1, np.where(wanted < repeats * self.least, wanted // self.most, repeats)
        )
        return Dealt(np.minimum(wanted // repeats, self.most), repeats)

    def _level(self, wanted: np.ndarray, price: float) -> tuple[float, int, np.ndarray]:
        """One count for all these circuits, some of them sent several times, and what that costs.

        Shots were wanted in proportion to weights, so the variance is ``Σ wanted²/shots``.
        """
        total, plans = int(wanted.sum()), []
        units = {int(wanted.max()) >> k for k in range(8)} | {self.most or 0}
        for unit in sorted(unit for unit in units if self.least <= unit <= (self.most or unit)):
            for rounded in (np.round, np.floor):
                repeats = np.maximum(1, rounded(wanted / unit)).astype(int)
                level = min(total // repeats.sum(), self.most or total)
                if level >= self.least:
                    variance = (wanted**2.0 / repeats).sum() / level
                    plans.append((variance + price * repeats.sum(), level, repeats))
        return min(plans, key=lambda plan: plan[0])

    def _filled(self, levels: tuple, sizes: list[int], total: int) -> tuple:
        """Move two levels a little, so that they leave the fewest shots unspent."""
        if len(levels) == 1:
            return levels
        lows = levels[0] + np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])
        highs = np.minimum((total - lows * sizes[0]) // sizes[1], self.most or total)
        is_near = (abs(lows - levels[0]) <= levels[0] // 16) & (lows <= (self.most or total))
        is_valid = is_near & (lows >= self.least) & (highs >= max(self.least, 0.95 * levels[1]))
        best = np.argmax(is_valid * (lows * sizes[0] + highs * sizes[1]))
        return lows[best], highs[best]

    def check(self, shots: int) -> None:
        if shots < self.least:
            raise ValueError(
                f"shots={shots} is too small: min_shots, or the device, allows no circuit with "
                f"fewer than {self.least}. Give the QNode at least {self.least} shots."
            )


def _total_cost(levels: list[tuple[float, int, np.ndarray]]) -> float:
    return sum(cost for cost, *_ in levels)

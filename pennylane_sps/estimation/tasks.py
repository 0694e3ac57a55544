"""What an estimate of values and an estimate of derivatives have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .result import Cost


@dataclass(frozen=True)
class FlatEstimate:
    """An estimate, as flat arrays. ``bias`` is a bound that the rule states, apart from noise."""

    value: np.ndarray
    variance: np.ndarray
    bias: np.ndarray
    num_circuits: int
    total_shots: int


def combined(parts: Sequence[FlatEstimate], weights: Sequence[float]) -> FlatEstimate:
    """The weighted mean of independent estimates."""
    shares = np.array(weights) / np.sum(weights)
    return FlatEstimate(
        shares @ [part.value for part in parts],
        shares**2 @ [part.variance for part in parts],
        shares @ [part.bias for part in parts],
        sum(part.num_circuits for part in parts),
        sum(part.total_shots for part in parts),
    )


class Task(ABC):
    """Something to estimate, which can be run on any budget and any number of times.

    A budget of None shots stands for exact expectation values.

    Attributes:
        least_shots: the smallest budget that works.
        bias: the largest bias that an entry of the result is expected to have.
        is_random: whether its results so far hold random draws besides the shots.
    """

    least_shots: int
    bias = 0.0
    is_random = False

    @abstractmethod
    def usual_shots(self, shots: int) -> int:
        """What PennyLane would spend on it, with so many shots for each circuit."""

    @abstractmethod
    def check(self, shots: int | None, max_circuits: int) -> None:
        """Refuse a budget that is too small."""

    @abstractmethod
    def unit_variance(self) -> np.ndarray:
        """Variance × shots of each entry, as predicted before anything is measured."""

    @abstractmethod
    def most_circuits(self, shots: int) -> int:
        """The circuits that so many shots would take, if circuits were not limited."""

    @abstractmethod
    def bill(self, shots: int | None, max_circuits: int) -> Cost:
        """What `run` would spend. Nothing runs."""

    @abstractmethod
    def run(self, shots: int | None, max_circuits: int) -> FlatEstimate:
        """One estimate within both limits, independent of earlier ones."""

    @abstractmethod
    def finished(self) -> list[FlatEstimate]:
        """An estimate from each call of `run`, as far as it has got."""

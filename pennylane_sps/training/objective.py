"""What the optimiser needs of a cost. QNodes provide it, and so do the benchmark's NumPy models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Survey:
    """A cost ``L(x, f)`` measured at P points, of which the first is the centre.

    ``f`` holds the K values that the circuits measure.

    Attributes:
        value: the cost at the centre.
        std_error: the standard error of ``value``.
        measured: ``f`` at each point, of the shape (P, K).
        weights: ``w = ∂L/∂f`` at the centre, of the shape (K,).
        deviation: the standard deviation that one shot gives ``w·f``, away from the centre.
        classical_gradient: ``∂L/∂x`` at the centre with ``f`` held fixed, as from a penalty.
        bend: takes n changes of ``x`` and of ``f``, of the shapes (n, parameters) and (n, K), and
            returns the (n, n) second derivatives of ``L`` along them. None stands for zeros.
    """

    value: float
    std_error: float
    measured: np.ndarray
    weights: np.ndarray
    deviation: float
    classical_gradient: np.ndarray
    bend: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class Objective(Protocol):
    """A cost of a flat vector of parameters.

    Attributes:
        num_circuits: the circuits that one point takes.
        least_shots: the fewest shots that one point may get, over all its circuits.
        is_linear: whether the cost is linear in the measured values.
    """

    num_circuits: int
    least_shots: int
    is_linear: bool

    def allows(self, point: np.ndarray) -> bool:
        """Whether the cost is defined at this point, and the device can run its circuits."""

    def survey(self, points: np.ndarray, shots: np.ndarray) -> Survey:
        """Measure each row of ``points``, with about the matching entry of ``shots``.

        The bill is at most that of those shots, and of ``num_circuits`` circuits for each point.
        """

"""A cost that no framework can trace, because it uses plain NumPy around its QNodes.

Differences stand in for the derivatives of its classical part. They run no circuit, and only steer
the steps: every circuit and every reported value still comes from the cost itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from .. import arrays
from ..arrays import Tensor
from ..estimation.costs.interception import answering
from ..estimation.costs.recordings import NEAR_CENTRE, Recording
from ..estimation.probes import room_around
from ..plan.arguments import Arguments, leaves_of, map_leaves
from .recorded import RecordedCost

_STEP = 1e-3  # of a difference, per natural length: large enough for single precision
# Before its natural length is known, a parameter is moved by these in turn, until that shows.
_TRIAL_STEPS = 10.0 ** np.arange(-15, 10, 3)
_VISIBLE = 1e-6  # a relative change that is well above the rounding of single precision

Call = tuple[qml.QNode, tuple[Sequence, dict]]  # a QNode, and its arguments and keywords


def recorded_cost(cost: Callable, arguments: Arguments, options: dict[str, Any]) -> RecordedCost:
    """The cost with the derivatives of its framework, or with differences if that fails."""
    recorded = RecordedCost(cost, arguments, options)
    if arguments.framework != "numpy" or isinstance(cost, qml.QNode):
        return recorded
    try:
        recorded.traced.derivatives(recorded.first.stand_ins())
    except (TypeError, ValueError, AttributeError):  # a fault of the circuits will come again
        return DifferencedCost(cost, arguments, options)
    return recorded


class DifferencedCost(RecordedCost):
    """A `RecordedCost` that is traced only inside its QNodes."""

    def differentiated(self, flat: np.ndarray) -> Recording:
        calls = self._calls(flat)
        numbers = _numbers_of(calls)
        slopes = np.column_stack(
            [self._slope(flat, column, numbers) for column in range(len(flat))]
        )
        self._check_followed(flat, np.count_nonzero(slopes, axis=0) == 0)

        def linearised(x: Tensor) -> list:
            position = 0

            def moved(leaf: Any) -> Any:
                nonlocal position
                rows = slopes[position : (position := position + _size(leaf))]
                if not rows.any():
                    return leaf
                return qml.math.reshape(qml.math.dot(rows, x - flat), np.shape(leaf)) + leaf

            moved_calls = [(qnode, map_leaves(moved, inputs)) for qnode, inputs in calls]
            return [qnode(*args, **kwargs) for qnode, (args, kwargs) in moved_calls]

        return self._traced_at(linearised, flat.copy())

    def gradients(
        self, flat: np.ndarray, values: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def loss(point: np.ndarray, measured: np.ndarray) -> float:
            return self.first.evaluate(measured, args=(self._plain(point),))[0]

        # Most losses do not hold the parameters themselves, and one uneven move shows that.
        uneven = _STEP * lengths * np.cos(np.arange(len(flat)))
        is_held = loss(flat + uneven, values) != loss(flat, values)
        steps = _STEP * self.first.gathered("deviations")
        steps = np.minimum(steps, room_around(self.first, values))
        return (
            _gradient(lambda point: loss(point, values), flat, _STEP * lengths * is_held),
            _gradient(lambda measured: loss(flat, measured), values, steps),
        )

    def _calls(self, flat: np.ndarray) -> list[Call]:
        """The cost's calls at a point. No circuit is built."""
        calls: list[Call] = []

        def answer(qnode: qml.QNode, args: Sequence, kwargs: dict) -> Any:
            if len(calls) == len(self.first.calls):
                raise ValueError("The cost calls more QNodes there than at x0.")
            like = self.first.calls[len(calls)]
            calls.append((qnode, map_leaves(_copied, (args, kwargs))))
            results = [block.result(block.stand_ins(NEAR_CENTRE)) for block in like.blocks]
            return like.built.result(results)

        with answering(answer):
            self._cost(self._plain(flat))
        return calls

    def _slope(self, flat: np.ndarray, column: int, numbers: np.ndarray) -> np.ndarray:
        """How the ``numbers`` that the QNodes are given move with one parameter."""
        least = _VISIBLE * abs(flat[column])
        for step in _TRIAL_STEPS[least <= _TRIAL_STEPS]:
            try:
                moved = self._calls(flat + step * (np.arange(len(flat)) == column))
                change = arrays.finite_or_zero(_numbers_of(moved) - numbers)
            except (ValueError, OverflowError):  # the cost does not allow that point
                break
            if np.any(np.abs(change) > _VISIBLE * np.abs(numbers)):
                return change / step
        return np.zeros_like(numbers)

    def _check_followed(self, flat: np.ndarray, is_idle: np.ndarray) -> None:
        """Refuse parameters that move no argument of a QNode, and yet change a circuit."""
        if not is_idle.any():
            return
        here, there = (
            np.concatenate([call.built.snapshot().numbers for call in self.at(point).calls])
            for point in (flat, flat + is_idle * _STEP * np.where(flat, flat, 1))
        )
        if not np.array_equal(here, there):
            raise TypeError(
                "sps.minimize cannot follow the parameters into the circuits: the cost uses plain "
                "NumPy, and its QNodes get them by another way than as real arguments. Pass them "
                "as arguments, or write the cost with qml.numpy."
            )


def _size(leaf: Any) -> int:
    """How many real numbers an argument holds that could depend on the parameters."""
    is_real = isinstance(leaf, float) or "float" in str(getattr(leaf, "dtype", ""))
    return int(np.prod(np.shape(leaf))) if is_real else 0


def _copied(leaf: Any) -> Any:
    return np.array(arrays.to_numpy(leaf)) if _size(leaf) else leaf


def _numbers_of(calls: list[Call]) -> np.ndarray:
    leaves = filter(_size, leaves_of([inputs for _, inputs in calls]))
    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)])


def _gradient(function: Callable, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """By central differences, and on one side at the edge of the function's domain."""
    gradient = np.zeros(len(point))
    for index in np.flatnonzero(steps):
        move = steps[index] * (np.arange(len(point)) == index)
        above, below = function(point + move), function(point - move)
        if np.isfinite(above - below):
            gradient[index] = (above - below) / (2 * steps[index])
        else:
            side, end = (1, above) if np.isfinite(above) else (-1, below)
            gradient[index] = side * (end - function(point)) / steps[index]
    return gradient

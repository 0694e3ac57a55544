"""Second derivatives: the circuits of the gradient, differentiated by the same rule.

Both the circuits and their weights depend on the parameters. Whichever framework asks, autograd
follows those dependencies here, on plain numbers.
"""

from collections.abc import Callable, Sequence

import autograd
import numpy as np
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly
from ..jacobian.assembly import Jacobian
from ..plan.sharing import Form
from ..tapes.parameters import with_values
from ..tapes.postprocessing import joined
from .execution import Execution, Orders, Output, nested, outputs_of
from .inputs import Inputs, Parameters
from .runner import Runner
from .with_autograd import through_autograd


class SecondOrderExecution(Execution):
    """An `Execution` that measures Hessians too, of the shape ``(second, first, numbers)``."""

    def __init__(self, tapes: Sequence[QuantumScript], runner: Runner) -> None:
        super().__init__(tapes, runner)
        # By the output, one parameter of the first order, and all those of the second.
        self._rows: dict[tuple[Output, int, tuple[int, ...]], np.ndarray] = {}

    def derivatives(self, orders: Orders, is_traced: bool = False) -> list[np.ndarray]:
        if len(orders) < 2:
            return super().derivatives(orders, is_traced)
        first, second = orders
        outputs = outputs_of(self.tapes, orders)
        unknown: list[tuple[int, ...]] = [()] * len(self.tapes)
        for output in outputs:
            inner, outer = first[output.tape], second[output.tape]
            unknown[output.tape] = tuple(k for k in inner if (output, k, outer) not in self._rows)
        if any(unknown):
            self.check(second)
            self._measure(tuple(unknown), second)
        return [
            np.stack([self._rows[output, k, second[output.tape]] for k in first[output.tape]], 1)
            for output in outputs
        ]

    def _measure(self, first: Parameters, second: Parameters) -> None:
        outputs, sizes = outputs_of(self.tapes, (first, second)), list[int]()

        def jacobians(shifts: Tensor) -> Tensor:
            """All the tapes' Jacobians in one vector. ``shifts`` has a row for each tape."""
            tables = self._live_jacobians(first, second, shifts)
            parts = [arrays.reshape(tables[n][entry][place], (-1,)) for n, entry, place in outputs]
            sizes.extend(map(len, parts))
            return arrays.concatenate(parts)

        origin = np.zeros((len(self.tapes), max(map(len, second))))
        pull_back, _ = autograd.core.make_vjp(jacobians, origin)
        owners = np.repeat([output.tape for output in outputs], sizes)
        slopes = _slopes(pull_back, owners, origin)
        for output, block in zip(outputs, np.split(slopes, np.cumsum(sizes)[:-1], 1), strict=True):
            inner, outer = first[output.tape], second[output.tape]
            table = block[: len(outer)].reshape(len(outer), len(inner), -1)
            self._rows.update({(output, k, outer): table[:, row] for row, k in enumerate(inner)})

    def _live_jacobians(self, first: Parameters, second: Parameters, shifts: Tensor) -> dict:
        """By tape, its Jacobian by the ``first`` parameters, once the ``second`` are shifted."""
        built = {}
        for number, tape in enumerate(self.tapes):
            if first[number]:
                values = tape.get_parameters(trainable_only=False)
                moved = {
                    index: values[index] + shifts[number, column]
                    for column, index in enumerate(second[number])
                    if not np.ndim(values[index])  # `check` has found that an array cannot matter
                }
                with quietly():
                    live = with_values(tape, moved)
                built[number] = live_jacobian(live, first[number], self.runner).build()
        circuits, combine = joined(list(built.values()), list)
        execution = Execution(circuits, self.runner, in_hessian=True)
        results = through_autograd(execution, Inputs(circuits, "autograd", None))
        return dict(zip(built, combine(nested(circuits, results)), strict=True))


def _slopes(pull_back: Callable, owners: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The derivatives of a vector, of the shape ``(columns of origin, entries of the vector)``.

    Entry ``k`` depends only on the row ``owners[k]`` of the argument, and ``owners`` is sorted. So
    one pass serves an entry or a column of every row, and we go by whichever are fewer.
    """
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    if ranks.max() < origin.shape[1]:
        passes = np.array([pull_back(1.0 * (ranks == rank)) for rank in range(ranks.max() + 1)])
        return passes[ranks, owners].T
    # The pull-back is linear, so its own pull-back is the derivative along a direction.
    push_forward, _ = autograd.core.make_vjp(pull_back, np.zeros(len(owners)))
    return np.array([push_forward(origin + unit) for unit in np.eye(origin.shape[1])])


def live_jacobian(tape: QuantumScript, indices: Sequence[int], runner: Runner) -> Jacobian:
    """The Jacobian of a tape that autograd traces. Making it refuses what has no Hessian."""
    tape = QuantumScript(tape.operations, tape.measurements, tape.shots, list(indices))
    return Jacobian(tape, runner.options, runner.device, Form.LIVE)

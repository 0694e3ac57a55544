"""What `minimize` returns, and what its callback gets."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class History:
    """A row for each step, and at the end of a run one for the result.

    To plot it: ``plt.errorbar(history.bill, history.fun, history.std_error)``.

    Attributes:
        bill: the bill so far, of the shape (rows,).
        x: the point that the step measured, flattened, of the shape (rows, parameters).
        fun: the cost that was measured there, of the shape (rows,).
        std_error: the standard error of ``fun``.
    """

    bill: np.ndarray
    x: np.ndarray
    fun: np.ndarray
    std_error: np.ndarray

    def __len__(self) -> int:
        return len(self.bill)


@dataclass(frozen=True, eq=False)
class MinimizeResult:
    """The state of a run of `minimize`, named as in SciPy.

    Attributes:
        x: the best parameters, in the framework and shape of ``x0``.
        fun: the cost at ``x``, from fresh shots that played no part in choosing it. During a run
            it is the last step's rough value, at the point ``history.x[-1]``.
        std_error: the standard error of ``fun``.
        nit: the number of steps.
        message: why the run ended, or that it is still going.
        total_shots: the shots of the whole run, those for ``fun`` included.
        num_circuits: the circuits of the whole run.
        bill: ``total_shots + circuit_cost * num_circuits``.
        history: the `History` of the steps.
    """

    x: Any
    fun: float
    std_error: float
    nit: int
    message: str
    total_shots: int
    num_circuits: int
    bill: float
    history: History = field(repr=False)

"""Operations that are broadcast over a batch."""

from collections.abc import Callable

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..arrays import Tensor
from ..host.rebinding import with_data


def _with_batches(op: Operator, change: Callable[[Tensor], Tensor]) -> Operator:
    if op.batch_size is None:
        return op
    pairs = zip(op.data, op.ndim_params, strict=True)
    data = [change(datum) if qml.math.ndim(datum) > ndim else datum for datum, ndim in pairs]
    return with_data(op, data)


def row(op: Operator, index: int | np.ndarray) -> Operator:
    """The operation for one entry of its batch, or for several."""
    return _with_batches(op, lambda datum: datum[index])


def tiled(op: Operator, copies: int) -> Operator:
    """The operation with its batch repeated."""
    return _with_batches(op, lambda datum: np.concatenate([datum] * copies))

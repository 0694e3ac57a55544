"""From the results of weighted circuits to the derivatives of what they measure."""

from typing import NamedTuple

import numpy as np

from .. import arrays
from ..arrays import Tensor
from ..plan.batches import Batch
from ..plan.tangents import in_rows


class WeightedSum(NamedTuple):
    """Some circuits of a batch, and their weights, of the shape ``(circuits, columns)``."""

    batch: Batch
    span: slice
    columns: np.ndarray
    weights: Tensor


def slopes_of(
    sums: list[WeightedSum],
    values: dict[Batch, list[Tensor]],
    num_quantities: int,
    num_columns: int,
) -> list[Tensor]:
    """For each linear quantity, its derivatives: a row for each of the Jacobian's columns.

    ``values`` holds, for each batch and quantity, a row for each circuit.
    """
    if not sums:
        return [0.0] * num_quantities
    used = {part.batch: values[part.batch] for part in sums}
    tables = [table for quantities in used.values() for table in quantities]
    if arrays.framework(*tables, *(part.weights for part in sums)) != "numpy":
        return [_traced(sums, used, quantity, num_columns) for quantity in range(num_quantities)]
    # All the quantities side by side, so that each sum is one product.
    joined = {batch: np.hstack(quantities) for batch, quantities in used.items()}
    edges = np.cumsum([table.shape[1] for table in tables[:num_quantities]])
    totals = np.zeros((num_columns, edges[-1]), np.result_type(float, *joined.values()))
    for batch, span, columns, weights in sums:
        totals[columns] += weights.T @ joined[batch][span]
    return np.split(totals, edges[:-1], axis=1)


def _traced(
    sums: list[WeightedSum], values: dict[Batch, list[Tensor]], quantity: int, num_columns: int
) -> Tensor:
    """One quantity's derivatives, with no assignment that a framework could not follow."""
    parts = [
        arrays.contract(weights.T, values[batch][quantity][span])
        for batch, span, _, weights in sums
    ]
    columns = np.concatenate([part.columns for part in sums])
    return in_rows(arrays.concatenate(parts), columns, num_columns)

"""From the results of weighted circuits to the entries of a Jacobian."""

from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..plan.batches import Batch


class WeightedSum(NamedTuple):
    """Circuits of a batch, and their weights in some columns of the Jacobian."""

    batch: Batch
    span: slice
    columns: np.ndarray
    weights: Tensor


def slopes_of(
    sums: list[WeightedSum],
    values: dict[Batch, list[Tensor]],
    num_quantities: int,
    num_columns: int,
) -> list[list[Tensor]]:
    """For each linear quantity, its derivative in each column."""
    if not sums:
        return [[0.0] * num_columns] * num_quantities
    used = {own.batch: values[own.batch] for own in sums}
    tables = [table for own in used.values() for table in own]
    if arrays.framework(*tables, *(own.weights for own in sums)) != "numpy":
        return [_traced(sums, used, quantity, num_columns) for quantity in range(num_quantities)]
    # All the quantities side by side, so that each sum is one product.
    joined = {batch: np.hstack(own) for batch, own in used.items()}
    edges = np.cumsum([table.shape[1] for table in tables[:num_quantities]])
    totals = np.zeros((num_columns, edges[-1]), np.result_type(float, *joined.values()))
    for batch, span, columns, weights in sums:
        totals[columns] += weights.T @ joined[batch][span]
    return [list(block) for block in np.split(totals, edges[:-1], axis=1)]


def _traced(
    sums: list[WeightedSum], values: dict[Batch, list[Tensor]], quantity: int, num_columns: int
) -> list[Tensor]:
    """One quantity, with no assignment that a framework could not follow."""
    first = values[sums[0].batch][quantity]
    totals = [arrays.like(np.zeros(first.shape[1]), first)] * num_columns
    for batch, span, columns, weights in sums:
        part = arrays.contract(weights.T, values[batch][quantity][span])
        for local, column in enumerate(columns):
            totals[column] = arrays.add(totals[column], part[local])
    return totals


def shaped(
    derivatives: list[list[Tensor]], tape: QuantumScript, shots: int | None, device: Device | None
) -> Any:
    """Nest and shape the derivatives as ``qml.gradients.param_shift`` does."""
    inputs = () if tape.batch_size is None else (tape.batch_size,)
    wires = getattr(device, "wires", None) or tape.wires
    nested = []
    for mp, columns in zip(tape.measurements, derivatives, strict=True):
        shape = inputs + mp.shape(shots, len(wires))
        entries = tuple(_entry(own, shape, len(inputs)) for own in columns)
        nested.append(entries[0] if len(entries) == 1 else entries or np.zeros(0))
    return nested[0] if len(nested) == 1 else tuple(nested)


def _entry(flat: Tensor, shape: tuple[int, ...], num_fixed: int) -> Tensor:
    flexible = shape[:num_fixed] + (-1,) * (len(shape) - num_fixed)  # a device may have more wires
    if type(flat) is np.ndarray and flat.ndim:
        return flat.reshape(flexible)
    return (
        arrays.reshape(flat, flexible) if qml.math.ndim(flat) else arrays.add(flat, np.zeros(shape))
    )

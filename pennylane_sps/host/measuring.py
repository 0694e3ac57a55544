"""Two places where PennyLane measures a sum of observables wrongly, without a word."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from ..arrays import Tensor
from .patching import patch
from .scope import is_trained

_SPECTRA: dict[tuple, dict] = defaultdict(dict)  # PennyLane's cache, for each order of wires


def install() -> None:
    patch(
        "pennylane.ops.op_math:CompositeOp.eigendecomposition",
        "a sum can be measured on the wrong wires, after an equal one with another wire order",
    )(_eigendecomposition)
    patch(
        "pennylane.transforms.split_non_commuting:_sum_terms",
        "a split observable loses the gradient of a coefficient of 1",
        in_place=True,
    )(_sum_terms)


def _eigendecomposition(original: Callable, op: Any) -> dict:
    """PennyLane caches eigenvectors by a hash that ignores the order of terms and factors.

    That order is the order of the wires, and so of the entries of each eigenvector.
    """
    op._eigs = _SPECTRA[tuple(op.wires)]  # for this call, it hides the cache of the class
    try:
        return original(op)
    finally:
        del op._eigs


def _sum_terms(
    original: Callable, results: Sequence[Tensor], coeffs: list, offset: Tensor, shape: tuple
) -> Tensor:
    """PennyLane skips the product and the sum for one coefficient of 1 and an offset of 0."""
    if len(coeffs) == 1 and (is_trained(coeffs[0]) or is_trained(offset)):
        return original([*results, *results], [coeffs[0] / 2] * 2, offset, shape)
    return original(results, coeffs, offset, shape)

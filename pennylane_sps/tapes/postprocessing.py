"""Functions that make one result of the results of several tapes."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

from pennylane.tape import QuantumScript

from .. import arrays

Postprocess = Callable[[Sequence[Any]], Any]


def only(results: Sequence[Any]) -> Any:
    """The result of a batch of one tape."""
    return results[0]


def stacked(results: Sequence[Any]) -> Any:
    """Put the batch axis back, in results and Jacobians alike."""
    if isinstance(results[0], tuple | list):
        return tuple(stacked(parts) for parts in zip(*results, strict=True))
    return list(results) if isinstance(results[0], dict) else arrays.stack(results)


def joined(
    parts: Sequence[tuple[Sequence[QuantumScript], Postprocess]], combine: Postprocess
) -> tuple[list[QuantumScript], Postprocess]:
    """Several batches as one. ``combine`` gets the processed results of each."""
    edges = list(pairwise(accumulate((len(tapes) for tapes, _ in parts), initial=0)))

    def postprocess(results: Sequence[Any]) -> Any:
        pairs = zip(parts, edges, strict=True)
        return combine([finish(results[low:high]) for (_, finish), (low, high) in pairs])

    return [tape for tapes, _ in parts for tape in tapes], postprocess

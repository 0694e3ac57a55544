"""Keeping Torch from taking a measured gradient or metric for a constant."""

from typing import Any

from .. import arrays
from ..plan.arguments import leaves_of, map_leaves


def not_constant(result: Any, arguments: Any, name: str) -> Any:
    """The nested tensors of a result, which raise an error if Torch differentiates through them.

    autograd and JAX trace only what they will differentiate, and were refused before any shot.

    Args:
        result: what was measured, in the framework of the arguments.
        arguments: all that the function was called with, nested in any way.
        name: what the error calls the result, such as "a metric tensor".
    """
    tensors = [leaf for leaf in leaves_of(arguments) if hasattr(leaf, "grad_fn")]
    if not (causes := list(filter(arrays.is_traced, tensors))):
        return result
    from .torch_results import as_measured

    return map_leaves(
        lambda leaf: as_measured(leaf, causes, name) if arrays.framework(leaf) == "torch" else leaf,
        result,
    )

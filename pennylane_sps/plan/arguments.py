"""A QNode's arguments, as one flat vector to differentiate by."""

import sys
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml

from .. import arrays
from ..arrays import Tensor
from ..host.capture import refuse_compilation

Argnum = int | Sequence[int] | None


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to matching leaves of nested tuples, lists and dictionaries."""
    if isinstance(tree, dict):
        return {k: map_leaves(function, v, *(o[k] for o in others)) for k, v in tree.items()}
    if isinstance(tree, tuple | list):
        parts = [map_leaves(function, *items) for items in zip(tree, *others, strict=True)]
        return parts if isinstance(tree, list) else getattr(tree, "_make", tuple)(parts)
    return function(tree, *others)


def leaves_of(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_leaves(found.append, tree)
    return found


def flat_numbers(tree: Any) -> np.ndarray:
    """The entries of nested arrays of any framework, as one plain vector."""
    parts = [np.ravel(arrays.to_numpy(leaf)) for leaf in leaves_of(tree)]
    return np.concatenate(parts).astype(float)


class Arguments:
    """The arguments to differentiate, laid out as one flat vector of columns."""

    def __init__(self, args: tuple, argnum: Argnum) -> None:
        refuse_compilation()
        self.args = args
        tensors = [leaf for leaf in leaves_of(args) if hasattr(leaf, "dtype")]
        self.framework = arrays.framework(*tensors)
        if argnum is None and self.framework == "jax":
            argnum = 0
        elif argnum is None:
            marked = [i for i, arg in enumerate(args) if any(map(_is_marked, leaves_of(arg)))]
            if not marked:
                raise ValueError(
                    "No argument is trainable. Pass, by position, a tensor with requires_grad=True "
                    "(such as qml.numpy.array(x)) or a JAX array. argnum can name plain numbers "
                    "too, but PennyLane's optimisers move only such tensors."
                )
            argnum = marked[0] if len(marked) == 1 else marked
        self.is_single = np.ndim(argnum) == 0
        self.indices: list[int] = np.atleast_1d(argnum).tolist()
        if not self.indices or not set(self.indices) <= set(range(len(args))):
            raise ValueError(
                f"argnum={argnum!r} is not valid: it counts the {len(args)} positional arguments "
                "of the QNode, from 0."
            )
        self.chosen = [args[index] for index in self.indices]
        self.leaves = leaves_of(self.chosen)
        if any(map(arrays.is_complex, self.leaves)):
            raise ValueError("The arguments to differentiate must be real. Pass two real parts.")
        if self.framework != "torch" and any(map(arrays.is_traced, tensors)):
            raise not_differentiable()
        self.shapes = [qml.math.shape(leaf) for leaf in self.leaves]
        self.edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        self.size = int(self.edges[-1])
        self.flat = flat_numbers(self.leaves)

    def spans(self) -> list[slice]:
        return [slice(low, high) for low, high in pairwise(self.edges)]

    def with_values(self, flat: Tensor) -> list:
        """All the arguments, with the chosen ones cut from ``flat``."""
        pieces = [
            flat[s].reshape(shape) for s, shape in zip(self.spans(), self.shapes, strict=True)
        ]
        if self.framework == "torch":  # layers inside the QNode expect the user's precision
            pieces = [
                piece.to(leaf) if "float" in str(getattr(leaf, "dtype", "")) else piece
                for piece, leaf in zip(pieces, self.leaves, strict=True)
            ]
        replaced = dict(zip(self.indices, self._nested(pieces), strict=True))
        return [replaced.get(index, arg) for index, arg in enumerate(self.args)]

    def _nested(self, pieces: Sequence[Tensor]) -> list:
        remaining = iter(pieces)
        return map_leaves(lambda _: next(remaining), self.chosen)

    def result(self, pieces: Sequence[np.ndarray]) -> Any:
        """An array for each leaf, in the framework and nesting of the arguments."""
        nested = self._nested(
            [self._native(p, x) for p, x in zip(pieces, self.leaves, strict=True)]
        )
        return nested[0] if self.is_single else tuple(nested)

    def gradient(self, flat: np.ndarray) -> Any:
        """Derivatives in the form of the arguments, from an array whose last axis has them flat."""
        pairs = zip(self.spans(), self.shapes, strict=True)
        return self.result(
            [flat[..., span].reshape(flat.shape[:-1] + shape) for span, shape in pairs]
        )

    def _native(self, array: np.ndarray, leaf: Tensor) -> Tensor:
        if self.framework == "jax":
            return sys.modules["jax"].numpy.asarray(array)
        if arrays.framework(leaf) == "torch":
            tensor = arrays.like(array, leaf)
            return tensor.to(leaf.dtype) if leaf.is_floating_point() else tensor
        return array


def not_differentiable() -> ValueError:
    return ValueError(
        "This function picks its circuits from the values of its arguments, so it can be neither "
        'differentiated nor traced by jax.jit. For that, use diff_method="stochastic-shift".'
    )


def _is_marked(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and arrays.requires_grad(leaf)

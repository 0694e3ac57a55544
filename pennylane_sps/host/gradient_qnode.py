"""The QNode that the transform returns.

PennyLane's classical chain rule takes only arrays as the arguments to differentiate, and under
Torch it differentiates every argument. Pulse programs take lists, and models take data.
"""

import sys
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import pennylane as qml

from .. import arrays


class GradientQNode(qml.QNode):
    """Hands PennyLane a circuit whose arguments are just the arrays to differentiate."""

    _untransformed: qml.QNode
    _transformed: Callable[..., qml.QNode]
    _argnums: int | Sequence[int]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if arrays.framework(*(arg for arg in args if hasattr(arg, "dtype"))) == "torch":
            chosen = [i for i, x in enumerate(args) if getattr(x, "requires_grad", False)]
            if 0 < len(chosen) < len(args):
                gradient = self._transformed(self._over(chosen, args, kwargs, list))
                return gradient(*(args[index] for index in chosen))
        elif "jax" in sys.modules and any(isinstance(arg, list | tuple | dict) for arg in args):
            chosen = np.atleast_1d(self._argnums).tolist()
            leaves, structure = sys.modules["jax"].tree.flatten([args[index] for index in chosen])
            if arrays.framework(*leaves) == "jax":
                flat = self._over(chosen, args, kwargs, structure.unflatten)
                return self._of_leaves(flat, leaves, structure)
        return super().__call__(*args, **kwargs)

    def _over(self, chosen: list[int], args: tuple, kwargs: dict, nest: Callable) -> qml.QNode:
        """The untransformed QNode, with all but the chosen arguments fixed.

        It takes flat arrays, which ``nest`` turns into the list of the chosen arguments.
        """

        def circuit(*flat: Any) -> Any:
            replaced = dict(zip(chosen, nest(flat), strict=True))
            merged = [replaced.get(index, arg) for index, arg in enumerate(args)]
            return self._untransformed.func(*merged, **kwargs)

        qnode = copy(self._untransformed)
        qnode.func = circuit
        return qnode

    def _of_leaves(self, qnode: qml.QNode, leaves: list, structure: Any) -> Any:
        """Differentiate by each leaf, and nest the derivatives like the arguments."""
        import jax

        gradient = self._transformed(qnode, argnums=list(range(len(leaves))))
        found = jax.tree.leaves(gradient(*(jax.numpy.asarray(x, dtype=float) for x in leaves)))
        trees = [structure.unflatten(run) for run in _runs(found, len(leaves))]
        outputs = [tree[0] if np.ndim(self._argnums) == 0 else tuple(tree) for tree in trees]
        copies = _runs(outputs, len(outputs) // (self.shots.num_copies or 1))
        results = tuple(run[0] if len(run) == 1 else tuple(run) for run in copies)
        return results if self.shots.has_partitioned_shots else results[0]


def _runs(items: list, length: int) -> list[list]:
    """The items, cut into consecutive lists of that length."""
    return [items[first : first + length] for first in range(0, len(items), length)]


def gradient_qnode(
    qnode: qml.QNode, transformed: Callable[..., qml.QNode], argnums: int | Sequence[int] | None
) -> qml.QNode:
    """``transformed(qnode)``, as a `GradientQNode`.

    Args:
        qnode: the circuit to differentiate.
        transformed: applies our transform to a QNode, with any changes to its options by name.
        argnums: the arguments that JAX differentiates. By default, the first.
    """
    result = transformed(qnode)
    result.__class__ = GradientQNode
    result._untransformed, result._transformed = qnode, transformed
    result._argnums = 0 if argnums is None else argnums
    return result

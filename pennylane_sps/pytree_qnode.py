"""A transformed QNode that takes lists and dictionaries of JAX arrays, as pulse programs do.

PennyLane's classical chain rule accepts only arrays as the arguments to differentiate.
"""

import sys
from collections.abc import Callable, Sequence
from copy import copy
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml

from . import arrays


class PytreeQNode(qml.QNode):
    """Flattens nested JAX arguments, and gives the derivatives the same nesting."""

    _untransformed: qml.QNode
    _transformed: Callable[..., qml.QNode]
    _argnums: int | Sequence[int]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        chosen = np.atleast_1d(self._argnums).tolist()
        nested = [arg for arg in args if isinstance(arg, list | tuple | dict)]
        if not (nested and "jax" in sys.modules):
            return super().__call__(*args, **kwargs)
        import jax

        leaves, structure = jax.tree.flatten([args[index] for index in chosen])
        if arrays.framework(*leaves) != "jax":
            return super().__call__(*args, **kwargs)

        def circuit(*flat: Any) -> Any:
            replaced = dict(zip(chosen, structure.unflatten(flat), strict=True))
            merged = [replaced.get(index, arg) for index, arg in enumerate(args)]
            return self._untransformed.func(*merged, **kwargs)

        flat_node = copy(self._untransformed)
        flat_node.func = circuit
        gradient = self._transformed(flat_node, argnums=list(range(len(leaves))))
        result = gradient(*(jax.numpy.asarray(leaf, dtype=float) for leaf in leaves))
        derivatives = jax.tree.leaves(result)
        starts = list(accumulate([len(leaves)] * (len(derivatives) // len(leaves) - 1), initial=0))
        trees = [structure.unflatten(derivatives[k : k + len(leaves)]) for k in starts]
        outputs = [tree[0] if np.ndim(self._argnums) == 0 else tuple(tree) for tree in trees]
        if self.shots.has_partitioned_shots:
            each = len(outputs) // self.shots.num_copies
            copies = [outputs[k : k + each] for k in range(0, len(outputs), each)]
            return tuple(own[0] if each == 1 else tuple(own) for own in copies)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


def accepting_pytrees(
    qnode: qml.QNode, transformed: Callable[..., qml.QNode], argnums: int | Sequence[int] | None
) -> qml.QNode:
    """``transformed(qnode)``, extended to nested arguments."""
    result = transformed(qnode)
    result.__class__ = PytreeQNode
    result._untransformed, result._transformed = qnode, transformed
    result._argnums = 0 if argnums is None else argnums
    return result

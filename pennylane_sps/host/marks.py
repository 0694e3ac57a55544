"""Marks on the coefficients that a patch has handled outside any QNode.

Nobody knows yet which QNode such an operator will go to. The mark tells one that is not ours how
the operator differs from what PennyLane alone builds. It is attached to the coefficient's node in
the framework's graph, so whatever is computed from the coefficient still leads back to it.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from autograd.core import VJPNode
from autograd.numpy.numpy_boxes import ArrayBox

from .. import arrays
from ..arrays import Tensor
from .scope import is_differentiated, owner

UNSUPPORTED = (
    "PennyLane alone raises an error on the way a trainable operator in this QNode is written, and "
    "its own differentiation methods can get the gradient wrong. pennylane_sps built the operator: "
    'use diff_method="stochastic-shift".'
)

# Each holds the anchors of the marked nodes, by identity. A mark ends with its graph.
_kept: WeakValueDictionary[int, Any] = WeakValueDictionary()
_unsupported: WeakValueDictionary[int, Any] = WeakValueDictionary()


def kept(value: Tensor) -> Tensor:
    """The coefficient to use for a trained 0 or 1 that PennyLane would have left out."""
    if owner() != "nobody":
        return value
    copy = value * 1  # a node of its own, since the value may have other uses
    _mark(copy, _kept)
    return copy


def unsupported(values: Iterable[Tensor]) -> None:
    """Note the coefficients of an operator that PennyLane alone would have refused to build."""
    if owner() == "other":
        warnings.warn(UNSUPPORTED, stacklevel=2)
    elif owner() == "nobody":
        for value in values:
            if is_differentiated(value) or isinstance(value, np.ndarray):
                _mark(value, _unsupported)


def any_marks() -> bool:
    """Whether any marked coefficient exists."""
    return bool(_kept or _unsupported)


def is_kept(value: Tensor) -> bool:
    """Whether the value is differentiated only because a patch kept a 0 or a 1."""
    if not (_kept and is_differentiated(value)):
        return False
    nodes = _ancestors([value], stop_at=_kept)
    return all(id(_anchor(node)) in _kept or _parents(node) for node in nodes)


def any_unsupported(values: Sequence[Tensor]) -> bool:
    """Whether some value comes from an operator that PennyLane alone refuses to build."""
    nodes = _ancestors(values, stop_at=_unsupported) if _unsupported else ()
    return any(id(_anchor(node)) in _unsupported for node in nodes)


def _mark(value: Tensor, marks: WeakValueDictionary) -> None:
    node = _node(value)
    if hasattr(node, "metadata"):
        node.metadata.setdefault("pennylane_sps", set())
    if (anchor := _anchor(node)) is not None:
        marks[id(anchor)] = anchor


def _ancestors(values: Sequence[Tensor], stop_at: WeakValueDictionary) -> Iterator[Any]:
    """The nodes of the values and of all they come from, depth first, but not past a mark."""
    seen: dict[int, Any] = {}
    pending = list(map(_node, values))
    while pending:
        if id(node := pending.pop()) not in seen:
            seen[id(node)] = node
            yield node
            if id(_anchor(node)) not in stop_at:
                pending += _parents(node)


def _node(value: Tensor) -> Any:
    """The framework's record of how the value was computed, or else the value itself."""
    if isinstance(value, ArrayBox):
        return value._node
    if arrays.framework(value) == "torch" and arrays.is_traced(value):
        return value.grad_fn or value.view_as(value).grad_fn.next_functions[0][0]
    tangent = getattr(value, "tangent", None)  # JAX records the tangent as a linear program
    return tangent if hasattr(tangent, "parent") else value


def _parents(node: Any) -> list:
    """The nodes of the differentiated values that this node was computed from."""
    if isinstance(node, VJPNode):
        return list(node.parents)
    if hasattr(node, "next_functions"):
        return [parent for parent, _ in node.next_functions if parent is not None]
    inputs = getattr(getattr(node, "parent", None), "in_tracers", ())
    return [tracer for tracer in inputs if tracer._trace.get_const(tracer) is None]


def _anchor(node: Any) -> Any:
    """An object that lives as long as the node and can be referred to weakly, or None."""
    if isinstance(node, VJPNode):
        return node.vjp
    if hasattr(node, "metadata"):
        return node.metadata.get("pennylane_sps")
    return node if hasattr(node, "dtype") else None

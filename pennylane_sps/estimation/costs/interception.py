"""Answering a cost's calls of QNodes ourselves, whatever its framework wraps around them."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import pennylane as qml

from ... import arrays
from ...arrays import Tensor
from ...host.calls import intercepting

Answer = Callable[[qml.QNode, Sequence, dict], Any]


@contextmanager
def answering(answer: Answer) -> Iterator[None]:
    """Within the block, every call of a QNode returns ``answer(qnode, args, kwargs)``.

    ``jax.jit`` is off, so that no call hides in compiled code. So are NumPy's warnings, which
    would mostly be about the made-up values that a cost is given.
    """

    def handler(_proceed: Callable, qnode: qml.QNode, args: Sequence, kwargs: dict) -> Any:
        with _jit_disabled(False):
            return _row_by_row(answer, qnode, args, kwargs)

    with intercepting(handler), _jit_disabled(True), np.errstate(all="ignore"):
        yield


def _jit_disabled(is_disabled: bool) -> AbstractContextManager:
    return sys.modules["jax"].disable_jit(is_disabled) if "jax" in sys.modules else nullcontext()


def _row_by_row(answer: Answer, qnode: qml.QNode, args: Sequence, kwargs: dict) -> Any:
    """Under ``jax.vmap``, one call stands for a call with each row of the mapped arguments."""
    if (jax := sys.modules.get("jax")) is None:
        return answer(qnode, args, kwargs)
    mapped = [leaf for leaf in jax.tree.leaves((args, kwargs)) if _is_mapped(leaf)]
    if not mapped:
        return answer(qnode, args, kwargs)
    # With maps inside maps, the innermost must be opened first.
    first = max(mapped, key=lambda leaf: _depth(leaf._trace))

    def row(index: int) -> Any:
        def cut(leaf: Any) -> Any:
            is_cut = _is_mapped(leaf) and leaf._trace is first._trace
            return jax.numpy.take(leaf.val, index, leaf.batch_dim) if is_cut else leaf

        return _row_by_row(answer, qnode, *jax.tree.map(cut, (args, kwargs)))

    with jax.core.set_current_trace(first._trace.parent_trace):
        rows = [row(index) for index in range(first.val.shape[first.batch_dim])]
        stacked = jax.tree.map(lambda *parts: jax.numpy.stack(parts), *rows)
    return jax.tree.map(lambda part: type(first)(first._trace, part, 0), stacked)


def _is_mapped(value: Any) -> bool:
    return isinstance(getattr(value, "batch_dim", None), int) and hasattr(value, "_trace")


def _depth(trace: Any) -> int:
    return 1 + _depth(trace.parent_trace) if hasattr(trace, "parent_trace") else 0


def check_traces(qnode: qml.QNode, values: Sequence[Tensor], traced_arguments: list) -> None:
    """Refuse a circuit whose numbers autograd or JAX is tracing for the cost itself."""
    ours = [getattr(leaf, "_trace", None) for leaf in traced_arguments]
    for value in values:
        if (trace := getattr(value, "_trace", None)) is not None and trace not in ours:
            raise inner_derivative(qnode)


def inner_derivative(qnode: qml.QNode) -> ValueError:
    return ValueError(
        f"The cost differentiates or traces the QNode {name_of(qnode)} itself, and only the values "
        'of QNodes can be put on a budget. For such a cost use diff_method="stochastic-shift".'
    )


def name_of(function: Callable) -> str:
    return repr(getattr(function, "__name__", type(function).__name__))


def tied(values: Tensor, parameters: Sequence[Tensor], on_backward: Callable[[], None]) -> Tensor:
    """The values, which call ``on_backward`` if Torch differentiates them by some parameter."""
    traced = [value for value in parameters if arrays.framework(value) == "torch"]
    if not (traced := list(filter(arrays.is_traced, traced))):
        return values
    values = values + sum(0 * value.real.sum() for value in traced)
    values.register_hook(lambda _: on_backward())
    return values

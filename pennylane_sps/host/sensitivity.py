"""How fast a traced number moves with what is being trained, read from the framework's graph."""

import sys
from functools import cache
from typing import Any

import autograd
import numpy as np
from autograd.misc import flatten
from autograd.numpy.numpy_boxes import ArrayBox

from .. import arrays
from ..arrays import Tensor


def sensitivity(value: Tensor) -> float:
    """The size of a scalar's first derivative, or 0 where that cannot be known."""
    if not arrays.is_traced(value) or arrays.is_abstract(value):
        return 0.0
    if isinstance(value, ArrayBox):
        if not isinstance(value._node, autograd.core.VJPNode):
            return 0.0
        slopes = flatten(autograd.core.backward_pass(np.ones(()), value._node))[:1]
    elif arrays.framework(value) == "torch":
        slopes = _torch_slopes(value)
    else:
        slopes = _jax_slopes(value)
    return max((float(np.abs(arrays.to_numpy(slope)).max()) for slope in slopes), default=0.0)


def _torch_slopes(value: Tensor) -> list[Tensor]:
    nodes, pending = set(), [value.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            pending += [following for following, _ in node.next_functions]
    if any(hasattr(node, "_forward_cls") for node in nodes):  # perhaps a circuit, which costs shots
        return []
    leaves = [node.variable for node in nodes if hasattr(node, "variable")] or [value]
    return sys.modules["torch"].autograd.grad(value, leaves, retain_graph=True)


def _jax_slopes(value: Tensor) -> list[Tensor]:
    """JAX records the tangent as a linear program. Run it on a generic direction."""
    jax, rng = sys.modules["jax"], np.random.default_rng(0)
    tracers: dict[int, Any] = {}

    @cache
    def evaluate(key: int) -> Tensor:
        tracer = tracers[key]
        if (equation := tracer.parent) is None:
            known = tracer._trace.get_const(tracer)
            return rng.uniform(1, 2, tracer.shape).astype(tracer.dtype) if known is None else known
        if equation.effects or "custom" in equation.primitive.name:
            raise TypeError
        tracers.update({id(operand): operand for operand in equation.in_tracers})
        inputs = [evaluate(id(operand)) for operand in equation.in_tracers]
        outputs = equation.primitive.bind(*inputs, **equation.params)
        is_several = equation.primitive.multiple_results
        return outputs[equation.outvars.index(tracer.val)] if is_several else outputs

    try:
        if not isinstance(tangent := value.tangent, jax.core.Tracer):
            return [np.asarray(tangent, dtype=float)]
        tracers[id(tangent)] = tangent
        with jax.core.eval_context():
            return [np.asarray(evaluate(id(tangent)))]
    except (AttributeError, TypeError, RecursionError):  # these names differ between versions
        return []

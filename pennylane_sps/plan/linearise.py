"""A QNode at given arguments: its tape in plain numbers, and the Jacobian of its parameters."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly
from ..host.scope import keeping_coefficients
from ..tapes.values import with_plain_values
from .arguments import Arguments, not_differentiable
from .refusals import check_device
from .tangents import Tangents, tangents_for

# These only say how to measure, and we group the terms ourselves.
_MEASUREMENT_TRANSFORMS = (
    "split_non_commuting",
    "split_to_single_terms",
    "diagonalize_measurements",
)

Expand = Callable[[QuantumScript], Sequence[QuantumScript]]


@dataclass(frozen=True)
class Linearised:
    tape: QuantumScript
    tangents: dict[int, Tangents]
    trained: set[int]  # the operations with a parameter that depends on the arguments


def check_qnode(qnode: Any, caller: str) -> None:
    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"sps.{caller} needs a QNode, not {type(qnode).__name__}. Decorate the circuit with "
            f"@qml.qnode, and write sps.{caller}(qnode)(x). An optimiser takes sps.grad(qnode) and "
            "sps.metric_tensor(qnode). For a cost that is no QNode, use "
            'diff_method="stochastic-shift".'
        )


def linearise(qnode: qml.QNode, arguments: Arguments, kwargs: dict, expand: Expand) -> Linearised:
    """Build the QNode's tape once, under its framework, and differentiate its parameters."""
    seen: dict[str, Any] = {}

    def parameters(flat: Tensor) -> list[Tensor]:
        tape = _single(expand(_user_tape(qnode, arguments.with_values(flat), kwargs)))
        values = tape.get_parameters(trainable_only=False)
        traced = arrays.traced_indices(values)
        with quietly():
            seen["tape"] = with_plain_values(tape).copy(trainable_params=traced)
        # An array or a complex number has no rule. Mark it, so that it is refused by name.
        seen["odd"] = [
            bool(qml.math.ndim(values[i])) or arrays.is_complex(values[i]) for i in traced
        ]
        return [values[i] for i, odd in zip(traced, seen["odd"], strict=True) if not odd]

    differentiate = {"jax": _jax_rows, "torch": _torch_rows}.get(
        arguments.framework, _autograd_rows
    )
    # Most parameters depend on a few of the arguments' entries, so only those are kept.
    rows = map(_nonzero, differentiate(parameters, arguments.flat))
    jacobian = [_nonzero(np.ones(arguments.size)) if odd else next(rows) for odd in seen["odd"]]
    if not all(np.isfinite(values).all() for _, values in jacobian):
        raise ValueError(
            "A gate parameter has a NaN or infinite derivative with respect to the arguments. "
            "Check the classical processing inside the QNode."
        )
    tape = seen["tape"]
    check_device(tape, qnode.device)
    tangents = tangents_for(tape, jacobian.__getitem__)
    return Linearised(tape, tangents, {tape.par_info[i]["op_idx"] for i in tape.trainable_params})


def _nonzero(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = np.flatnonzero(row)
    return columns, row[columns].astype(float)


def _user_tape(qnode: qml.QNode, args: list, kwargs: dict) -> QuantumScript:
    bare = copy(qnode)
    for step in qnode.compile_pipeline:
        if getattr(step.tape_transform, "__name__", None) in _MEASUREMENT_TRANSFORMS:
            bare.compile_pipeline.remove(step)
    construct = keeping_coefficients(qml.workflow.construct_batch(bare, level="user"))
    tapes, postprocess = construct(*args, **kwargs)
    marker = np.array(np.pi)
    is_plain = len(tapes) == 1 and not bare.compile_pipeline.has_final_transform
    if not is_plain or (
        len(tapes[0].measurements) == 1 and postprocess((marker,))[0] is not marker
    ):
        raise ValueError(
            "A transform on this QNode splits its circuit or processes its results, which cannot "
            'be followed here. Remove it, or use diff_method="stochastic-shift".'
        )
    return tapes[0]


def _single(tapes: Sequence[QuantumScript]) -> QuantumScript:
    if len(tapes) != 1 or tapes[0].batch_size is not None:
        raise ValueError(
            "The QNode is broadcast over a batch of inputs, so its result is not one number. Pass "
            'one input at a time, or use diff_method="stochastic-shift".'
        )
    return tapes[0]


def _autograd_rows(parameters: Callable, flat: np.ndarray) -> Iterable[np.ndarray]:
    boxes: list = []

    def run(x: Tensor) -> Tensor:
        boxes.extend(parameters(x))
        if arrays.orders_wanted([x, *boxes]) > 1:
            raise not_differentiable()
        return x

    autograd.make_vjp(run)(flat)
    # A pass from each parameter alone visits only what that parameter depends on.
    return (autograd.core.backward_pass(np.ones(()), box._node) for box in boxes)


def _torch_rows(parameters: Callable, flat: np.ndarray) -> Iterable[np.ndarray]:
    import torch

    with torch.enable_grad():
        x = torch.tensor(flat, requires_grad=True)
        values = parameters(x)
    return (
        torch.autograd.grad(value, x, retain_graph=True, materialize_grads=True)[0].numpy()
        for value in values
    )


def _jax_rows(parameters: Callable, flat: np.ndarray) -> Iterable[np.ndarray]:
    import jax

    return np.array(
        jax.jacfwd(lambda x: jax.numpy.array(parameters(x), dtype=x.dtype))(flat), float
    )

"""A QNode at given arguments: its tape in plain numbers, and the Jacobian of its parameters."""

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly
from ..host.scope import keeping_coefficients
from ..tapes.parameters import with_plain_values
from ..tapes.postprocessing import Postprocess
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
    """Build the QNode's one tape, under its framework, and differentiate its parameters."""

    def build(args: list) -> list[QuantumScript]:
        return [_single(expand(_user_tape(qnode, args, kwargs)))]

    (linearised,) = linearise_all(build, arguments)
    check_device(linearised.tape, qnode.device)
    return linearised


def linearise_all(
    build: Callable[[list], Sequence[QuantumScript]], arguments: Arguments
) -> list[Linearised]:
    """Call ``build`` once with traced arguments, and differentiate the parameters of its tapes."""
    tapes: list[QuantumScript] = []
    # For each tape, the place of each trained parameter among the distinct ones. An array or a
    # complex number has no rule, and so no place. It is marked, to be refused by name.
    places: list[list[int | None]] = []

    def parameters(flat: Tensor) -> list[Tensor]:
        distinct: dict[int, tuple[int, Tensor]] = {}  # the rows of a batch share most of theirs
        for tape in build(arguments.with_values(flat)):
            values = tape.get_parameters(trainable_only=False)
            traced = arrays.traced_indices(values)
            with quietly():
                tapes.append(with_plain_values(tape).copy(trainable_params=traced))
            places.append(
                [
                    None
                    if qml.math.ndim(value) or arrays.is_complex(value)
                    else distinct.setdefault(id(value), (len(distinct), value))[0]
                    for value in map(values.__getitem__, traced)
                ]
            )
        return [value for _, value in distinct.values()]

    by_torch = partial(_torch_rows, originals=arguments.leaves)
    methods: dict[str, Callable] = {"jax": _jax_rows, "torch": by_torch}
    differentiate = methods.get(arguments.framework, _autograd_rows)
    # Most parameters depend on a few of the arguments' entries, so only those are kept.
    rows = list(map(_nonzero, differentiate(parameters, arguments.flat)))
    if not all(np.isfinite(values).all() for _, values in rows):
        raise ValueError(
            "A gate parameter has a NaN or infinite derivative with respect to the arguments. "
            "Check the classical processing inside the QNode."
        )
    marked, found = _nonzero(np.ones(arguments.size)), []
    for tape, tape_places in zip(tapes, places, strict=True):
        jacobian = [marked if place is None else rows[place] for place in tape_places]
        trained = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
        found.append(Linearised(tape, tangents_for(tape, jacobian.__getitem__), trained))
    return found


def _nonzero(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = np.flatnonzero(row)
    return columns, row[columns].astype(float)


def without_splitting(qnode: qml.QNode) -> qml.QNode:
    """A copy of the QNode without the transforms that only say how to measure an observable."""
    bare = copy(qnode)
    for step in qnode.compile_pipeline:
        if getattr(step.tape_transform, "__name__", None) in _MEASUREMENT_TRANSFORMS:
            bare.compile_pipeline.remove(step)
    return bare


def constructed(
    qnode: qml.QNode, args: Sequence, kwargs: dict
) -> tuple[Sequence[QuantumScript], Postprocess, Any]:
    """The tapes after the user's transforms, their postprocessing, and the function's result."""
    bare, returned = without_splitting(qnode), []

    def function(*args: Any, **kwargs: Any) -> Any:
        returned.append(qnode.func(*args, **kwargs))
        return returned[0]

    bare.func = function
    construct = keeping_coefficients(qml.workflow.construct_batch(bare, level="user"))
    return *construct(*args, **kwargs), returned[0]


def _user_tape(qnode: qml.QNode, args: list, kwargs: dict) -> QuantumScript:
    tapes, postprocess, _ = constructed(qnode, args, kwargs)
    marker = np.array(np.pi)
    is_plain = len(tapes) == 1 and not qnode.compile_pipeline.has_final_transform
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


def _torch_rows(parameters: Callable, flat: np.ndarray, originals: list) -> Iterable[np.ndarray]:
    import torch

    with torch.enable_grad():
        x = torch.tensor(flat, requires_grad=True)
        values = parameters(x)
    return (torch_gradient(value, x, originals) for value in values)


def torch_gradient(value: Tensor, flat: Tensor, originals: Sequence[Tensor]) -> np.ndarray:
    """The gradient by ``flat``, which begins with copies of the ``originals``.

    A Torch model reads its own weights, not the copies. As in ``backward()``, both ways count.
    """
    import torch

    gradient = np.zeros(len(flat))
    starts = np.cumsum([0, *(math.prod(qml.math.shape(leaf)) for leaf in originals)])
    sources = [(0, flat)] + [
        (start, leaf)
        for start, leaf in zip(starts, originals, strict=False)
        if isinstance(leaf, torch.Tensor) and leaf.requires_grad
    ]
    if value.requires_grad:
        tensors = [leaf for _, leaf in sources]
        slopes = torch.autograd.grad(value, tensors, retain_graph=True, allow_unused=True)
        for (start, leaf), slope in zip(sources, slopes, strict=True):
            if slope is not None:
                gradient[start : start + leaf.numel()] += slope.numpy(force=True).ravel()
    return gradient


def _jax_rows(parameters: Callable, flat: np.ndarray) -> Iterable[np.ndarray]:
    import jax

    return np.array(
        jax.jacfwd(lambda x: jax.numpy.array(parameters(x), dtype=x.dtype))(flat), float
    )

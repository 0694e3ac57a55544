"""An execution as an operation of Torch. Importing this file loads Torch."""

import warnings
from typing import Any

import numpy as np
import torch

from ..arrays import Tensor
from ..plan.refusals import past_second_order
from .execution import Execution, Orders, Output, outputs_of
from .inputs import Inputs, Parameters
from .reverse import pulled_back


def through_torch(
    execution: Execution, inputs: Inputs, orders: Orders = ()
) -> dict[Output, Tensor]:
    """The results that have a gradient, or their derivatives, as functions of the inputs."""
    outputs = outputs_of(execution.tapes, orders)
    if not outputs:
        return {}
    settings = execution, inputs, orders, torch.is_grad_enabled()
    return dict(zip(outputs, _Derivatives.apply(settings, *inputs.values), strict=True))


def as_tensor(array: Any, inputs: Inputs) -> Tensor:
    """A copy of the array, on the GPU if an input is there."""
    device = next((value.device for value in inputs.values if value.is_cuda), None)
    return torch.as_tensor(np.array(array), device=device)


class _Derivatives(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, settings: tuple, *_values: Tensor) -> tuple[Tensor, ...]:
        """The execution has the numbers already. The values only tell Torch what to follow."""
        context.settings = execution, inputs, orders, is_traced = settings
        context.set_materialize_grads(False)
        return tuple(as_tensor(x, inputs) for x in execution.derivatives(orders, is_traced))

    @staticmethod
    def backward(context: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """Torch traces all that might be trained, so only the cotangents tell what is needed."""
        execution, inputs, orders, _ = context.settings
        pairs = zip(outputs_of(execution.tapes, orders), cotangents, strict=True)
        given = {output: x for output, x in pairs if x is not None and _may_count(x).any()}
        if given and orders:
            _check_order(len(orders) + 1, execution.runner.max_diff)
            first, given = _rows_that_count(orders[0], given)
            orders = (first,)
        needed = {output.tape for output in given}
        everything = inputs.parameters(range(len(inputs.values)))
        parameters = tuple(indices * (n in needed) for n, indices in enumerate(everything))
        derivatives = through_torch(execution, inputs, (*orders, parameters))
        found = pulled_back(given, derivatives, parameters)
        # An array gets this far only if it cannot change the results.
        return None, *(
            found[place] if place in found and not value.ndim else torch.zeros_like(value)
            for place, value in zip(inputs.places, inputs.values, strict=True)
        )


def _may_count(cotangent: Tensor) -> np.ndarray:
    """Which entries are not zero, or may not be: they are differentiated in turn, or hidden."""
    # Under vectorize=True, a cotangent stands for several and has no numbers to read.
    is_hidden = torch._C._functorch.is_legacy_batchedtensor(cotangent)
    if cotangent.requires_grad or is_hidden:
        return np.ones(cotangent.shape, dtype=bool)
    return cotangent.numpy(force=True) != 0


def _rows_that_count(
    first: Parameters, cotangents: dict[Output, Tensor]
) -> tuple[Parameters, dict[Output, Tensor]]:
    """Of the cotangents of Jacobians, the parameters whose rows count, and just those rows.

    A loss that holds the derivative by one input then pays for one row of the Hessian.
    """
    counts = [np.zeros(len(indices), dtype=bool) for indices in first]
    for output, cotangent in cotangents.items():
        counts[output.tape] |= _may_count(cotangent).any(axis=1)
    rows = [np.flatnonzero(mask).tolist() for mask in counts]
    kept = tuple(tuple(indices[k] for k in some) for indices, some in zip(first, rows, strict=True))
    return kept, {output: x[rows[output.tape]] for output, x in cotangents.items()}


def _check_order(order: int, max_diff: int) -> None:
    if order > 2:
        raise past_second_order()
    if order > max_diff:  # by now the first derivative is paid for, and a refusal would lose it
        warnings.warn(
            "Torch asks for a second derivative of a QNode with max_diff=1. It is measured, which "
            "takes many more circuits than a gradient. Set max_diff=2 on the QNode to accept that.",
            stacklevel=2,
        )

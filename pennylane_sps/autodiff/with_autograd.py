"""An execution as an operation of autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.extend import defvjp_argnums, primitive, vspace
from autograd.tracer import getval, isbox

from ..arrays import Tensor
from .execution import Execution, Orders, Output, outputs_of
from .inputs import Inputs
from .reverse import pulled_back

_NUM_SETTINGS = 4  # the arguments of `_derivatives` before the traced values


def through_autograd(execution: Execution, inputs: Inputs) -> dict[Output, Tensor]:
    """The results that have a gradient, as autograd's functions of the inputs."""
    return _traced(execution, inputs, (), inputs.values)


def _traced(
    execution: Execution, inputs: Inputs, orders: Orders, values: Sequence[Tensor]
) -> dict[Output, Tensor]:
    found = _derivatives(execution, inputs, orders, any(map(isbox, values)), *values)
    return {output: found[k] for k, output in enumerate(outputs_of(execution.tapes, orders))}


@primitive
def _derivatives(
    execution: Execution, _inputs: Inputs, orders: Orders, is_traced: bool, *_values: Tensor
) -> tuple[np.ndarray, ...]:
    """The execution has the numbers already. The values only tell autograd what to follow."""
    return tuple(map(np.array, execution.derivatives(orders, is_traced)))


def _pull_back(argnums: Sequence[int], _result: Any, args: tuple, _kwargs: dict) -> Callable:
    execution, inputs, orders, _, *values = args
    wanted = [argnum - _NUM_SETTINGS for argnum in argnums]
    parameters = inputs.parameters(wanted)

    def pull_back(cotangents: Sequence[Tensor]) -> list[Tensor]:
        outputs = outputs_of(execution.tapes, orders)
        given = {output: cotangents[k] for k, output in enumerate(outputs)}
        derivatives = _traced(execution, inputs, (*orders, parameters), values)
        found = pulled_back(given, derivatives, parameters)
        return [_like(found.get(inputs.places[k]), getval(values[k])) for k in wanted]

    return pull_back


def _like(cotangent: Tensor | None, value: Tensor) -> Tensor:
    """An array gets this far only if it cannot change the results."""
    return vspace(value).zeros() if cotangent is None or np.ndim(value) else cotangent


defvjp_argnums(_derivatives, _pull_back)

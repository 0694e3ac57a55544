"""What PennyLane calls to run the tapes of a QNode with our ``diff_method``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pennylane.measurements import SampleMP
from pennylane.tape import QuantumScript

from .. import arrays
from ..devices.seeds import traced_key
from ..plan import refusals
from ..plan.arguments import Argnum
from ..plan.readout import has_gradient, no_gradient
from ..underivable import refusing_gradient
from .execution import Execution, Output, nested
from .inputs import Inputs
from .runner import Runner
from .second_order import SecondOrderExecution, live_jacobian
from .with_autograd import through_autograd


def run(tapes: Sequence[QuantumScript], runner: Runner, argnum: Argnum) -> tuple:
    """The result of each lifted tape, in the framework that the runner's settings name."""
    framework = runner.config.interface.value.removesuffix("-jit")
    if framework not in _FRAMEWORKS:
        raise ValueError(
            f"The stochastic parameter-shift rule does not support the interface {framework!r}. "
            "Use autograd, JAX or Torch."
        )
    inputs = Inputs(tapes, framework, argnum)
    return nested(tapes, _FRAMEWORKS[framework](tapes, inputs, runner))


def _numpy(tapes: Sequence[QuantumScript], _: Inputs, runner: Runner) -> dict[Output, Any]:
    return Execution(tapes, runner).results()


def _autograd(tapes: Sequence[QuantumScript], inputs: Inputs, runner: Runner) -> dict[Output, Any]:
    """autograd traces only what it will differentiate, so every refusal can come now."""
    execution, order = SecondOrderExecution(tapes, runner), arrays.orders_wanted(inputs.values)
    refusals.check_order(order, runner.max_diff)
    parameters = inputs.parameters(range(len(inputs.values)))
    for tape, indices in zip(tapes, parameters, strict=True):
        if indices and not _has_only_gradients_and_samples(tape):
            refusals.check_measurements(tape)
        if indices and order > 1:
            live_jacobian(tape, indices, runner)
    execution.check(parameters)
    return _with_the_rest(through_autograd(execution, inputs), execution, inputs, np.array)


def _torch(tapes: Sequence[QuantumScript], inputs: Inputs, runner: Runner) -> dict[Output, Any]:
    """Torch traces a call whether or not a gradient follows, so any measurement may run."""
    from .with_torch import as_tensor, through_torch

    execution = SecondOrderExecution(tapes, runner)
    if all(map(_has_only_gradients_and_samples, tapes)):
        execution.check(inputs.parameters(range(len(inputs.values))))
    convert = partial(as_tensor, inputs=inputs)
    return _with_the_rest(through_torch(execution, inputs), execution, inputs, convert)


def _jax(tapes: Sequence[QuantumScript], inputs: Inputs, runner: Runner) -> dict[Output, Any]:
    import jax.numpy as jnp

    from .with_jax import through_jax

    is_compiling = arrays.is_abstract(jnp.zeros(()))
    if inputs.values or is_compiling or traced_key(runner.device) is not None:
        return through_jax(tapes, inputs, runner)
    results = Execution(tapes, runner).results()
    return {output: _converted(result, jnp.asarray) for output, result in results.items()}


_FRAMEWORKS = {"numpy": _numpy, "autograd": _autograd, "torch": _torch, "jax": _jax}


def _has_only_gradients_and_samples(tape: QuantumScript) -> bool:
    """Samples may ride along with results that have a gradient, as when they are logged."""
    others = [mp for mp in tape.measurements if not isinstance(mp, SampleMP)]
    return bool(others) and all(map(has_gradient, others))


def _with_the_rest(
    differentiable: dict[Output, Any], execution: Execution, inputs: Inputs, convert: Callable
) -> dict[Output, Any]:
    """Add the results that have no gradient. They raise an error if one is taken through them."""
    found = dict(differentiable)
    for output, result in execution.results().items():
        if output not in found:
            error = no_gradient(execution.tapes[output.tape].measurements[output.measurement])
            pairs = zip(inputs.places, inputs.values, strict=True)
            causes = [value for place, value in pairs if place.tape == output.tape]
            guard = partial(refusing_gradient, causes=causes, error=error)
            found[output] = _converted(_converted(result, convert), guard)
    return found


def _converted(result: Any, convert: Callable) -> Any:
    """One measurement's result with ``convert`` applied to its arrays. Counts stay as they are."""
    if isinstance(result, list | tuple):
        return tuple(_converted(part, convert) for part in result)
    return result if isinstance(result, dict) else convert(result)

"""The Jacobian as a gradient transform returns it: tapes that the caller runs, and their sum."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..host.recording import quietly
from ..plan.arguments import Argnum
from ..plan.options import Options
from ..plan.refusals import check_measurements
from ..plan.sharing import Form
from ..plan.tangents import chosen_positions
from ..tapes.parameters import with_plain_values
from ..tapes.postprocessing import Postprocess
from .assembly import Jacobian, result_shape

_SINGLE_ROUNDING = 1e-6  # about ten roundings in 32 bits


def gradient_tapes(
    tape: QuantumScript, argnum: Argnum, options: Options, device: Device | None
) -> tuple[list[QuantumScript], Postprocess]:
    """The tapes of a lifted tape's Jacobian, and the function that makes it of their results."""
    check_measurements(tape)
    if not tape.trainable_params:
        warnings.warn(
            "The tape has no trainable parameters, so its gradient is empty. Mark them with "
            "requires_grad, or in tape.trainable_params.",
            stacklevel=2,
        )
    chosen = chosen_positions(argnum, len(tape.trainable_params))
    # The caller's framework runs the tapes, and may round their results to its own precision.
    types = [str(getattr(value, "dtype", "")) for value in tape.get_parameters()]
    rounding = _SINGLE_ROUNDING * any(name.endswith(("t32", "t16")) for name in types)
    form = Form.LIVE if _stays_differentiable(tape, options) else Form.WHOLE
    if form is Form.WHOLE:
        with quietly():
            tape = with_plain_values(tape).copy(trainable_params=tape.trainable_params)
    jacobian = Jacobian(tape, options, device, form, chosen=chosen, rounding=rounding)
    tapes, combine = jacobian.build()
    for built in tapes if form is Form.LIVE else ():
        built.trainable_params = arrays.traced_indices(built.get_parameters(trainable_only=False))

    def postprocess(results: Sequence[Any]) -> Any:
        pairs = zip(combine(results), list(tape.shots) or [None], strict=True)
        entries = tuple(_nested(tables, tape, shots, device) for tables, shots in pairs)
        return entries if tape.shots.has_partitioned_shots else entries[0]

    return tapes, postprocess


def _stays_differentiable(tape: QuantumScript, options: Options) -> bool:
    """Whether the gradient tapes must keep the framework's values. Plain ones run much faster."""
    values = list(filter(arrays.is_traced, tape.get_parameters(trainable_only=False)))
    # A Torch tensor looks the same whether or not a second derivative will be asked for.
    is_open = arrays.framework(*values) == "torch"
    return bool(values) and (options.rule.is_differentiable_twice or not is_open)


def _nested(
    tables: list[Tensor], tape: QuantumScript, shots: int | None, device: Device | None
) -> Any:
    """Nest and shape the derivatives as ``qml.gradients.param_shift`` does."""
    num_fixed = int(tape.batch_size is not None)
    nested = []
    for mp, table in zip(tape.measurements, tables, strict=True):
        shape = result_shape(tape, mp, shots, device)
        # The device that ran the tapes may have had more wires than we know of.
        shape = shape[:num_fixed] + (-1,) * (len(shape) - num_fixed)
        entries = tuple(arrays.reshape(table[row], shape) for row in range(len(table)))
        nested.append(entries[0] if len(entries) == 1 else entries or np.zeros(0))
    return nested[0] if len(nested) == 1 else tuple(nested)

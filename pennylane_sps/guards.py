"""Refusals of whole tapes, for things that PennyLane would crash on or get wrong in silence."""

import warnings
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import ShadowExpvalMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from . import arrays
from .expansion import Postprocess, all_values
from .gates.noisy import NoisyEvolution, untrainable_noise
from .readout import has_gradient, no_gradient
from .rules.ordinary import no_rule
from .sites import core_of


def check_device(tape: QuantumScript, device: Device) -> None:
    is_noisy = any(isinstance(core_of(op), NoisyEvolution) for op in tape.operations)
    if is_noisy and not isinstance(device, qml.devices.DefaultMixed):
        raise ValueError(
            f"LindbladEvolution is a channel, which {device.name} cannot run. Use default.mixed."
        )


def forbid_trained_arrays(tape: QuantumScript) -> None:
    """Under jit, PennyLane would trip over their shape before our own refusal could run."""
    for op in map(core_of, tape.operations):
        for index, datum in enumerate(op.data):
            if arrays.is_abstract(datum) and datum.ndim:
                error = (
                    untrainable_noise() if isinstance(op, NoisyEvolution) else no_rule(op, index)
                )
                arrays.forbid_derivative(datum, error)


def check_shadows(tape: QuantumScript) -> None:
    """``qml.shadow_expval`` keeps its observable out of the tape's parameters."""
    for mp in tape.measurements:
        if isinstance(mp, ShadowExpvalMP):
            observables = [mp.H] if isinstance(mp.H, Operator) else mp.H
            values = [value for obs in observables for value in all_values(obs)]
            error = ValueError(
                "The coefficients of the observable of qml.shadow_expval cannot be trained. Give "
                "it a list of the terms, and weight the results outside the QNode."
            )
            for value in filter(arrays.is_traced, values):
                if not arrays.is_abstract(value):
                    raise error
                arrays.forbid_derivative(value, error)


def guarding_samples(tape: QuantumScript, postprocess: Postprocess) -> Postprocess:
    """Let a gradient pass by the tape's samples, and refuse one that runs through them."""

    def guarded(result: Any) -> tuple:
        return tuple(
            own if has_gradient(mp) else arrays.without_gradient(own, no_gradient(mp))
            for mp, own in zip(tape.measurements, result, strict=True)
        )

    if tape.shots.has_partitioned_shots:
        return lambda results: postprocess([tuple(map(guarded, results[0]))])
    return lambda results: postprocess([guarded(results[0])])


def check_order(tape: QuantumScript, max_diff: int, orders_left: int) -> None:
    """PennyLane takes a derivative past ``max_diff`` to be zero."""
    values = tape.get_parameters()
    framework, order = arrays.framework(*values), arrays.orders_wanted(values)
    # autograd shows every order at every level, and loses the third.
    if order <= (min(max_diff, 2) if framework == "autograd" else orders_left):
        return
    message = "A second derivative would miss the circuit's share. Set max_diff=2 on the QNode."
    if max_diff > 1:
        message = (
            "Derivatives past the second would miss the circuit's share, and are not supported."
        )
    if framework != "torch":
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)  # create_graph=True may have been meant for other layers


def check_foreign_transform(qnode: qml.QNode, tape: QuantumScript) -> None:
    """PennyLane's own gradient transforms misread evolutions."""
    last = qnode.compile_pipeline[-1] if len(qnode.compile_pipeline) else None
    if (
        last is None
        or not last.classical_cotransform
        or "pennylane_sps" in last.tape_transform.__module__
    ):
        return
    for op in tape.operations:
        core = op
        while not isinstance(core, qml.ops.Exp) and hasattr(core, "base"):
            core = core.base
        if isinstance(core, qml.ops.Exp) and any(map(arrays.may_vary, all_values(core))):
            is_one_word = len(core.base.pauli_rep or ()) == 1
            if not is_one_word or any(map(arrays.may_vary, core.base.data)):
                raise ValueError(
                    f"PennyLane's {last.tape_transform.__name__} can get {op.name} wrong. For a "
                    "gradient, use sps.stochastic_shift, and for a metric, sps.metric_tensor."
                )

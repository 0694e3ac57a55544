"""Refusals of what the rules, or PennyLane around them, would get wrong in silence or crash on."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import ShadowExpvalMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..devices.capabilities import adds_noise
from ..evolutions.noisy import NoisyEvolution, untrainable_noise
from ..gates.base import Gate
from ..lifting.expansion import all_values
from ..pulses.base import HiddenValues, Pulse
from ..rules.base import Conditions, Recipe, Rule
from ..rules.ordinary import no_rule
from ..underivable import forbid_derivative
from .cones import core_of, light_cone, postselects, reached_from
from .options import Options
from .readout import has_gradient, no_gradient
from .tangents import tangents_for


def check_device(tape: QuantumScript, device: Device) -> None:
    """Refuse a noisy evolution on a device that cannot run it."""
    is_noisy = any(isinstance(core_of(op), NoisyEvolution) for op in tape.operations)
    if is_noisy and not isinstance(device, qml.devices.DefaultMixed):
        raise ValueError(
            f"LindbladEvolution is a channel, which {device.name} cannot run. Use default.mixed."
        )


def check_measurements(tape: QuantumScript) -> None:
    """Refuse a tape with a measurement that no shift rule differentiates."""
    for mp in tape.measurements:
        if not has_gradient(mp):
            raise no_gradient(mp)


def check_hidden_values(
    tape: QuantumScript, trained: Sequence[int], options: Options, device: Device | None
) -> None:
    """The refusals that need no numbers, for a tape whose values ``jax.jit`` hides.

    ``trained`` lists the indices of the parameters that are being differentiated.
    """
    tape = QuantumScript(tape.operations, tape.measurements, tape.shots, list(trained))
    tangents = tangents_for(tape, lambda _: ([0], [1.0]))
    for index, op in light_cone(tape).items():
        if index not in tangents:
            continue
        for row in np.flatnonzero(tangents[index].matrix).tolist():
            if qml.math.ndim(op.data[row]) and not isinstance(op, Pulse):
                raise untrainable_noise() if isinstance(op, NoisyEvolution) else no_rule(op, row)
        if isinstance(op, Pulse):
            check_wires(tape, options, device)
            by_entry = tangents[index].matrix.repeat(list(map(np.size, op.data)), axis=0)
            with suppress(HiddenValues):
                options.rule.recipes_or_refusal(op, by_entry, Conditions(0.0))


def check_shadows(tape: QuantumScript) -> None:
    """Refuse a trained observable of ``qml.shadow_expval``, which the tape does not list."""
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
                forbid_derivative(value, error)


def check_order(order: int, max_diff: int) -> None:
    """Refuse a derivative of an order that the QNode does not allow, or that we cannot take."""
    if order > max_diff == 1:
        raise ValueError(
            "A second derivative takes many more circuits than a gradient. Set max_diff=2 on the "
            "QNode to allow it."
        )
    if order > 2:
        raise past_second_order()


def pulse_differentiated_twice() -> ValueError:
    return ValueError(
        "The gradient of ParametrizedEvolution cannot be differentiated again. Slice the pulse "
        "with sps.piecewise_evolution."
    )


def past_second_order() -> ValueError:
    return ValueError(
        "Derivatives past the second are not supported. Take differences of Hessians instead."
    )


def check_foreign_transform(qnode: qml.QNode, tape: QuantumScript) -> None:
    """Refuse PennyLane's own gradient transforms on an evolution that they would misread."""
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


def check_values(tape: QuantumScript) -> None:
    """Refuse a parameter that is NaN or infinite. Our gates check their own when lifted."""
    for item in tape:
        op = getattr(item, "obs", item)
        for datum in () if op is None or isinstance(op, Gate) else op.data:
            if qml.math.ndim(datum) or arrays.is_abstract(datum):
                continue
            if not np.isfinite(arrays.to_numpy(datum)):
                raise ValueError(
                    f"{op.name} has a NaN or infinite parameter. Check the parameters, and the "
                    "step size if they come from an optimiser."
                )


def check_wires(tape: QuantumScript, options: Options, device: Device | None) -> None:
    """Refuse an ``environment`` or an auxiliary wire that does not fit the circuit."""
    if options.environment is not None:
        known = {*tape.wires, *(getattr(device, "wires", None) or ())}
        if strangers := [wire for wire in options.environment_wires if wire not in known]:
            raise ValueError(
                f"environment names the wires {strangers}, which are neither in the circuit nor "
                f"on the device. The circuit's wires are {tape.wires.tolist()}."
            )
    aux = getattr(options.rule, "aux_wire", None)
    if aux is not None and (
        aux in tape.wires or aux not in (getattr(device, "wires", None) or [aux])
    ):
        raise ValueError(
            f"HadamardTest needs a wire of the device that the circuit does not use, and "
            f"aux_wire={aux!r} is none. Add a wire to the device, or use sps.EffectiveGenerator()."
        )


def check_site(
    op: Operator, recipes: list[Recipe], options: Options, device: Device | None
) -> None:
    """Refuse recipes that act on the environment, or that the device would add noise to."""
    name = op.origin if isinstance(op, Gate) else op.name
    for recipe in recipes if options.environment is not None else ():
        if shared := [wire for wire in recipe.touched if wire in options.environment_wires]:
            raise ValueError(
                f"A derivative of {name} would need a rotation on the environment "
                f"wires {shared}, which no device can apply. That is so for the duration of a "
                "gate that couples to the environment, for the coupling itself, and for the "
                "effective-generator rules. Train only the strengths of terms on the register, "
                "with PauliInsertion, Overshifted or Auto."
            )
    if adds_noise(device):
        raise ValueError(
            f"The device adds noise gate by gate, so the circuits that differentiate {name} would "
            "get other noise than the forward circuit, and bias the result. Apply qml.add_noise or "
            "qml.noise.insert to the QNode instead of the device."
        )


def check_postselection(tape: QuantumScript, indices: list[int]) -> None:
    """Refuse a postselection that one of the operations at these places can influence."""
    if not any(map(postselects, tape.operations)):
        return
    for index in indices:
        if any(map(postselects, reached_from(tape, index))):
            raise ValueError(
                f"The circuit postselects on a result that the trainable gate {tape[index].name} "
                "can change. That makes the value a ratio, which no shift rule differentiates. "
                "Return the joint probabilities, and divide them outside the QNode."
            )


def check_differentiable_again(gate: Gate, rule: Rule) -> None:
    """Refuse a gate that is still traced, if the rule builds its circuits from plain numbers."""
    if gate.is_live and not (gate.is_differentiable_twice and rule.is_differentiable_twice):
        raise ValueError(
            f"The gradient of {gate.origin} by {type(rule).__name__} cannot be "
            "differentiated again, nor traced by jax.jit. Use rule=sps.PauliInsertion(), and "
            "slice a pulse program with sps.piecewise_evolution."
        )

"""PennyLane's own tools that would misread an evolution, made to work on our QNodes."""

from operator import is_
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from . import arrays
from .gates.base import Gate
from .host.calls import Proceed, handle_our_calls
from .host.recording import quietly
from .host.scope import keeping_coefficients
from .host.workflows import adapt_optimisers, redirect, with_pipeline
from .lifting.expansion import evolutions_lifted, holds_evolution
from .lowering.choice import Lowering
from .metric.api import metric_tensor
from .metric.layers import pauli_rotations
from .plan.arguments import map_leaves
from .plan.options import Options
from .tapes.parameters import with_operations
from .tapes.postprocessing import only
from .transform import Tapes, inherited


def _lowering(qnode: qml.QNode) -> Lowering:
    return Options.parse(inherited(qnode, {})).lowering_on(qnode.device)


@qml.transform
def _lift(tape: QuantumScript, lowering: Lowering) -> Tapes:
    return [evolutions_lifted(tape, lowering)], only


@qml.transform
def _batch_params(
    tape: QuantumScript, all_operations: bool = False, *, lowering: Lowering
) -> Tapes:
    with quietly():
        if not any(map(holds_evolution, tape.operations)):
            return qml.batch_params(tape, all_operations)
    tape = evolutions_lifted(tape, lowering)
    if all_operations:  # but not the constants of an evolution
        values = zip(tape.get_parameters(trainable_only=False), tape.par_info, strict=True)
        tape.trainable_params = [
            index
            for index, (value, info) in enumerate(values)
            if qml.math.ndim(value) or not isinstance(info["op"], Gate)
        ]
    return qml.batch_params(tape)


def _as_real(gate: Operator) -> Operator:
    """``qml.exp(H, 1j * t)`` with a real parameter, which an optimiser may set to 0."""
    if type(gate) is not qml.ops.Exp or not arrays.is_complex(gate.coeff) or gate.coeff.real:
        return gate
    with quietly():
        return qml.evolve(gate.base, -gate.coeff.imag)


@qml.transform
def _as_pauli_rotations(tape: QuantumScript) -> Tapes:
    with quietly():
        operations = [part for op in tape.operations for part in pauli_rotations(op)]
    if len(operations) == len(tape.operations) and all(map(is_, operations, tape.operations)):
        return [tape], only
    return [with_operations(tape, operations)], only


_OPENING = qml.transforms.core.BoundTransform(_as_pauli_rotations)
_SCALES = {qml.metric_tensor.tape_transform: 1, qml.gradients.quantum_fisher.tape_transform: 4}


def _call(proceed: Proceed, qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
    """Call a QNode. A metric of it is PennyLane's own, unless the circuit holds an evolution."""
    steps = list(qnode.compile_pipeline)
    metric = next((step for step in steps if step.tape_transform in _SCALES), None)
    if metric is None:
        return proceed(qnode, args, kwargs)
    is_fisher = _SCALES[metric.tape_transform] != 1  # its first argument is the device
    names = ("device",) * is_fisher + ("argnum", "approx")
    settings = dict(zip(names, metric.args, strict=False)) | metric.kwargs
    superseded = (metric.tape_transform, qml.metric_tensor.expand_transform)
    earlier = [step for step in steps if step.tape_transform not in superseded]
    plain = with_pipeline(qnode, earlier)
    construct = keeping_coefficients(qml.workflow.construct_batch(plain, level="user"))
    tapes, _ = construct(*args, **kwargs)
    with quietly():
        is_ordinary = not any(map(holds_evolution, tapes[0].operations))
    if is_ordinary:
        opening = [] if settings.get("approx") else [_OPENING]
        return proceed(with_pipeline(qnode, [*earlier, *opening, metric]), args, kwargs)
    if settings.get("argnum") is not None or not settings.get("hybrid", True):
        raise ValueError(
            "With an evolution, the metric tensor is that of the QNode's arguments, so argnum and "
            "hybrid=False do not apply. Use sps.metric_tensor(qnode, argnum=...)."
        )
    found = metric_tensor(plain, settings.get("approx"), argnum=settings.get("argnums"))
    return map_leaves(lambda block: _SCALES[metric.tape_transform] * block, found(*args, **kwargs))


def install() -> None:
    handle_our_calls(_call)
    redirect(
        qml.batch_params,
        lambda qnode, args, kw: _batch_params(qnode, *args, **kw, lowering=_lowering(qnode)),
    )
    adapt_optimisers(lambda qnode: _lift(qnode, _lowering(qnode)), _as_real)

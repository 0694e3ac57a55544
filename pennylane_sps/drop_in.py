"""PennyLane's own tools that would misread an evolution, made to work on our QNodes."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from . import arrays
from .gates.base import Gate
from .gates.lowering.choice import Lowering
from .host.recording import quietly
from .host.scope import keeping_coefficients
from .host.workflows import adapt_optimisers, redirect
from .lifting.expansion import evolutions_lifted, holds_evolution
from .lifting.tapes import only
from .metric.api import metric_tensor
from .metric.layers import has_pauli_generators
from .plan.arguments import map_leaves
from .plan.options import Options
from .transform import Tapes, inherited, is_ours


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


class _MetricQNode(qml.QNode):
    """``qml.metric_tensor`` of a QNode: PennyLane's where that is right, and otherwise ours."""

    _plain: qml.QNode
    _settings: dict[str, Any]
    _scale: int

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        construct = keeping_coefficients(qml.workflow.construct_batch(self._plain, level="user"))
        tape, approx = construct(*args, **kwargs)[0][0], self._settings.get("approx")
        with quietly():
            is_ordinary = not any(map(holds_evolution, tape.operations))
            if is_ordinary and (approx is not None or has_pauli_generators(tape)):
                return super().__call__(*args, **kwargs)
        if self._settings.get("argnum") is not None or not self._settings.get("hybrid", True):
            raise ValueError(
                "For this circuit, the metric tensor is that of the QNode's arguments, so argnum "
                "and hybrid=False do not apply. Use sps.metric_tensor(qnode, argnum=...)."
            )
        metric = metric_tensor(self._plain, approx, argnum=self._settings.get("argnums"))
        return map_leaves(lambda own: self._scale * own, metric(*args, **kwargs))


def _metric(stock: Callable, qnode: qml.QNode, args: tuple, kwargs: dict, scale: int) -> qml.QNode:
    result = stock(qnode)
    result.__class__ = _MetricQNode
    result._plain, result._scale = copy(qnode), scale
    result._settings = dict(zip(("argnum", "approx"), args, strict=False)) | kwargs
    return result


def install() -> None:
    redirect(qml.metric_tensor, is_ours, partial(_metric, scale=1))
    redirect(qml.gradients.quantum_fisher, is_ours, partial(_metric, scale=4))
    redirect(
        qml.batch_params,
        is_ours,
        lambda _, qnode, args, kw: _batch_params(qnode, *args, **kw, lowering=_lowering(qnode)),
    )
    adapt_optimisers(is_ours, lambda qnode: _lift(qnode, _lowering(qnode)), _as_real)

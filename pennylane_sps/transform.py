"""The PennyLane gradient transform."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.gradients.gradient_transform import contract_qjac_with_cjac
from pennylane.tape import QuantumScript

from . import arrays
from .algebra.reader import DECLARED, TRACED
from .host.capture import refuse_compilation
from .host.gradient_qnode import gradient_qnode
from .host.recording import quietly
from .host.registration import install
from .host.scope import is_ours
from .jacobian.assembly import Jacobian, carries_samples
from .jacobian.orders import orders_left
from .lifting.expansion import Expander, all_values
from .lifting.observables import by_terms, with_tensor_types
from .plan import refusals
from .plan.arguments import Argnum
from .plan.conditions import check_shots
from .plan.options import NAMES, Options, Target
from .plan.readout import has_gradient
from .running.sending import Preprocess, Sender
from .tapes.postprocessing import Postprocess, joined, only
from .tapes.values import in_one_framework

_OWN_KEYWORDS = ("argnum", "device")

Tapes = tuple[Sequence[QuantumScript], Postprocess]


def _parse(device: Device | Target | None, options: dict[str, Any]) -> tuple[Options, Target]:
    if not (device is None or isinstance(device, Target | Device)):
        raise ValueError(f"device={device!r} is not valid. Give the result of qml.device(...).")
    target = device if isinstance(device, Target) else Target(device)
    return Options.parse(options, also=_OWN_KEYWORDS), target


def _expand(
    tape: QuantumScript,
    argnum: Argnum = None,
    *,
    device: Device | Target | None = None,
    **given: Any,
) -> Tapes:
    """Lift the evolutions. This sees the forward tape too, so that any device can run it."""
    options, target = _parse(device, given)
    refuse_compilation()
    is_diff_method = target.max_diff is not None
    refusals.check_shadows(tape)
    lowering = replace(options.lowering_on(target.device), detaches=is_diff_method)
    # argnum counts the numbers as they were written, so then all stay on the tape.
    marks = replace(TRACED, merges=argnum is None) if is_diff_method else DECLARED
    tapes, postprocess = Expander(marks, lowering)(tape)
    if target.device is not None:
        refusals.check_device(tapes[0], target.device)
    check_shots(tapes[0], options.billing_on(target.device))
    if not is_diff_method:
        return tapes, postprocess
    forward = [_forward(in_one_framework(own), argnum, options, target) for own in tapes]
    return joined(forward, lambda results: with_tensor_types(tape, postprocess(results)))


def _forward(tape: QuantumScript, argnum: Argnum, options: Options, target: Target) -> Tapes:
    """A lifted tape, ready to be run and differentiated by a framework."""
    with quietly():
        tape, postprocess = by_terms(tape) if argnum is None else (tape, only)
    values = tape.get_parameters(trainable_only=False)
    framework, traced = arrays.framework(*values), arrays.traced_indices(values)
    if arrays.is_abstract(*values):
        refusals.forbid_trained_arrays(tape)
        refusals.forbid_unsupported_pulses(tape, options, target.device)
        return [tape], lambda results: postprocess(arrays.past_callback(results))
    if not traced or framework == "jax":
        return [tape], postprocess
    # These frameworks run the forward circuit first. Refuse now, before it costs any shots.
    tape.trainable_params = traced
    if carries_samples(tape, target):
        postprocess = refusals.guarding_samples(tape, postprocess)
    elif framework == "torch" and not all(map(has_gradient, tape.measurements)):
        return [tape], postprocess  # Torch tracks every call, whether or not a gradient follows
    plan = Jacobian(tape, argnum, options, target)
    if not plan.is_live and target.max_diff == 1:
        target.plans[tape] = plan
    return [tape], postprocess


def _stochastic_shift(
    tape: QuantumScript,
    argnum: Argnum = None,
    *,
    device: Device | Target | None = None,
    **options: Any,
) -> Tapes:
    """Differentiate a circuit with evolution gates by the stochastic parameter-shift rule.

    It is a gradient transform like ``qml.gradients.param_shift``, with the same result shapes:
    apply it to a tape or a QNode, or pass it, or its name ``"stochastic-shift"``, as
    ``diff_method``. Ordinary gates get the exact parameter-shift rule.

    Args:
        tape: a tape or a QNode.
        argnum: the trainable parameters of the tape to differentiate; the others get zeros.
        num_samples: split times per coefficient. By default the gate's norm and the shots decide.
        sampler: ``"stratified"`` (random, unbiased, in mirrored pairs), ``"uniform"`` (the
            paper's), or ``"gauss"`` (deterministic). By default ``"stratified"``; with neither
            shots nor ``num_samples``, ``"gauss"``.
        rule: `PauliInsertion` (the default), `Auto` (the cheapest), `Reflection`,
            `Overshifted`, `DriftLimited`, `Nyquist`, `EffectiveGenerator` or `HadamardTest`.
        seed: None, an integer or a NumPy ``Generator``. An integer is mixed with the circuit's
            values: a run repeats exactly, and its steps still differ.
        environment: wires on which nothing may be inserted.
        lowering: what the device receives for an evolution: ``"auto"``, ``"unitary"``,
            ``"trotter"`` or ``"native"``.
        trotter_error: the error in operator norm of each gate that is Trotterised.
        broadcast: whether to pack circuits into broadcast tapes. By default, on ``default.qubit``,
            ``lightning.qubit`` and ``default.mixed``.
        max_circuits: the most circuits that one gradient may take.
        min_shots: the fewest shots of any one circuit. Fewer split times are drawn to keep it.
        max_shots: the most shots of any one circuit. One that needs more is sent several times.
        retries: how often a job that the provider reports as failed is sent again.
        progress: whether a long run shows a bar. By default, in a terminal or a notebook.
        device: where the tapes will run. A QNode fills it in; a tape is not batched without it.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def circuit(x):
    ...     drift = qml.X(0) + 2**0.5 * qml.X(1)
    ...     qml.exp(drift - x * (qml.Z(0) @ qml.X(1)), 1j)
    ...     return qml.expval(qml.Y(0) @ qml.Y(1))
    >>> gradient = sps.stochastic_shift(circuit, sampler="gauss")(qml.numpy.array(1.0))
    >>> print(f"{gradient:.6f}")
    -0.119399
    """
    parsed, target = _parse(device, options)
    if target.max_diff is not None:
        refusals.check_order(tape, target.max_diff, orders_left(tape, target.max_diff))
    plan = target.plans.get(tape)
    if plan is None or plan.trainable != tape.trainable_params:
        plan = Jacobian(tape, argnum, parsed, target)
    return plan.build()


_stochastic_shift.__name__ = _stochastic_shift.__qualname__ = "stochastic_shift"
stochastic_shift = qml.transform(
    _stochastic_shift,
    expand_transform=_expand,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)


@stochastic_shift.register
def _on_tape(tape: QuantumScript, *args: Any, **kwargs: Any) -> Tapes:
    target = kwargs.get("device")
    if isinstance(target, Target) and target.max_diff is not None:
        # Expanded before the forward pass. By now the values may be plain numbers, so a second
        # expansion could not tell which are trainable.
        return _stochastic_shift(tape, *args, **kwargs)
    expanded, join = _expand(tape, *args, **kwargs)
    return joined([_stochastic_shift(own, *args, **kwargs) for own in expanded], join)


def inherited(qnode: qml.QNode, given: dict[str, Any]) -> dict[str, Any]:
    """The options given, over those in the QNode's ``gradient_kwargs``."""
    own = qnode.gradient_kwargs if is_ours(qnode.diff_method) else {}
    shared = {name: value for name, value in own.items() if name not in _OWN_KEYWORDS}
    return shared | {k: value for k, value in given.items() if value is not None or k not in NAMES}


@stochastic_shift.custom_qnode_transform
def _on_qnode(transform: Any, qnode: qml.QNode, args: tuple, kwargs: dict[str, Any]) -> qml.QNode:
    own: dict[str, Any] = {
        name: kwargs[name] for name in ("argnum", "argnums", "hybrid") if name in kwargs
    }
    options = inherited(qnode, {k: v for k, v in kwargs.items() if k not in (*own, "device")})
    Options.parse(options, also=_OWN_KEYWORDS)
    # The gradient tapes hold our gates, which only our method can differentiate once more.
    inner = copy(qnode)
    inner.diff_method, inner.gradient_kwargs = stochastic_shift, options
    inner.execute_kwargs.update(device_vjp=False, grad_on_execution="best")

    def transformed(node: qml.QNode, **changes: Any) -> qml.QNode:
        settings: dict[str, Any] = {**options, **own, **changes, "device": qnode.device}
        return transform.default_qnode_transform(node, args, settings)

    return gradient_qnode(inner, transformed, own.get("argnums"))


def _hidden_values(tapes: Sequence[QuantumScript]) -> list[arrays.Tensor]:
    return [value for tape in tapes for op in tape.operations for value in all_values(op)]


def _send(
    tapes: Sequence[QuantumScript], device: Device, preprocess: Preprocess, config: ExecutionConfig
) -> Sequence[Any]:
    given = config.gradient_keyword_arguments
    options = Options.parse({name: given[name] for name in given.keys() - _OWN_KEYWORDS})
    return tuple(Sender(device, options, lambda *_: (preprocess, config))(tapes))


install(stochastic_shift, Target, _hidden_values, refusals.check_foreign_transform, _send)

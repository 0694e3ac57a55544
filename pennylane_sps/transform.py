"""The PennyLane gradient transform."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.gradients.gradient_transform import contract_qjac_with_cjac
from pennylane.tape import QuantumScript

from . import arrays
from .algebra.reader import DECLARED, TRACED, Marks
from .autodiff.boundary import run
from .autodiff.runner import Runner
from .devices.providers.lookup import provider_of
from .host.capture import refuse_compilation
from .host.gradient_qnode import gradient_qnode
from .host.recording import quietly
from .host.registration import install
from .host.scope import is_ours
from .jacobian.by_hand import gradient_tapes
from .lifting.expansion import Expander, all_values
from .lifting.observables import by_terms, with_tensor_types
from .plan import refusals
from .plan.arguments import Argnum
from .plan.conditions import check_shots
from .plan.linearise import without_splitting
from .plan.options import NAMES, Options
from .running.sending import Preprocess
from .tapes.parameters import in_one_framework
from .tapes.postprocessing import Postprocess, joined, only

_OWN_KEYWORDS = ("argnum", "device")

Tapes = tuple[Sequence[QuantumScript], Postprocess]


def _parse(device: Device | None, options: dict[str, Any]) -> Options:
    if not (device is None or isinstance(device, Device)):
        raise ValueError(f"device={device!r} is not valid. Give the result of qml.device(...).")
    return Options.parse(options, also=_OWN_KEYWORDS)


def _lifted(
    tape: QuantumScript, marks: Marks, options: Options, device: Device | None, as_written: bool
) -> Tapes:
    """The tape with its evolutions as our gates, which any device can run.

    ``as_written``, each evolution stays one gate, since the caller counts the tape's parameters.
    """
    refuse_compilation()
    refusals.check_shadows(tape)
    lowering = options.lowering_on(device)
    tapes, postprocess = Expander(marks, lowering.as_written() if as_written else lowering)(tape)
    if device is not None:
        provider_of(device).check()
        refusals.check_device(tapes[0], device)
    check_shots(tapes[0], options.billing_on(device))
    return tapes, postprocess


def _lift_by_hand(
    tape: QuantumScript, argnum: Argnum = None, *, device: Device | None = None, **options: Any
) -> Tapes:
    """Lift a tape to which the transform is applied. The tape says what is trainable."""
    return _lifted(tape, DECLARED, _parse(device, options), device, as_written=True)


def _lift_in_qnode(
    tape: QuantumScript, argnum: Argnum = None, *, device: Device | None = None, **options: Any
) -> Tapes:
    """Lift the tape of a QNode to which the transform is applied, as its forward call does."""
    values = tape.get_parameters(trainable_only=False)
    if len(tape.trainable_params) == len(values):  # after a compilation pass, constants are too
        tape = tape.copy(trainable_params=sorted(qml.math.get_trainable_indices(values)))
    return _lifted(tape, DECLARED, _parse(device, options), device, argnum is not None)


def _lift_for_framework(
    tape: QuantumScript, argnum: Argnum = None, *, device: Device | None = None, **options: Any
) -> Tapes:
    """Lift the forward tape of a ``diff_method``. What the framework traces is trainable."""
    # argnum counts the numbers as they were written, so then all stay on the tape.
    marks = replace(TRACED, merges=argnum is None, keeps_arrays=argnum is None)
    tapes, postprocess = _lifted(tape, marks, _parse(device, options), device, argnum is not None)
    with quietly():
        tapes = list(map(in_one_framework, tapes))
        parts = [by_terms(part) if argnum is None else (part, only) for part in tapes]
    return joined(
        [([part], combine) for part, combine in parts],
        lambda results: with_tensor_types(tape, postprocess(results)),
    )


def _stochastic_shift(
    tape: QuantumScript,
    argnum: Argnum = None,
    *,
    device: Device | None = None,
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
        trotter_error: the error in operator norm of each gate that is Trotterised; by default
            1e-3, or on a back end that states its errors whatever gives the least error in all.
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
    return gradient_tapes(tape, argnum, _parse(device, options), device)


_stochastic_shift.__name__ = _stochastic_shift.__qualname__ = "stochastic_shift"
stochastic_shift = qml.transform(
    _stochastic_shift,
    expand_transform=_lift_by_hand,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)


_in_qnode = qml.transform(
    _stochastic_shift,
    expand_transform=_lift_in_qnode,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)

# What a QNode's diff_method resolves to. PennyLane applies its expansion, and then calls `_run`.
_diff_method = qml.transform(_stochastic_shift, expand_transform=_lift_for_framework)


def inherited(qnode: qml.QNode, given: dict[str, Any]) -> dict[str, Any]:
    """The options given, over those in the QNode's ``gradient_kwargs``."""
    of_qnode = qnode.gradient_kwargs if is_ours(qnode.diff_method) else {}
    shared = {name: value for name, value in of_qnode.items() if name not in _OWN_KEYWORDS}
    return shared | {k: value for k, value in given.items() if value is not None or k not in NAMES}


@stochastic_shift.custom_qnode_transform
def _on_qnode(_: Any, qnode: qml.QNode, args: tuple, kwargs: dict[str, Any]) -> qml.QNode:
    choices: dict[str, Any] = {
        name: kwargs[name] for name in ("argnum", "argnums", "hybrid") if name in kwargs
    }
    options = inherited(qnode, {k: v for k, v in kwargs.items() if k not in (*choices, "device")})
    Options.parse(options, also=_OWN_KEYWORDS)
    # Splitting would weight the terms' Jacobians, and so miss those of trained coefficients.
    inner = without_splitting(qnode)
    # The gradient tapes hold our gates, which only our method can differentiate once more.
    inner.diff_method, inner.gradient_kwargs = stochastic_shift, options
    inner.execute_kwargs.update(device_vjp=False, grad_on_execution="best")

    def transformed(node: qml.QNode, **changes: Any) -> qml.QNode:
        settings: dict[str, Any] = {**options, **choices, **changes, "device": qnode.device}
        return _in_qnode.default_qnode_transform(node, args, settings)

    return gradient_qnode(inner, transformed, choices.get("argnums"))


def _hidden_values(tapes: Sequence[QuantumScript]) -> list[arrays.Tensor]:
    return [value for tape in tapes for op in tape.operations for value in all_values(op)]


def _run(
    tapes: Sequence[QuantumScript], device: Device, config: ExecutionConfig, program: Preprocess
) -> tuple:
    given = config.gradient_keyword_arguments
    options = Options.parse({name: given[name] for name in given.keys() - _OWN_KEYWORDS})
    return run(tapes, Runner(device, options, config, program), given.get("argnum"))


install(stochastic_shift, _diff_method, _run, _hidden_values, refusals.check_foreign_transform)

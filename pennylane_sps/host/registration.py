"""Making our transform a ``diff_method``."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml

from .. import arrays
from . import calls, coefficients, construction, pickling
from .patching import exists, patch
from .scope import is_ours, owner


def install(
    transform: Any,
    target: Callable[[Any, int], Any],
    hidden_values: Callable[[Sequence[Any]], list],
    check_tape: Callable[[Any, Any], None],
    send: Callable[[Sequence[Any], Any, Any, Any], Sequence[Any]],
) -> None:
    """Make ``transform`` a diff_method, and trainable sums safe to write."""
    _register(transform, target, hidden_values)
    calls.install()
    construction.install(check_tape)
    pickling.install()
    _watch_pulses()
    _watch_batches(send)
    _trace_by_public_jax()
    coefficients.install()


def _register(transform: Any, target: Callable, hidden_values: Callable) -> None:
    no_name = 'diff_method="stochastic-shift" is not available'

    @patch("pennylane.workflow.qnode:_validate_diff_method", no_name)
    def validate(original: Callable, device: Any, diff_method: Any) -> None:
        if is_ours(diff_method):
            diff_method = transform
        elif not isinstance(diff_method, type(transform)) and _is_meant_as_ours(diff_method):
            raise qml.exceptions.QuantumFunctionError(
                f"Differentiation method {diff_method} not recognized. Write "
                'diff_method="stochastic-shift", and put its options in gradient_kwargs.'
            )
        original(device, diff_method)

    @patch("pennylane.workflow.resolution:_resolve_diff_method", no_name)
    def resolve(original: Callable, config: Any, device: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_ours(config.gradient_method):
            return original(config, device, *args, **kwargs)
        options = {**config.gradient_keyword_arguments}
        options["device"] = target(device, config.derivative_order)
        return replace(config, gradient_method=transform, gradient_keyword_arguments=options)

    @patch(
        "pennylane.workflow.resolution:_resolve_execution_config",
        "parameters inside qml.evolve do not select the interface",
        in_place=True,
    )
    def configure(original: Callable, config: Any, device: Any, tapes: Sequence[Any]) -> Any:
        if not is_ours(config.gradient_method):
            return original(config, device, tapes)
        shown = [value for tape in tapes for value in tape.get_parameters(trainable_only=False)]
        config = replace(
            config, interface=_interface(config.interface, shown, hidden_values(tapes))
        )
        resolved = original(config, device, tapes)
        # With a JAX key as its seed, default.qubit would have jit trace the transform. In a
        # callback it sees real values, which it needs to count and draw the split times.
        if not resolved.convert_to_numpy and not arrays.is_abstract(device._prng_seed):
            resolved = replace(resolved, convert_to_numpy=True)
        return resolved


def _interface(resolved: Any, shown: list, hidden: list) -> Any:
    """PennyLane resolves "auto" from ``op.data``, where ``qml.evolve`` shows only its time.

    Any interface but that of the framework that is differentiating would see nothing to train.
    """
    is_auto = resolved.value == arrays.framework(*shown).replace("scipy", "numpy")
    kind = arrays.tracing_framework(shown + hidden)
    if kind is None:
        is_open = is_auto and resolved.value in ("numpy", "autograd")
        varying = list(filter(arrays.may_vary, hidden))
        return arrays.framework(*varying) if is_open and varying else resolved
    is_kept = resolved.value.startswith(kind) or (kind == "torch" and not is_auto)
    return resolved if is_kept else kind


def _is_meant_as_ours(diff_method: Any) -> bool:
    return bool(re.search(r"stochastic|sps\b", str(diff_method), re.IGNORECASE))


def _watch_pulses() -> None:
    @patch("pennylane.pulse:ParametrizedEvolution.__call__", "a pulse's errors are less clear")
    def set_pulse(original: Callable, pulse: Any, params: Any, *args: Any, **kwargs: Any) -> Any:
        leaves = qml.pytrees.flatten(params)[0] if owner() == "ours" else []
        if (kind := arrays.tracing_framework(leaves)) not in (None, "jax"):
            raise ValueError(
                f"ParametrizedEvolution: PennyLane makes its parameters JAX arrays, which {kind} "
                "cannot differentiate. Use jax.grad, or slice it with sps.piecewise_evolution."
            )
        return original(pulse, params, *args, **kwargs)


def _watch_batches(send: Callable) -> None:
    @patch("pennylane.workflow.run:_make_inner_execute", "a gradient can take more jobs")
    def make(original: Callable, device: Any, program: Any, config: Any = None) -> Callable:
        if config is None or not is_ours(config.gradient_method):
            return original(device, program, config)
        return lambda tapes: send(tapes, device, program, config)


def _trace_by_public_jax() -> None:
    """PennyLane finds a JAX circuit's trainable parameters by names that JAX 0.10 has removed."""

    target = "cotransform_cache:_jax_argnums_to_tape_trainable"
    package = (
        "core.transforms" if exists(f"pennylane.core.transforms.{target}") else "transforms.core"
    )

    @patch(f"pennylane.{package}.{target}", "sps.stochastic_shift(qnode) may fail on a newer JAX")
    def trace(
        original: Callable, qnode: Any, argnums: list, program: Any, args: tuple, kwargs: dict
    ) -> tuple:
        if not is_ours(qnode.diff_method):
            return original(qnode, argnums, program, args, kwargs)
        import jax

        found: list[list] = []

        def build(chosen: dict) -> None:
            merged = [chosen.get(index, arg) for index, arg in enumerate(args)]
            tape = qml.workflow.construct_tape(qnode, level=0)(*merged, **kwargs)
            tapes, _ = program((tape,))
            found.extend(part.get_parameters(trainable_only=False) for part in tapes)

        chosen = {index: args[index] for index in argnums}
        jax.jvp(build, (chosen,), (chosen,))
        return tuple(found)  # PennyLane only asks which of them are tracers

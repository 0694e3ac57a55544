"""Making our transform a ``diff_method``."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from .. import arrays
from . import calls, coefficients, construction, measuring, pickling
from .patching import exists, patch
from .scope import is_ours, owner


def install(
    transform: Any,
    diff_method: Any,
    run: Callable[[Sequence[Any], Any, Any, Any], Sequence[Any]],
    hidden_values: Callable[[Sequence[Any]], list],
    check_tape: Callable[[Any, Any], None],
) -> None:
    """Make our transform a ``diff_method``, and trainable sums safe to write.

    Args:
        transform: the public transform, which users give or name as a QNode's ``diff_method``.
        diff_method: the transform that it resolves to, whose expansion lifts the forward tape.
        run: takes the lifted tapes, the device, the configuration and the device's preprocessing,
            and returns results that the framework can differentiate.
        hidden_values: lists the parameters of some tapes, with those that ``op.data`` hides.
        check_tape: sees each of our QNodes with its tape, and may refuse them.
    """
    _register(transform, diff_method if _replace_run(diff_method, run) else transform)
    _choose_interface(hidden_values)
    calls.install()
    construction.install(check_tape)
    pickling.install()
    measuring.install()
    _watch_pulses()
    _trace_by_public_jax()
    coefficients.install()


def _replace_run(diff_method: Any, run: Callable) -> bool:
    """Returns whether the patch took. If not, PennyLane applies the public transform itself."""
    target = "pennylane.workflow.execution:run"

    @patch(target, "a machine's limits are not kept, and some derivatives are wrong")
    def replaced(original: Callable, tapes: Any, device: Any, config: Any, program: Any) -> Any:
        is_lifted = config.gradient_method is diff_method
        return (run if is_lifted else original)(tapes, device, config, program)

    return exists(target)


def _register(transform: Any, resolved: Any) -> None:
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
        options = {**config.gradient_keyword_arguments, "device": device}
        return replace(config, gradient_method=resolved, gradient_keyword_arguments=options)


def _choose_interface(hidden_values: Callable) -> None:
    @patch(
        "pennylane.workflow.resolution:_resolve_execution_config",
        "parameters inside qml.evolve do not select the interface",
        in_place=True,
    )
    def configure(original: Callable, config: Any, device: Any, tapes: Sequence[Any]) -> Any:
        if is_ours(config.gradient_method):
            shown = [value for tape in tapes for value in tape.get_parameters(trainable_only=False)]
            interface = _interface(config.interface, shown, hidden_values(tapes))
            config = replace(config, interface=interface)
        return original(config, device, tapes)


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
    # Torch records unasked, so its tensors are constants to a QNode that names another framework.
    is_overruled = kind == "torch" and not is_auto and resolved.value != "numpy"
    is_kept = resolved.value.startswith(kind) or is_overruled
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

        found: list[QuantumScript] = []

        def build(chosen: dict) -> None:
            merged = [chosen.get(index, arg) for index, arg in enumerate(args)]
            tape = qml.workflow.construct_tape(qnode, level=0)(*merged, **kwargs)
            found[:] = program((tape,))[0]

        build({})
        untraced, chosen = _layout(found), {index: args[index] for index in argnums}
        jax.jvp(build, (chosen,), (chosen,))
        if _layout(found) != untraced:
            raise ValueError(
                "The circuit has other gates or parameters when JAX traces its arguments, so "
                "sps.stochastic_shift(qnode) cannot tell which parameters are trained. Use "
                'jax.grad or jax.jacobian with diff_method="stochastic-shift".'
            )
        # PennyLane asks which of these are tracers, and marks those indices on the untraced tapes.
        return tuple(map(_trained_values, found))


def _trained_values(tape: QuantumScript) -> list[Any]:
    """All the parameters, with 0 for those that are not trained: under jit they are tracers too."""
    values, trained = tape.get_parameters(trainable_only=False), set(tape.trainable_params)
    return [value if index in trained else 0.0 for index, value in enumerate(values)]


def _layout(tapes: Sequence[QuantumScript]) -> list[list[tuple[str, int]]]:
    """For each parameter of each tape, the name of its operator and its place in that."""
    return [[(info["op"].name, info["p_idx"]) for info in tape.par_info] for tape in tapes]

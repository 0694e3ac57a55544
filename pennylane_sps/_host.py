"""Every patch to PennyLane or autograd, and every use of their private names.

A patch turns an error or a lost gradient into the right result, and changes nothing else.
``docs/architecture.md`` lists them for users.
"""

import copy
import functools
import importlib
import sys
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from autograd.numpy.numpy_boxes import ArrayBox
from pennylane.operation import Operator

from . import arrays
from .recording import quietly

_LOST = "a trainable coefficient of exactly 0 or 1 can lose its gradient"
_keeping: ContextVar[bool] = ContextVar("keeping_coefficients", default=False)


def _patch(path: str, without_it: str) -> Callable[[Callable], None]:
    """Wrap ``module:name`` or ``module:Class.name``. The wrapper gets the original first."""

    def apply(wrapper: Callable) -> None:
        module, _, dotted = path.partition(":")
        *classes, name = dotted.split(".")
        try:
            owner = functools.reduce(getattr, classes, importlib.import_module(module))
            original = getattr(owner, name)
        except (ImportError, AttributeError):
            warnings.warn(
                f"pennylane_sps cannot find {module}.{dotted} in PennyLane {qml.__version__}, so "
                f"{without_it}. Use diff_method=sps.stochastic_shift, name the QNode's interface, "
                "and write trainable terms as qml.s_prod(theta, V).",
                stacklevel=2,
            )
            return

        @functools.wraps(original)
        def patched(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, patched)
        # A function may have been imported by name already, as in `from pennylane import dot`.
        for loaded in () if classes else list(sys.modules.values()):
            if getattr(loaded, "__dict__", {}).get(name) is original:
                setattr(loaded, name, patched)

    return apply


def install(
    transform: Any,
    is_ours: Callable[[Any], bool],
    target: Callable[[Any, int], Any],
    hidden_values: Callable[[Sequence[Any]], list],
    check_tape: Callable[[Any, Any], None],
) -> None:
    """Make ``transform`` a diff_method, and trainable sums safe to write."""
    _register(transform, is_ours, target, hidden_values)
    _watch_qnodes(is_ours, check_tape)
    _trace_by_public_jax(is_ours)
    _allow_products()
    _keep_coefficients()


def _register(transform: Any, is_ours: Callable, target: Callable, hidden_values: Callable) -> None:
    no_name = 'diff_method="stochastic-shift" is not available'

    @_patch("pennylane.workflow.qnode:_validate_diff_method", no_name)
    def validate(original: Callable, device: Any, diff_method: Any) -> None:
        if is_ours(diff_method):
            diff_method = transform
        elif "stochastic" in str(diff_method).lower() and not isinstance(
            diff_method, type(transform)
        ):
            raise qml.exceptions.QuantumFunctionError(
                f"Differentiation method {diff_method} not recognized. Write "
                'diff_method="stochastic-shift", and put its options in gradient_kwargs.'
            )
        original(device, diff_method)

    @_patch("pennylane.workflow.resolution:_resolve_diff_method", no_name)
    def resolve(original: Callable, config: Any, device: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_ours(config.gradient_method):
            return original(config, device, *args, **kwargs)
        options = {**config.gradient_keyword_arguments}
        options["device"] = target(device, config.derivative_order)
        return replace(config, gradient_method=transform, gradient_keyword_arguments=options)

    @_patch(
        "pennylane.workflow.resolution:_resolve_execution_config",
        "parameters inside qml.evolve do not select the interface",
    )
    def configure(original: Callable, config: Any, device: Any, tapes: Sequence[Any]) -> Any:
        if not is_ours(config.gradient_method):
            return original(config, device, tapes)
        # interface="auto" was resolved from op.data, where qml.evolve shows only its time.
        shown = [value for tape in tapes for value in tape.get_parameters(trainable_only=False)]
        is_auto = config.interface.value == arrays.framework(*shown).replace("scipy", "numpy")
        is_open = config.interface.value in ("numpy", "autograd") and not any(
            map(arrays.is_traced, shown)
        )
        if is_auto and is_open and (hidden := list(filter(arrays.may_vary, hidden_values(tapes)))):
            config = replace(config, interface=arrays.framework(*hidden))
        resolved = original(config, device, tapes)
        # With a JAX key as its seed, default.qubit would have jit trace the transform. In a
        # callback it sees real values, which it needs to count and draw the split times.
        if not resolved.convert_to_numpy and not arrays.is_abstract(device._prng_seed):
            resolved = replace(resolved, convert_to_numpy=True)
        return resolved


def _watch_qnodes(is_ours: Callable, check_tape: Callable) -> None:
    @_patch("pennylane.workflow.qnode:QNode.__call__", _LOST)
    def call(original: Callable, qnode: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not is_ours(qnode.diff_method):
            return original(qnode, *args, **kwargs)
        refuse_compilation()
        return keeping_coefficients(original)(qnode, *args, **kwargs)  # in its transforms too

    @_patch("pennylane.workflow.qnode:QNode.construct", "qml.metric_tensor is not refused")
    def construct(original: Callable, qnode: Any, *args: Any, **kwargs: Any) -> Any:
        tape = original(qnode, *args, **kwargs)
        if is_ours(qnode.diff_method):
            check_tape(qnode, tape)
        return tape


def _trace_by_public_jax(is_ours: Callable) -> None:
    """PennyLane finds a JAX circuit's trainable parameters by names that JAX 0.10 has removed."""

    @_patch(
        "pennylane.transforms.core.cotransform_cache:_jax_argnums_to_tape_trainable",
        "sps.stochastic_shift(qnode) may fail on a newer JAX",
    )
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
            found.extend(own.get_parameters(trainable_only=False) for own in program((tape,))[0])

        chosen = {index: args[index] for index in argnums}
        jax.jvp(build, (chosen,), (chosen,))
        return tuple(found)  # PennyLane only asks which of them are tracers


def _is_scalar_tensor(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 and not isinstance(value, Operator)


def _allow_products() -> None:
    """``theta * V`` raises if theta is an autograd box, or if V is a ``qml.Hamiltonian``."""

    def box_times(original: Callable, box: ArrayBox, other: Any) -> Any:
        return NotImplemented if isinstance(other, Operator) else original(box, other)

    def hamiltonian_times(original: Callable, hamiltonian: Operator, other: Any) -> Any:
        product = original(hamiltonian, other)
        if product is NotImplemented and _is_scalar_tensor(other):
            return qml.s_prod(other, hamiltonian)
        return product

    _patch("autograd.numpy.numpy_boxes:ArrayBox.__mul__", "theta * V raises")(box_times)
    for name in ("__mul__", "__rmul__"):
        path = f"pennylane.ops:LinearCombination.{name}"
        _patch(path, "theta * qml.Hamiltonian(...) raises")(hamiltonian_times)


def keeping_coefficients(function: Callable) -> Callable:
    """While ``function`` runs, simplification keeps trainable coefficients of exactly 0 and 1."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        token = _keeping.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _keeping.reset(token)

    return wrapper


def _keep_coefficients() -> None:
    @_patch("pennylane.ops.functions.dot:dot", _LOST)
    def dot(original: Callable, coeffs: Any, ops: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(coeffs, ops, *args, **kwargs)
        if not isinstance(result, Operator):
            return result
        dropped = [arrays.may_vary(c) and not arrays.is_abstract(c) and c == 1 for c in coeffs]
        if not any(dropped):
            return result
        qml.QueuingManager.remove(result)
        terms = result.operands if len(dropped) > 1 else [result]
        triples = zip(coeffs, terms, dropped, strict=True)
        scaled = [qml.s_prod(c, term) if lost else term for c, term, lost in triples]
        return original([1] * len(scaled), scaled, *args, **kwargs)

    @_patch("pennylane:TrotterProduct.__init__", _LOST)
    def trotter_product(
        original: Callable, op: Operator, hamiltonian: Any, *args: Any, **kwargs: Any
    ) -> None:
        is_scaled = isinstance(hamiltonian, qml.ops.SProd)
        if is_scaled and (_keeping.get() or any(map(arrays.may_vary, hamiltonian.data))):
            qml.QueuingManager.remove(hamiltonian)
            with quietly():
                hamiltonian = keeping_coefficients(hamiltonian.simplify)()
        original(op, hamiltonian, *args, **kwargs)

    @_patch("pennylane.pauli:PauliSentence.prune", _LOST)
    def prune(original: Callable, sentence: Any, *args: Any, **kwargs: Any) -> None:
        before = dict(sentence) if _keeping.get() else {}
        original(sentence, *args, **kwargs)
        kept = {word: c for word, c in before.items() if word in sentence or arrays.may_vary(c)}
        if len(kept) > len(sentence):
            sentence.clear()
            sentence.update(kept)

    @_patch("pennylane.pauli:PauliSentence.operation", _LOST)
    def operation(original: Callable, sentence: Any, wire_order: Any = ()) -> Operator:
        if not (_keeping.get() and any(map(arrays.may_vary, sentence.values()))):
            return original(sentence, wire_order)
        with quietly():
            wires = list(wire_order or sentence.wires)
            return qml.dot(list(sentence.values()), [word.operation(wires) for word in sentence])

    def simplify(original: Callable, op: Operator, *args: Any, **kwargs: Any) -> Operator:
        if not (_keeping.get() and op.pauli_rep is None and any(map(arrays.may_vary, op.data))):
            return original(op, *args, **kwargs)
        with quietly():
            terms = _distributed(op)
            return qml.dot(list(terms.values()), list(terms))

    def add(original: Callable, op: Operator, other: Any) -> Any:
        if _keeping.get() and _is_scalar_tensor(other) and arrays.may_vary(other):
            other = qml.s_prod(other, qml.Identity(op.wires))
        return original(op, other)

    def consume(original: Callable, hamiltonian: Operator, other: Any) -> Any:
        # Arithmetic on a qml.Hamiltonian leaves its operands in the circuit, to be run as gates.
        result = original(hamiltonian, other)
        if _keeping.get() and isinstance(result, Operator):
            for operand in (hamiltonian, other):
                if isinstance(operand, Operator) and operand is not result:
                    qml.QueuingManager.remove(operand)
        return result

    for name in ("Sum", "SProd", "Prod", "LinearCombination"):
        _patch(f"pennylane.ops:{name}.simplify", _LOST)(simplify)
    for name in ("__add__", "__radd__"):
        _patch(f"pennylane.operation:Operator.{name}", _LOST)(add)
    for name in ("__add__", "__radd__", "__mul__", "__rmul__"):
        path = f"pennylane.ops:LinearCombination.{name}"
        _patch(path, "a qml.Hamiltonian built inside a QNode can be run as a gate")(consume)


def _distributed(op: Operator) -> dict[Operator, Any]:
    """The terms of a sum with their coefficients, in order, whatever their values."""
    if not any(map(arrays.may_vary, op.data)):
        op = op.simplify()
    if isinstance(op, qml.ops.SProd):
        return {term: op.scalar * inner for term, inner in _distributed(op.base).items()}
    if not isinstance(op, qml.ops.Sum):
        return {op: 1}
    terms: dict[Operator, Any] = {}
    for part in map(_distributed, op.operands):
        for term, coefficient in part.items():
            if term in terms and any(map(arrays.may_vary, term.data)):
                return {op: 1}  # equal now, but they may depend on different parameters
            terms[term] = terms.get(term, 0) + coefficient
    return terms


def capture_with_list(cls: Any) -> None:
    """Let program capture record an operator whose third and last argument is a list."""
    if cls._primitive is None:  # JAX is not installed
        return

    def bind(_: type, hamiltonian: Any, time: Any, jump_operators: Sequence[Any]) -> Any:
        return cls._primitive.bind(hamiltonian, time, *jump_operators)

    cls._primitive_bind_call = classmethod(bind)
    cls._primitive.def_impl(lambda first, second, *rest: type.__call__(cls, first, second, rest))


def refuse_compilation() -> None:
    if qml.capture.enabled() or qml.compiler.active():
        raise NotImplementedError(
            "The stochastic parameter-shift rule works on tapes, so it supports neither program "
            "capture nor qjit. Call qml.capture.disable(), and compile with jax.jit."
        )


def adds_noise(device: Any) -> bool:
    """Whether ``qml.add_noise`` or ``qml.noise.insert`` was applied to the device itself."""
    while "_original_device" in getattr(device, "__dict__", ()):
        if device.transform in (qml.add_noise, qml.noise.insert):
            return True
        device = device._original_device
    return False


def replays_shots(device: Any) -> bool:
    """Whether each call to the device starts again from the same random numbers."""
    run_args = getattr(device, "run_args", {})
    return getattr(device, "_prng_key", None) is not None or "seed_simulator" in run_args


def reseeded(device: Any, seed: int) -> Any:
    """A copy of a device that draws its own shots, has its own tracker, and can be pickled."""
    # The facade around an old-style device cannot be unpickled; qml.execute makes a new one.
    twin = copy.copy(getattr(device, "target_device", device))
    twin.tracker = qml.Tracker()
    if hasattr(twin, "_rng"):
        twin._rng = np.random.default_rng(seed)
    for name in ("_prng_key", "_prng_seed", "_statevector", "_current_job"):
        if hasattr(twin, name):
            setattr(twin, name, None)
    if "seed_simulator" in getattr(twin, "run_args", {}):
        twin.run_args = {**twin.run_args, "seed_simulator": seed % 2**31}
    if hasattr(getattr(twin, "_simulator", None), "_prng"):
        twin._simulator = copy.copy(twin._simulator)
        twin._simulator._prng = np.random.RandomState(seed % 2**32)
    return twin


def device_entropy(device: Any) -> int | None:
    """A number that follows from the device's own seed, drawn as a call to it would draw."""
    if getattr(device, "_prng_key", None) is None and hasattr(device, "_rng"):
        return int(device._rng.integers(2**63))
    return None

"""Program capture, ``qjit`` and ``torch.func``, under which no tape reaches our transform."""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import pennylane as qml


def capture_with_list(cls: Any) -> None:
    """Let program capture record an operator whose third and last argument is a list."""
    if cls._primitive is None:  # JAX is not installed
        return

    def bind(_: type, hamiltonian: Any, time: Any, jump_operators: Sequence[Any]) -> Any:
        return cls._primitive.bind(hamiltonian, time, *jump_operators)

    cls._primitive_bind_call = classmethod(bind)
    cls._primitive.def_impl(lambda first, second, *rest: type.__call__(cls, first, second, rest))


def refuse_compilation() -> None:
    """Raise an error under program capture, ``qjit`` or ``torch.func``."""
    torch = sys.modules.get("torch")
    if type(torch) is ModuleType and torch._C._are_functorch_transforms_active():  # not if lazy
        raise ValueError(
            "PennyLane's gradient transforms, ours among them, do not work under torch.func (grad, "
            "jacrev, vmap). Use .backward(), torch.autograd.grad or torch.autograd.functional."
        )
    if qml.capture.enabled() or qml.compiler.active():
        raise NotImplementedError(
            "The stochastic parameter-shift rule works on tapes, so it supports neither program "
            "capture nor qjit. Call qml.capture.disable(), and compile with jax.jit."
        )

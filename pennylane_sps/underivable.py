"""Values that depend on trained parameters in a way that we cannot differentiate."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from autograd.extend import defvjp_argnums, primitive, vspace
from autograd.tracer import getval

from . import arrays
from .arrays import Tensor


def forbid_derivative(value: Tensor, error: Exception) -> None:
    """Raise the error if JAX differentiates this traced value, now or later."""

    def refuse(*_: Any) -> None:
        raise error

    identity = sys.modules["jax"].custom_jvp(lambda x: x)
    identity.defjvp(refuse)
    identity(value)


def refusing_gradient(value: Tensor, causes: Sequence[Tensor], error: Exception) -> Tensor:
    """The value, which raises the error if autograd or Torch later needs its derivative.

    Without this the framework would take the value for a constant, in silence. ``causes`` are the
    traced values that it depends on.
    """
    if not causes:
        return value
    if arrays.framework(*causes) == "autograd":
        return _depending(value, error, *causes)
    if not (value.is_floating_point() or value.is_complex()):
        return value  # Torch itself refuses to differentiate integers
    # A sum over no entries is exactly 0, and still ties the value to each cause.
    tied = value + sum(cause.flatten()[:0].sum().real.to(value) for cause in causes)
    tied.register_hook(lambda cotangent: _refuse(cotangent, error))
    return tied


def _refuse(cotangent: Tensor | None, error: Exception) -> None:
    if cotangent is not None and cotangent.any():
        raise error


@primitive
def _depending(value: Tensor, _error: Exception, *_causes: Tensor) -> Tensor:
    return value


def _pull_back(argnums: Sequence[int], _result: Any, args: tuple, _kwargs: dict) -> Callable:
    def pull_back(cotangent: Tensor) -> list[Tensor]:
        _refuse(getval(cotangent), args[1])
        return [vspace(getval(args[argnum])).zeros() for argnum in argnums]

    return pull_back


defvjp_argnums(_depending, _pull_back)

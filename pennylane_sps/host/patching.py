"""Wrapping one of PennyLane's functions, and keeping a list of all that are wrapped."""

import functools
import importlib
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import pennylane as qml


class Patch(NamedTuple):
    """What one patch has changed: attributes of a module, a class or a function."""

    owner: Any
    originals: dict[str, Any]


PATCHES: dict[str, Patch] = {}  # by the path of the target


def patch(path: str, harm: str, *, in_place: bool = False) -> Callable[[Callable], None]:
    """A decorator that routes the target's calls to ``wrapper(original, *args, **kwargs)``.

    Args:
        path: the target, as ``module:name`` or ``module:Class.name``. Each is patched only once.
        harm: what goes wrong without the patch, for the warning that the target is missing.
        in_place: change the function object and not the attribute that holds it. This is for a
            function that others import by name, as in ``from pennylane import dot``.
    """

    def apply(wrapper: Callable) -> None:
        if path in PATCHES:
            raise RuntimeError(f"{path} is patched already. Extend that patch.")
        owner, name = _find(path)
        target = getattr(owner, name, None)
        if target is None or (in_place and not _is_plain_function(target)):
            warnings.warn(
                f"pennylane_sps cannot patch {path.replace(':', '.')} in PennyLane "
                f"{qml.__version__}, so {harm}. Use diff_method=sps.stochastic_shift, name "
                "the QNode's interface, and write trainable terms as qml.s_prod(theta, V).",
                stacklevel=2,
            )
        elif in_place:
            PATCHES[path] = _change_function(target, wrapper)
        else:
            PATCHES[path] = _replace_attribute(owner, name, wrapper)

    return apply


def exists(path: str) -> bool:
    """Whether this version of PennyLane has the target."""
    return hasattr(*_find(path))


def _find(path: str) -> tuple[Any, str]:
    """The module or class that holds the target, or None, and the target's name."""
    module, _, dotted = path.partition(":")
    *classes, name = dotted.split(".")
    try:
        return functools.reduce(getattr, classes, importlib.import_module(module)), name
    except (ImportError, AttributeError):
        return None, name


def _unpatched(function: Any) -> Any:
    """The function without the patch of an earlier import, if the package is imported again."""
    patched, original = getattr(function, "_sps_patch", (None, None))
    return original if patched is function else function


def _replace_attribute(owner: Any, name: str, wrapper: Callable) -> Patch:
    found = getattr(owner, name)
    wrap: Callable = property if isinstance(found, property) else lambda function: function
    original = _unpatched(getattr(found, "fget", found))

    @functools.wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    vars(patched)["_sps_patch"] = patched, original
    setattr(owner, name, wrap(patched))
    return Patch(owner, {name: wrap(original)})


def _is_plain_function(target: Any) -> bool:
    return isinstance(target, FunctionType) and target.__closure__ is None


def _forward(*args: Any, _sps_wrapper: Callable, **kwargs: Any) -> Any:
    return _sps_wrapper(*args, **kwargs)


def _change_function(function: Any, wrapper: Callable) -> Patch:
    """Give the function the body of `_forward`, and hand the wrapper a copy with the old body."""
    source = _unpatched(function)
    originals = {
        name: getattr(source, name) for name in ("__code__", "__defaults__", "__kwdefaults__")
    }
    original = FunctionType(source.__code__, source.__globals__, None, source.__defaults__)
    original.__kwdefaults__ = source.__kwdefaults__
    original.__annotations__ = source.__annotations__
    function.__code__, function.__defaults__ = _forward.__code__, None
    function.__kwdefaults__ = {"_sps_wrapper": functools.partial(wrapper, original)}
    function.__wrapped__, function._sps_patch = original, (function, original)
    return Patch(function, originals)

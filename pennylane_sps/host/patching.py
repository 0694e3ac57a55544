"""Wrapping one of PennyLane's functions."""

import functools
import importlib
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import pennylane as qml

_THIS_IMPORT = object()


class _Layer(NamedTuple):
    made_by: object
    outer: Callable
    inner: Callable


class Patch(NamedTuple):
    """One attribute of a module or a class that the import has replaced."""

    owner: Any
    name: str
    original: Any


PATCHES: list[Patch] = []


def patch(path: str, without_it: str, *, only_there: bool = False) -> Callable[[Callable], None]:
    """Wrap ``module:name`` or ``module:Class.name``. The wrapper gets the original first.

    A function is also replaced wherever it was imported by name, unless ``only_there``.
    """

    def apply(wrapper: Callable) -> None:
        try:
            owner, name, found = _find(path)
        except (ImportError, AttributeError):
            warnings.warn(
                f"pennylane_sps cannot find {path.replace(':', '.')} in PennyLane "
                f"{qml.__version__}, so {without_it}. Use diff_method=sps.stochastic_shift, name "
                "the QNode's interface, and write trainable terms as qml.s_prod(theta, V).",
                stacklevel=2,
            )
            return
        original = _without_earlier_imports(found)

        @functools.wraps(original)
        def patched(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        vars(patched)["_sps_layer"] = _Layer(_THIS_IMPORT, patched, original)
        setattr(owner, name, patched)
        PATCHES.append(Patch(owner, name, original))
        if isinstance(owner, ModuleType) and not only_there:
            _rebind(name, found, patched)

    return apply


def exists(path: str) -> bool:
    """For a target that only some versions of PennyLane have."""
    try:
        _find(path)
    except (ImportError, AttributeError):
        return False
    return True


def _find(path: str) -> tuple[Any, str, Callable]:
    module, _, dotted = path.partition(":")
    *classes, name = dotted.split(".")
    owner = functools.reduce(getattr, classes, importlib.import_module(module))
    return owner, name, getattr(owner, name)


def _without_earlier_imports(function: Callable) -> Callable:
    """If the package is purged from ``sys.modules`` and imported again, its patches start anew."""
    while layer := getattr(function, "_sps_layer", None):
        if layer.outer is not function or layer.made_by is _THIS_IMPORT:
            break
        function = layer.inner
    return function


def _rebind(name: str, old: Callable, new: Callable) -> None:
    """Follow ``from pennylane import dot``. Any ordinary look-up would load a lazy module."""
    for module in list(sys.modules.values()):
        if issubclass(type(module), ModuleType):
            names = object.__getattribute__(module, "__dict__")
            if names.get(name) is old:
                names[name] = new
                PATCHES.append(Patch(module, name, old))

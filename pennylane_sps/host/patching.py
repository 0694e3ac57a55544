"""Wrapping one of PennyLane's functions."""

import functools
import importlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import pennylane as qml


def patch(path: str, without_it: str) -> Callable[[Callable], None]:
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

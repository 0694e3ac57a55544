"""Sending one of our QNodes to a process that has not imported this package."""

import inspect
from collections.abc import Callable
from typing import Any

from .patching import patch
from .scope import is_ours


def install() -> None:
    @patch("pennylane:QNode.__reduce_ex__", "a worker process must import pennylane_sps itself")
    def reduce(original: Callable, qnode: Any, protocol: int) -> tuple:
        make, arguments, *state = original(qnode, protocol)
        if is_ours(qnode.diff_method):
            make, arguments = revive, (make, *arguments)
        return make, arguments, *state

    @patch("pennylane.transforms.core:Transform.__reduce_ex__", "our transform cannot be sent")
    def by_name(original: Callable, transform: Any, protocol: int) -> Any:
        name = getattr(transform, "__name__", "")
        if is_ours(transform) and getattr(inspect.getmodule(transform), name, None) is transform:
            return name
        return original(transform, protocol)


def revive(make: Callable, *arguments: Any) -> Any:
    """Return ``make(*arguments)``.

    To find this function, ``pickle`` imports the package, which registers our ``diff_method``.
    """
    return make(*arguments)

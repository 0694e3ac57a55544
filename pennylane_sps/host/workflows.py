"""Handing PennyLane's own metric, batching and optimisers over to us, on our QNodes."""

from collections.abc import Callable
from copy import copy
from typing import Any

from .patching import patch
from .scope import is_ours


def redirect(transform: Any, handler: Callable) -> None:
    """Applied to a QNode of ours, the transform becomes ``handler(qnode, args, kwargs)``."""

    @transform.custom_qnode_transform
    def on_qnode(stock: Any, qnode: Any, args: tuple, kwargs: dict) -> Any:
        if is_ours(qnode.diff_method):
            return handler(qnode, args, kwargs)
        return stock.default_qnode_transform(qnode, args, kwargs)


def with_pipeline(qnode: Any, steps: list) -> Any:
    """A copy of the QNode with these transforms in place of those it has."""
    changed = copy(qnode)
    changed._compile_pipeline = type(qnode.compile_pipeline)()
    for step in steps:
        changed.compile_pipeline.append(step)
    return changed


def adapt_optimisers(lifted: Callable, as_real: Callable) -> None:
    """On our QNodes, QNSPSA runs ``lifted(qnode)``, and ADAPT draws from ``as_real(gate)``."""

    def applies(qnode: Any) -> bool:
        return is_ours(getattr(qnode, "diff_method", None))

    def spsa(original: Callable, optimiser: Any, cost: Any, *args: Any, **kwargs: Any) -> Any:
        # It runs the QNode's tapes itself, without the diff_method.
        return original(optimiser, lifted(cost) if applies(cost) else cost, *args, **kwargs)

    for name in ("_step_core", "_apply_blocking"):
        patch(f"pennylane:QNSPSAOptimizer.{name}", "QNSPSAOptimizer fails on evolutions")(spsa)

    @patch("pennylane:AdaptiveOptimizer.step_and_cost", "qml.exp is refused in its pool")
    def adaptive(
        original: Callable, optimiser: Any, circuit: Any, operator_pool: Any, *args: Any, **kw: Any
    ) -> Any:
        pool = list(map(as_real, operator_pool)) if applies(circuit) else operator_pool
        return original(optimiser, circuit, pool, *args, **kw)

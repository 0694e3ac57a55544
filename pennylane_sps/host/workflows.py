"""Handing PennyLane's own metric, batching and optimisers over to us, on our QNodes."""

from collections.abc import Callable
from typing import Any

from .patching import patch


def redirect(transform: Any, is_ours: Callable, handler: Callable) -> None:
    """Applied to a QNode of ours, the transform becomes ``handler(stock, qnode, args, kwargs)``."""
    stock = transform._custom_qnode_transform or type(transform).default_qnode_transform
    stock = getattr(stock, "stock", stock)  # the package may be imported twice

    def on_qnode(own: Any, qnode: Any, args: tuple, kwargs: dict) -> Any:
        def apply(node: Any) -> Any:
            return stock(own, node, args, kwargs)

        return handler(apply, qnode, args, kwargs) if is_ours(qnode.diff_method) else apply(qnode)

    on_qnode.stock = stock  # type: ignore[attr-defined]
    transform.custom_qnode_transform(on_qnode)


def adapt_optimisers(is_ours: Callable, lifted: Callable, as_real: Callable) -> None:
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

"""`metric_tensor`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from ..algebra.reader import TRACED
from ..autodiff.constants import not_constant
from ..checks import check_choice
from ..devices.altering import check_gates_can_be_added
from ..host.recording import quietly
from ..lifting.expansion import Expander, holds_evolution
from ..plan.arguments import Argnum, Arguments
from ..plan.linearise import check_qnode, linearise
from ..plan.options import Options
from ..rules.effective import EffectiveGenerator
from ..rules.hadamard import HadamardTest
from ..running.ledger import resumable
from ..sampling.draws import Seed
from ..transform import inherited
from .interference import Hadamard
from .layers import LayerExpander
from .methods import Method, Overlap, Swap
from .pairs import Metric

_METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Overlap, Swap, Hadamard)}


def metric_tensor(
    qnode: qml.QNode,
    approx: str | None = None,
    method: str | None = None,
    *,
    argnum: Argnum = None,
    progress: bool | None = None,
    **options: Any,
) -> Callable[..., Any]:
    """A function that returns ``½ Tr[∂ρ ∂ρ]`` with respect to the QNode's arguments.

    The convention and shapes are those of ``qml.metric_tensor``, so it serves as an optimiser's
    ``metric_tensor_fn``. The result is symmetric and unbiased, but a sampled one need not be
    positive: regularise it, for instance with ``qml.QNGOptimizer(lam=...)``.

    If a job fails for good, or the run is interrupted, the exception's ``resume()`` runs the rest
    and returns the result.

    Args:
        qnode: its shots are used for each pair of terms and signs; its measurements are ignored.
        approx: None, ``"block-diag"`` (pairs within a layer) or ``"diag"`` (within a gate).
        method: ``"overlap"`` (no extra wires; unitary circuits), ``"swap"`` (twice the wires;
            noisy circuits too) or ``"hadamard"`` (one extra wire; unitary circuits). By default
            ``"overlap"``, with a spare wire for the ordinary rotations if the device has one.
        argnum: the arguments to differentiate, as in `estimate_gradient`.
        progress: whether a long run shows a bar. By default, in a terminal or a notebook.

    The other options are those of `stochastic_shift`. Any that is left out comes from the
    QNode's ``gradient_kwargs``, if its ``diff_method`` is ours.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def circuit(x):
    ...     qml.evolve(qml.Z(0) + x * qml.X(0), 1.0)
    ...     return qml.expval(qml.Z(0))
    >>> print(f"{sps.metric_tensor(circuit, sampler='gauss')(qml.numpy.array(0.0)):.6f}")  # sin²1
    0.708073
    """
    check_qnode(qnode, "metric_tensor")
    check_choice("approx", approx, (None, "block-diag", "diag"))
    check_choice("method", method, (None, *_METHODS))
    given = inherited(qnode, {**options, "progress": progress})
    parsed = Options.parse(given, also=("approx", "method", "argnum"))
    if isinstance(parsed.rule, HadamardTest):  # the same words, as states that have overlaps
        parsed = replace(parsed, rule=EffectiveGenerator())

    def expand(tape: QuantumScript) -> list[QuantumScript]:
        expander = Expander(TRACED, parsed.lowering_on(qnode.device))
        with quietly():
            is_ordinary = method is None and not any(map(holds_evolution, tape.operations))
        if approx is not None or method == "hadamard" or is_ordinary:
            expander = LayerExpander(
                parsed.lowering_on(qnode.device), as_evolutions=method == "hadamard"
            )
        register = [wire for wire in tape.wires if wire not in parsed.environment_wires]
        with quietly():
            return expander(tape.copy(measurements=[qml.probs(wires=register)]))[0]

    def evaluate(*args: Any, **kwargs: Any) -> Any:
        arguments = Arguments(args, argnum)
        linearised = linearise(qnode, arguments, kwargs, expand)
        with quietly():
            measurer = _METHODS[method or "overlap"](linearised.tape, parsed, qnode.device)
            metric = Metric(measurer, linearised, arguments, approx, may_add_wire=method is None)
        check_gates_can_be_added(qnode.device, linearised.tape.wires.tolist(), "to compare states")
        shots = linearised.tape.shots

        def measure(seed: Seed) -> Any:
            draws = metric.plan.draws(seed)
            results = [metric.measure(qnode, count, draws) for count in list(shots) or [None]]
            found = tuple(results) if shots.has_partitioned_shots else results[0]
            return not_constant(found, (args, kwargs), "a metric tensor")

        return resumable(measure, parsed.seed)

    return evaluate

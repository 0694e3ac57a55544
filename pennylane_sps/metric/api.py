"""`metric_tensor`."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..batching import Batch
from ..classical import Arguments, Linearised, check_qnode, linearise
from ..execution import Runner, progress_bar
from ..expansion import Expander
from ..gates.lowering import Kind
from ..gates.reader import TRACED
from ..gradient import Argnum
from ..host.recording import quietly
from ..options import Environment, Options, check_choice
from ..rules.base import Component, Rule
from ..rules.effective import EffectiveGenerator
from ..rules.hadamard import HadamardTest
from ..sampling import Draws, Sampler, Seed
from ..sites import Site, draws_for, find_sites
from ..transform import inherited, named_options
from .hadamard import Hadamard
from .layers import LayerExpander, layers
from .methods import Method, Overlap, Side, Swap

_METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Overlap, Swap, Hadamard)}

# The circuits grow as the square of the split times, so the default settles for a looser bound.
_EXACT_AS_SHOTS = 100_000
_LOOSER = 16
_MAX_DEFAULT_NODES = 32

Part = tuple[Site, Component]


def metric_tensor(
    qnode: qml.QNode,
    approx: str | None = None,
    method: str = "overlap",
    *,
    argnum: Argnum = None,
    progress: bool | None = None,
    num_samples: int | None = None,
    sampler: Sampler | None = None,
    rule: Rule | None = None,
    seed: Seed = None,
    environment: Environment = None,
    lowering: Kind | None = None,
    trotter_error: float | None = None,
    broadcast: bool | None = None,
    max_circuits: int | None = None,
    **unknown: Any,
) -> Callable[..., Any]:
    """A function that returns ``½ Tr[∂ρ ∂ρ]`` with respect to the QNode's arguments.

    The convention and shapes are those of ``qml.metric_tensor``, so it serves as an optimiser's
    ``metric_tensor_fn``. The result is symmetric and unbiased, but a sampled one need not be
    positive: regularise it, for instance with ``qml.QNGOptimizer(lam=...)``.

    Args:
        qnode: its shots are used for each pair of terms and signs; its measurements are ignored.
        approx: None, ``"block-diag"`` (pairs within a layer) or ``"diag"`` (within a gate).
        method: ``"overlap"`` (no extra wires; unitary circuits), ``"swap"`` (twice the wires;
            noisy circuits too) or ``"hadamard"`` (one extra wire; unitary circuits).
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
    given = named_options(locals())
    check_qnode(qnode, "metric_tensor")
    check_choice("approx", approx, (None, "block-diag", "diag"))
    check_choice("progress", progress, (None, True, False))
    check_choice("method", method, tuple(_METHODS))
    options = Options.parse(
        inherited(qnode, given) | unknown, also=("approx", "method", "argnum", "progress")
    )
    if isinstance(options.rule, HadamardTest):  # the same words, as states that have overlaps
        options = replace(options, rule=EffectiveGenerator())
    expander = Expander(TRACED, options.device_lowering)
    if approx is not None or method == "hadamard":
        expander = LayerExpander(options.device_lowering, as_evolutions=method == "hadamard")

    def expand(tape: QuantumScript) -> list[QuantumScript]:
        register = [wire for wire in tape.wires if wire not in options.environment_wires]
        with quietly():
            return expander(tape.copy(measurements=[qml.probs(wires=register)]))[0]

    def evaluate(*args: Any, **kwargs: Any) -> Any:
        arguments = Arguments(args, argnum)
        linearised = linearise(qnode, arguments, kwargs, expand)
        with quietly():
            measurer = _METHODS[method](linearised.tape, options, qnode.device)
            metric = _Metric(measurer, linearised, arguments, approx)
        draws, shots = draws_for(linearised.tape, options), linearised.tape.shots
        results = [metric.measure(qnode, own, draws, progress) for own in list(shots) or [None]]
        return tuple(results) if shots.has_partitioned_shots else results[0]

    return evaluate


class _Metric:
    """The pairs of components that an approximation keeps, and their sum."""

    def __init__(
        self, method: Method, linearised: Linearised, arguments: Arguments, approx: str | None
    ) -> None:
        self.method, self.options, self.arguments = method, method.options, arguments
        sites = find_sites(linearised.tape, linearised.blocks, method.options, method.device)
        parts = [(site, component) for site in sites for component in site.components]
        layer = layers(linearised.tape, linearised.trained)
        self.pairs: list[tuple[Part, Part, np.ndarray]] = []
        for left, right in combinations_with_replacement(parts, 2):
            ours, theirs = (_columns(*part) for part in (left, right))
            leaves = (np.searchsorted(arguments.edges, own, side="right") for own in (ours, theirs))
            kept = np.equal.outer(*leaves)  # like PennyLane, no entries between two arguments
            if approx == "block-diag":
                kept &= layer[left[0].index] == layer[right[0].index]
            elif approx == "diag":
                kept &= left[0] is right[0]
                if linearised.blocks[left[0].index].tangents.any(axis=1).sum() > 1:
                    kept &= np.equal.outer(ours, theirs)
            if kept.any():
                self.pairs.append((left, right, kept))

    def _plan(self, component: Component, shots: int | None) -> tuple[int, int]:
        """The split times to draw for one side of a pair, and the most distinct ones to keep."""
        path, sampler, count = component.term.path, self.options.sampler, self.options.num_samples
        if count is None:
            count = path.default_count(sampler, max(1, (shots or _EXACT_AS_SHOTS) // _LOOSER))
            count = path.reduced(sampler, count, _MAX_DEFAULT_NODES)
        most = min(path.most_nodes(count), math.isqrt(shots) if shots else count)
        return path.reduced(sampler, count, most), most

    def measure(
        self, qnode: qml.QNode, shots: int | None, draws: Draws, progress: bool | None
    ) -> Any:
        plans = {own: self._plan(own, shots) for *parts, _ in self.pairs for _, own in parts}
        needed = sum(
            math.prod(plans[own][1] * own.width for _, own in parts) for *parts, _ in self.pairs
        )
        self.options.check_circuits(needed, "This metric tensor")
        batch = Batch(self.options.broadcasts_on(qnode.device), 2**self.method.num_wires)
        finishes = []
        with quietly():
            for *parts, _ in self.pairs:
                sides = [
                    Side(site, own, own.draw(plans[own][0], draws, plans[own][1]))
                    for site, own in parts
                ]
                finishes.append(self.method.request(batch, sides[0], sides[1], shots))
        with progress_bar(None, "shot" if shots else "circuit", progress) as advance:
            results = batch.collect(Runner(qnode, None, draws.rng)(batch.tapes(), advance))
        tensor = np.zeros((self.arguments.size,) * 2)
        for (left, right, kept), finish in zip(self.pairs, finishes, strict=True):
            block = kept * finish(results[0]) * (1 if left[1] is right[1] else 2)
            tensor[np.ix_(_columns(*left), _columns(*right))] += block
        tensor = (tensor + tensor.T) / 2
        pairs = zip(self.arguments.spans(), self.arguments.shapes, strict=True)
        return self.arguments.result(
            [tensor[span, span].reshape(shape * 2) for span, shape in pairs]
        )


def _columns(site: Site, component: Component) -> np.ndarray:
    return site.columns[component.term.columns]

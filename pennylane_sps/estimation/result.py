"""What an estimate returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from .. import arrays
from ..plan.arguments import map_leaves


@dataclass(frozen=True)
class Cost:
    """What a call would take. Two costs are equal if their circuits and shots are.

    Attributes:
        num_circuits: the circuits sent, one that is sent several times counted each time.
        total_shots: their shots.
        num_jobs: the jobs that the device's plugin makes of them.
        two_qubit_gates: those of the deepest circuit, once it is lowered for this device. On a
            simulator that is no guide to hardware.
        rules: for each trained evolution, in the order of the circuit, the name of its rule.
    """

    num_circuits: int
    total_shots: int
    num_jobs: int = field(default=0, compare=False)
    two_qubit_gates: int = field(default=0, compare=False)
    rules: tuple[str, ...] = field(default=(), compare=False)

    @staticmethod
    def total(parts: Sequence["Cost"]) -> "Cost":
        """The cost of running all the parts."""
        return Cost(
            sum(part.num_circuits for part in parts),
            sum(part.total_shots for part in parts),
            sum(part.num_jobs for part in parts),
            max(part.two_qubit_gates for part in parts),
            sum((part.rules for part in parts), ()),
        )


@dataclass(frozen=True, eq=False, repr=False)
class ValueEstimate:
    """The value of a cost, how sure it is, and what it took.

    Attributes:
        value: shaped and nested like the cost's own result.
        std_error: shaped like ``value``. ``value ± 1.96 * std_error`` is a 95% interval.
        num_circuits: the circuits that ran.
        total_shots: the shots that they took.
    """

    value: Any
    std_error: Any
    num_circuits: int
    total_shots: int

    def __repr__(self) -> str:
        return _described(self)


@dataclass(frozen=True, eq=False, repr=False)
class GradientEstimate:
    """A gradient, how sure it is, and what it cost.

    Attributes:
        value: shaped like the argument, or a tuple with an entry for each of several. If the cost
            returns arrays or several results, this is their Jacobian: it is nested as they are,
            and each result's axes come before the argument's.
        std_error: shaped like ``value``. ``value ± 1.96 * std_error`` is a 95% interval, which
            covers the shots of both stages, every random draw and the bias of `Overshifted`, but
            not that of another rule. It is NaN where it cannot be estimated, and 0 only for an
            entry that needs no circuit.
        num_circuits: the circuits that ran.
        total_shots: the shots that they took.
    """

    value: Any
    std_error: Any
    num_circuits: int
    total_shots: int
    _point: Hashable = field(default=None)  # identifies the circuit, the arguments and the rule
    _streams: frozenset = field(default=frozenset())  # the sources of its random draws
    _bias: Any = field(default=None)  # the bound that std_error includes, which no mean lowers

    def merge(self, *others: "GradientEstimate") -> "GradientEstimate":
        """Combine independent estimates of one gradient, weighted by their shots.

        Weighting by the measured errors instead would bias the result.
        """
        parts = (self, *others)
        if len({part._point for part in parts}) > 1:
            raise ValueError(
                "These estimates are of different circuits, arguments or rules. Only estimates of "
                "one gradient can be merged."
            )
        streams = frozenset().union(*(part._streams for part in parts))
        if len(streams) < sum(len(part._streams) for part in parts):
            raise ValueError(
                "These estimates are not independent: they hold the same run, or used the same "
                "integer seed. Give each its own seed, or pass one numpy.random.Generator."
            )
        sizes = [part.total_shots or part.num_circuits or 1 for part in parts]
        shares = [size / sum(sizes) for size in sizes]

        def mean(*values: Any) -> Any:
            return sum(share * value for share, value in zip(shares, values, strict=True))

        def sampled(error: Any, bias: Any) -> Any:
            return abs(error**2 - bias**2)

        def total(bias: Any, *variances: Any) -> Any:
            pairs = zip(shares, variances, strict=True)
            return (bias**2 + sum(share**2 * variance for share, variance in pairs)) ** 0.5

        none = map_leaves(lambda _: 0.0, self.value)
        biases = [none if part._bias is None else part._bias for part in parts]
        variances = (
            map_leaves(sampled, p.std_error, b) for p, b in zip(parts, biases, strict=True)
        )
        bias = map_leaves(mean, *biases)
        return GradientEstimate(
            map_leaves(mean, *(part.value for part in parts)),
            map_leaves(total, bias, *variances),
            sum(part.num_circuits for part in parts),
            sum(part.total_shots for part in parts),
            self._point,
            streams,
            bias,
        )

    def __mul__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A GradientEstimate is no array. Use its .value, or sps.grad as an optimiser's grad_fn."
        )

    __rmul__ = __rsub__ = __mul__

    def __repr__(self) -> str:
        return _described(self)


def _described(estimate: GradientEstimate | ValueEstimate) -> str:
    def text(leaf: Any) -> str:
        return np.array2string(np.asarray(arrays.to_numpy(leaf)), precision=4, separator=", ")

    value, error = (
        str(map_leaves(text, tree)).replace("'", "").replace("\\n", "")
        for tree in (estimate.value, estimate.std_error)
    )
    return (
        f"{type(estimate).__name__}(value={value}, std_error={error}, "
        f"num_circuits={estimate.num_circuits}, total_shots={estimate.total_shots})"
    )

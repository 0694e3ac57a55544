"""What every gate of ours offers to the rules: it can be cut at any position."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.wires import Wires

from .. import arrays
from ..arrays import Tensor, fingerprint
from ..host.recording import quietly
from ..sampling.paths import Path


@dataclass(frozen=True, eq=False)
class Term:
    """One Pauli word's share of a gate's derivatives: ``factor × ∫ [ρ₊(s) − ρ₋(s)] ds``.

    ``ρ±(s)`` is the state with ``exp(±iπσ/4)`` inserted at the position ``s`` of the gate.

    Attributes:
        word: the word σ, with a letter for each of the gate's wires.
        slot: its index among the gate's words.
        path: the integral over ``s``.
        columns: the indices of the columns of the tangents to which the term adds.
        factors: a vector with the factor for each of those columns.
    """

    word: str
    slot: int  # the word's index in the gate
    path: Path
    columns: np.ndarray
    factors: Tensor

    def factors_at(self, positions: Tensor) -> Tensor:
        """The factors, with the shape ``(position, column)``; one row if all rows are the same."""
        return self.factors[None]


@dataclass(frozen=True, eq=False)
class Shift:
    """A direction in which a gate's coefficients can move, and the derivatives along it.

    ``make(τ)`` is the gate moved so that no Pauli coefficient of its exponent changes by more than
    ``|τ|``. As a function of τ, no result has a frequency above ``bandwidth``. The derivative by τ,
    times ``factors[k]``, adds to the column ``columns[k]`` of the tangents.
    """

    make: Callable[[Tensor], Any]  # the gate; a list of them if it moves several
    bandwidth: float
    columns: np.ndarray
    factors: Tensor  # for each column, ∂τ/∂θ
    wires: Wires  # on which the direction acts
    has_one_frequency: bool = False  # then two circuits give the derivative exactly
    limit: float = math.inf  # the largest |τ| that the device allows
    rounding: float = 0.0  # the error of a result from rounding the gate's own phases
    is_one_sided: bool = False  # the device allows no negative τ


class Unsupported(ValueError):
    """The gate cannot give a rule what it asks for. The message is the reason: "it is ..."."""

    def __init__(self, reason: str, advice: str | None = None) -> None:
        super().__init__(reason)
        self.advice = advice


class Gate(Operation):
    """Our operation in place of the user's evolution. It can be cut at any position.

    The last two parameters are the positions between which it runs, so a part of a gate is the
    same operation with another start and stop. A subclass keeps all else that defines it in
    ``hyperparameters``, and takes ``(*data, wires, **hyperparameters)``, as `rebuilt` calls it.

    A rule asks for derivatives along ``tangents``. That is a real matrix of the shape
    ``(parameter, column)``, whose entry ``[p, c]`` is the derivative of ``data[p]`` by the quantity
    of column ``c``. Its last two rows are those of the start and the stop. A gate offers its
    derivatives in up to three forms: `derivative_terms`, `shifts` and `effective_generators`. For a
    form that it lacks, it raises `Unsupported`.

    Attributes:
        is_differentiable_twice: whether those methods work on parameters that a framework traces.
    """

    grad_method: str | None = "F"  # all that PennyLane's own rules can do with it
    is_differentiable_twice = True

    @property
    def start(self) -> Tensor:
        return self.data[-2]

    @property
    def stop(self) -> Tensor:
        return self.data[-1]

    @property
    @abstractmethod
    def origin(self) -> str:
        """The name of the gate as the user wrote it."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The start and stop of the whole gate."""

    @abstractmethod
    def frozen(self) -> "Gate":
        """The same gate with its values built in, which is cheap to cut up many times.

        A gate with traced values returns itself.
        """

    @abstractmethod
    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        """The Pauli words to insert, whose terms add up to the derivative along each column.

        A column that no term names has the derivative 0.
        """

    def shifts(self, tangents: np.ndarray) -> list[Shift]:
        """Directions to move the gate in, whose derivatives add up to that along each column."""
        raise Unsupported("it has no fixed coefficients to shift")

    def effective_generators(self, tangents: np.ndarray) -> np.ndarray:
        """The Hermitian ``Y`` with ``∂U = iYU``, in the shape ``(column, 2ⁿ, 2ⁿ)`` on n wires."""
        raise Unsupported("it is not a unitary with a fixed generator")

    @property
    def approximation_error(self) -> float:
        """A bound on the error, in operator norm, of the gate as the device will run it."""
        return 0.0

    @abstractmethod
    def drifting_rotation(self, slot: int, epsilon: float) -> Callable[[Tensor, Tensor], Operator]:
        """A rotation about one word, during which the rest of the exponent stays on.

        Args:
            slot: the index of the word σ.
            epsilon: the length of the rotation, as a share of the gate's.

        Returns:
            A function from a position and an angle to the operation ``exp(i(εH + angle·σ))``, where
            H is the exponent at that position without σ.
        """

    @abstractmethod
    def built_in_values(self) -> list[np.ndarray]:
        """The numbers that define the gate besides its parameters. A seed is mixed with them."""

    @property
    def batch_size(self) -> int | None:
        pairs = zip(self.data, self.ndim_params, strict=True)
        return next((len(datum) for datum, ndim in pairs if getattr(datum, "ndim", 0) > ndim), None)

    @property
    def is_live(self) -> bool:
        """Whether a framework is tracing the gate, to differentiate its gradient again."""
        return any(map(arrays.is_traced, self.data))

    @property
    def broadcasts(self) -> bool:
        """Whether the gate can be cut at many positions in one batch."""
        return True

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)

    def rebuilt(self, *data: Tensor, **changes: Any) -> Self:
        """A gate of this kind with other parameters, and with some hyperparameters changed."""
        return type(self)(*data, wires=self.wires, **{**self.hyperparameters, **changes})

    def between(self, start: Tensor, stop: Tensor) -> Self:
        """The part of the gate between two positions, or a batch of parts for two arrays."""
        return self.rebuilt(*self.data[:-2], start, stop)

    def seen_from(self, wires: set) -> tuple[Self, set]:
        """If only these wires matter after the gate: the gate, and the wires that matter before.

        The gate that is returned may leave out of its derivatives the terms that cannot matter.
        """
        return self, wires | set(self.wires)

    def refuse_trainable_window(self, tangents: np.ndarray) -> None:
        """Raise an error if the start or the stop moves with some column."""
        if tangents[-2:].any():
            raise ValueError(
                f"{self.origin}: the start and end of its time window cannot be trained. Make them "
                "plain numbers; to train a duration, scale the Hamiltonian by it."
            )

    @property
    def hash(self) -> int:
        # PennyLane hashes the printed data, which is rounded, and cut short for long arrays.
        values = [id(datum) if arrays.is_abstract(datum) else datum for datum in self.data]
        shapes = tuple(qml.math.shape(datum) for datum in self.data)
        settings = tuple(self.hyperparameters.values())
        return hash((type(self).__name__, self.wires, settings, shapes, fingerprint(values)))

    def __hash__(self) -> int:
        return self.hash

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.origin}{self._window(3)}, wires={self.wires.tolist()})"

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return (base_label or self.origin) + ("" if decimals is None else self._window(decimals))

    def _window(self, decimals: int) -> str:
        """The text ``[0.00→0.37]`` for a part of the gate, and none for the whole."""
        if arrays.is_abstract(self.start, self.stop):
            return "[s]"
        ends = [np.atleast_1d(arrays.to_numpy(end)) for end in (self.start, self.stop)]
        if all((end == whole).all() for end, whole in zip(ends, self.span, strict=True)):
            return ""
        return "[" + "→".join(printed(end, decimals) for end in ends) + "]"


def printed(value: Tensor, decimals: int) -> str:
    """A number or, for a batch, its first number and dots."""
    first, *others = np.atleast_1d(arrays.to_numpy(value))
    return f"{first:.{decimals}f}" + "…" * bool(others)


@qml.ops.functions.bind_new_parameters.register
def _rebind(gate: Gate, params: Sequence[Tensor]) -> Gate:
    with quietly():
        return gate.rebuilt(*params)

"""What the operations behind ``qml.pulse`` programs have in common."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import WiresLike
from scipy import sparse

from .. import arrays
from ..arrays import Tensor
from ..gates.base import Gate, Term, Unsupported
from ..lowering.choice import Lowering
from .program import NAME
from .shapes import Matrix


class HiddenValues(ValueError):
    """The answer depends on numbers that ``jax.jit`` has not yet given."""


class Pulse(Gate):
    """A pulse between two times. It runs backwards if the start is the later one.

    A parameter may be a vector. The rows of a matrix of tangents then count its entries.
    """

    is_differentiable_twice = False

    def __init__(self, *data: Tensor, wires: WiresLike, program: Any, lowering: Lowering) -> None:
        self.hyperparameters.update(program=program, lowering=lowering)
        super().__init__(*data, wires=wires)

    @property
    def lowering(self) -> Lowering:
        return self.hyperparameters["lowering"]

    @property
    def origin(self) -> str:
        return NAME

    @property
    def span(self) -> tuple[float, float]:
        return math.nan, math.nan

    @property
    def broadcasts(self) -> bool:
        return False

    @cached_property
    def values(self) -> np.ndarray:
        """The entries of all the parameters in one vector, which ends with the start and stop."""
        if arrays.is_abstract(*self.data):
            raise HiddenValues(
                f"{NAME} cannot be differentiated while jax.jit hides its values. Put the jit "
                "around jax.grad of a QNode with diff_method, on a device with an integer seed."
            )
        values = np.hstack([arrays.to_numpy(datum) for datum in self.data], dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(f"{NAME} has a NaN or infinite parameter or time. Check its inputs.")
        return values

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return *(getattr(datum, "ndim", 0) for datum in self.data[:-2]), 0, 0

    def independent_entries(self, entries: np.ndarray) -> tuple[np.ndarray, Matrix]:
        """Of some ascending indices into `values`, a few whose derivatives determine the others.

        Returns:
            The few, and a matrix of the shape ``(entry, few)`` that turns the derivatives by the
            few into those by all.
        """
        return entries, sparse.eye_array(len(entries))

    def adjoint(self) -> Self:
        return self.between(self.stop, self.start)

    def derivative_terms(self, tangents: np.ndarray) -> list[Term]:
        raise Unsupported("its parameters are built in")

    def drifting_rotation(self, slot: int, epsilon: float) -> Callable[[Tensor, Tensor], Operator]:
        raise Unsupported("its parameters are built in")

"""A `qml.BasisRotation` whose matrix is trained.

PennyLane's Givens angles have no derivative at the identity, and lose it under autograd and Torch.
So the gate is written as its present value, and an evolution by the change of its matrix.
"""

import sys
from itertools import combinations

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import arrays
from ..arrays import Tensor


class FixedBasisRotation(qml.BasisRotation):
    """A rotation that is never opened again, although ``jax.jit`` may still trace its matrix."""


def around_present_value(op: qml.BasisRotation) -> list[Operator]:
    """Gates with the same value, and the same first and second derivatives among unitary matrices.

    With ``U = U₀ e^K``, where ``U₀`` is the present value, the gate is that of ``U₀`` followed by
    ``exp(Σ s_p s_q K_qp a†_p a_q)``. ``K`` is the anti-Hermitian part of ``U₀†U``, up to terms of
    third order, and ``s`` are the `_signs`.
    """
    matrix, wires = arrays.unless_traced(op.data[0]), op.wires
    is_known, is_complex = not arrays.is_abstract(matrix), arrays.is_complex(matrix)
    present = arrays.to_numpy(matrix) if is_known else sys.modules["jax"].lax.stop_gradient(matrix)
    step = arrays.contract(present.conj().T, matrix - arrays.like(present, matrix))
    signs = np.ones(len(wires)) if is_complex else _signs(present)
    change = arrays.product(qml.math.T(step) - qml.math.conj(step), signs[:, None] * signs / 2)
    terms = []
    for p, q in combinations(range(len(wires)), 2):
        parity = dict.fromkeys(wires[p + 1 : q], "Z")
        xx, yy, xy, yx = (
            qml.pauli.PauliWord({wires[p]: first, wires[q]: last, **parity}).operation()
            for first, last in ("XX", "YY", "XY", "YX")
        )
        terms.append(qml.s_prod(qml.math.real(change[p, q]) / 2, xy - yx))
        if is_complex:
            terms.append(qml.s_prod(qml.math.imag(change[p, q]) / 2, xx + yy))
    for p, wire in enumerate(wires if is_complex else ()):
        terms.append(qml.s_prod(qml.math.imag(change[p, p]) / 2, qml.I(wire) - qml.Z(wire)))
    # PennyLane decomposes the complex identity into NaN.
    is_identity = is_known and np.array_equal(present, np.eye(len(wires)))
    fixed = [] if is_identity else [FixedBasisRotation(wires, present)]
    return [*fixed, qml.evolve(qml.sum(*terms), -1.0)]


def _signs(matrix: Tensor) -> Tensor:
    """The signs that PennyLane gives the orbitals if the matrix is real.

    They alternate, and that of the first orbital is the determinant.
    """
    places = np.arange(len(matrix))
    determinant = qml.math.sign(qml.math.linalg.det(matrix))
    return (-1.0) ** places * (1 + (determinant - 1) * (places == 0))

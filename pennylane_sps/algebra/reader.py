"""Reading a PennyLane operator, as people write it, into a polynomial."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from .. import arrays
from ..arrays import Tensor
from ..host.rebinding import reassembled
from ..host.sensitivity import sensitivity
from ..kernels import pauli
from .polynomial import IDENTITY, Expression, Polynomial

MAX_VARYING_MATRIX_WIRES = 5  # each of its 4ⁿ words becomes a parameter

Flag = bool | None  # whether the tape marks a datum as trainable; None if it does not say


@dataclass(frozen=True)
class Marks:
    """How to tell which values are trained, where the tape has no flag for them.

    Attributes:
        trains: whether a value is trainable.
        keeps: whether a value must stay a parameter, because it might be trained later.
    """

    trains: Callable[[Tensor], bool]
    keeps: Callable[[Tensor], bool]
    merges: bool = False  # whether a number that stands in many terms is one variable
    keeps_arrays: bool = False  # whether an array of a pulse stays one parameter


TRACED = Marks(arrays.is_traced, arrays.is_traced, True)  # under diff_method the framework decides
DECLARED = Marks(arrays.requires_grad, arrays.may_vary)  # a transform applied by hand


class Reader:
    """Collects the variables of one gate or observable. Constants are multiplied in.

    Read the parts in the order of ``op.data``: each datum takes the next of ``flags``.

    Args:
        subject: the name of what is read, for messages.
        flags: what the tape says about each datum.
        marks: decides about the values that have no flag.

    Attributes:
        values: the real value of each variable that has been found.
        trainable: for each variable, whether it is trained.
        origins: for each variable, the index of the datum that it came from.
    """

    def __init__(self, subject: str, flags: Iterable[Flag], marks: Marks) -> None:
        self.subject = subject
        self.values: list[Tensor] = []
        self.trainable: list[bool] = []
        self.origins: list[int] = []
        flags = list(flags)
        self._flags, self._merges = iter(flags), marks.merges and not flags
        self._marks = marks
        self._num_read = 0
        self._complex_pairs: list[int] = []
        self._seen: dict[int, tuple[Tensor, Expression]] = {}

    def scalar(self, value: Tensor) -> Expression:
        """The next datum, which is one number, as a constant or a variable."""
        trainable = self._next_flag(value)
        if not (self._merges and arrays.is_traced(value)):
            return self._scalar(value, trainable)
        # One number that multiplies many terms has one derivative, along all of them at once.
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._scalar(value, trainable)
        return self._seen[id(value)][1]

    def vector(self, values: Tensor) -> list[Expression]:
        """The entries, along the last axis, of one array-valued datum."""
        trainable = self._next_flag(values)
        return [self._scalar(values[..., k], trainable) for k in range(qml.math.shape(values)[-1])]

    def operator(self, op: Operator) -> Expression:
        """An operator as a polynomial in the variables that its data become."""
        if isinstance(op, qml.ops.SProd):
            return self.scalar(op.scalar) * self.operator(op.base)
        if isinstance(op, qml.ops.Sum):
            return Expression.total([self.operator(term) for term in op.operands])
        if not op.data and op.pauli_rep is not None:
            return Expression({((), word): complex(c) for word, c in op.pauli_rep.items()})
        if isinstance(op, qml.ops.Prod):
            return reduce(mul, [self.operator(factor) for factor in op.operands])
        if isinstance(op, qml.ops.Adjoint):
            return self.operator(op.base).conjugate()
        if isinstance(op, qml.ops.Pow) and isinstance(op.z, int) and op.z > 0:
            return reduce(mul, [self.operator(op.base)] * op.z)
        return self._by_matrix(reassembled(op))

    def settle(self, polynomial: Polynomial) -> bool:
        """Of a complex number, train only the part that the Hermitian operator depends on.

        Returns False if some trainable number can do nothing but spoil Hermiticity. At the value
        0, no check of the numbers would notice.
        """
        if not polynomial.matrix.imag.any():
            return True
        if self._leaves_zero_sideways(polynomial):
            return False
        used = np.asarray(polynomial.dependence().any(axis=0))
        for real in self._complex_pairs:
            if not (used[real] and used[real + 1]):
                idle = real + 1 if used[real] else real
                self.values[idle] = qml.math.detach(self.values[idle])
                self.trainable[idle] = False
        spoils = polynomial.dependence(polynomial.matrix.imag).any(axis=0)
        return not (np.array(self.trainable, dtype=bool) & spoils & ~used).any()

    def _leaves_zero_sideways(self, polynomial: Polynomial) -> bool:
        """Whether a complex coefficient that is 0 now, as ``1j * theta`` is, spoils Hermiticity."""
        if arrays.is_abstract(*self.values) or any(map(qml.math.ndim, self.values)):
            return False
        if all(any(map(arrays.to_numpy, self.values[k : k + 2])) for k in self._complex_pairs):
            return False
        generic = np.sqrt(np.arange(2, 2 + len(polynomial.words)))
        parts = polynomial.real_part(self.values), polynomial.imaginary_part(self.values)
        along, across = (sensitivity(arrays.contract(generic, part)) for part in parts)
        # The margin is about a hundred rounding errors of single precision.
        return across > 1e-5 * along + 1e-12

    def _next_flag(self, value: Tensor) -> bool:
        self._num_read += 1
        flag = next(self._flags, None)
        return self._marks.trains(value) if flag is None else flag

    def _scalar(self, value: Tensor, trainable: bool) -> Expression:
        if not (trainable or self._marks.keeps(value) or getattr(value, "ndim", 0) > 0):
            return Expression.number(complex(arrays.to_numpy(value)))
        if not arrays.is_complex(value):
            return self._variable(value, trainable, 1)
        self._complex_pairs.append(len(self.values))
        real = self._variable(qml.math.real(value), trainable, 1)
        # Torch negates the imaginary part of a conjugate lazily, and then cannot convert it.
        return real + self._variable(qml.math.imag(value) + 0.0, trainable, 1j)

    def _variable(self, value: Tensor, trainable: bool, phase: complex) -> Expression:
        self.values.append(value)
        self.trainable.append(trainable)
        self.origins.append(self._num_read - 1)
        return Expression({((len(self.values) - 1,), IDENTITY): phase})

    def _by_matrix(self, op: Operator) -> Expression:
        """Expand a term such as `Hermitian` or `Projector` in Pauli words."""
        flags = [self._next_flag(datum) for datum in op.data]
        for flag, datum in zip(flags, op.data, strict=True):
            is_plain = arrays.framework(datum) in ("numpy", "scipy")
            if flag and is_plain and self._marks is DECLARED:
                raise ValueError(
                    f"{self.subject}: the tape marks the NumPy data of its term {op.name} as "
                    "trainable. Leave it out of tape.trainable_params, or pass a tensor that "
                    "requires a gradient."
                )
            if flag and is_plain:
                raise ValueError(
                    f"{self.subject}: the parameters of its term {op.name} cannot be trained. "
                    "Write it as a sum of fixed operators with trainable coefficients."
                )
        if isinstance(op, qml.SparseHamiltonian):
            terms = pauli.expand_sparse(op.sparse_matrix())
            return Expression({((), _word(word, op)): value for word, value in terms.items()})
        varies = any(flags) or any(self._marks.keeps(datum) for datum in op.data)
        fits = len(op.wires) <= MAX_VARYING_MATRIX_WIRES
        varies = varies and (fits or any(flags) or arrays.is_abstract(*op.data))
        limit = MAX_VARYING_MATRIX_WIRES if varies else pauli.MAX_DENSE_WIRES
        if len(op.wires) > limit or op.batch_size is not None:
            raise ValueError(
                f"{self.subject}: its term {op.name} has to be expanded through a dense matrix, "
                f"which is limited to {limit} wires and cannot be broadcast; it acts on "
                f"{len(op.wires)}. Write the term as a sum of Pauli words"
                + ", or keep its matrix out of the traced arguments" * varies
                + "."
            )
        if varies:
            return self._varying_matrix(op, any(flags))
        matrix, words = self._matrix(op), pauli.all_words(len(op.wires))
        coefficients = pauli.expand(np.asarray(arrays.to_numpy(matrix), dtype=complex))
        kept = np.flatnonzero(~(np.abs(coefficients) <= 1e-15 * np.abs(coefficients).max()))
        return Expression({((), _word(words[k], op)): coefficients[k] for k in kept})

    def _matrix(self, op: Operator) -> Tensor:
        matrix = qml.matrix(op)
        if matrix.shape[-1] != 2 ** len(op.wires):
            raise ValueError(
                f"{self.subject}: its term {op.name} acts on qutrits, and the rule inserts Pauli "
                "words, which need qubits. Encode each qutrit in two qubits, or use "
                'diff_method="backprop".'
            )
        return matrix

    def _varying_matrix(self, op: Operator, trainable: bool) -> Expression:
        """A term whose matrix may be trained. Each of its Pauli coefficients becomes a variable."""
        words = [_word(word, op) for word in pauli.all_words(len(op.wires))]
        if isinstance(op, qml.ops.Exp):  # its own matrix goes through eigenvectors under autograd
            exponent = arrays.product(op.coeff, qml.matrix(op.base, wire_order=op.wires))
            matrix, present = arrays.expm(exponent), _products(op.base.pauli_rep or words)
        else:
            matrix, present = self._matrix(op), set(words)
        coefficients = _pauli_coefficients(matrix)
        if isinstance(op, qml.Hermitian | qml.Projector):
            coefficients = qml.math.real(coefficients)
        return Expression.total(
            [
                self._scalar(coefficients[k], trainable) * Expression({((), word): 1})
                for k, word in enumerate(words)
                if word in present
            ]
        )


def _products(words: Iterable[PauliWord]) -> set[PauliWord]:
    """Every product of some of the words, without its phase."""
    found = {IDENTITY}
    for word in words:
        if word not in found:
            found |= {product for other in found for product in word @ other}
    return found


def _pauli_coefficients(matrix: Tensor) -> Tensor:
    """`pauli.expand` in any framework.

    It uses sums only, since XLA aborts if a callback is fed from a matrix product.
    """
    rest = matrix[None] + 0j
    while (half := rest.shape[-1] // 2) > 0:
        (a, b), (c, d) = (
            (rest[:, rows, :half], rest[:, rows, half:])
            for rows in (slice(half), slice(half, None))
        )
        blocks = arrays.stack([a + d, b + c, (b - c) * 1j, a - d], axis=1)
        rest = arrays.reshape(blocks / 2, (-1, half, half))
    return rest[:, 0, 0]


def _word(letters: str, op: Operator) -> PauliWord:
    return PauliWord(dict(zip(op.wires, letters, strict=True)))

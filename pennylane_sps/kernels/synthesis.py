"""Any unitary as one-qubit rotations and few two-qubit gates, up to a global phase.

Two wires take the Cartan decomposition. More are peeled off one at a time, by the block-ZXZ form
of the Shannon decomposition.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .pauli import MATRICES

_NEGLIGIBLE = 1e-11  # an angle so small is what rounding leaves of 0, and needs no gate
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
# In this basis, products of one-qubit gates are real, and XX, YY and ZZ are diagonal.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)
_PAIRS = np.array([np.kron(pauli, pauli) for pauli in MATRICES[1:]])
_PAIR_SIGNS = np.einsum("ai,pab,bi->pi", _MAGIC.conj(), _PAIRS, _MAGIC).real


class Step(NamedTuple):
    """``"RY"``, ``"RZ"``, ``"CNOT"``, or ``"exchange"``: ``exp(i(a·XX + b·YY + c·ZZ))``."""

    name: str
    wires: tuple[int, ...]
    angles: tuple[float, ...] = ()


def unitary_cost(num_wires: int) -> int:
    """The CNOTs of a general unitary: 0, 3, 19, 95, 423, ..."""
    return (22 * 4**num_wires - 72 * 2**num_wires + 80) // 48 if num_wires > 1 else 0


def synthesised(unitary: np.ndarray) -> list[Step]:
    """The steps of a unitary matrix, in time order.

    Their names and wires depend only on the size of the matrix.
    """
    num_wires = len(unitary).bit_length() - 1
    if num_wires == 1:
        return _euler(unitary, 0)
    parts = list(_peeled(unitary.astype(complex), 0, num_wires))
    steps: list[Step] = []
    owed = np.ones(4)  # a diagonal gate on the last two wires, which the steps between only read
    for part in parts:
        if isinstance(part, Step):
            steps.append(part)
            continue
        block = part * owed
        owed = np.ones(4) if part is parts[-1] else _spare_diagonal(block)
        steps += _cartan(owed.conj()[:, None] * block, num_wires - 2)
    return steps


def _peeled(unitary: np.ndarray, top: int, num_wires: int) -> Iterator[Step | np.ndarray]:
    """Steps that act on the wires from ``top``, between matrices on the last two wires."""
    half = len(unitary) // 2
    if half == 2:
        yield unitary
        return
    (left0, left1), angles, (right0, right1) = linalg.cossin(unitary, half, half, separate=True)
    # The rotations about Y between the blocks become rotations about Z between Hadamards.
    after_first, first_angles, first = _demultiplexed(right0, -1j * right1)
    last, last_angles, before_last = _demultiplexed(left0, 1j * left1)
    middle0, middle1 = (before_last * np.exp(s * angles) @ after_first for s in (-1j, 1j))
    # Past a Hadamard, one CNOT of each outer rotation is a CZ, which joins the middle block.
    z = np.repeat([1, -1], half // 2)
    third, middle_angles, second = _demultiplexed(middle0, z[:, None] * middle1 * z)
    hadamard = _euler(_HADAMARD, top)
    yield from _peeled(first, top + 1, num_wires)
    yield from [*_multiplexed(first_angles, top, num_wires)[:-1], *hadamard]
    yield from _peeled(second, top + 1, num_wires)
    yield from _multiplexed(middle_angles, top, num_wires)
    yield from _peeled(third, top + 1, num_wires)
    yield from [*hadamard, *_multiplexed(last_angles, top, num_wires)[-2::-1]]
    yield from _peeled(last, top + 1, num_wires)


def _demultiplexed(upper: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, ...]:
    """``V, φ, W`` such that the two blocks are ``V exp(±iφ) W``."""
    triangle, vectors = linalg.schur(upper @ lower.conj().T, output="complex")
    angles = np.angle(np.diag(triangle)) / 2
    return vectors, angles, np.exp(1j * angles)[:, None] * vectors.conj().T @ lower


def _multiplexed(angles: np.ndarray, target: int, num_wires: int) -> list[Step]:
    """``exp(i·angles[k]·Z)`` on the target, where the wires after it hold ``k``."""
    size = len(angles)
    by_parity = linalg.hadamard(size) @ angles / size
    gray = [k ^ (k >> 1) for k in range(size)]
    steps = []
    for code, following in zip(gray, [*gray[1:], 0], strict=True):
        control = num_wires - (code ^ following).bit_length()
        steps += [Step("RZ", (target,), (-2 * by_parity[code],)), Step("CNOT", (control, target))]
    return steps


def _in_magic_basis(unitary: np.ndarray) -> np.ndarray:
    return _MAGIC.conj().T @ unitary @ _MAGIC / complex(np.linalg.det(unitary)) ** 0.25


def _spare_diagonal(unitary: np.ndarray) -> np.ndarray:
    """``D = exp(iφ·ZZ)`` such that ``D†U`` takes two CNOTs: then ``Tr[UUᵀ]`` is real."""
    magic = _in_magic_basis(unitary)
    diagonal = np.diag(magic @ magic.T)
    angle = np.arctan2(diagonal.sum().imag, (_PAIR_SIGNS[2] @ diagonal).real) / 2
    return np.exp(1j * angle * np.diag(_PAIRS[2]))


def _cartan(unitary: np.ndarray, top: int) -> list[Step]:
    """The steps of a two-qubit unitary on the wire ``top`` and the next."""
    magic = _in_magic_basis(unitary)
    inner = _real_eigenvectors(magic.T @ magic)
    phases = np.angle(np.diag(inner.T @ magic.T @ magic @ inner)) / 2
    phases[0] -= np.round(phases.sum() / np.pi) * np.pi  # so that the outer factor is a rotation
    angles = _PAIR_SIGNS @ phases / 4
    angles -= np.round(angles / (np.pi / 2)) * np.pi / 2  # a quarter turn is two one-qubit gates
    angles[np.abs(angles) < _NEGLIGIBLE] = 0
    outer = magic @ inner * np.exp(-1j * angles @ _PAIR_SIGNS)
    before, after = (_local(_MAGIC @ factor @ _MAGIC.conj().T, top) for factor in (inner.T, outer))
    return [*before, Step("exchange", (top, top + 1), tuple(angles)), *after]


def _real_eigenvectors(symmetric: np.ndarray) -> np.ndarray:
    """A rotation that diagonalises a symmetric unitary.

    The real part of a multiple has the same eigenvectors, unless it makes two eigenvalues meet. Of
    the six pairs each spoils one phase, so one of seven is good.
    """
    phases = np.exp(1j * np.pi * np.arange(7) / 7)[:, None, None]
    _, tried = np.linalg.eigh((phases * symmetric).real)
    left_over = np.abs(np.triu(tried.transpose(0, 2, 1) @ symmetric @ tried, 1)).sum(axis=(1, 2))
    vectors = tried[left_over.argmin()]
    return vectors * [np.sign(np.linalg.det(vectors)), 1, 1, 1]


def _local(product: np.ndarray, top: int) -> list[Step]:
    """The steps of ``A ⊗ B``."""
    left, _, right = np.linalg.svd(product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4))
    return _euler(left[:, 0].reshape(2, 2), top) + _euler(right[0].reshape(2, 2), top + 1)


def _euler(unitary: np.ndarray, wire: int) -> list[Step]:
    """The steps RZ, RY, RZ of a one-qubit unitary."""
    lower, diagonal = unitary[1] / np.sqrt(complex(np.linalg.det(unitary)))
    total, difference = np.angle(diagonal), np.angle(lower)
    angles = total - difference, 2 * np.arctan2(abs(lower), abs(diagonal)), total + difference
    return [
        Step(name, (wire,), (angle,))
        for name, angle in zip(("RZ", "RY", "RZ"), angles, strict=True)
    ]

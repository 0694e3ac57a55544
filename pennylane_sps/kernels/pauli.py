"""Pauli words as strings such as ``"XIZ"``, and real sums of them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from .cache import remembered

MAX_DENSE_WIRES = 10  # a complex matrix then takes 16 MiB, and each wire more four times that
LETTERS = "IXYZ"
MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

_SMALL = 4096  # amplitudes × words up to which rotating all is quicker than picking some out

Words = tuple[str, ...]

_FLIPS = str.maketrans(LETTERS, "0110")
_SIGNS = str.maketrans(LETTERS, "0011")


def is_identity(word: str) -> bool:
    return not word.strip("I")


def flip_mask(word: str) -> int:
    """The bits of a basis state that the word flips."""
    return int("0" + word.translate(_FLIPS), 2)


def _action(word: str) -> tuple[np.ndarray, np.ndarray]:
    """Sources and phases such that ``(σψ)[r] = phases[r] * ψ[sources[r]]``."""
    rows = np.arange(2 ** len(word))
    odd = np.bitwise_count(rows & int("0" + word.translate(_SIGNS), 2)) & 1
    return rows ^ flip_mask(word), (1, -1j, -1, 1j)[word.count("Y") % 4] * (1.0 - 2.0 * odd)


action = remembered(_action)


def rotate(word: str, angles: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply ``exp(i·angle·σ)`` to states ``(dimension, batch, rest)``, with an angle for each."""
    sources, phases = action(word)
    turned = states[sources] * (1j * phases[:, None, None] * np.sin(angles)[:, None])
    turned += states * np.cos(angles)[:, None]
    return turned


def rotate_in_turn(words: Words, angles: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`rotate` about each word, with a row of angles for each state, or one for all."""
    size = max(len(angles), states.shape[1])
    if size * states[:, 0].size * len(words) <= _SMALL:
        for word, column in zip(words, angles.T, strict=True):
            states = rotate(word, column, states)
        return states
    # Most angles are 0, and those of one word lie together. A state is contiguous here.
    rows = np.empty((size, len(states), states.shape[2]), dtype=complex)
    rows[:] = states.transpose(1, 0, 2)
    for word, column in zip(words, np.broadcast_to(angles, (size, len(words))).T, strict=True):
        if (moved := np.flatnonzero(column)).size:
            run, (sources, phases) = slice(moved[0], moved[-1] + 1), action(word)
            turned = rows[run].take(sources, axis=1)
            turned *= 1j * phases[:, None]
            turned *= np.sin(column[run])[:, None, None]
            rows[run] *= np.cos(column[run])[:, None, None]
            rows[run] += turned
    return rows.transpose(1, 0, 2)


@remembered
def _anticommutation(words: Words) -> tuple[np.ndarray]:
    letters = np.frombuffer("".join(words).encode(), dtype="S1").reshape(len(words), -1)
    flips = ((letters == b"X") | (letters == b"Y")).astype(np.float32)
    signs = ((letters == b"Z") | (letters == b"Y")).astype(np.float32)
    odd = (flips @ signs.T).astype(np.int32) % 2 == 1
    return (odd ^ odd.T,)


def anticommutation(words: Words) -> np.ndarray:
    """A Boolean matrix: which pairs of words anticommute."""
    return _anticommutation(words)[0]


def all_words(num_wires: int) -> Words:
    """Every word on so many wires, in the order ``II, IX, IY, IZ, XI, ...``."""
    words = [""]
    for _ in range(num_wires):
        words = [word + letter for word in words for letter in LETTERS]
    return tuple(words)


def expand(matrix: np.ndarray) -> np.ndarray:
    """The coefficients ``Tr[σ M] / d`` of a matrix, for σ in `all_words`."""
    rest = matrix[None]
    while rest.shape[-1] > 1:
        half = rest.shape[-1] // 2
        blocks = rest.reshape(-1, 2, half, 2, half)
        rest = np.einsum("pba,kaibj->kpij", MATRICES / 2, blocks).reshape(-1, half, half)
    return rest.reshape(-1)


def expand_sparse(matrix: sparse.spmatrix) -> dict[str, complex]:
    """The words of a sparse matrix and their coefficients, without forming the dense one.

    The entries ``M[r, r ^ flips]`` belong to the words that flip those bits. Their Walsh-Hadamard
    transform holds the coefficient of each choice of signs.
    """
    entries, size = sparse.coo_array(matrix), matrix.shape[0]
    num_wires, masks = size.bit_length() - 1, entries.row ^ entries.col
    terms = {}
    for flips in np.unique(masks).tolist():
        band, chosen = np.zeros(size, dtype=complex), masks == flips
        np.add.at(band, entries.row[chosen], entries.data[chosen])
        rounding = num_wires * np.finfo(float).eps * np.abs(band).max()
        for wire in range(num_wires):
            low, high = band.reshape(2**wire, 2, -1).swapaxes(0, 1)
            band = np.stack([low + high, low - high], axis=1).ravel() / 2
        for signs in np.flatnonzero(~(np.abs(band) <= rounding)).tolist():
            bits = reversed(range(num_wires))
            word = "".join("IZXY"[2 * (flips >> bit & 1) + (signs >> bit & 1)] for bit in bits)
            terms[word] = 1j ** word.count("Y") * complex(band[signs])
    return terms or {"I" * num_wires: 0j}


@dataclass(frozen=True)
class PauliSum:
    """The Hermitian operator ``Σ coefficients[k] words[k]``. Equal sums share cache entries."""

    words: Words
    coefficients: np.ndarray = field(compare=False)
    _values: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_values", self.coefficients.tobytes())

    @cached_property
    def num_wires(self) -> int:
        return len(self.words[0])

    @cached_property
    def is_real(self) -> bool:
        return all(word.count("Y") % 2 == 0 for word in self.words)

    @cached_property
    def is_commuting(self) -> bool:
        return not anticommutation(self.words).any()

    @cached_property
    def num_bands(self) -> int:
        """The number of entries in each row of the matrix."""
        return len({flip_mask(word) for word in self.words})

    def dense(self) -> np.ndarray:
        rows = np.arange(2**self.num_wires)
        matrix = np.zeros((rows.size, rows.size), dtype=float if self.is_real else complex)
        for word, coefficient in zip(self.words, self.coefficients, strict=True):
            sources, phases = action(word)
            matrix[rows, sources] += coefficient * phases
        return matrix

    def sparse(self) -> sparse.csr_array:
        dimension = 2**self.num_wires
        masks = list({flip_mask(word) for word in self.words})
        bands = np.zeros((len(masks), dimension), dtype=float if self.is_real else complex)
        for word, coefficient in zip(self.words, self.coefficients, strict=True):
            bands[masks.index(flip_mask(word))] += coefficient * _action(word)[1]
        index = np.int32 if bands.size < 2**31 else np.int64
        columns = np.arange(dimension, dtype=index)[:, None] ^ np.array(masks, dtype=index)
        starts = np.arange(dimension + 1, dtype=index) * len(masks)
        return sparse.csr_array((bands.T.ravel(), columns.ravel(), starts))


def multiply(matrix: np.ndarray | sparse.csr_array, states: np.ndarray) -> np.ndarray:
    """Apply a matrix to the first axis of complex states.

    A real matrix acts on their real and imaginary parts in one real product.
    """
    columns = np.ascontiguousarray(states, dtype=complex).reshape(len(states), -1)
    if matrix.dtype.kind == "f":
        return (matrix @ columns.view(float)).view(complex).reshape(states.shape)
    return (matrix @ columns).reshape(states.shape)

"""Evolution in the eigenbasis of the generator: the path for narrow gates."""

import numpy as np

from .cache import remembered
from .pauli import PauliSum, multiply


@remembered
def eigensystem(generator: PauliSum) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, ascending, and eigenvectors as columns."""
    energies, vectors = np.linalg.eigh(generator.dense())
    return energies, vectors


def evolve(generator: PauliSum, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply ``exp(i time X)``, one time per state, without forming its matrix."""
    energies, vectors = eigensystem(generator)
    phases = np.exp(np.multiply.outer(1j * energies, times))
    return multiply(vectors, phases[:, :, None] * multiply(vectors.conj().T, states))


def averaged(generator: PauliSum, time: float, direction: np.ndarray) -> np.ndarray:
    """The integral of ``exp(isX) V exp(−isX)`` over ``s`` from 0 to ``time``.

    Written with ``sinc``, it loses no digits at equal or nearly equal eigenvalues.
    """
    energies, vectors = eigensystem(generator)
    gaps = time * np.subtract.outer(energies, energies)
    mean_phase = np.exp(0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
    rotated = vectors.conj().T @ direction @ vectors
    return time * vectors @ (mean_phase * rotated) @ vectors.conj().T

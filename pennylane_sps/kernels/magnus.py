"""The propagator of a time-dependent Hamiltonian on a few wires, by a fourth-order Magnus rule."""

from collections.abc import Callable

import numpy as np

_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_CHUNK_ENTRIES = 2**20


class Propagator:
    """``U(t)`` with ``dU/dt = −iH(t)U``, stored on a mesh within whose steps ``H`` is smooth.

    ``hamiltonian`` maps an array of times to a stack of matrices.
    """

    def __init__(self, hamiltonian: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray) -> None:
        self._hamiltonian = hamiltonian
        self._mesh = mesh
        dimension = hamiltonian(mesh[:1]).shape[-1]
        self._stored = np.empty((len(mesh), dimension, dimension), dtype=complex)
        self._stored[0] = np.eye(dimension)
        chunk = max(1, _CHUNK_ENTRIES // dimension**2)
        for first in range(0, len(mesh) - 1, chunk):
            edges = mesh[first : first + chunk + 1]
            for index, step in enumerate(self._steps(edges[:-1], edges[1:]), first):
                np.matmul(step, self._stored[index], out=self._stored[index + 1])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        before = np.clip(np.searchsorted(self._mesh, times, side="right") - 1, 0, None)
        return self._steps(self._mesh[before], times) @ self._stored[before]

    def _steps(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        early, late = (self._hamiltonian(starts + node * (stops - starts)) for node in _NODES)
        widths = (stops - starts)[:, None, None]
        commutator = late @ early - early @ late
        effective = widths * (early + late) / 2 - 1j * np.sqrt(3) / 12 * widths**2 * commutator
        energies, vectors = np.linalg.eigh(effective)
        return (vectors * np.exp(-1j * energies)[:, None]) @ vectors.conj().transpose(0, 2, 1)

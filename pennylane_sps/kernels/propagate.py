"""The choice between the kernels."""

import numpy as np

from . import chebyshev, spectral
from .pauli import MAX_DENSE_WIRES, PauliSum, rotate

# A gradient applies one generator hundreds of times, so up to here its eigensystem always pays.
_ALWAYS_DENSE_WIRES = 8

# Seconds per unit of work for a real generator, from `python -m benchmarks.kernel_costs`.
EIGENSYSTEM_COST = 1.9e-10  # per d³
DENSE_COST = 1.2e-10  # per d², for each state
SPARSE_COST = 7e-10  # per stored entry and order, for each state
ORDER_COST = 1.8e-5  # per order, whatever the size


def prefers_dense(generator: PauliSum, times: np.ndarray, num_states: int) -> bool:
    """Whether the eigenbasis is predicted to be faster than the Chebyshev series."""
    if generator.num_wires > MAX_DENSE_WIRES:
        return False
    if generator.num_wires <= _ALWAYS_DENSE_WIRES:
        return True
    dimension = 2**generator.num_wires
    orders = chebyshev.num_terms(np.abs(times).max() * np.abs(generator.coefficients).sum())
    per_order = ORDER_COST + SPARSE_COST * dimension * generator.num_bands * num_states
    dense = EIGENSYSTEM_COST * dimension**3 + DENSE_COST * dimension**2 * num_states
    return dense * (1 if generator.is_real else 2) < orders * per_order


def evolve(generator: PauliSum, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply ``exp(i time X)``, one time per state, by the cheapest kernel."""
    is_wide = generator.num_wires > _ALWAYS_DENSE_WIRES
    if len(generator.words) == 1 or (is_wide and generator.is_commuting):
        for word, coefficient in zip(generator.words, generator.coefficients, strict=True):
            states = rotate(word, coefficient * times, states)
        return states
    dense = prefers_dense(generator, times, states[0].size)
    return (spectral if dense else chebyshev).evolve(generator, times, states)

"""Measures the constants behind the choice of kernel, and how good the choice is."""

import numpy as np

from pennylane_sps.kernels import cache, chebyshev, propagate, spectral
from pennylane_sps.kernels.pauli import PauliSum

from .common import check, print_header, print_machine, print_row, timed

RNG = np.random.default_rng(0)


def ring(n):
    words = [("XX" + "I" * (n - 2))[-j:] + ("XX" + "I" * (n - 2))[:-j] for j in range(1, n + 1)]
    words += ["I" * j + letter + "I" * (n - j - 1) for j in range(n) for letter in "XZ"]
    return PauliSum(tuple(words), RNG.uniform(0.3, 1.0, len(words)))


def cold(kernel, generator, times, states):
    runs = []
    for _ in range(3):
        cache.CACHE.clear()
        runs.append(timed(kernel.evolve, generator, times, states))
    return min(seconds for seconds, _ in runs), runs[0][1]


def constants():
    generator, size = ring(10), 256
    states, times = RNG.normal(size=(1024, size, 1)) + 0j, np.full(size, 2.0)
    orders = chebyshev.num_terms(2.0 * generator.coefficients.sum())
    first, _ = cold(spectral, generator, times[:1], states[:, :1])
    dense, _ = timed(spectral.evolve, generator, times, states)
    sparse, _ = cold(chebyshev, generator, times, states)
    small, long = ring(3), np.array([100.0])
    tiny, _ = cold(chebyshev, small, long, states[:8, :1])
    print_header("constant", "in use", "measured")
    for name, measured in (
        ("EIGENSYSTEM_COST", first / 1024**3),
        ("DENSE_COST", dense / (1024**2 * size)),
        ("SPARSE_COST", sparse / (orders * 1024 * generator.num_bands * size)),
        ("ORDER_COST", tiny / chebyshev.num_terms(100 * small.coefficients.sum())),
    ):
        print_row(name, f"{getattr(propagate, name):.1e}", f"{measured:.1e}")


def choices():
    print_header("wires", "states", "time", "eigenbasis", "Chebyshev", "chosen / best")
    for n in (9, 10):
        for size in (1, 32, 512):
            for time in (1.0, 10.0):
                generator, times = ring(n), np.full(size, time)
                states = RNG.normal(size=(2**n, size, 1)) + 0j
                (dense, one), (sparse, other) = (
                    cold(k, generator, times, states) for k in (spectral, chebyshev)
                )
                check(one, other, 1e-10, "The Chebyshev series")
                chosen = dense if propagate.prefers_dense(generator, times, size) else sparse
                seconds = (f"{1e3 * time:.0f} ms" for time in (dense, sparse))
                print_row(n, size, time, *seconds, f"{chosen / min(dense, sparse):.2f}")


if __name__ == "__main__":
    print_machine()
    constants()
    choices()

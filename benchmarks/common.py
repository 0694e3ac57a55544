"""An oracle, a timer and a table printer."""

import os
import platform
import time

import numpy as np
import pennylane as qml
from scipy.linalg import expm_frechet

X, Y, Z = qml.X, qml.Y, qml.Z


def frechet(generator, directions, observable, n):
    """The derivatives of ⟨observable⟩ after exp(i·generator) on |0…0⟩."""
    x, a = (qml.matrix(op, wire_order=range(n)) for op in (generator, observable))
    pairs = [expm_frechet(1j * x, 1j * qml.matrix(v, wire_order=range(n))) for v in directions]
    return np.array([2 * np.real(u[:, 0].conj() @ a @ du[:, 0]) for u, du in pairs])


def check(found, expected, tolerance, what):
    error = np.abs(np.array(found) - expected).max()
    if not error <= tolerance:
        raise SystemExit(f"{what} is off by {error:.2e}, more than {tolerance:.0e}.")


def timed(function, *args):
    start = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - start, result


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def verdict(holds):
    return "met" if holds else "MISSED"


def print_machine():
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"PennyLane {qml.__version__}, NumPy {np.__version__}"
    )

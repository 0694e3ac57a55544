"""The general parameter-shift rule, for commuting words with few distinct frequencies."""

import numpy as np

from . import spectral
from .pauli import MAX_DENSE_WIRES, PauliSum, action

_MAX_DIAGONAL_WIRES = 20  # the list of all the energies then takes 8 MiB
_DIGITS = 12  # to which two energies must agree to be one: an eigensolver gets about 14 right


def shift_rule(generator: PauliSum, most_pairs: int) -> np.ndarray | None:
    """The exact shift rule of ``exp(iθG)``, or None if it needs more than ``most_pairs`` pairs.

    Each row is a ``(weight, shift)``. They solve ``2 Σ u_k sin(ωτ_k) = ω`` for each difference ω of
    two eigenvalues.
    """
    if (energies := _energies(generator)) is None or not (width := np.ptp(energies)):
        return None
    levels = _distinct(energies / width)
    if len(levels) > most_pairs + 1:
        return None
    gaps = _distinct(np.abs(np.subtract.outer(levels, levels)).ravel())[1:]
    if len(gaps) > most_pairs:
        return None
    shifts = (np.arange(len(gaps)) + 0.5) * np.pi
    responses = 2 * np.sin(np.outer(gaps, shifts))
    weights = np.linalg.lstsq(responses, gaps)[0]
    is_exact = np.abs(responses @ weights - gaps).max() < 10.0**-_DIGITS
    # Word by word, the weights add up to 2Σ|g|. More would cost more shots.
    if not is_exact or np.abs(weights).sum() * width > 1.001 * np.abs(generator.coefficients).sum():
        return None
    return np.stack([weights * width, shifts / width], axis=1)


def _distinct(values: np.ndarray) -> np.ndarray:
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 10.0**-_DIGITS]


def _energies(generator: PauliSum) -> np.ndarray | None:
    """The eigenvalues of a sum of commuting words, or None if it is too wide."""
    letters = [set(column) - {"I"} for column in zip(*generator.words, strict=True)]
    if max(map(len, letters)) <= 1 and generator.num_wires <= _MAX_DIAGONAL_WIRES:
        diagonal = (word.replace("X", "Z").replace("Y", "Z") for word in generator.words)
        pairs = zip(generator.coefficients, diagonal, strict=True)
        return sum((size * action(word)[1] for size, word in pairs), start=np.zeros(1))
    return spectral.eigensystem(generator)[0] if generator.num_wires <= MAX_DENSE_WIRES else None

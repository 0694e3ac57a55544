"""Derivatives that are parallel, and so can share their circuits."""

import numpy as np

_DIGITS = 13  # to which parallel columns agree, after the rounding of a few operations
# The first entry above this share of the largest sets the sign, so that rounding cannot flip it.
_CLEAR = 1e-6


def distinct_directions(directions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Group the columns of a matrix that are parallel. Columns of zeros are left out.

    Returns:
        For each group: its direction, scaled so that the largest entry is ±1; the indices of its
        columns; and the factors that make those columns from the direction.
    """
    found: dict[bytes, tuple[np.ndarray, list, list]] = {}
    for column in np.flatnonzero(directions.any(axis=0)):
        vector = directions[:, column]
        factor = np.abs(vector).max() * np.sign(
            vector[np.argmax(np.abs(vector) > _CLEAR * np.abs(vector).max())]
        )
        key = (np.round(vector / factor, _DIGITS) + 0.0).tobytes()
        _, columns, factors = found.setdefault(key, (vector / factor, [], []))
        columns.append(column)
        factors.append(factor)
    return [(unit, np.array(cols), np.array(sizes)) for unit, cols, sizes in found.values()]

"""Derivatives that are parallel, and so can share their circuits."""

import numpy as np


def distinct_directions(directions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Parallel columns share one direction, scaled so that its largest entry is ±1."""
    found: dict[bytes, tuple[np.ndarray, list, list]] = {}
    for column in np.flatnonzero(directions.any(axis=0)):
        vector = directions[:, column]
        factor = np.abs(vector).max() * np.sign(
            vector[np.argmax(np.abs(vector) > 1e-6 * np.abs(vector).max())]
        )
        key = (np.round(vector / factor, 13) + 0.0).tobytes()
        _, columns, factors = found.setdefault(key, (vector / factor, [], []))
        columns.append(column)
        factors.append(factor)
    return [(unit, np.array(cols), np.array(sizes)) for unit, cols, sizes in found.values()]

"""Small changes of the measured values, which show what a cost makes of their noise.

If the changes ``δ`` have ``Σ δ δᵀ = Cov(f)``, the squares of what they do to a result add up to its
variance. Differences need no second derivative, are exact for a quadratic loss, and see a kink.
"""

from typing import NamedTuple

import numpy as np

from .costs.recordings import Recording

# Each probe is one more run of the cost's classical part. With up to so many values the probes are
# exact. With more they are random, and a standard error is off by 9% or less, typically.
NUM_PROBES = 64


class Probes(NamedTuple):
    """``changes`` has the shape (probes, values). Each is a sum of about ``load`` rows of noise."""

    changes: np.ndarray
    load: float

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance that is found from them."""
        return len(self.changes) / (1 - 1 / self.load) if self.load > 1 else np.inf


def probes_for(
    noise: list[tuple[slice, np.ndarray]], size: int, most: int, rng: np.random.Generator
) -> Probes:
    """Deal the rows of the noise to the probes in turn. Random signs cancel their cross terms."""
    num_rows = sum(len(rows) for _, rows in noise)
    changes, position = np.zeros((min(most, num_rows), size)), 0
    for places, rows in noise:
        signs = rng.choice([-1.0, 1.0], (len(rows), 1))
        np.add.at(changes[:, places], (position + np.arange(len(rows))) % most, signs * rows)
        position += len(rows)
    return Probes(changes, max(1.0, num_rows / most))


def room_around(recording: Recording, values: np.ndarray) -> np.ndarray:
    """How far each value may be moved either way: half of the way to the end of its range."""
    room = np.minimum(values - recording.gathered("low"), recording.gathered("high") - values)
    return np.where(room < 0, np.inf, room / 2)


def fitting(changes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each change, the largest fraction of it that fits in the room."""
    needed = np.divide(np.abs(changes), room, out=np.zeros_like(changes), where=room > 0)
    return 1 / needed.max(axis=1, initial=1.0)

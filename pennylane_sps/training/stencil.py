"""Where one step measures: a pair of points along each of several orthogonal directions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .bounds import Box

# Where a pair may lie along its direction, best first. A pair on one side of the centre gives a
# slope with five times the noise and half the bias, so it balances the two at twice the length.
_PLACES = ((1, -1), (0.5, -0.5), (2, 1), (-2, -1), (0.25, -0.25), (1, 0.5), (-1, -0.5))
_SHRINKS = (1.0, 1 / 8, 1 / 64)  # tried in turn, if none of those places is allowed


@dataclass(frozen=True)
class Probes:
    """n pairs around a centre. Pair j lies at ``centre + places[j] * directions[j]``.

    Attributes:
        frame: orthonormal rows, of the shape (n, parameters).
        directions: those rows, stretched and in the user's units.
        places: of the shape (n, 2).
        points: the centre, the first point of each pair, and then the second of each.
    """

    frame: np.ndarray
    directions: np.ndarray
    places: np.ndarray
    points: np.ndarray

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature of the parabola through the centre and each pair.

        ``values`` has a row for each point, and both results have a row for each direction.
        """
        first, second = np.split(values[1:] - values[0], 2)
        a, b = self.places.T.reshape(2, -1, *[1] * (values.ndim - 1))
        curvatures = 2 * (first / a - second / b) / (a - b)
        return first / a - curvatures * a / 2, curvatures


def draw_probes(
    centre: np.ndarray,
    reach: np.ndarray,
    count: int,
    avoided: np.ndarray,
    box: Box,
    allows: Callable[[np.ndarray], bool],
    rng: np.random.Generator,
) -> Probes:
    """At most ``count`` random pairs within the box, without those that ``allows`` refuses.

    ``reach`` is a square matrix that takes a random unit row vector to a direction. The new rows
    are orthogonal to those of ``avoided``, as far as there is room. A parameter close to its bound
    is probed alone, so that the other pairs can stay opposite.
    """
    sizes, room = np.linalg.norm(reach, axis=0), box.room(centre)
    is_alone = room < sizes / np.sqrt(len(centre))  # which is its typical move in a direction
    chosen = rng.permutation(len(centre))[:count]
    alone, free = chosen[is_alone[chosen]], np.flatnonzero(~is_alone)
    wanted = count - len(alone)
    avoided = avoided[: len(free) - wanted, free]
    rows = np.vstack([avoided, rng.standard_normal((wanted, len(free)))])
    frame = np.zeros((count, len(centre)))
    frame[len(alone) :, free] = np.linalg.qr(rows.T)[0].T[len(avoided) :]
    directions = frame @ reach * ~is_alone
    directions[:, free] /= np.maximum(1, np.abs(directions).max(axis=0)[free] / room[free])
    frame[np.arange(len(alone)), alone] = 1
    widest = np.maximum(box.upper - centre, centre - box.lower)
    directions[np.arange(len(alone)), alone] = np.minimum(sizes, widest)[alone]

    def fits(point: np.ndarray) -> bool:
        clipped = box.clip(point)
        return bool(np.all(np.abs(clipped - point) <= 1e-9 * sizes)) and allows(clipped)

    def place(direction: np.ndarray) -> np.ndarray:
        pairs = (shrink * np.array(pair) for shrink in _SHRINKS for pair in _PLACES)
        fitting = (pair for pair in pairs if all(fits(centre + t * direction) for t in pair))
        return next(fitting, np.zeros(2))

    places = np.array([place(direction) for direction in directions])
    is_placed = places.any(axis=1)
    directions, places = directions[is_placed], places[is_placed]
    moves = (places.T[:, :, None] * directions).reshape(-1, len(centre))
    return Probes(
        frame[is_placed], directions, places, np.vstack([centre, box.clip(centre + moves)])
    )

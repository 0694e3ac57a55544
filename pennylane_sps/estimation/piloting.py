"""A small first measurement of a cost's values, to learn where the shots should go.

Its samples steer the later ones and are not mixed with them, since that would add a bias. Only a
circuit on which nothing turns out to depend keeps them, and is not run again.
"""

import math

import numpy as np

from ..sampling.nodes import share_out
from .forward import Forward, Samples, measure
from .lab import Lab

# A pilot of n shots in all wastes n/budget, and its noise misdeals about circuits/n. The sum is
# least where n goes as the root of circuits × budget. The factor was chosen, not tuned.
_PILOT_FACTOR = 4
_LARGEST_SHARE = 1 / 8  # of the shots that the later stages can spare


def pilot_shots(forward: Forward, spare: int, least_each: int) -> np.ndarray | None:
    """The shots of each circuit in a pilot, or None if ``spare`` shots cannot pay for one."""
    count = forward.num_circuits
    wanted = _PILOT_FACTOR * math.sqrt(spare / max(1, count))
    each = int(min(max(wanted, least_each), _LARGEST_SHARE * spare / max(1, count)))
    shots = np.maximum(forward.floors, each)
    return shots if count and each >= least_each and shots.sum() <= _LARGEST_SHARE * spare else None


def main_shots(
    forward: Forward, total: int, deviations: np.ndarray, pilot: np.ndarray | None
) -> np.ndarray:
    """Deal ``total`` shots by the deviations. None that runs again gets fewer than in the pilot."""
    if pilot is None:  # the deviations are a guess, so every circuit gets something
        hedged = deviations + 0.1 * deviations.mean()
        return forward.dealt(
            total, deviations if forward.recording.selection is not None else hedged
        )
    shots, matters = np.zeros_like(pilot), deviations > 0
    if matters.any():
        floors = pilot[matters]
        shots[matters] = share_out(max(total, floors.sum()), deviations[matters], floors)
    return shots


def measure_one(
    forward: Forward, shots: np.ndarray, lab: Lab, pilot: Samples | None = None
) -> Samples:
    """Measure the values at one point. The circuits that are skipped keep the pilot's samples."""
    (samples,) = measure([forward], [shots], lab)
    return samples if pilot is None else pilot.then(samples)

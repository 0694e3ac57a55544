"""The optimiser on closed forms with Gaussian noise, where many steps take no time."""

import numpy as np
import pytest

from pennylane_sps.training.bounds import Box
from pennylane_sps.training.descent import Descent, step
from pennylane_sps.training.objective import Survey
from pennylane_sps.training.pacing import Pacing


class Formula:
    """An objective of one circuit, whose shots have a deviation of 1."""

    num_circuits, least_shots, is_linear = 1, 2, True

    def __init__(self, function, seed):
        self.function, self.rng, self.bill = function, np.random.default_rng(seed), 0

    def allows(self, point):
        return True

    def survey(self, points, shots):
        assert shots.min() >= self.least_shots
        self.bill += shots.sum() + 100 * len(shots)
        values = self.function(points) + self.rng.normal(size=len(points)) / np.sqrt(shots)
        return Survey(values[0], 0.0, values[:, None], np.ones(1), 1.0, np.zeros(points.shape[1]))


def descend(function, start, budget, seed=0, lower=-np.inf):
    objective, size = Formula(function, seed), len(start)
    box = Box(np.broadcast_to(lower, size), np.full(size, np.inf))
    pacing, state = Pacing(objective, size, budget, 100), Descent.starting_at(start, np.ones(size))
    while pacing.next_step(objective.bill):
        state, _ = step(state, objective, box, pacing, objective.bill, objective.rng)
    assert state.steps and objective.bill + pacing.least_point <= budget
    return state.best


def bowl(points):
    return np.sum(1 - np.cos(points), axis=-1)


def test_it_comes_near_what_the_shots_allow():
    """With the whole bill as shots, exact shifts at the minimum would leave d²/(2 × bill).

    The search, the circuits and the short probes cost about 25 times that.
    """
    errors = [bowl(descend(bowl, np.full(6, 1.5), 10**6, seed)) for seed in range(5)]
    assert np.median(errors) < 60 * 6**2 / (2 * 10**6)


def test_it_follows_a_narrow_valley():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]

    def valley(points):
        return (1 - np.cos(points @ axes)) @ np.geomspace(0.03, 10, 6)

    assert valley(descend(valley, axes @ np.ones(6), 10**6)) < 0.1 * 0.03 * (1 - np.cos(1))


def test_it_leaves_a_maximum():
    assert bowl(descend(bowl, np.full(3, np.pi), 10**5)) < 0.02


def test_a_parameter_on_its_bound_does_not_bias_the_others():
    """With x₀ ≥ 1, the minimum has x₀ = x₁ = 1."""

    def coupled(points):
        return bowl(points[:, :1]) + bowl(points[:, 1:] - points[:, :1])

    found = descend(coupled, np.array([2.0, 0.0]), 10**6, lower=[1, -np.inf])
    assert found == pytest.approx([1, 1], abs=0.04)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_every_budget_is_kept(size):
    for budget in [408, 409, *np.geomspace(410, 10**5, 12)]:
        descend(bowl, np.ones(size), budget)

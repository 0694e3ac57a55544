"""What users of earlier releases have stored or written keeps working."""

import pickle
from pathlib import Path

import pytest
from oracles import cross_resonance, ours
from pennylane import numpy as pnp

import pennylane_sps as sps


@pytest.mark.parametrize(
    ("release", "rule", "value"),
    [("0.1.0", sps.PauliInsertion(), -0.188), ("0.2.0", sps.Overshifted(), -0.09881106)],
)
def test_a_pickled_estimate_loads_and_merges_with_a_new_one(release, rule, value):
    old = pickle.loads((Path(__file__).parent / f"estimate_{release}.pickle").read_bytes())
    assert (float(old.value), old.total_shots) == (pytest.approx(value), 1000)
    estimate = sps.estimate_gradient(ours(cross_resonance), total_shots=1000, rule=rule, seed=2)
    new = estimate(pnp.array(1.0))
    assert old.merge(new).value == pytest.approx((old.value + new.value) / 2)


def test_a_cost_is_still_made_and_compared_by_two_numbers():
    estimate = sps.estimate_gradient(ours(cross_resonance), total_shots=1000, num_samples=4)
    assert estimate.cost(pnp.array(1.0)) == sps.Cost(8, 1000)

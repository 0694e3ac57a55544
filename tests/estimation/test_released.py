"""What users of 0.1.0 have stored or written keeps working."""

import pickle
from pathlib import Path

import pytest
from oracles import cross_resonance, ours
from pennylane import numpy as pnp

import pennylane_sps as sps


def test_a_pickled_estimate_loads_and_merges_with_a_new_one():
    old = pickle.loads((Path(__file__).parent / "estimate_0.1.0.pickle").read_bytes())
    assert (float(old.value), old.total_shots) == (pytest.approx(-0.18800000000000003), 1000)
    new = sps.estimate_gradient(ours(cross_resonance), total_shots=1000, seed=2)(pnp.array(1.0))
    assert old.merge(new).value == pytest.approx((old.value + new.value) / 2)


def test_a_cost_is_still_made_and_compared_by_two_numbers():
    estimate = sps.estimate_gradient(ours(cross_resonance), total_shots=1000, num_samples=4)
    assert estimate.cost(pnp.array(1.0)) == sps.Cost(8, 1000)

"""Faults that generated programs have found, each as its plainest program with its true value."""

import numpy as np
import pennylane as qml
import pytest
from oracles import Z, ours
from pennylane import numpy as pnp

import pennylane_sps as sps


def test_a_cost_with_a_mid_circuit_measurement_is_not_taken_for_a_random_one():
    def circuit(x):
        qml.Hadamard(0)
        qml.cond(qml.measure(0), qml.RX)(x, 1)
        return qml.expval(Z(1))

    qnode = ours(circuit)
    assert sps.grad(lambda x: 2 * qnode(x))(pnp.array(0.4)) == pytest.approx(-np.sin(0.4))


def test_the_difference_of_a_channel_keeps_its_range_with_few_shots():
    def circuit(x):
        qml.X(0)
        qml.AmplitudeDamping(x, 0)
        return qml.expval(Z(0))

    qnode = ours(circuit, "default.mixed", shots=[2] * 200)
    with pytest.warns(UserWarning, match="finite difference"):
        slopes = sps.stochastic_shift(qnode)(pnp.array(0.3))
    assert np.mean(slopes) == pytest.approx(2, abs=5 * np.std(slopes) / np.sqrt(200))

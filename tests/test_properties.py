"""Random sums of PennyLane's built Hamiltonians, against their matrices.

Set SPS_EXAMPLES for a longer search.
"""

import os
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from generated.density import turn, word
from host.hamiltonians import BUILDERS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import differences, jacobian, ours
from scipy.linalg import expm

NUM_PARAMETERS = 3


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("SPS_EXAMPLES", 25)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    parts=st.lists(
        st.tuples(st.sampled_from(sorted(BUILDERS)), st.permutations(range(NUM_PARAMETERS))),
        min_size=1,
        max_size=2,
    ),
    point=st.lists(
        st.sampled_from([0.0, 1.0, 0.0, 1.0, -0.5, 1e-9]) | st.floats(-0.9, 1.5),
        min_size=NUM_PARAMETERS,
        max_size=NUM_PARAMETERS,
    ),
    simplified=st.booleans(),
    inside=st.booleans(),
    framework=st.sampled_from(["autograd", "torch"]),
)
def test_gradients_of_built_hamiltonians(parts, point, simplified, inside, framework):
    def terms(p):
        return [BUILDERS[name](p[np.array(order[:2])]) for name, order in parts]

    def build(p):
        hamiltonian = qml.sum(*terms(p), 0.3 * qml.Y(0))
        return qml.simplify(hamiltonian) if simplified else hamiltonian

    def quantum(given):
        for wire in range(4):
            qml.RY(0.5 + wire, wire)
        qml.evolve(build(given) if inside else given, 0.7)
        return qml.probs(wires=[0, 1])

    def classical(p):
        exponent = sum(qml.matrix(term, wire_order=range(4)) for term in terms(p))
        exponent = exponent + 0.3 * word("YIII")
        turns = [turn("Y", 0.5 + wire) for wire in range(4)]
        state = expm(-0.7j * exponent) @ reduce(np.kron, turns)[:, 0]
        return (np.abs(state) ** 2).reshape(4, 4).sum(axis=1)

    qnode = ours(quantum, sampler="gauss")
    found = jacobian(qnode if inside else lambda p: qnode(build(p)), point, framework)
    # PennyLane drops plain coefficients below 1e-8, which limits the differences.
    np.testing.assert_allclose(found, differences(classical, point), atol=2e-5)

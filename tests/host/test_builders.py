"""Every way to build a trained Hamiltonian keeps its gradient at 0 and 1, in a QNode and outside.

The truth is from differences of SciPy's exponential, with the builder given plain numbers.
Set SPS_EXAMPLES to run every builder under JAX too.
"""

import operator
import os
from functools import cache

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from host.hamiltonians import BACK, BUILDERS, DOWN, FORTH, HOP, PARITY, UP, WX, WZ, A, matrix
from oracles import X, Y, Z, differences, jacobian, ours, stock
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps

WIRES = range(4)
FRAMEWORKS = ["autograd", "torch", "jax", "jit"]


def prepare():
    for wire in WIRES:
        qml.RY(0.4 + wire, wire)
        qml.RX(0.5, wire)


def observable():
    return Z(0) + 0.5 * (X(0) @ Y(1))


START = qml.matrix(prepare, wire_order=WIRES)()[:, 0]
OBSERVABLE = qml.matrix(observable(), wire_order=WIRES)


def slope_of(build, point):
    def value(p):
        state = expm(-0.7j * qml.matrix(build(p), wire_order=WIRES)) @ START
        return np.vdot(state, OBSERVABLE @ state).real

    return differences(value, point)


@cache
def expected(name, point):
    return slope_of(BUILDERS[name], point)


def evolving(build):
    def circuit(p):
        prepare()
        qml.evolve(build(p), 0.7)
        return qml.expval(observable())

    return ours(circuit, sampler="gauss")


def cost(build, place):
    return evolving(build) if place == "inside" else lambda p: evolving(lambda h: h)(build(p))


# JAX compiles each new operation, so it takes one builder of each kind.
UNDER_JAX = ["pruned words", "Hamiltonian arithmetic", "simplify matrices", "hubbard", "taper"]
SETTINGS = [
    ("autograd", "inside", (0.0, 1.0), BUILDERS),
    ("autograd", "outside", (1.0, 0.0), BUILDERS),
    ("torch", "inside", (1.0, 0.0), BUILDERS),
    ("torch", "outside", (0.0, 1.0), BUILDERS),
    ("jax", "outside", (1.0, 0.0), BUILDERS if "SPS_EXAMPLES" in os.environ else UNDER_JAX),
    ("jit", "inside", (0.0, 1.0), BUILDERS if "SPS_EXAMPLES" in os.environ else UNDER_JAX),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, framework, place, point",
    [(name, *setting) for *setting, names in SETTINGS for name in names],
)
def test_builders(name, framework, place, point):
    found = jacobian(cost(BUILDERS[name], place), point, framework)
    assert found == pytest.approx(expected(name, point), abs=1e-7)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_builder_leaves_no_gate_behind(name):
    tape = qml.workflow.construct_tape(evolving(BUILDERS[name]), level=0)(np.array([0.3, 1.0]))
    assert [op.name for op in tape.operations] == ["RY", "RX"] * len(WIRES) + ["Evolution"]


PATH, RING = nx.path_graph(3), nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 0)])
CONSTANT_BUILDERS = {
    "x_mixer": lambda: qml.qaoa.x_mixer([0, 1]),
    "xy_mixer": lambda: qml.qaoa.xy_mixer(PATH),
    "bit_flip_mixer": lambda: qml.qaoa.bit_flip_mixer(PATH, 0),
    "edge_driver": lambda: qml.qaoa.edge_driver(PATH, ["10", "01"]),
    "max_independent_set": lambda: qml.qaoa.max_independent_set(PATH, constrained=False)[0],
    "min_vertex_cover": lambda: qml.qaoa.min_vertex_cover(PATH)[1],
    "max_clique": lambda: qml.qaoa.max_clique(PATH)[0],
    "cycle_mixer": lambda: qml.qaoa.cycle.cycle_mixer(RING),
    "out_flow_constraint": lambda: qml.qaoa.cycle.out_flow_constraint(RING),
    "net_flow_constraint": lambda: qml.qaoa.cycle.net_flow_constraint(RING),
    "spin2": lambda: qml.qchem.spin2(2, 4),
    "particle_number": lambda: qml.qchem.particle_number(2),
    "clifford": lambda: qml.qchem.clifford([Z(0) @ Z(1)], [X(0)]),
    "taper_hf": lambda: qml.qchem.taper_hf([Z(0) @ Z(1)], [X(0)], [-1], 1, 2)[0] * X(0),
    "commutator of matrices": lambda: 1j * qml.commutator(qml.Hermitian(A, 0), X(0)),
    "pauli_sentence": lambda: qml.pauli.pauli_sentence(X(0) + Z(1)).operation(),
    "sparse": lambda: 2 * qml.SparseHamiltonian(X.compute_sparse_matrix(), 0),
}


@pytest.mark.parametrize("name", CONSTANT_BUILDERS)
def test_a_builder_of_constants_leaves_no_gate_behind(name):
    tape = qml.workflow.construct_tape(evolving(lambda _: CONSTANT_BUILDERS[name]()), level=0)(0)
    assert [op.name for op in tape.operations] == ["RY", "RX"] * len(WIRES) + ["Evolution"]


MAPPINGS = {
    "jordan_wigner": (FORTH - BACK, {}),
    "parity_transform": (FORTH - BACK, {"n": 2}),
    "bravyi_kitaev": (FORTH - BACK, {"n": 2}),
    "binary_mapping": (UP - DOWN, {"n_states": 2}),
    "unary_mapping": (UP - DOWN, {"n_states": 2}),
    "christiansen_mapping": (UP - DOWN, {}),
}


@pytest.mark.parametrize("name", MAPPINGS)
def test_a_tolerance_spares_an_imaginary_coefficient_that_is_zero(name):
    excitation, settings = MAPPINGS[name]

    def build(p):
        return 1j * getattr(qml, name)(excitation * p, tol=1e-8, **settings)

    slope = slope_of(build, 0.0)
    assert abs(slope) > 0.01
    assert jacobian(evolving(build), 0.0) == pytest.approx(slope)


WORDS = {"Pauli": (WX, WZ), "Fermi": (FORTH, BACK), "Bose": (UP, DOWN)}


@pytest.mark.parametrize("kind", WORDS)
@pytest.mark.parametrize("add", [operator.add, operator.iadd])
def test_adding_sentences_overwrites_no_tensor(add, kind):
    import torch

    first, second = WORDS[kind]
    shared = 1 * torch.tensor(0.5, requires_grad=True)
    total = add(type(first + second)({first: shared, second: shared}), first * 2.0)
    assert [total[first].item(), total[second].item(), shared.item()] == [2.5, 0.5, 0.5]


@pytest.mark.parametrize("name", ["ising", "jordan_wigner", "taper"])
def test_an_estimator_keeps_the_coefficients_of_any_qnode(name):
    qnode = qml.QNode(evolving(BUILDERS[name]).func, qml.device("default.qubit"))
    found = sps.grad(qnode, sampler="gauss")(pnp.array([0.0, 1.0]))
    assert found == pytest.approx(expected(name, (0.0, 1.0)), abs=1e-7)


USES = {
    "observable": lambda h: qml.expval(h),
    "variance": lambda h: qml.var(h),
    "Trotter product": lambda h: qml.TrotterProduct(0.5 * qml.sum(h, Y(0), X(3)), 0.7, n=2),
    "QAOA layer": lambda h: qml.qaoa.mixer_layer(0.7, h),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize("name", ["ising", "hubbard"])
def test_other_uses_of_a_hamiltonian(name, framework, use):
    def circuit(hamiltonian):
        prepare()
        used = USES[use](hamiltonian)
        return qml.expval(observable()) if isinstance(used, qml.operation.Operator) else used

    def composed(qnode):
        return lambda p: qnode(BUILDERS[name](p))

    found = jacobian(composed(ours(circuit, sampler="gauss")), [1.0, 0.0], framework)
    assert found == pytest.approx(differences(composed(stock(circuit)), [1.0, 0.0]), abs=1e-7)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    "build, point, slope",
    [
        (lambda p: (WX * p[0] + WZ * 0.5).operation(), [1.0], [-1.113664]),
        (
            lambda p: qml.spin.transverse_ising("chain", [2], coupling=p[:1], h=p[1]),
            [-1.0, -1.0],
            [-0.284406, 1.151769],
        ),
        (lambda p: qml.jordan_wigner(HOP * p[0]) + X(0), [0.0], [0.091990]),
    ],
)
def test_reference_values(build, point, slope, framework):
    def circuit(hamiltonian):
        qml.RY(0.4, 0)
        qml.RX(0.5, 1)
        qml.evolve(hamiltonian, 0.7)
        return qml.expval(Z(0))

    found = jacobian(lambda p: ours(circuit, sampler="gauss")(build(p)), point, framework)
    assert found == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_tapered_gate_keeps_its_angle(framework):
    def circuit(p):
        prepare()
        qml.taper_operation(qml.SingleExcitation(p[0], [0, 2]), *PARITY, wire_order=range(3))
        return qml.expval(observable())

    slope = differences(lambda p: stock(circuit)([float(p[0])]), [0.0])
    assert abs(slope[0]) > 0.01
    assert jacobian(ours(circuit), [0.0], framework) == pytest.approx(slope)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_equal_matrices_are_not_merged(framework):
    def build(p):
        terms = [qml.Hermitian(matrix([p[k], 1 + 0 * p[k]]), 0) for k in (0, 1)]
        return qml.simplify(terms[0] - 2 * terms[1] + qml.Hermitian(A, 0))

    slope = differences(lambda p: stock(evolving(lambda h: h).func)(build(p)), [1.0, 1.0])
    assert jacobian(cost(build, "outside"), [1.0, 1.0], framework) == pytest.approx(slope)


def test_a_hamiltonian_times_a_batch():
    def circuit(factors):
        qml.evolve(qml.Hamiltonian([0.6, 0.8], [X(0), Y(0)]) * factors, 0.5)
        return qml.expval(Z(0))

    factors = np.array([0.0, 1.0])
    found = jacobian(ours(circuit, sampler="gauss"), factors)
    assert found == pytest.approx(np.diag(-np.sin(factors)), abs=1e-8)


def test_a_trained_matrix_is_still_checked():
    with pytest.raises(ValueError, match="not Hermitian"):
        jacobian(evolving(lambda p: qml.pauli_decompose(p[0] * np.tri(2))), [1.0])


def test_a_simplified_product_of_gates_is_applied_once():
    outside = qml.RX(0.2, 0) @ qml.RX(0.1, 0)

    def circuit(x):
        (qml.RX(x, 0) @ qml.RX(x, 0)).simplify()
        (X(0) @ X(1)).simplify()
        (outside @ qml.S(1)).simplify()
        return qml.expval(Z(0))

    assert jacobian(ours(circuit), 0.4) == pytest.approx(2 * np.sin(1.1))


def test_a_trained_zero_still_commutes():
    def check(x):
        assert qml.is_commuting(x * X(0), Z(0))
        return x

    jacobian(check, 0.0)

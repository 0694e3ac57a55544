"""The ways that PennyLane offers to build a Hamiltonian, each from two numbers, on wires 0 to 3.

This module does not import the package, so that a process without it can use them too.
"""

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane import X, Y, Z
from pennylane.pauli import PauliWord

WX, WY, WZ = PauliWord({0: "X"}), PauliWord({0: "Y", 1: "Y"}), PauliWord({0: "Z"})
FORTH, BACK = qml.FermiC(0) * qml.FermiA(1), qml.FermiC(1) * qml.FermiA(0)
HOP, NUMBER = FORTH + BACK, qml.FermiC(0) * qml.FermiA(0)
UP, DOWN = qml.BoseWord({(0, 0): "+"}), qml.BoseWord({(0, 0): "-"})
A = np.array([[0.5, 1j], [-1j, -0.2]])
PARITY = [Z(0) @ Z(1) @ Z(2)], [X(2)], [-1]


def fermions(p):
    return HOP * p[0] + p[1] * NUMBER


def bosons(p):
    return (p[0] * (UP + DOWN) + DOWN * UP * p[1]).normal_order()


def pruned(sentence):
    (getattr(sentence, "prune", None) or sentence.simplify)()
    return sentence


def accumulated(p):
    shared = 1 * p[0]
    total = WX * shared + WX * p[1] + WZ * shared + 0.5
    total += WZ * p[1]
    return (total + WY * shared).operation()


def matrix(p):
    return qml.math.stack([qml.math.stack([p[1], p[0]]), qml.math.stack([p[0], 1 - p[1]])])


def terms_of_a_product(p):
    with qml.QueuingManager.stop_recording():
        # At (0, 1) and at (1, 0) the two factors are equal.
        factors = [qml.Hermitian(matrix([0 * x, 2 + x]), 0) for x in (p[0], 1 - p[1])]
        terms = qml.prod(*factors, X(1)).terms()
    return qml.dot(*terms)


def sparse(op):
    qml.QueuingManager.remove(op)
    return qml.SparseHamiltonian(op.sparse_matrix(), op.wires)


def cycle_loss(p):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 1 + p[0]), (1, 0, 1 + p[1]), (1, 2, 0.5)])
    return qml.qaoa.max_weight_cycle(graph)[0] + X(0)


def weighted_cut(p):
    cost, mixer = qml.qaoa.maxcut(nx.path_graph(2))
    return p[0] * cost + mixer * p[1]


def tapered(p):
    hamiltonian = qml.dot([p[0], p[1], 0.3], [X(0) @ X(1), Y(0) @ Y(2), Z(2)])
    return qml.taper(hamiltonian, *PARITY)


def tapered_by_its_own_symmetries(p):
    hamiltonian = qml.dot([p[0], p[1], 0.3], [X(0) @ X(1), Z(0), Z(1)])
    generators = qml.symmetry_generators(hamiltonian)
    return qml.taper(hamiltonian, generators, qml.paulix_ops(generators, 2), [1])


def custom_lattice(p):
    edges, nodes = [[(0, 1), ("XY", p[0])]], [[0, ("Z", p[1])]]
    return qml.spin.spin_hamiltonian(
        qml.spin.Lattice([2], [[1]], [[0]], custom_edges=edges, custom_nodes=nodes)
    )


BUILDERS = {
    "words": lambda p: (WX * p[0] + p[1] * WY + WZ * 0.5).operation(),
    "pruned words": lambda p: pruned(p[0] * WX - p[1] * WZ + (p[0] - WY)).operation(),
    "word products": lambda p: pruned(
        (p[0] * WX + WY) @ (WY + WX * p[0]) + p[1] * WZ + WX
    ).operation(),
    "repeated words": accumulated,
    "commutator": lambda p: 0.5j * qml.commutator(p[0] * X(0) + Z(0), p[1] * Y(0)),
    "dot": lambda p: qml.dot(p, [X(0), Y(0) @ Z(1)]),
    "dot of words": lambda p: qml.dot(p, [WX, WY], pauli=True).operation(),
    "plus a number": lambda p: (X(0) + p[0]) @ (p[1] - Z(1)),
    "a number plus": lambda p: (p[0] + X(0)) @ Z(1) + p[1] * Y(0),
    "simplify": lambda p: qml.simplify(p[0] * X(0) + p[1] * Y(0) - Y(0)),
    "simplify, method": lambda p: (p[0] * X(0) + p[1] * (Y(0) @ Z(1))).simplify(),
    "simplify a power": lambda p: qml.simplify((p[0] * X(0) + p[1] * X(1) + Z(0) @ X(1)) ** 2),
    "simplify matrices": lambda p: qml.simplify(
        (p[0] * qml.Hadamard(0) + Y(0)) @ (p[1] * qml.Hermitian(A, 1)) + p[0] * X(0)
    ),
    "simplify a scaled matrix": lambda p: (p[0] * (p[1] * qml.Hermitian(A, 0) + X(0))).simplify(),
    "terms of a product": terms_of_a_product,
    "Hamiltonian": lambda p: qml.Hamiltonian([0.8, p[0], p[1]], [Z(0), X(0), Y(0)]).simplify(),
    "Hamiltonian of matrices": lambda p: qml.Hamiltonian(
        [p[0], p[1]], [qml.Hadamard(0), qml.Hermitian(A, 0)]
    ).simplify(),
    "Hamiltonian arithmetic": lambda p: (
        2 * qml.Hamiltonian([p[0]], [X(0)]) @ qml.Hamiltonian([p[1], 1], [Z(1), X(1)])
        + qml.Hamiltonian([1, 2], [Z(0), X(1)])
        - qml.Hamiltonian([p[1]], [Y(0)])
    ),
    "sparse": lambda p: p[0] * sparse(Y(0) @ X(1)) - sparse(Z(0) + Y(1)) * p[1],
    "pauli_decompose": lambda p: qml.pauli_decompose(matrix(p)),
    "pauli_decompose to words": lambda p: qml.pauli_decompose(matrix(p), pauli=True).operation(),
    "ising": lambda p: qml.spin.transverse_ising("chain", [2], coupling=-p[:1], h=-p[1]),
    "ising, scalars": lambda p: qml.spin.transverse_ising("chain", [2], -p[0], -p[1]),
    "heisenberg": lambda p: qml.spin.heisenberg("chain", [2], coupling=[p[0], p[1], 0.5]),
    "kitaev": lambda p: qml.spin.kitaev([2, 1], coupling=[p[0], p[1], 0.5]),
    "custom lattice": custom_lattice,
    "hubbard": lambda p: qml.spin.fermi_hubbard("chain", [2], p[0], p[1]),
    "emery": lambda p: qml.spin.emery("chain", [2], 0.3, [p[0], 0.2], p[1], mapping="parity"),
    "haldane": lambda p: qml.spin.haldane("chain", [2], p[0], 0.5, p[1], boundary_condition=True),
    "jordan_wigner": lambda p: qml.jordan_wigner(fermions(p)) + X(0),
    "parity": lambda p: qml.parity_transform(pruned(fermions(p)), 2, wire_map={0: 1, 1: 0}),
    "bravyi_kitaev": lambda p: qml.bravyi_kitaev(fermions(p), 2, ps=True, tol=1e-8).operation(),
    "excitation": lambda p: 1j * qml.jordan_wigner((FORTH - BACK) * (p[0] - 2 * p[1]), tol=1e-8),
    "integrals": lambda p: qml.qchem.qubit_observable(
        qml.qchem.fermionic_observable(np.array([0.5]), matrix(p))
    ),
    "binary": lambda p: qml.binary_mapping(pruned(bosons(p)), n_states=4),
    "unary": lambda p: qml.unary_mapping(bosons(p), n_states=2, tol=1e-8),
    "christiansen": lambda p: qml.christiansen_mapping(bosons(p)),
    "maxcut": weighted_cut,
    "cycle": cycle_loss,
    "taper": tapered,
    "symmetries": tapered_by_its_own_symmetries,
}

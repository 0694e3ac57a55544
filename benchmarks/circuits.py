"""The circuits of large gradients: a molecule, a wide ring and a long pulse."""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps

from .common import X, Y, Z, check, print_header, print_machine, print_row, verdict
from .shots import check_scores

DEVICE = qml.device("default.qubit", seed=0)
PAPERS_ERROR = 0.0137  # of the H4 gradient; it takes too long to measure here


def slope(forward, point, direction, step=1e-3):
    """From forward values, to fourth order."""
    near, far = (
        forward(point + k * step * direction) - forward(point - k * step * direction)
        for k in (1, 2)
    )
    return (8 * near - far) / (12 * step)


def sparse_forward(start, generators, observable, n):
    """The circuit by SciPy alone. ``generators(x)`` are the exponents of its gates."""
    matrix = observable.sparse_matrix(range(n))

    def forward(x):
        state = np.eye(1, 2**n, start, dtype=complex)[0]
        for generator in generators(np.array(x)):
            state = expm_multiply(-1j * generator.sparse_matrix(range(n)), state)
        return np.real(state.conj() @ matrix @ state)

    return forward


def molecule():
    atoms = qml.qchem.Molecule(["H"] * 4, np.array([[0, 0, 1.6 * k] for k in range(4)]))
    hamiltonian, n = qml.qchem.molecular_hamiltonian(atoms)
    singles, doubles = qml.qchem.excitations(4, n)
    generators = [qml.SingleExcitation(0.0, wires).generator() for wires in singles]
    generators += [qml.DoubleExcitation(0.0, wires).generator() for wires in doubles]

    @qml.qnode(DEVICE)
    def energy(p):
        qml.BasisState(qml.qchem.hf_state(4, n), range(n))
        qml.evolve(qml.dot(p, generators), 1.0)
        return qml.expval(hamiltonian)

    point = pnp.full(len(generators), 0.02)
    forward = sparse_forward(0b11110000, lambda p: [qml.dot(p, generators)], hamiltonian, n)
    exact = [slope(forward, point, unit) for unit in np.eye(len(point))]
    papers = sps.estimate_gradient(energy, total_shots=10**6, seed=0).cost(point)
    found = sps.estimate_gradient(energy, total_shots=10**6, seed=0, rule=sps.Auto())(point)
    check_scores((found.value - exact) / found.std_error, "H4")
    error = found.std_error.mean()
    print_row(
        "H4, 10⁶ shots",
        f"{papers.num_circuits:,}",
        f"{found.num_circuits:,}",
        "≤ 20,000",
        verdict(found.num_circuits <= 20_000),
    )
    print_row(
        "its mean standard error",
        PAPERS_ERROR,
        f"{error:.4f}",
        "≤ 1.25 ×",
        verdict(error <= 1.25 * PAPERS_ERROR),
    )


def ring(n=12):
    coupling = qml.sum(*(Z(j) @ Z((j + 1) % n) for j in range(n)))
    along, across = qml.sum(*map(Z, range(n))), qml.sum(*map(X, range(n)))

    def generators(p):
        return [qml.sum(coupling, qml.s_prod(x, across), qml.s_prod(z, along)) for x, z in p]

    def circuit(p):
        for generator in generators(p):
            qml.evolve(generator, 1.0)
        return qml.expval(along)

    point, direction = pnp.array([[0.7, 0.3], [0.5, -0.4]]), np.array([[1.0, -0.5], [0.3, 0.8]])
    qnode = qml.QNode(
        circuit, DEVICE, diff_method="stochastic-shift", gradient_kwargs={"rule": sps.Auto()}
    )
    with qml.Tracker(DEVICE) as tracker:
        found = qml.grad(qnode)(point)
    exact = slope(sparse_forward(0, generators, along, n), point, direction, 3e-4)
    check(np.sum(found * direction), exact, 1e-8, "The ring's gradient")
    circuits = tracker.totals["executions"] - 1
    papers = sps.grad(qnode, rule=sps.PauliInsertion()).cost(point).num_circuits
    print_row("12-qubit ring, exact", f"{papers:,}", circuits, "≤ 60", verdict(circuits <= 60))


def fourier():
    @qml.qnode(DEVICE)
    def circuit(amplitude):
        slices = sps.fourier_amplitudes(amplitude, np.zeros(1), [0.7], 2.0, 200)
        sps.piecewise_evolution(Z(0) @ Z(1) + Y(1), [X(0)], slices, 2.0)
        return qml.expval(Z(0))

    papers, auto, ours = (
        sps.grad(circuit, total_shots=10**4, rule=rule).cost(pnp.array([0.4])).num_circuits
        for rule in (sps.PauliInsertion(), sps.Auto(), sps.Overshifted())
    )
    print_row(
        "a Fourier amplitude, 200 slices, 10⁴ shots",
        f"{papers:,}",
        f"{auto}; `Overshifted` takes {ours}",
        "about 12 by `Overshifted`",
        verdict(ours <= 16),
    )


def main():
    print_machine()
    print_header("circuits", "`PauliInsertion`", "`Auto`", "target", "")
    fourier()
    ring()
    molecule()


if __name__ == "__main__":
    main()

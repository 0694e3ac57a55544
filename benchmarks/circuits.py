"""The circuits of large gradients: a molecule, a wide ring and a long pulse; and their time."""

import time
from itertools import combinations

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps

from .common import X, Y, Z, check, print_header, print_machine, print_row, verdict
from .shots import check_scores

DEVICE = qml.device("default.qubit", seed=0)
# Of the H4 gradient in release 0.2.0, which read each word in one qubit-wise setting.
EARLIER_CIRCUITS, EARLIER_VARIANCE = 17_940, 2.875e-4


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
    print_header("H4, 10⁶ shots, `Auto`", "circuits", "variance", "targets, as ratios to 0.2.0", "")
    for grouping, most_circuits, most_variance in (("auto", 0.25, 0.6), ("qwc", 1, 0.8)):
        options = {"total_shots": 10**6, "seed": 0, "grouping": grouping}
        found = sps.estimate_gradient(energy, rule=sps.Auto(), **options)(point)
        check_scores((found.value - exact) / found.std_error, "H4")
        variance = np.mean(found.std_error**2)
        ratios = found.num_circuits / EARLIER_CIRCUITS, variance / EARLIER_VARIANCE
        print_row(
            f'`grouping="{grouping}"`',
            f"{found.num_circuits:,} ({ratios[0]:.2f})",
            f"{variance:.3g} ({ratios[1]:.2f})",
            f"{most_circuits} and {most_variance}",
            verdict(ratios[0] <= most_circuits and ratios[1] <= most_variance),
        )
    papers = sps.estimate_gradient(energy, total_shots=10**6, seed=0).cost(point)
    print(f"\n`PauliInsertion` takes {papers.num_circuits:,} circuits.")

    print_header("H4's energy at that point, 10⁶ shots", "circuits", "variance × shots")
    for grouping in ("auto", "qwc"):
        found = sps.estimate_value(energy, 10**6, seed=0, grouping=grouping)(point)
        check_scores((found.value - forward(point)) / found.std_error, "H4's energy")
        print_row(f'`grouping="{grouping}"`', found.num_circuits, f"{found.std_error**2 * 1e6:.2f}")


def seconds(function, *args):
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def planning_time(hamiltonian):
    """Of the first two calls of `cost`: it groups the terms both ways, and lays out the shots."""

    @qml.qnode(DEVICE)
    def energy(x):
        qml.RX(x, 0)
        return qml.expval(hamiltonian)

    estimate = sps.estimate_value(energy, 10**7)
    return seconds(estimate.cost, 0.1), seconds(estimate.cost, 0.2)


def random_molecule(num_orbitals, rng):
    """The words of a molecule's Hamiltonian, with random weights."""
    pairs = list(combinations(range(num_orbitals), 2))
    terms = {}
    for (p, q), (r, s) in combinations(pairs, 2):
        if p % 2 + q % 2 == r % 2 + s % 2:  # the spin is kept
            word = qml.FermiWord({(0, p): "+", (1, q): "+", (2, r): "-", (3, s): "-"})
            terms[word] = terms[word.adjoint()] = rng.normal() * 10 ** rng.uniform(-3, 0)
    sentence = qml.jordan_wigner(qml.FermiSentence(terms), ps=True, tol=1e-12)
    return qml.dot(
        np.real(list(sentence.values())).tolist(), [word.operation() for word in sentence]
    )


def fit_time(num_points):
    """Of the gradient of a least-squares fit, with as many shots for each point."""

    @qml.qnode(DEVICE)
    def signal(p, t):
        qml.evolve(p[0] * X(0) + p[1] * Z(0), t)
        return qml.expval(Z(0))

    times = np.linspace(0.1, 3, num_points)
    gradient = sps.grad(
        lambda p: pnp.mean((signal(p, times) - np.cos(times)) ** 2),
        total_shots=1000 * num_points,
        rule=sps.Auto(),
    )
    return seconds(gradient, pnp.array([0.6, 0.2]))


def scaling():
    atoms = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 3.0]]))
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(atoms)
    first, second = planning_time(hamiltonian)
    print_header("CPU time", "seconds", "target", "")
    print_row(
        f"LiH, {len(hamiltonian)} terms: grouping and planning",
        f"{first:.2f}",
        "< 2",
        verdict(first < 2),
    )
    print_row("the same at the next point", f"{second:.2f}", "", "")
    small, large = (random_molecule(size, np.random.default_rng(0)) for size in (10, 16))
    for what, sizes, times in (
        ("terms", (len(small), len(large)), (planning_time(small)[0], planning_time(large)[0])),
        ("points of a fit", (50, 500), (fit_time(50), fit_time(500))),
    ):
        growth = times[1] / times[0] / (sizes[1] / sizes[0])
        print_row(
            f"{sizes[0]:,} and {sizes[1]:,} {what}",
            f"{times[0]:.2f} and {times[1]:.2f}",
            f"the time for each grows {growth:.1f}-fold, at most 1.5",
            verdict(growth <= 1.5),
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
    scaling()


if __name__ == "__main__":
    main()

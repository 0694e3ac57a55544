"""Training problems. Each gives a PennyLane cost and a NumPy model from the same operators."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pennylane as qml

import pennylane_sps as sps

from .common import X, Y, Z
from .training_models import Layer, Model, Reading


@dataclass(frozen=True, eq=False)
class Problem:
    cost: Callable  # from a device to the PennyLane cost
    model: Model
    start: Callable  # from a random generator to the first point
    budget: int
    floor: float = 0.0  # the least cost of any state
    bounds: tuple = (-np.inf, np.inf)  # the lower ones and the upper ones
    array: Callable = np.array  # makes the cost's argument

    def starts(self, seeds):
        return np.array([self.start(np.random.default_rng(seed)) for seed in seeds])

    def errors(self, points):
        """The true cost of each point, above the floor."""
        return self.model.exact(points) - self.floor


def _qnode(circuit):
    return lambda device: qml.QNode(circuit, device, diff_method="stochastic-shift")


def _evolve(layers, x):
    for layer in layers:
        terms = [qml.s_prod(x[k], op) for k, op in zip(layer.columns, layer.controls, strict=True)]
        qml.evolve(qml.sum(*terms, *[layer.drift] * (layer.drift is not None)), layer.time)


def _everywhere(letter, n):
    return qml.sum(*map(letter, range(n)))


def _bonds(letter, n):
    return qml.sum(*(letter(j) @ letter(j + 1) for j in range(n - 1)))


def _ground_state(n, circuit, layers, settings, start, budget, first=0, **more):
    """The energy of the sum of ``settings``, from the basis state numbered ``first``."""
    hamiltonian = qml.sum(*settings).simplify()

    def energy(x):
        circuit(x)
        return qml.expval(hamiltonian)

    readings = [Reading(len(layers), (setting,)) for setting in settings]
    model = Model(n, np.eye(2**n)[first], layers, readings)
    floor = np.linalg.eigvalsh(qml.matrix(hamiltonian, wire_order=range(n)))[0]
    return Problem(_qnode(energy), model, start, budget, floor, **more)


def _commuting_settings(hamiltonian):
    """Groups of commuting words, largest weights first."""
    groups = []
    for word, weight in sorted(hamiltonian.pauli_rep.items(), key=lambda item: -abs(item[1])):
        group = next((g for g in groups if all(map(word.commutes_with, g))), None)
        if group is None:
            groups.append(group := {})
        group[word] = float(np.real(weight))
    return [qml.pauli.PauliSentence(group).operation() for group in groups]


def h4():
    """Untrotterised UCCSD with the 14 excitations that symmetry allows, from zeros."""
    atoms = qml.qchem.Molecule(["H"] * 4, np.array([[0.0, 0.0, 1.6 * k] for k in range(4)]))
    hamiltonian, n = qml.qchem.molecular_hamiltonian(atoms)
    singles, doubles = qml.qchem.excitations(4, n)
    generators = [
        (qml.SingleExcitation if len(wires) == 2 else qml.DoubleExcitation)(0.0, wires).generator()
        for wires in singles + doubles
        if sum(wire // 2 for wire in wires) % 2 == 0
    ]

    def circuit(x):
        qml.BasisState(qml.qchem.hf_state(4, n), range(n))
        qml.evolve(qml.dot(x, generators), 1.0)

    layers = [Layer(1.0, None, tuple(generators), tuple(range(14)))]
    settings = _commuting_settings(hamiltonian)
    return _ground_state(
        n, circuit, layers, settings, lambda _: np.zeros(14), 1_850_000, 0b11110000
    )


def gate():
    """A CNOT from six slices of four amplitudes, beside a coupling that is always on."""
    drift, controls, target = Z(0) @ Z(1), (X(0), Y(0), X(1), Y(1)), qml.CNOT([0, 1])

    def fidelity(x):
        def pulse():
            sps.piecewise_evolution(drift, controls, qml.math.reshape(x, (6, 4)), 2.0)

        return sps.gate_fidelity(pulse, target, wires=[0, 1], ancillas=[2, 3])

    def cost(device):
        qnode = _qnode(fidelity)(device)
        return lambda x: 1 - qnode(x)

    wanted = qml.matrix(target).ravel() / 2
    infidelity = qml.Hermitian(np.eye(16) - np.outer(wanted, wanted), range(4))
    layers = [Layer(2 / 6, drift, controls, tuple(range(4 * k, 4 * k + 4))) for k in range(6)]
    model = Model(4, np.eye(4).ravel() / 2, layers, [Reading(6, (infidelity,))])
    return Problem(cost, model, lambda rng: rng.normal(size=24), 2_000_000)


def chain(n=5):
    """The ground state of an Ising chain, from three layers of three global fields."""
    fields = tuple(_everywhere(letter, n) for letter in (X, Y, Z))
    layers = [Layer(0.5, _bonds(Z, n), fields, tuple(range(3 * k, 3 * k + 3))) for k in range(3)]
    settings = [-1.0 * _bonds(Z, n), -1.0 * fields[0]]
    return _ground_state(
        n, lambda x: _evolve(layers, x), layers, settings, lambda rng: rng.normal(0, 0.3, 9), 10**6
    )


def rydberg(n=5, bins=5):
    """The largest independent set of a row of atoms, from bins of amplitude and detuning in MHz."""
    atoms = qml.pulse.rydberg_interaction([[8.0 * j, 0] for j in range(n)])
    excited = [(qml.I(j) - Z(j)) / 2 for j in range(n)]

    def circuit(x):
        drive = qml.pulse.rydberg_drive(qml.pulse.pwc(1.0), 0.0, qml.pulse.pwc(1.0), range(n))
        qml.evolve(atoms + drive)([x[:bins], x[bins:]], 1.0)

    controls = (np.pi * _everywhere(X, n), np.pi * _everywhere(Z, n))
    layers = [Layer(1 / bins, atoms([], 0.0), controls, (k, bins + k)) for k in range(bins)]
    clashes = qml.sum(*(excited[j] @ excited[j + 1] for j in range(n - 1)))
    sweep = np.r_[np.full(bins, 1.0), np.linspace(-1, 1, bins)]
    return _ground_state(
        n,
        circuit,
        layers,
        [2 * clashes - qml.sum(*excited)],
        lambda rng: sweep + rng.normal(0, 0.1, 2 * bins),
        500_000,
        array=jnp.array,
        bounds=(np.repeat([0.0, -5.0], bins), np.repeat([2.5, 5.0], bins)),
    )


def fit():
    """Six coefficients of a three-qubit Hamiltonian, from each ⟨Z⟩ at six times."""
    words = (X(0), X(1), X(2), Z(0) @ Z(1), Z(1) @ Z(2), Y(0) @ Y(2))
    truth, step = np.array([0.9, 0.5, 0.7, 0.8, -0.6, 0.4]), 0.3
    layers = [Layer(step, None, words, tuple(range(6)))] * 6
    readings = [Reading(k + 1, (Z(0), Z(1), Z(2))) for k in range(6)]
    data = Model(3, np.eye(8)[0], layers, readings).means(truth)[0]

    def series(x, time):
        qml.evolve(qml.dot(x, words), time)
        return [qml.expval(Z(j)) for j in range(3)]

    def cost(device):
        qnode = _qnode(series)(device)
        return lambda x: sum(
            qml.math.sum((qml.math.stack(qnode(x, step * (k + 1))) - row) ** 2)
            for k, row in enumerate(data)
        )

    model = Model(3, np.eye(8)[0], layers, readings, data)
    return Problem(cost, model, lambda rng: truth + rng.normal(0, 0.25, 6), 10**6)


def rotations(n=5, depth=5):
    """The ground state of a Heisenberg chain, from 50 ordinary rotations."""
    layers = []
    for level in range(depth):
        layers += [Layer(np.pi / 4, _bonds(Z, n))] * bool(level)
        for k, letter in enumerate((X, Y)):
            first = (2 * level + k) * n
            layers += [Layer(0.5, None, (letter(j),), (first + j,)) for j in range(n)]

    def circuit(x):
        for level in range(depth):
            for j in range((n - 1) * bool(level)):
                qml.IsingZZ(np.pi / 2, [j, j + 1])
            for k, rotation in enumerate((qml.RX, qml.RY)):
                for j in range(n):
                    rotation(x[(2 * level + k) * n + j], j)

    settings = [_bonds(letter, n) for letter in (X, Y, Z)]
    size = 2 * n * depth
    return _ground_state(
        n, circuit, layers, settings, lambda rng: rng.uniform(-np.pi, np.pi, size), 4_000_000
    )


def maxcut(n=7, depth=4):
    """QAOA for the largest cut of a weighted graph, from a rough ramp of its eight angles."""
    edges = [(j, (j + 1) % n) for j in range(n)] + [(0, 3), (1, 5), (2, 4), (3, 6)]
    weights = np.random.default_rng(0).uniform(0.3, 1.0, len(edges))
    cut = qml.dot(weights / 2, [Z(a) @ Z(b) for a, b in edges])
    generators = [cut, -1.0 * _everywhere(X, n)] * depth
    spread = [Layer(np.pi / 4, _everywhere(Y, n))]
    layers = spread + [Layer(1.0, None, (op,), (k,)) for k, op in enumerate(generators)]
    middles = (np.arange(depth) + 0.5) / depth
    ramp = 0.5 * np.c_[middles, 1 - middles].ravel()

    def circuit(x):
        for j in range(n):
            qml.Hadamard(j)
        for k, generator in enumerate(generators):
            qml.evolve(generator, x[k])

    return _ground_state(
        n, circuit, layers, [cut], lambda rng: ramp + rng.normal(0, 0.1, 2 * depth), 500_000
    )


def histogram(n=4, depth=4):
    """A circuit of 16 rotations whose 16 probabilities should follow a curve with two peaks."""
    outcomes = np.arange(2**n)
    peaks = np.exp(-((outcomes - 4) ** 2) / 4) + 0.6 * np.exp(-((outcomes - 11) ** 2) / 6)
    data, layers = peaks / peaks.sum(), []
    both_one = qml.sum(*(qml.Projector([1, 1], [j, j + 1]) for j in range(n - 1)))
    for level in range(depth):
        layers += [Layer(np.pi, both_one)] * bool(level)
        layers += [Layer(0.5, None, (Y(j),), (level * n + j,)) for j in range(n)]

    def probabilities(x):
        for level in range(depth):
            for j in range((n - 1) * bool(level)):
                qml.CZ([j, j + 1])
            for j in range(n):
                qml.RY(x[level * n + j], j)
        return qml.probs(wires=range(n))

    def cost(device):
        qnode = _qnode(probabilities)(device)
        return lambda x: qml.math.sum((qnode(x) - data) ** 2)

    projectors = tuple(qml.Hermitian(np.diag(row), range(n)) for row in np.eye(2**n))
    model = Model(n, np.eye(2**n)[0], layers, [Reading(len(layers), projectors)], data)
    return Problem(cost, model, lambda rng: rng.uniform(0, np.pi, n * depth), 500_000)


# The optimiser's constants were tuned on the first six, and fixed before the others were written.
HELD_OUT = (maxcut, histogram)
PROBLEMS = {make.__name__: make for make in (h4, gate, chain, rydberg, fit, rotations, *HELD_OUT)}

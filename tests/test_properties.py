"""Random circuits, against a simulation that uses nothing but NumPy and SciPy.

Set SPS_EXAMPLES for a longer search.
"""

import os
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from host.hamiltonians import BUILDERS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import differences, jacobian, ours
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_sps as sps

NUM_WIRES, NUM_PARAMETERS = 3, 3  # the last wire is left for a control
LETTERS = {
    "I": (qml.I, np.eye(2)),
    "X": (qml.X, np.array([[0, 1], [1, 0]])),
    "Y": (qml.Y, np.array([[0, -1j], [1j, 0]])),
    "Z": (qml.Z, np.diag([1, -1])),
    "H": (qml.Hadamard, np.array([[1, 1], [1, -1]]) / 2**0.5),
    "P": (lambda wires: qml.Projector([1], wires), np.diag([0, 1])),
    "M": (lambda wires: qml.Hermitian(LETTERS["M"][1], wires), np.array([[0.5, 1j], [-1j, -0.2]])),
}
FORMS = [
    "evolve",
    "exp",
    "exp inside",
    "dot",
    "approx",
    "trotter 1",
    "trotter 2",
    "su2",
    "rotation",
]
WRAPPERS = ["adjoint", "square", "control on 1", "control on 0"]

numbers = st.sampled_from([0.0, 1.0, -1.0, 0.5, 1e-7, np.pi / 2]) | st.floats(-1.5, 1.5)
# A coefficient is a number times the product of some parameters.
coefficients = st.tuples(numbers, st.lists(st.integers(0, NUM_PARAMETERS - 1), max_size=2))


def words(letters, length=2):
    return st.text(letters, min_size=length, max_size=length)


def value(coefficient, p):
    number, indices = coefficient
    return reduce(lambda total, index: total * p[index], indices, number)


def operator(word, labels):
    factors = [LETTERS[letter][0]([label]) for letter, label in zip(word, labels, strict=False)]
    return qml.prod(*factors)


def matrix(word):
    return reduce(np.kron, [LETTERS[letter][1] for letter in word.ljust(NUM_WIRES, "I")])


@dataclass
class Gate:
    form: str
    terms: list
    time: tuple
    steps: int
    wrappers: list

    def apply(self, p, labels):
        scalars, t = [value(c, p) for c, _ in self.terms], value(self.time, p)
        if self.form == "su2":
            gate = qml.SpecialUnitary(qml.math.stack([scalars[0], t, scalars[1]]), labels[:1])
        elif self.form == "rotation":
            gate = qml.IsingXX(t, labels[:2])
        else:
            gate = self._evolution(scalars, [operator(word, labels) for _, word in self.terms], t)
        for wrapper in self.wrappers:
            if wrapper.startswith("control"):
                gate = qml.ctrl(gate, labels[2:], control_values=[int(wrapper[-1])])
            else:
                gate = qml.adjoint(gate) if wrapper == "adjoint" else qml.pow(gate, 2)

    def _evolution(self, scalars, operators, t):
        if self.form == "dot":
            return qml.evolve(qml.dot(scalars, operators), t)
        hamiltonian = qml.sum(*(c * op for c, op in zip(scalars, operators, strict=True)))
        return {
            "evolve": lambda: qml.evolve(hamiltonian, t),
            "exp": lambda: qml.exp(hamiltonian, -1j * t),
            "exp inside": lambda: qml.exp(-1j * t * hamiltonian),
            "approx": lambda: qml.ApproxTimeEvolution(hamiltonian, t, self.steps),
            "trotter 1": lambda: qml.TrotterProduct(hamiltonian, t, self.steps, 1, False),
            "trotter 2": lambda: qml.TrotterProduct(hamiltonian, t, self.steps, 2, False),
        }[self.form]()

    def unitary(self, p):
        result = self._bare_unitary(p)
        for wrapper in self.wrappers:
            if wrapper.startswith("control"):
                on = matrix("IIP") if wrapper[-1] == "1" else matrix("III") - matrix("IIP")
                result = on @ result + matrix("III") - on
            else:
                result = result.conj().T if wrapper == "adjoint" else result @ result
        return result

    def _bare_unitary(self, p):
        scalars, t = [value(c, p) for c, _ in self.terms], value(self.time, p)
        parts = [c * matrix(word) for c, (_, word) in zip(scalars, self.terms, strict=True)]
        if self.form == "su2":
            return expm(
                1j * (scalars[0] * matrix("X") + t * matrix("Y") + scalars[1] * matrix("Z"))
            )
        if self.form == "rotation":
            return expm(-0.5j * t * matrix("XX"))
        if self.form == "approx":  # equal words merge, and the identity is left out
            merged = {}
            for part, (_, word) in zip(parts, self.terms, strict=True):
                merged[word] = merged.get(word, 0) + part * (word != "II")
            factors = [-part for part in merged.values()][::-1]
        elif self.form == "trotter 1":
            factors = parts
        elif self.form == "trotter 2":
            factors = [part / 2 for part in parts + parts[::-1]]
        else:
            return expm(-1j * t * sum(parts))
        step = reduce(np.matmul, [expm(1j * t / self.steps * factor) for factor in factors])
        return np.linalg.matrix_power(step, self.steps)


@st.composite
def gates(draw):
    form = draw(st.sampled_from(FORMS))
    letters = "IXYZ" if form == "approx" else "IXYZXYZHPM"
    terms = draw(st.lists(st.tuples(coefficients, words(letters)), min_size=2, max_size=4))
    wrappers = draw(st.lists(st.sampled_from(WRAPPERS), max_size=2, unique_by=lambda name: name[0]))
    return Gate(form, terms, draw(coefficients), draw(st.integers(1, 3)), wrappers)


def examples(count):
    return settings(
        max_examples=int(os.environ.get("SPS_EXAMPLES", count)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.slow
@examples(150)
@given(
    circuit=st.lists(gates(), min_size=1, max_size=2),
    point=st.lists(numbers, min_size=NUM_PARAMETERS, max_size=NUM_PARAMETERS),
    labels=st.permutations([0, 1, 2, "a", "aux", -1]).map(lambda order: order[:NUM_WIRES]),
    statistic=st.sampled_from(["expval", "var", "probs"]),
    observable=st.lists(st.tuples(coefficients, words("IXYZM", 3)), min_size=1, max_size=2),
    route=st.sampled_from(
        ["autograd"] * 4 + ["torch", "transform", "estimate", "plain", "effective", "lightning"]
    ),
)
def test_gradients_of_random_circuits(circuit, point, labels, statistic, observable, route):
    def quantum(p):
        for index, label in enumerate(labels):
            qml.RY(0.5 + index, [label])
            qml.RZ(0.7, [label])
        qml.RX(p[0], labels[:1])
        for gate in circuit:
            gate.apply(p, labels)
        if statistic == "probs":
            return qml.probs(wires=labels[:2])
        terms = [value(c, p) * operator(word, labels) for c, word in observable]
        return getattr(qml, statistic)(qml.sum(*terms) if len(terms) > 1 else terms[0])

    def classical(p):
        turns = [
            expm(-0.35j * LETTERS["Z"][1]) @ expm(-0.5j * (0.5 + k) * LETTERS["Y"][1])
            for k in range(3)
        ]
        state = expm(-0.5j * p[0] * matrix("X")) @ reduce(np.kron, turns)[:, 0]
        for gate in circuit:
            state = gate.unitary(p) @ state
        if statistic == "probs":
            return (np.abs(state) ** 2).reshape(4, 2).sum(axis=1)
        image = sum(value(c, p) * matrix(word) for c, word in observable) @ state
        mean = np.vdot(state, image).real
        return mean if statistic == "expval" else np.vdot(image, image).real - mean**2

    options = {"plain": {"broadcast": False}, "effective": {"rule": sps.EffectiveGenerator()}}
    device = (
        qml.device("lightning.qubit", wires=labels) if route == "lightning" else "default.qubit"
    )
    qnode = ours(quantum, device, sampler="gauss", **options.get(route, {}))
    if route == "transform":
        found = sps.stochastic_shift(qnode)(pnp.array(point))
    elif route == "estimate" and statistic == "expval":
        found = sps.grad(qnode)(pnp.array(point))
    else:
        found = jacobian(qnode, point, "torch" if route == "torch" else "autograd")
    np.testing.assert_allclose(found, differences(classical, point, 2e-4), atol=1e-7, rtol=1e-7)


@pytest.mark.slow
@examples(25)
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
        exponent = exponent + 0.3 * np.kron(matrix("Y"), np.eye(2))
        turns = [expm(-0.5j * (0.5 + wire) * LETTERS["Y"][1]) for wire in range(4)]
        state = expm(-0.7j * exponent) @ reduce(np.kron, turns)[:, 0]
        return (np.abs(state) ** 2).reshape(4, 4).sum(axis=1)

    qnode = ours(quantum, sampler="gauss")
    found = jacobian(qnode if inside else lambda p: qnode(build(p)), point, framework)
    # PennyLane drops plain coefficients below 1e-8, which limits the differences.
    np.testing.assert_allclose(found, differences(classical, point), atol=2e-5)

"""Whatever "parameter-shift" gets right, we get right, with no more circuits or shots."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, differences, is_unbiased, jacobian, ours, spent, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps


def theirs(circuit, device="default.qubit", **settings):
    return qml.QNode(circuit, qml.device(device, seed=7), diff_method="parameter-shift", **settings)


def compare(circuit, action, **settings):
    """Both results, once our cost has been found to be no higher."""
    results, costs = [], []
    for qnode in (ours(circuit, **settings), theirs(circuit, **settings)):
        costs.append(spent(qnode, lambda q=qnode: results.append(action(q))))
    assert all(costs[0][name] <= costs[1][name] for name in ("executions", "shots")), costs
    return results


def described(result):
    if isinstance(result, tuple | list):
        return [type(result), *map(described, result)]
    return type(result), getattr(result, "dtype", None), np.shape(result)


GATES = [qml.RX, qml.RY, qml.PhaseShift, qml.Rot, qml.U2, qml.CRY, qml.IsingZZ, qml.CRot]
GATES += [qml.SingleExcitation, qml.ControlledPhaseShift, qml.CNOT, qml.Hadamard]
MEASUREMENTS = [
    lambda p, w: qml.expval(Z(w[0])),
    lambda p, w: qml.expval(0.5 * Z(w[0]) @ X(w[1]) + Y(w[0])),
    lambda p, w: qml.expval(Z(w[0]) * p[0] + X(w[0]) * p[1] + 0.3 * Y(w[1]) + qml.I(w[0]) * p[2]),
    lambda p, w: qml.var(X(w[0])),
    lambda p, w: qml.var(qml.Hermitian(np.array([[1.0, 0.5], [0.5, -2.0]]), w[0])),
    lambda p, w: qml.probs(wires=w[:2]),
]


def random_circuit(rng):
    def wires():
        return rng.permutation(4).tolist()

    steps = [
        (rng.choice(GATES), rng.integers(3, size=3), wires()) for _ in range(rng.integers(1, 6))
    ]
    measured = [(rng.choice(MEASUREMENTS), wires()) for _ in range(rng.integers(1, 3))]

    def circuit(p):
        qml.RY(p[0], measured[0][1][0])
        for gate, indices, on in steps:
            gate(*(p[k] for k in indices[: gate.num_params]), wires=on[: gate.num_wires])
        results = tuple(measure(p, on) for measure, on in measured)
        return results if len(results) > 1 else results[0]

    return circuit


def flat(result):
    if isinstance(result, tuple | list):
        return qml.math.concatenate([flat(part) for part in result])
    return qml.math.reshape(result, (-1,))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_random_circuits_of_ordinary_gates(seed):
    rng = np.random.default_rng(seed)
    circuit, point = random_circuit(rng), rng.normal(size=3)
    shots = [None, 3000, (2000, 2000, 3000)][seed % 3]
    framework = ["autograd", "torch", "autograd", "torch", "jax"][seed % 5]
    argument = {"autograd": pnp.array, "torch": torch.tensor, "jax": jax.numpy.array}[framework]
    found, expected = compare(circuit, lambda q: q(argument(point)), shots=shots)
    assert described(found) == described(expected)
    found, expected = compare(
        circuit, lambda q: jacobian(lambda p: flat(q(p)), point, framework), shots=shots
    )
    assert described(found) == described(expected)
    exact = differences(lambda p: flat(stock(circuit)(p)), point)
    if shots is None:
        assert found == pytest.approx(exact, abs=1e-9)
    else:  # up to 15 parameters, and a squared observable of norm 4.3
        copies = len(found) // len(exact)
        assert found == pytest.approx(np.tile(exact, (copies, 1)), abs=5 * 6 / np.sqrt(2000))


def six_rotations(p):
    for k in range(6):
        [qml.RX, qml.RY][k % 2](p[k], k % 3)
        qml.CNOT([k % 3, (k + 1) % 3])
    return qml.expval(Z(0) @ Z(1) @ Z(2))


@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
@pytest.mark.parametrize("shots", [None, 10])
def test_a_hessian(shots):
    point = pnp.linspace(0.1, 0.9, 6)
    found, expected = compare(
        six_rotations, lambda q: qml.jacobian(qml.grad(q))(point), max_diff=2, shots=shots
    )
    assert shots or found == pytest.approx(expected)


def test_a_shot_vector_is_one_circuit():
    def circuit(x):
        qml.RX(x, 0)
        return qml.expval(Z(0))

    found, _ = compare(circuit, lambda q: jacobian(lambda x: flat(q(x)), 0.4), shots=[10] * 50)
    assert is_unbiased(found, -np.sin(0.4)) and len(set(found)) > 3


PROJECTOR = qml.pauli_decompose(qml.matrix(qml.Projector([1] * 5, range(5))))
CHEAP = {
    "frequencies": lambda t: qml.CommutingEvolution(PROJECTOR, t, frequencies=(1,)),
    "cone, commuting": lambda t: qml.ApproxTimeEvolution(Y(0) + Y(1) + Y(2), t, 1),
    "cone, product": lambda t: qml.ApproxTimeEvolution(
        Y(0) + Z(0) @ Z(1) + Y(1) + Z(1) @ Z(2) + Y(2) + Y(3), t, 2
    ),
}


@pytest.mark.parametrize("name", CHEAP)
def test_evolutions_that_the_ordinary_rule_can_differentiate(name):
    def circuit(t):
        for wire in range(5):
            qml.RY(1.9, wire)
        CHEAP[name](t)
        return qml.expval(X(0))

    found, _ = compare(circuit, lambda q: jacobian(q, 0.4))
    assert found == pytest.approx(truth(circuit, 0.4), abs=1e-10) and abs(found) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
@pytest.mark.parametrize(
    "observable",
    [
        lambda p: p[0] * X(0) + p[1] * Y(0) + p[2] * Z(0),
        lambda p: qml.exp(Z(0), p[1]),
        lambda p: p[1] * qml.exp(Z(0) + p[2] * X(0), p[0]) + Y(0),
    ],
)
def test_a_trained_observable(observable, framework):
    def circuit(p):
        qml.RX(p[0], 0)
        return qml.expval(observable(p))

    def by_matrix(p):
        state = qml.RX.compute_matrix(p[0])[:, 0]
        return np.real(state.conj() @ qml.matrix(observable(p)) @ state)

    point = [0.3, 0.5, -0.7]
    assert jacobian(ours(circuit), point, framework) == pytest.approx(differences(by_matrix, point))


@pytest.mark.parametrize("shots", [None, 100])
def test_a_trained_observable_costs_no_circuit_of_its_own(shots):
    def circuit(p):
        qml.RX(p[0], 0)
        return qml.expval(qml.dot(p, [X(0), Y(0), Z(0)]))

    found, expected = compare(circuit, lambda q: jacobian(q, [0.3, 0.5, -0.7]), shots=shots)
    assert shots or found == pytest.approx(expected)


def rotated(measure):
    def circuit(x):
        qml.RX(x, 0)
        return measure()

    return circuit


@pytest.mark.parametrize(
    "measure, shots", [(qml.state, None), (lambda: qml.sample(Z(0)), 5), (qml.counts, 5)]
)
def test_torch_runs_a_measurement_without_a_gradient(measure, shots):
    x = torch.tensor(0.0, requires_grad=True)
    found, expected = compare(rotated(measure), lambda q: q(x), shots=shots)
    assert type(found) is type(expected)
    assert found == expected if measure is qml.counts else torch.equal(found, expected)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_samples_beside_an_expectation_value(framework):
    qnode = ours(rotated(lambda: (qml.expval(Z(0)), qml.sample(Z(0)))), shots=4000)
    found = jacobian(lambda x: qnode(x)[0], 0.4, framework)
    assert found == pytest.approx(-np.sin(0.4), abs=5 / np.sqrt(2 * 4000))
    with pytest.raises(ValueError, match=r"sample.* has no gradient"):
        jacobian(lambda x: qnode(x)[1].sum(), 0.4, framework)


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_a_classical_shadow(framework):
    def circuit(x, measure=lambda: qml.shadow_expval([Z(0), Y(0)], seed=1)):
        qml.evolve(X(0) + x * Z(0), 0.7)
        return measure()

    exact = truth(lambda x: circuit(x, lambda: (qml.expval(Z(0)), qml.expval(Y(0)))), 0.4)
    found = jacobian(ours(circuit, shots=20_000, seed=1), 0.4, framework)
    assert found == pytest.approx(exact, abs=5 * 0.7 * np.sqrt(2 * 3 / 20_000))
    with pytest.raises(ValueError, match="shadow_expval cannot be trained"):
        trained = ours(lambda x: circuit(x, lambda: qml.shadow_expval(x * Z(0))), shots=10)
        jacobian(trained, 0.4, framework)


def test_every_circuit_of_a_shadow_draws_its_own_bases():
    def circuit(x):
        qml.evolve(X(0) + x * Z(0), 0.7)
        return qml.shadow_expval(Z(0), k=10, seed=1)

    tape = qml.workflow.construct_tape(ours(circuit, shots=50))(pnp.array(0.4))
    tapes, recombine = sps.stochastic_shift(tape, num_samples=20)
    assert len({tape.measurements[0].seed for tape in tapes}) == 40
    assert np.isfinite(recombine(qml.execute(tapes, qml.device("default.qubit"))))
    _, bases = ours(lambda: qml.classical_shadow([0, 1], seed=1), shots=12, max_shots=6)()
    assert (bases[:6] != bases[6:]).any()


def test_dynamic_wires():
    def circuit(p):
        qml.RX(p[0], 0)
        with qml.allocate(1, state="zero", restored=False) as spare:
            qml.RY(p[1], spare[0])
            qml.CNOT([spare[0], 0])
        return qml.expval(Z(0))

    expected = [-np.sin(0.7) * np.cos(0.4), -np.cos(0.7) * np.sin(0.4)]
    assert jacobian(ours(circuit), [0.7, 0.4]) == pytest.approx(expected)


class Opaque(qml.operation.Operation):
    grad_method = "F"

    @staticmethod
    def compute_matrix(x):
        return qml.RX.compute_matrix(x**2)


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
def test_a_gate_with_only_a_numerical_derivative(framework):
    def circuit(p):
        Opaque(p[0], wires=0)
        Opaque(p[1], wires=0)
        return qml.expval(Z(0))

    point = np.array([0.4, 0.7])
    exact = -2 * point * np.sin(point @ point)
    with pytest.warns(UserWarning, match="Opaque has no parameter-shift rule.*finite difference"):
        found, _ = compare(circuit, lambda q: jacobian(q, point, framework))
        sampled = jacobian(ours(circuit, shots=10**5), point, framework)
    assert found == pytest.approx(exact, abs=1e-6)
    assert sampled == pytest.approx(exact, abs=0.06)


@pytest.mark.parametrize("rate", [0.0, 0.3, 1.0])
def test_a_channel_with_only_a_numerical_derivative(rate):
    def circuit(x):
        qml.X(0)
        qml.AmplitudeDamping(x, 0)
        return qml.expval(Z(0))

    with pytest.warns(UserWarning, match="finite difference"):
        assert jacobian(ours(circuit, "default.mixed"), rate) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.parametrize("is_first", [True, False])
def test_postselection_that_no_trained_gate_reaches(shots, is_first):
    def circuit(x):
        qml.RX(2.0, 1)
        qml.CRY(1.0, [1, 0])
        steps = [lambda: qml.measure(1, postselect=1), lambda: qml.evolve(X(0) + x * Z(0), 0.7)]
        for step in steps if is_first else steps[::-1]:
            step()
        return qml.expval(Z(0))

    tolerance = 5 * 0.7 * np.sqrt(2 / (0.7 * shots)) if shots else 1e-9
    found = jacobian(ours(circuit, shots=shots, seed=0).update(mcm_method="deferred"), 0.4)
    assert found == pytest.approx(truth(circuit, 0.4), abs=tolerance)


def test_max_shots_must_leave_room_for_postselection():
    circuit = rotated(lambda: (qml.H(1), qml.measure(1, postselect=1), qml.expval(Z(0)))[-1])
    with pytest.raises(ValueError, match=r"max_shots=4 is too small.*at least 100"):
        ours(circuit, shots=200, max_shots=4)(0.4)


def test_postselection_that_a_trained_gate_reaches_through_a_condition():
    def circuit(x):
        qml.RX(x, 0)
        qml.cond(qml.measure(0), qml.RY)(1.0, 1)
        qml.measure(1, postselect=0)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match="postselects on a result that the trainable gate RX"):
        jacobian(ours(circuit), 0.4)

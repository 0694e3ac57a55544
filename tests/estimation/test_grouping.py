"""Measurement settings: groups of words, their Clifford circuits, and the dealing of shots."""

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, is_unbiased, ours, spent, stock, truth
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.estimation import experiment
from pennylane_sps.estimation.measuring.bases import pauli_basis
from pennylane_sps.estimation.measuring.grouping import Grouping, grouped

LETTERS = {"I": np.eye(2), **{name: getattr(qml, name).compute_matrix() for name in "XYZ"}}


def matrix_of(word):
    return LETTERS[word] if len(word) == 1 else np.kron(LETTERS[word[0]], matrix_of(word[1:]))


def fit_together(first, second, qubit_wise):
    clashes = sum("I" not in (a, b) and a != b for a, b in zip(first, second, strict=True))
    return clashes == 0 if qubit_wise else clashes % 2 == 0


@pytest.mark.parametrize("qubit_wise", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_each_word_is_read_wherever_it_fits_and_with_its_sign(qubit_wise, seed):
    rng, wires = np.random.default_rng(seed), qml.wires.Wires(["b", 2, "a", 0])
    words = tuple(sorted({"".join(rng.choice(list("IXYZ"), 4)) for _ in range(40)} - {"IIII"}))
    grouping, totals = Grouping(words, qubit_wise), np.zeros(len(words))
    shares = grouping.shares(rng.random(len(words)))
    for group, share, circuit in zip(grouping.groups, shares, grouping.circuits, strict=True):
        fitting = [all(fit_together(word, words[k], qubit_wise) for k in group) for word in words]
        assert np.flatnonzero(fitting).tolist() == sorted(group)
        assert not (qubit_wise and circuit.two_qubit_gates)
        totals[group] += share
        basis = pauli_basis(circuit, wires, np.eye(len(group)))
        rotation = qml.matrix(
            qml.tape.QuantumScript([qml.I(wires), *basis.gates]), wire_order=wires
        )
        bits = (np.arange(16)[:, None] >> np.arange(4)[::-1] & 1)[:, wires.indices(basis.sources)]
        for index, values in zip(group, (basis.parities(bits) @ basis.mixing).T, strict=True):
            assert np.allclose(
                rotation @ matrix_of(words[index]) @ rotation.conj().T, np.diag(values)
            )
    assert totals == pytest.approx(1)


BELL = X(0) @ X(1) + 0.8 * Y(0) @ Y(1) - 0.6 * Z(0) @ Z(1)


def shallow(x):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return qml.expval(BELL)


def deep(x):
    for _ in range(4):
        qml.CNOT([0, 1])
    return shallow(x)


@pytest.mark.parametrize(
    "circuit, options, settings, gates",
    [
        (shallow, {}, 3, 1),
        (shallow, {"grouping": "commuting"}, 1, 2),
        (deep, {}, 1, 6),
        (deep, {"grouping": "qwc"}, 3, 5),
        (deep, {"environment": [1]}, 3, 5),
    ],
)
def test_auto_takes_a_clifford_circuit_where_it_adds_few_gates(circuit, options, settings, gates):
    estimate = sps.estimate_gradient(ours(circuit, **options), total_shots=4000, seed=0)
    planned, found = estimate.cost(pnp.array(0.4)), estimate(pnp.array(0.4))
    assert (found.num_circuits, planned.two_qubit_gates) == (2 * settings, gates)
    assert abs(found.value - truth(circuit, 0.4)) <= 5 * found.std_error < 0.25


@pytest.mark.parametrize("shots", [None, 20_000])
def test_measurements_share_a_basis_only_where_they_can(shots):
    matrix = np.array([[1, 2j], [-2j, 0]])

    def circuit(x):
        qml.evolve(X(0) @ Y(2) + x * Y(0) + Y(1) @ Z(0) + X(2), 0.7)
        return (
            qml.probs([1, 0]),
            qml.expval(Z(0) @ X(2)),
            qml.var(qml.Hermitian(matrix, 0)),
            qml.var(qml.Projector([1], 1)),
            qml.probs(op=X(1)),
        )

    found = sps.estimate_value(ours(circuit), shots, seed=0)(0.4)
    assert found.num_circuits == (4 if shots else 1)  # two bases, each with a pilot
    for value, error, exact in zip(found.value, found.std_error, stock(circuit)(0.4), strict=True):
        assert np.all(np.abs(value - exact) <= 5 * error + 1e-12) and np.all(error < 0.05)


def lopsided(x):
    """Z on wire 0 is heavy but nearly certain, also when the other wire's gate is shifted."""
    qml.RX(0.1, 0)
    qml.RX(x, 1)
    return qml.expval(5 * Z(0) + X(0) + Y(1))


def test_shots_follow_the_variances_seen():
    # Variance × shots is about 2.3 if shots follow the variances. By weight alone it is 6.
    value = sps.estimate_value(ours(lopsided), 100_000, seed=0)(1.5)
    assert value.std_error**2 * 100_000 < 3.5
    assert abs(value.value - stock(lopsided)(1.5)) <= 5 * value.std_error


@pytest.mark.parametrize("limits", [{}, {"max_shots": 5000}])
def test_later_rounds_follow_the_variances_and_keep_the_bill(limits):
    def circuit(x):
        qml.RX(x, 1)
        qml.CNOT([0, 1])
        return qml.expval(5 * Z(0) + X(0) @ Y(1))

    qnode, found = ours(circuit), []
    estimate = sps.estimate_gradient(qnode, total_shots=100_000, seed=0, **limits)
    counted = spent(qnode, lambda: found.append(estimate(pnp.array(0.4))))
    assert estimate.cost(pnp.array(0.4)) == sps.Cost(counted["executions"], counted["shots"])
    assert found[0].std_error ** 2 * 100_000 < 3.5  # by weight alone it is 6


def test_dealing_by_a_pilot_adds_no_bias():
    """Mixing the pilot's shots in would favour runs in which the rare outcome did not show."""

    def circuit():
        qml.RX(0.3, 0)
        return qml.expval(Z(0) + 0.1 * X(0))

    estimate = sps.estimate_value(ours(circuit), 900, seed=np.random.default_rng(0))
    runs = [estimate() for _ in range(300)]
    assert runs[0].num_circuits == 4 and is_unbiased([run.value for run in runs], np.cos(0.3))


def test_a_training_run_groups_once():
    grouped.cache_clear()
    qnode = ours(lambda x: [qml.RY(x, 0), qml.expval(BELL + 0.123 * X(0))][1])
    for x in (0.1, 0.2, 0.3):
        sps.grad(qnode, total_shots=100, grouping="qwc")(pnp.array(x))
    assert grouped.cache_info().misses == 1


def test_a_grouping_that_does_not_exist():
    with pytest.raises(ValueError, match="'auto', 'qwc', 'commuting'"):
        sps.grad(ours(shallow), grouping="best")


@pytest.mark.parametrize("limits", [{}, {"min_shots": 5}])
def test_a_large_single_round_learns_from_its_first_circuits(limits, monkeypatch):
    monkeypatch.setattr(experiment, "_LEAST_FOR_WAVES", 80)

    def circuit(x):
        for angle in x:
            qml.RX(angle, 1)
        qml.CNOT([0, 1])
        return qml.expval(5 * Z(0) + X(0) @ Y(1) + 0.1 * Z(0) @ Y(1))

    estimate = sps.estimate_gradient(ours(circuit), total_shots=20_000, rule=sps.Auto(), **limits)
    x = pnp.full(20, 0.02)
    found = estimate(x)
    assert (
        estimate.cost(x) == sps.Cost(found.num_circuits, found.total_shots) == sps.Cost(80, 20_000)
    )
    assert np.all(np.abs(found.value + 0.1 * np.cos(0.4)) <= 5 * found.std_error)
    assert np.mean(found.std_error**2) * 1000 < 4.5  # by weight alone it is 6.1

"""Faults that generated programs have found, each as its plainest program with its true value."""

import numpy as np
import pennylane as qml
import pytest
import stand_ins
from oracles import X, Z, jacobian, ours
from pennylane import numpy as pnp
from scipy.linalg import expm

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


def test_the_metric_of_a_channel_with_only_a_numerical_derivative():
    def circuit(x):
        qml.RY(1.1, 0)
        qml.AmplitudeDamping(x, 0)
        return qml.expval(Z(0))

    with pytest.warns(UserWarning, match="finite difference"):
        metric = sps.metric_tensor(ours(circuit, "default.mixed"), method="swap")(pnp.array(0.3))
    assert metric == pytest.approx(np.sin(0.55) ** 4 + np.sin(1.1) ** 2 / (16 * 0.7), abs=1e-5)


def test_the_transform_of_a_qnode_that_splits_a_trained_observable():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(x * Z(0) + X(0))

    gradient = sps.stochastic_shift(qml.transforms.split_non_commuting(ours(circuit)))
    assert gradient(pnp.array(0.4)) == pytest.approx(2 * np.cos(0.4) - 0.4 * np.sin(0.4))


def test_merging_rotations_beside_the_adjoint_of_a_constant_evolution():
    def circuit(x):
        qml.RX(x, 0)
        qml.adjoint(qml.evolve(X(1) + Z(1), 0.5))
        return qml.expval(Z(0))

    qnode = qml.transforms.merge_rotations(ours(circuit))
    assert qnode(0.4) == pytest.approx(np.cos(0.4))
    assert jacobian(qnode, 0.4) == pytest.approx(-np.sin(0.4))


@pytest.mark.slow
def test_merging_rotations_beside_the_adjoint_of_a_product_formula_under_torch():
    def circuit(x):
        qml.adjoint(qml.TrotterProduct(X(0) + X(0) @ Z(1), x))
        return qml.expval(Z(0))

    qnode = qml.transforms.merge_rotations(ours(circuit))
    assert jacobian(qnode, 0.3, "torch") == pytest.approx(-4 * np.sin(1.2))


@pytest.mark.slow
def test_a_compilation_pass_does_not_make_constants_trainable():
    import jax.numpy as jnp

    def circuit(x):
        qml.RY(x, 0)
        return qml.var(2 * qml.Projector([1], 0) + Z(1))

    gradient = sps.stochastic_shift(qml.transforms.merge_rotations(ours(circuit)))
    assert gradient(jnp.array(0.4)) == pytest.approx(np.sin(0.8))


def test_the_error_bar_of_few_gauss_nodes_in_each_step_of_a_product_formula():
    def circuit(x):
        qml.TrotterProduct(qml.H(0) + qml.Y(0), x, n=3, check_hermitian=False)
        return qml.expval(Z(0))

    def forward(x):
        step = expm(1j * x / 3 * qml.matrix(qml.H(0))) @ expm(1j * x / 3 * qml.matrix(qml.Y(0)))
        return 2 * abs(np.linalg.matrix_power(step, 3)[0, 0]) ** 2 - 1

    qnode = ours(circuit, sampler="gauss", num_samples=6)
    found = sps.estimate_gradient(qnode, total_shots=20_000)(pnp.array(0.3))
    assert found.std_error < 0.1
    expected = (forward(0.30001) - forward(0.29999)) / 2e-5
    assert found.value == pytest.approx(expected, abs=5 * found.std_error)


def test_a_hessian_by_the_coefficient_of_a_sampled_observable():
    def circuit(x):
        return qml.var(1.0 * (Z(0) @ qml.Projector([0], 1)) + x * X(0))

    hessian = qml.grad(qml.grad(ours(circuit, shots=10_000, max_diff=2)))(pnp.array(0.3))
    assert hessian == pytest.approx(2, abs=0.01)  # 2(1 − ⟨X⟩²), where ⟨X⟩ = 0 ± 0.01


@pytest.mark.slow
def test_the_transform_under_jax_of_a_list_of_plain_and_traced_coefficients():
    import jax.numpy as jnp

    def circuit(x):
        qml.evolve(qml.Hamiltonian([0.2, 0.3, 0.4, x], [Z(1), X(1), Z(2), X(0)]), 1.0)
        qml.RX(0.5, 0)
        return qml.expval(Z(0))

    def changing(x):
        if hasattr(x, "tangent"):
            qml.RY(0.0, 0)
        return circuit(x)

    assert sps.stochastic_shift(ours(circuit))(jnp.array(0.3)) == pytest.approx(-2 * np.sin(1.1))
    with pytest.raises(ValueError, match="other gates or parameters"):
        sps.stochastic_shift(ours(changing))(jnp.array(0.3))


@pytest.mark.slow
def test_the_transform_under_jax_of_the_position_of_an_atom():
    import jax.numpy as jnp

    def circuit(distance):
        atoms = qml.pulse.rydberg_interaction([[0, 0], [0, distance]])
        qml.evolve(atoms + qml.pulse.rydberg_drive(qml.pulse.constant, 0.0, 0.5, [0, 1]))([1.0], 1)
        return qml.expval(Z(0))

    assert sps.stochastic_shift(ours(circuit))(jnp.array(8.0)) == pytest.approx(0.1993, abs=1e-4)


@pytest.mark.slow
def test_the_jitted_transform_of_an_imaginary_coefficient():
    import jax

    def circuit(x):
        qml.pow(qml.exp(-1j * (x * X(0))), 2)
        return qml.expval(Z(0))

    gradient = jax.jit(sps.stochastic_shift(ours(circuit)))
    assert gradient(jax.numpy.array(0.3)) == pytest.approx(-4 * np.sin(1.2))


def test_the_inverse_of_a_template_inside_a_product():
    def circuit(x):
        qml.RX(x, 0)
        qml.prod(qml.H(1), qml.pow(qml.BasicEntanglerLayers(np.array([[0.9]]), [0]), -1))
        return qml.expval(Z(0))

    assert jacobian(ours(circuit), 0.4) == pytest.approx(np.sin(0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("prepare", "state"), [(qml.BasisState, [1]), (qml.StatePrep, [0, 1])])
def test_a_budget_on_cirq_after_a_prepared_state(prepare, state):
    def circuit(x):
        prepare(np.array(state), 0)
        qml.RX(x, 0)
        return qml.expval(Z(0))

    seeded = pytest.importorskip("cirq").Simulator(seed=1)
    qnode = ours(circuit, qml.device("cirq.simulator", wires=1, simulator=seeded))
    found = sps.estimate_gradient(qnode, total_shots=2000)(pnp.array(0.4))
    assert found.value == pytest.approx(np.sin(0.4), abs=5 * found.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("machine", [stand_ins.braket_aws, stand_ins.ionq])
def test_a_machine_measures_terms_that_are_no_pauli_words(machine, monkeypatch):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.Projector([1], 0) + qml.Hadamard(0))

    qnode = ours(circuit, machine(monkeypatch, 1, 0).device, shots=4000)
    expected = np.sin(0.4) / 2 + (np.cos(0.4) - np.sin(0.4)) / 2**0.5
    assert jacobian(qnode, 0.4) == pytest.approx(expected, abs=5 / np.sqrt(4000))

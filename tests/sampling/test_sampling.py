"""Samplers, shots and seeds."""

import jax
import numpy as np
import pennylane as qml
import pytest
from oracles import (
    CROSS_RESONANCE,
    X,
    Y,
    Z,
    cross_resonance,
    frechet,
    gradient_circuits,
    is_unbiased,
    jacobian,
    model_a,
    ours,
    spent,
    truth,
)
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.sampling.draws import Draws

DRIFT = X(0) + 2**0.5 * X(1)
REFERENCES = {
    "cross-resonance": (DRIFT, -Z(0) @ X(1), 1.0, Y(0) @ Y(1), -0.119399),
    "cross-resonance, t=2": (2 * DRIFT, -Z(0) @ X(1), 2.0, Y(0) @ Y(1), -0.199839),
    "model A, 4": (model_a(4)[0], Z(0), 0.5, model_a(4)[1], 0.038180),
    "model A, 8": (model_a(8)[0], Z(0), 0.5, model_a(8)[1], 0.202142),
}


def reference(name):
    drift, direction, x, observable, printed = REFERENCES[name]
    exact = frechet(drift, direction, x, observable, sorted(drift.wires))
    assert exact == pytest.approx(printed, abs=1e-6)

    def circuit(x):
        qml.exp(drift + x * direction, 1j)
        return qml.expval(observable)

    return circuit, x, exact


def draw_many(qnode, x, repeats):
    return [jacobian(qnode, x) for _ in range(repeats)]


@pytest.mark.parametrize("name", REFERENCES)
def test_gauss_gives_the_reference_values(name):
    circuit, x, exact = reference(name)
    assert jacobian(ours(circuit, sampler="gauss"), x) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 0.1, 7.0, 60.0, 900.0])
def test_gauss_is_right_whatever_the_norm(scale):
    def circuit(x):
        qml.exp(scale * DRIFT + x * (Z(0) @ X(1)), 1j)
        return qml.expval(Y(0) @ Y(1) + Z(0))

    exact = frechet(scale * DRIFT, Z(0) @ X(1), scale, Y(0) @ Y(1) + Z(0), [0, 1])
    assert jacobian(ours(circuit, sampler="gauss"), scale) == pytest.approx(exact, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_stratified_has_a_tenth_of_the_error_of_uniform(name):
    circuit, x, exact = reference(name)
    errors = {}
    for sampler in ("stratified", "uniform"):
        qnode = ours(circuit, num_samples=16, sampler=sampler, seed=np.random.default_rng(0))
        errors[sampler] = np.sqrt(np.mean((np.array(draw_many(qnode, x, 60)) - exact) ** 2))
    assert errors["stratified"] <= errors["uniform"] / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler, num_samples",  # a lone draw, a mirrored pair, and both
    [("stratified", 1), ("stratified", 2), ("stratified", 3), ("uniform", 2)],
)
def test_random_samplers_are_unbiased(sampler, num_samples):
    rng = np.random.default_rng(1)
    qnode = ours(cross_resonance, num_samples=num_samples, sampler=sampler, seed=rng)
    assert is_unbiased(draw_many(qnode, 1.0, 300), CROSS_RESONANCE)


@pytest.mark.slow
def test_the_bias_test_catches_a_biased_sampler(monkeypatch):
    monkeypatch.setattr(Draws, "uniform", lambda self, n: self.rng.random(n) ** 2)
    qnode = ours(cross_resonance, num_samples=1, seed=np.random.default_rng(1))
    assert not is_unbiased(draw_many(qnode, 1.0, 300), CROSS_RESONANCE)


@pytest.mark.parametrize("sampler", ["stratified", "uniform", "gauss"])
@pytest.mark.parametrize("shots", [1, 2, 7, 37, 1000, (3, 50, 50)])
@pytest.mark.parametrize("num_samples", [None, 16])
def test_a_coefficient_costs_twice_the_shots(sampler, shots, num_samples):
    qnode = ours(cross_resonance, shots=shots, sampler=sampler, num_samples=num_samples)
    cost = spent(qnode, lambda: sps.stochastic_shift(qnode)(pnp.array(1.0)))
    assert cost["shots"] == 2 * np.sum(shots)


def steep(x):
    qml.exp(0.9 * X(0) + x * Y(0), 1j)
    return qml.expval(X(0))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["stratified", "uniform", "gauss"])
@pytest.mark.parametrize("shots", [1, 5])
def test_few_shots_are_unbiased(sampler, shots):
    qnode = ours(steep, shots=[shots] * 2000, sampler=sampler, seed=3)
    samples = np.array(sps.stochastic_shift(qnode)(pnp.array(0.3)))
    assert is_unbiased(samples, truth(steep, 0.3))
    assert not is_unbiased(0.7 * samples, truth(steep, 0.3))


def test_shot_vectors_work_as_diff_method():
    qnode = ours(steep, shots=(4000, 6000), seed=0)
    found = jacobian(lambda x: qml.math.stack(qnode(x)), 0.3)
    assert found == pytest.approx([truth(steep, 0.3)] * 2, abs=5 * np.sqrt(2 / 4000))


def test_constants_cost_no_circuits():
    constant = pnp.array(0.4)  # requires_grad, by PennyLane's default

    def circuit(x):
        qml.RX(constant, 0)
        qml.evolve(constant * X(0) + 0.3 * Y(0) + x * Z(0), 1.0)
        qml.RY(x, 1)  # outside the light cone
        return qml.expval(X(0))

    assert gradient_circuits(ours(circuit, num_samples=6), 0.5) == 12


def test_a_commuting_term_is_not_sampled():
    def circuit(x):
        qml.exp(X(0) + Z(0) @ X(1) + x * X(1), 1j)
        return qml.expval(Y(0) @ Y(1))

    qnode = ours(circuit, num_samples=50)
    assert gradient_circuits(qnode, 0.4) == 2
    assert jacobian(qnode, 0.4) == pytest.approx(truth(circuit, 0.4), abs=1e-10)


@pytest.mark.parametrize(
    "gate",
    [
        lambda h, t: qml.evolve(h, t),
        lambda h, t: qml.exp(h, 1j * t),
        lambda h, t: qml.exp(-1j * t * h),
        lambda h, t: qml.evolve(t * h),
    ],
)
@pytest.mark.parametrize("time", [0.0, 0.5])
def test_a_time_costs_two_circuits_a_term(gate, time):
    def circuit(t):
        qml.RX(0.3, 0)
        gate(X(0) + Y(0) + 0.5 * Z(0) @ Z(1), t)
        return qml.expval(Z(0))

    qnode = ours(circuit, num_samples=50)
    assert gradient_circuits(qnode, time) == 6
    assert jacobian(qnode, time) == pytest.approx(truth(circuit, time), abs=1e-10)


def test_the_gradient_that_pennylane_gets_wrong():
    def circuit(t):
        qml.evolve(X(0) + Y(0), t)
        return qml.expval(Z(0))

    assert jacobian(ours(circuit), 0.5) == pytest.approx(-(8**0.5) * np.sin(2**0.5))


def split_times(x, seed):
    tape = qml.workflow.construct_tape(ours(cross_resonance))(pnp.array(x))
    tapes, _ = sps.stochastic_shift(tape, num_samples=2, seed=seed)
    return [tape[0].data[-1] for tape in tapes]


@pytest.mark.parametrize("seed", [0, 12])
def test_an_integer_seed_repeats_a_run_but_not_a_step(seed):
    def optimise():
        qnode, x = ours(cross_resonance, num_samples=2, seed=seed), pnp.array(1.0)
        return [x := qml.GradientDescentOptimizer(0.1).step(qnode, x) for _ in range(4)]

    assert optimise() == optimise()
    assert split_times(1.0, seed) == split_times(1.0, seed)
    assert split_times(1.0, seed) != split_times(1.001, seed)
    assert split_times(1.0, seed) != split_times(1.0, seed + 1)


def test_no_seed_is_fresh_and_leaves_the_global_state_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert split_times(1.0, None) != split_times(1.0, None)
    after = np.random.get_state()[1:3]  # noqa: NPY002
    assert (before[0] == after[0]).all() and before[1] == after[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", ["integer", "key", "traced key", "transform"])
def test_split_times_are_fresh_under_jit(seed):
    rng = np.random.default_rng(2)

    @jax.jit
    def gradient(x, key):
        make_seed = {"key": jax.random.PRNGKey, "traced key": lambda _: key}.get(seed, int)
        with jax.ensure_compile_time_eval():
            device = qml.device("default.qubit", seed=make_seed(0))
        qnode = ours(cross_resonance, device, num_samples=1, seed=rng)
        return sps.stochastic_shift(qnode)(x) if seed == "transform" else jax.grad(qnode)(x)

    samples = [float(gradient(1.0, jax.random.PRNGKey(0))) for _ in range(150)]
    assert len(set(samples)) == len(samples)
    assert is_unbiased(samples, CROSS_RESONANCE)

"""Second derivatives."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from oracles import X, Y, Z, differences, is_unbiased, jacobian, ours, spent, stock
from pennylane import numpy as pnp

import pennylane_sps as sps

HESSIANS = {
    "autograd": lambda f, x: qml.jacobian(qml.grad(f))(pnp.array(x)),
    "jax": lambda f, x: jax.hessian(f)(jax.numpy.array(x)),
    "torch": lambda f, x: torch.autograd.functional.hessian(
        f, torch.tensor(x, dtype=torch.float64)
    ),
}


def hessian_truth(circuit, x, device="default.qubit"):
    return differences(lambda y: differences(stock(circuit, device), y, 1e-2), x, 1e-2)


def evolution(p):
    qml.RY(p[0], 0)
    qml.evolve(0.5 * X(0) + p[0] * Z(0), p[1])
    return qml.expval(p[1] * X(0) + Y(0))


def product(p):
    qml.TrotterProduct(X(0) + p[0] * Z(0), p[1], n=2)
    return qml.var(X(0) + 0.5 * Y(0))


def no_drift(p):
    qml.RX(0.4, 0)
    qml.exp(p[0] * X(0) + p[1] * Y(0), 1j)
    return qml.expval(Y(0) + X(0))


@pytest.mark.slow
@pytest.mark.parametrize("framework", HESSIANS)
@pytest.mark.parametrize(
    "circuit, point", [(evolution, [0.4, 0.7]), (product, [0.4, 0.7]), (no_drift, [0.0, 0.0])]
)
def test_gauss_hessians(framework, circuit, point):
    found = HESSIANS[framework](ours(circuit, max_diff=2, sampler="gauss"), point)
    assert np.array(found) == pytest.approx(hessian_truth(circuit, point), abs=1e-7)


def single(x):
    qml.evolve(1.5 * X(0) + x * Z(0), 1.0)
    return qml.expval(X(0))


@pytest.mark.parametrize("framework", HESSIANS)
def test_the_hessian_of_one_of_several_outputs(framework):
    def circuit(p):
        qml.evolve(p[0] * X(0) + p[1] * Z(0), 1)
        return qml.expval(Z(0)), qml.expval(X(0))

    qnode = ours(circuit, max_diff=2, rule=sps.Auto())
    found = HESSIANS[framework](lambda p: qnode(p)[0], [0.7, 0.2])
    expected = np.array([[-0.6633, 0.2800], [0.2800, 0.5537]])
    assert np.array(found) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("framework", ["autograd", "jax"])
def test_the_hessians_of_more_results_than_parameters(framework):
    def circuit(p):
        qml.evolve(p[0] * X(0) + p[1] * Y(0) @ X(1), np.array([0.5, 1.0]))
        return qml.probs([0, 1])

    qnode, point = ours(circuit, max_diff=2, rule=sps.Auto()), [0.7, 0.2]
    inner = qml.jacobian if framework == "autograd" else jax.jacrev
    found = jacobian(inner(qnode), point, framework)
    assert found == pytest.approx(hessian_truth(circuit, point), abs=1e-6)


def with_input(x, weights):
    qml.RY(x, 0)
    qml.evolve(weights[0] * X(0) + Z(0), weights[1])
    return qml.expval(X(0))


def test_a_torch_loss_that_holds_the_derivative_by_an_input():
    qnode = ours(with_input, max_diff=2, rule=sps.Auto())
    x, weights = (torch.tensor(v, dtype=float, requires_grad=True) for v in (0.3, [0.7, 0.9]))
    value = qnode(x, weights)
    (slope,) = torch.autograd.grad(value, x, create_graph=True)
    ((slope + value) ** 2).backward()

    def loss(weights):
        slope = differences(lambda x: stock(with_input)(x, weights), 0.3, 1e-2)
        return (slope + stock(with_input)(0.3, weights)) ** 2

    assert weights.grad.numpy() == pytest.approx(differences(loss, [0.7, 0.9], 1e-2), abs=1e-7)


def test_products_with_the_hessian_under_torch():
    qnode, point = ours(no_drift, max_diff=2, rule=sps.Auto()), np.array([0.3, 0.5])
    _, found = torch.autograd.functional.hvp(qnode, torch.tensor(point), torch.tensor([1.0, 2.0]))
    assert found.numpy() == pytest.approx(hessian_truth(no_drift, point) @ [1, 2], abs=1e-6)


def test_torch_refuses_a_third_derivative():
    x = torch.tensor(0.6, requires_grad=True)
    found = ours(single, max_diff=2, num_samples=1)(x)
    for _ in range(2):
        (found,) = torch.autograd.grad(found, x, create_graph=True)
    with pytest.raises(ValueError, match="past the second"):
        found.backward()


def test_a_hessian_under_jit_and_on_lightning():
    qnode = ours(single, "lightning.qubit", wires=1, max_diff=2, sampler="gauss", num_samples=7)
    assert jax.jit(jax.hessian(qnode))(0.6) == pytest.approx(hessian_truth(single, 0.6), abs=1e-7)


@pytest.mark.parametrize(
    "options, tolerance",
    [
        ({"rule": sps.DriftLimited(1e-7)}, 1e-5),
        ({"rule": sps.Nyquist(max_shift=25)}, 0.05),
        ({"rule": sps.Overshifted()}, 1e-7),
        ({"rule": sps.Auto()}, 1e-7),
    ],
)
def test_hessians_by_other_rules(options, tolerance):
    found = HESSIANS["autograd"](ours(single, max_diff=2, sampler="gauss", **options), 0.6)
    assert found == pytest.approx(hessian_truth(single, 0.6), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("framework", HESSIANS)
@pytest.mark.parametrize("rule", [sps.Overshifted(), sps.Auto()])
def test_hessians_along_whole_directions(rule, framework):
    def circuit(p):
        qml.evolve(Z(0) + p[0] * (X(0) + 0.5 * Y(0)), p[1])
        return qml.expval(X(0))

    found = HESSIANS[framework](ours(circuit, max_diff=2, rule=rule), [0.0, 0.7])
    assert np.array(found) == pytest.approx(hessian_truth(circuit, [0.0, 0.7]), abs=1e-6)


def test_a_hessian_through_noise():
    def circuit(x):
        sps.LindbladEvolution(0.5 * X(0) + x * Z(0), 0.5, [0.4 * Y(0)])
        return qml.expval(X(0))

    found = HESSIANS["autograd"](ours(circuit, "default.mixed", max_diff=2, sampler="gauss"), 0.6)
    assert found == pytest.approx(hessian_truth(circuit, 0.6, "default.mixed"), abs=1e-7)


@pytest.mark.slow
def test_nested_draws_are_independent_with_an_integer_seed():
    def hessian(**options):
        return HESSIANS["autograd"](ours(single, max_diff=2, num_samples=1, **options), 0.6)

    assert is_unbiased([hessian(seed=seed) for seed in range(400)], hessian_truth(single, 0.6))
    assert not is_unbiased([hessian(sampler="gauss")] * 2, hessian_truth(single, 0.6))


def test_differentiating_the_transformed_qnode():
    gradient = sps.stochastic_shift(ours(single), sampler="gauss")
    assert qml.jacobian(gradient)(pnp.array(0.6)) == pytest.approx(
        hessian_truth(single, 0.6), abs=1e-7
    )


def test_the_cache_of_max_diff_2_does_not_share_shots():
    def rotation(x):
        qml.RX(x, 0)
        return qml.expval(Z(0))

    qnode = ours(rotation, shots=[1000] * 3, max_diff=2)
    cost = spent(qnode, lambda: qml.grad(lambda x: sum(qnode(x)))(pnp.array(0.5)))
    assert cost["shots"] == 3 * 3000


@pytest.mark.parametrize("derivative, x", [(qml.grad, pnp.array(0.6)), (jax.grad, 0.6)])
def test_a_third_derivative_is_refused(derivative, x):
    with pytest.raises(ValueError, match="past the second"):
        derivative(derivative(derivative(ours(single, max_diff=2, num_samples=1))))(x)


def test_a_second_derivative_that_would_be_wrong_is_refused():
    for framework in ("autograd", "jax"):
        with pytest.raises(ValueError, match="Set max_diff=2"):
            HESSIANS[framework](ours(single), 0.6)
    with pytest.warns(UserWarning, match="Set max_diff=2"):
        found = HESSIANS["torch"](ours(single), 0.6)
    assert found == pytest.approx(hessian_truth(single, 0.6), abs=1e-7)
    for rule in (sps.EffectiveGenerator(), sps.Reflection()):
        with pytest.raises(ValueError, match=f"{type(rule).__name__} cannot be differentiated"):
            HESSIANS["autograd"](ours(single, max_diff=2, rule=rule), 0.6)

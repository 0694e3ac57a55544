"""The import turns no right result into anything else, and no error into a number unannounced.

Set SPS_EXAMPLES for a larger corpus.
"""

import gc
import json
import os
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from host import corpus
from host.hamiltonians import BUILDERS, WX, WZ
from host.unpatched import unpatched
from oracles import X, Y, Z, differences, jacobian, ours, truth
from pennylane import numpy as pnp


def outcomes(*imports):
    size = os.environ.get("SPS_EXAMPLES", "100")
    command = [sys.executable, "-m", "host.corpus", size, *imports]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    return [json.loads(line) for line in printed.splitlines()]


@unpatched()
def is_right(case, slopes):
    cost = corpus.make_cost(**{**case, "method": ("default.qubit", None)})
    true = differences(lambda v: cost(v[0], v[1:]), [corpus.ANGLE, *case["point"]])
    return np.allclose(slopes, true[: len(slopes)], atol=1e-5)


@pytest.mark.slow
def test_a_corpus_with_the_import_and_without():
    broken, unchanged = [], []
    pairs = list(zip(outcomes(), outcomes("pennylane_sps"), strict=True))
    for (case, before, old_warnings), (_, after, new_warnings) in pairs:
        if before is None:
            is_kept = after is None or bool(set(new_warnings) - set(old_warnings))
        elif after is not None and np.allclose(before, after, 0, 1e-12, equal_nan=True):
            is_kept = True
            unchanged.append(case)
        else:
            is_kept = not is_right(case, before)
        broken += [] if is_kept else [(case, before, after)]
    assert broken == []
    # An error on both sides proves nothing, so numbers must have been compared on every axis.
    assert len(unchanged) > len(pairs) / 2
    axes = {"use": corpus.USES, "framework": corpus.SLOPES, "transform": corpus.PASSES}
    for axis, values in axes.items():
        assert {case[axis] for case in unchanged} == set(values)
    assert {tuple(case["method"]) for case in unchanged} == set(corpus.METHODS)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize("name", BUILDERS)
def test_whatever_pennylane_cannot_build_is_announced(name, framework):
    def build(p):
        BUILDERS[name](p)
        return p[0]

    def record(p):
        qml.workflow.construct_tape(rotated(qml.expval), level=0)(0.3, BUILDERS[name](p))
        return p[0]

    for point in [0.6, -0.4], [1.0, 0.0]:
        try:
            unpatched()(jacobian)(build, point, framework)
        except Exception:
            with pytest.warns(UserWarning, match="PennyLane (alone raises|drops)"):
                jacobian(record, point, framework)


def rotated(measure, device="default.qubit", method="parameter-shift"):
    @qml.qnode(qml.device(device, wires=2), diff_method=method)
    def circuit(x, *rest):
        qml.RY(x, 0)
        return measure(*rest)

    return circuit


def ones():
    return qml.dot(pnp.ones(2), [Z(0), X(0)])


def test_coefficients_that_nothing_differentiates_are_left_alone():
    adjoint = rotated(lambda: qml.expval(ones()), method="adjoint")
    assert jacobian(adjoint, 0.3) == pytest.approx(np.cos(0.3) - np.sin(0.3))
    assert jacobian(rotated(lambda: qml.var(ones())), 0.3) == pytest.approx(-2 * np.cos(0.6))
    qml.assert_equal(ones(), Z(0) + X(0))


def test_a_constant_jax_coefficient_is_left_alone():
    import jax.numpy as jnp

    @qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
    def circuit(x):
        qml.Hadamard(0)
        qml.evolve(qml.dot(jnp.ones(1), [Z(0)]), x)
        return qml.expval(X(0))

    assert jacobian(circuit, 0.3, "jax") == pytest.approx(-2 * np.sin(0.6))


@pytest.mark.filterwarnings("ignore:Differentiating with respect to the input parameters")
@pytest.mark.parametrize("inside", [True, False])
def test_an_error_becomes_a_number_only_with_a_warning(inside):
    qnode = rotated(lambda h: qml.expval(h * Z(0) if inside else h), "lightning.qubit", "best")
    with pytest.warns(UserWarning, match="PennyLane alone raises.*stochastic-shift"):
        jacobian(lambda x: qnode(x, x if inside else 2 * (x * Z(0))), 0.3)


def test_a_dropped_coefficient_is_announced():
    qnode = rotated(lambda p: qml.expval(qml.dot(p, [Z(0), X(0)])))
    with pytest.warns(UserWarning, match="PennyLane drops.*qml.s_prod"):
        jacobian(lambda p: qnode(p[0], p), [0.3, 1.0])


def test_one_hamiltonian_serves_both_kinds_of_qnode():
    import torch

    p = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    hamiltonian = (WZ * p[0] + WX * p[1]).operation()
    with pytest.warns(UserWarning, match="PennyLane drops"):
        variance = qml.simplify(rotated(lambda: qml.var(hamiltonian)))(0.3)
    assert variance.item() == pytest.approx(np.sin(0.3) ** 2)
    untouched = qml.s_prod(p[1], X(0)) + Z(0)
    rotated(lambda: qml.expval(untouched.simplify()))(0.3)

    def circuit(observable):
        qml.RY(0.3, 0)
        return qml.expval(observable.simplify())

    (ours(circuit)(hamiltonian) + ours(circuit)(untouched)).backward()
    assert p.grad.numpy() == pytest.approx([np.cos(0.3), 2 * np.sin(0.3)])


def test_a_compiled_trotter_product_keeps_the_zero_that_pennylane_keeps():
    def circuit(p):
        qml.RY(0.3, 0)
        qml.TrotterProduct(qml.s_prod(p, X(0)) + Y(0), 0.7)
        return qml.expval(Y(0))

    qnode = qml.compile(qml.QNode(circuit, qml.device("default.qubit")))
    assert jacobian(qnode, 0.0) == pytest.approx(truth(circuit, 0.0))
    assert abs(truth(circuit, 0.0)) > 0.1


def test_an_operator_changed_through_its_data_is_measured_as_changed():
    import torch

    weights = torch.tensor([1.0, 0.5], dtype=torch.float64, requires_grad=True)
    hamiltonian = qml.dot(weights, [Z(0), qml.Hermitian(np.diag([1.0, 2.0]), 1)])
    *others, _, matrix = hamiltonian.data
    hamiltonian.data = (*others, torch.tensor(2.0, requires_grad=True), matrix)
    assert rotated(qml.expval, method="backprop")(0.0, hamiltonian).item() == pytest.approx(3)


def test_an_expectation_value_that_is_trained_anyway_keeps_its_ones():
    qnode = rotated(qml.expval, method="backprop")
    found = jacobian(lambda p: qnode(0.3, qml.dot(p, [Z(0), X(0)])), [1.0, 0.5])
    assert found == pytest.approx([np.cos(0.3), np.sin(0.3)])


def test_a_sentence_changed_by_hand_is_measured_as_changed():
    import torch

    sentence = WZ * torch.tensor(0.0, dtype=torch.float64, requires_grad=True) + WX
    sentence.prune()
    sentence[WX] = 2.0
    qnode = rotated(qml.expval, method="backprop")
    assert qnode(0.3, sentence.operation()).item() == pytest.approx(2 * np.sin(0.3))


def test_no_operator_is_kept_alive():
    references = []

    def build(p):
        references.append(weakref.ref(qml.dot(p, [X(0), Y(0)])))
        return p[0]

    jacobian(build, [1.0, 1.0])
    gc.collect()
    assert references[0]() is None

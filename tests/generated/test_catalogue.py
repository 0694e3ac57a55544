"""Every operator that PennyLane exports, trained, against differences of its values without us."""

import re
import warnings
from functools import cache

import numpy as np
import pennylane as qml
import pytest
from generated import catalogue
from generated.refusals import manual
from oracles import X, Y, Z, jacobian, ours, truth
from pennylane import numpy as pnp

import pennylane_sps as sps

EXPORTED = catalogue.exported()
TRAINABLE = sorted(set(EXPORTED) - catalogue.LEFT_OUT)
GENERIC, ZEROS = (0.4, -0.3), (0.0, 0.0)
# A trained matrix in these is refused: by us and by name, or already by PennyLane's constructor.
REFUSED = [
    "BlockEncode",
    "MPSPrep",
    "QubitDensityMatrix",
    "QubitUnitary",
    "SumOfSlatersPrep",
]
NOT_BUILT = ["ControlledQubitUnitary", "QuantumMonteCarlo", "QubitChannel"]


def test_no_operator_is_forgotten():
    assert [name for name in TRAINABLE if catalogue.builder(name) is None] == []
    listed = {*catalogue.PREPARATIONS, *catalogue.GATES, *catalogue.OBSERVABLES}
    assert listed | catalogue.LEFT_OUT <= set(EXPORTED)


def circuit_with(name, build=None):
    build = build or catalogue.builder(name)

    def circuit(p):
        if name in catalogue.PREPARATIONS:
            build(p)
        for wire in catalogue.ALL:
            qml.Rot(0.3 + wire, 0.9, 0.4 - wire, wire)
        if name in catalogue.OBSERVABLES:
            return qml.expval(build(p))
        if name not in catalogue.PREPARATIONS:
            build(p)
        return qml.expval(Z(0) @ X(1) + 0.5 * Y(0) + Y(1) @ X(2) + 0.3 * X(2) @ Y(3) + 0.4 * Z(1))

    return circuit


def device_for(name):
    is_noisy = issubclass(EXPORTED[name], qml.operation.Channel | qml.QubitDensityMatrix)
    return "default.mixed" if is_noisy else "default.qubit"


@cache
def true_gradient(name, point):
    if name == "ParametrizedEvolution":  # PennyLane would compile its solver for every value
        return truth(circuit_with(name, catalogue.constant_pulse), point)
    return truth(circuit_with(name), point, device_for(name))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:To copy construct")  # BlockEncode, of a Torch tensor
@pytest.mark.parametrize(
    ("route", "point"), [("autograd", GENERIC), ("torch", ZEROS), ("estimate", ZEROS)]
)
@pytest.mark.parametrize("name", TRAINABLE)
def test_a_trained_operator_is_right_or_its_refusal_is_in_the_manual(name, route, point):
    qnode = ours(circuit_with(name), device_for(name))

    def gradient():
        if name == "ParametrizedEvolution":
            return jacobian(qnode, point, "jax")
        if route == "estimate":
            return sps.grad(qnode)(pnp.array(point))
        return jacobian(qnode, point, route)

    if name in REFUSED + NOT_BUILT:
        assert f"`{name}`" in re.search("a trained matrix or state in (.*?);", manual())[1]
        errors = ValueError if name in REFUSED else (ValueError, TypeError, RuntimeError)
        with pytest.raises(errors, match=name if name in REFUSED else None):
            gradient()
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = gradient()
    is_rough = any("finite difference" in str(warning.message) for warning in caught)
    assert np.abs(true_gradient(name, GENERIC)).max() > 1e-3
    assert found == pytest.approx(true_gradient(name, point), abs=1e-4 if is_rough else 1e-7)

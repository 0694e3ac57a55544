"""Every target that the import patches, each with a check that fails without its patch."""

import inspect
import operator
import pickle
import re
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from host import test_builders as builders
from host import test_calls, test_frameworks, test_other_qnodes, test_passes
from host.hamiltonians import WX, WZ
from host.unpatched import unpatched
from oracles import X, Z, jacobian, ours
from pennylane import dot
from pennylane import numpy as pnp

import pennylane_sps as sps
from pennylane_sps.host.patching import PATCHES, patch


def turned(x):
    qml.evolve(dot([x, 0.0], [X(0), Z(0)]), 0.5)
    return qml.expval(Z(0))


def trains():
    assert jacobian(ours(turned), 1.0) == pytest.approx(-np.sin(1.0))


def trains_atoms(which):
    """A detuning of 0, and a distance of 1, each turn the first atom about Z."""

    def circuit(x):
        qml.Hadamard(0), X(1)
        atoms = qml.pulse.rydberg_interaction([[0, 0], [0, x + 1 if which else 1]], None, 0.25)
        drive = qml.pulse.rydberg_drive(0.0, 0.0, 1.0 if which else x, wires=0)
        qml.evolve(atoms + drive)([], 1.0)
        return qml.expval(X(0))

    assert jacobian(ours(circuit), 0.0) == pytest.approx([2 * np.pi, 3 * np.pi][which])


def selects_the_interface():
    qnode = ours(turned).update(interface="autograd")
    assert jacobian(qnode, 1.0, "jax") == pytest.approx(-np.sin(1.0))


def sends_few_tapes():
    qnode = ours(turned, shots=1000, max_shots=100)
    with qml.Tracker(qnode.device) as tracker:
        qnode(0.3)
    assert max(tracker.history["shots"]) <= 100


def records_a_trained_one(record):
    tape = record(ours(turned), pnp.array(1.0))
    assert len(tape[0].base.data) == 2


def reads_marks_without_a_call():
    import torch

    hamiltonian = dot(torch.ones(2, requires_grad=True), [X(0), Z(0)])
    with pytest.warns(UserWarning, match="PennyLane drops"):
        qml.workflow.construct_tape(test_other_qnodes.rotated(qml.var))(0.3, hamiltonian)


def pickles_with_the_import():
    assert b"pennylane_sps" in pickle.dumps(qml.QNode(turned, DEVICE, None, "stochastic-shift"))


def pickles_the_transform():
    assert pickle.loads(pickle.dumps(sps.stochastic_shift)) is sps.stochastic_shift


def transforms_under_a_newer_jax():
    import jax

    with mock.patch.object(jax.interpreters.ad, "JVPTrace", None, create=True):
        slope = sps.stochastic_shift(ours(turned))(jax.numpy.array(1.0))
    assert slope == pytest.approx(-np.sin(1.0))


def spsa_steps():
    def circuit(p):
        qml.evolve(p[0] * X(0) + Z(0), 0.5)
        return qml.expval(Z(0))

    cost, start = ours(circuit, "default.mixed", wires=1), pnp.array([0.6])
    moved, _ = qml.QNSPSAOptimizer(stepsize=0.01, seed=0).step_and_cost(cost, start)
    assert cost(moved) < cost(start)


def adapt_steps():
    qnode = ours(lambda: turned(0.3))
    *_, slope = qml.AdaptiveOptimizer(1).step_and_cost(qnode, [qml.exp(X(0), 0j)])
    assert slope == pytest.approx(2 * np.sin(0.3))


def closes_over_present_terms():
    import torch

    zero = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    assert len(qml.lie_closure([WX * zero + WZ, WZ * 1.0], pauli=True)) == 1


def measures_equal_sums():
    for observable in (Z(0) @ X(1) + 0.37 * X(0), X(1) @ Z(0) + 0.37 * X(0)):
        qnode = ours(lambda sum_=observable: (qml.Hadamard(1), qml.var(sum_))[1])
        assert qnode() == pytest.approx(0.37**2)


def splits_a_trained_one():
    qnode = qml.transforms.split_non_commuting(ours(lambda x: qml.expval(x * Z(0))))
    assert jacobian(qnode, 1.0) == pytest.approx(1)


def built(name, framework="autograd", point=(0.0, 1.0)):
    return partial(builders.test_builders, name, framework, "inside", point)


def no_stray(name):
    return partial(builders.test_a_builder_of_constants_leaves_no_gate_behind, name)


def compiled(gates, name):
    return partial(test_passes.test_passes, gates, name, "autograd", 0.0)


def adds(kind, in_place=False):
    add = operator.iadd if in_place else operator.add
    return partial(builders.test_adding_sentences_overwrites_no_tensor, add, kind)


DEVICE = qml.device("default.qubit")
CONTROLLED = partial(test_passes.test_a_controlled_gate_at_zero, qml.compile, "U3", [1, 2])
TOLERANCE = builders.test_a_tolerance_spares_an_imaginary_coefficient_that_is_zero

CHECKS = {
    # Our diff_method
    "_validate_diff_method": trains,
    "_resolve_diff_method": trains,
    "_resolve_execution_config": selects_the_interface,
    "run": sends_few_tapes,
    "_jax_argnums_to_tape_trainable": transforms_under_a_newer_jax,
    "ParametrizedEvolution.__call__": partial(
        test_frameworks.test_only_jax_trains_the_parameters_of_a_pulse, "autograd"
    ),
    "QNode.__call__": test_calls.test_an_interceptor_sees_the_calls_of_every_qnode_but_not_its_own,
    "QNode.construct": partial(records_a_trained_one, lambda qnode, x: qnode.construct([x], {})),
    "construct_batch": partial(
        records_a_trained_one, lambda qnode, x: qml.workflow.construct_tape(qnode, level=0)(x)
    ),
    "make_qscript": reads_marks_without_a_call,
    "QNode.__reduce_ex__": pickles_with_the_import,
    "Transform.__reduce_ex__": pickles_the_transform,
    "QNSPSAOptimizer._step_core": spsa_steps,
    "QNSPSAOptimizer._apply_blocking": spsa_steps,
    "AdaptiveOptimizer.step_and_cost": adapt_steps,
    # Measuring
    "CompositeOp.eigendecomposition": measures_equal_sums,
    "_sum_terms": splits_a_trained_one,
    # Arithmetic
    "ArrayBox.__add__": built("a number plus"),
    "ArrayBox.__sub__": built("plus a number"),
    "ArrayBox.__mul__": built("word products"),
    "Operator.__add__": built("plus a number"),
    "dot": built("dot"),
    "LinearCombination.__init__": built("Hamiltonian", "torch"),
    "LinearCombination.__add__": built("Hamiltonian arithmetic"),
    "LinearCombination.__mul__": built("Hamiltonian arithmetic"),
    "LinearCombination.__matmul__": built("Hamiltonian arithmetic"),
    "SparseHamiltonian.__mul__": built("sparse"),
    # Sentences
    "PauliSentence.prune": built("pruned words"),
    "FermiSentence.prune": built("parity"),
    "BoseSentence.simplify": built("binary"),
    "PauliSentence.operation": built("words"),
    "PauliSentence.__add__": adds("Pauli"),
    "PauliSentence.__iadd__": adds("Pauli", in_place=True),
    "FermiSentence.__add__": adds("Fermi"),
    "BoseSentence.__add__": adds("Bose"),
    # Simplification
    "Sum.simplify": built("simplify, method"),
    "SProd.simplify": built("simplify a scaled matrix", point=(1.0, 0.6)),
    "Prod.simplify": compiled("a product", "simplify"),
    "Pow.simplify": partial(test_passes.test_a_trained_power_of_a_fixed_gate, "Z", 1.0),
    "LinearCombination.simplify": built("Hamiltonian"),
    "Sum.terms": built("Hamiltonian of matrices"),
    "Prod.terms": built("terms of a product", "torch"),
    "is_commuting": builders.test_a_trained_zero_still_commutes,
    "lie_closure": closes_over_present_terms,
    # Models
    "transverse_ising": built("ising, scalars"),
    "heisenberg": built("heisenberg", "torch"),
    "fermi_hubbard": built("hubbard"),
    "emery": built("emery"),
    "haldane": built("haldane"),
    **{name: partial(TOLERANCE, name) for name in builders.MAPPINGS},
    "fermionic_observable": built("integrals"),
    "taper": built("taper", "torch"),
    "taper_operation": partial(builders.test_a_tapered_gate_keeps_its_angle, "autograd"),
    "pauli_decompose": builders.test_a_trained_matrix_is_still_checked,
    "is_abstract": built("pauli_decompose"),
    "loss_hamiltonian": built("cycle"),
    "rydberg_drive": partial(trains_atoms, 0),
    "rydberg_interaction": partial(trains_atoms, 1),
    # Stray gates
    "AnnotatedQueue.append": partial(builders.test_a_builder_leaves_no_gate_behind, "cycle"),
    "commutator": no_stray("commutator of matrices"),
    "pauli_sentence": no_stray("pauli_sentence"),
    # Passes
    "_ops_equal": compiled("inverse rotations", "cancel_inverses"),
    "fuse_rot_angles": compiled("inverse rotations", "single_qubit_fusion"),
    "merge_rotations._tape_transform": compiled("after an integer", "merge_rotations"),
    "single_qubit_fusion._tape_transform": compiled("inverse rotations", "single_qubit_fusion"),
    "_is_single_qubit_special_unitary": CONTROLLED,
    "_decompose_no_control_values": CONTROLLED,
    "Pow.decomposition": partial(test_passes.test_a_trained_power_of_a_fixed_gate, "Z", 1.0),
}
PATHS = {path.partition(":")[2]: path for path in PATCHES}
IS_RELEASED = qml.__version__.startswith("0.45")  # the next version has a few more classes


@pytest.mark.skipif(not IS_RELEASED, reason="the list is that of PennyLane 0.45")
def test_the_list_is_complete_and_the_manual_has_its_length():
    assert sorted(CHECKS) == sorted(PATHS) and len(PATHS) == len(PATCHES)
    manual = (Path(__file__).parents[2] / "docs" / "patches.md").read_text()
    assert re.findall(r"patches (\d+) targets", manual) == [str(len(PATCHES))]


@pytest.mark.skipif(not IS_RELEASED, reason="the list is that of PennyLane 0.45")
@pytest.mark.parametrize("target", CHECKS)
def test_a_patch_is_needed(target):
    CHECKS[target]()
    with unpatched(PATHS[target]), pytest.raises((Exception, pytest.fail.Exception)):
        CHECKS[target]()


def test_a_function_changed_in_place_looks_as_it_did():
    assert dot is qml.dot and pickle.loads(pickle.dumps(dot)) is dot
    assert list(inspect.signature(dot).parameters)[:2] == ["coeffs", "ops"]
    assert "dot product" in dot.__doc__


def test_no_target_is_patched_twice():
    with pytest.raises(RuntimeError, match="patched already"):
        patch("pennylane:dot", "nothing goes wrong")(print)

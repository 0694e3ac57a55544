"""What reaches a device that compiles to gates: its matrix, its two-qubit gates, its warning."""

import warnings
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import unitary_group

from pennylane_sps.devices.capabilities import Capabilities, capabilities_of
from pennylane_sps.evolutions.counting import two_qubit_gates
from pennylane_sps.evolutions.merging import merged, unitary_gate
from pennylane_sps.gates.rotations import rotations
from pennylane_sps.kernels.synthesis import unitary_cost
from pennylane_sps.lifting.expansion import evolutions_lifted
from pennylane_sps.lowering.choice import Lowering

CNOTS = Capabilities(takes_matrices=False, takes_unitaries=False)
IONS = replace(CNOTS, takes_ising=True)
SIMULATOR = Capabilities()


def ising(n):
    return qml.sum(*(Z(j) @ Z(j + 1) for j in range(n - 1)), *(0.7 * X(j) for j in range(n)))


def heisenberg(n):
    return qml.sum(*(c * P(j) @ P(j + 1) for j in range(n - 1) for c, P in ANISOTROPY))


ANISOTROPY = [(1.0, X), (-0.6, Y), (0.3, Z)]


def lifted(op, device=CNOTS, kind="auto", error=1e-3):
    tape = evolutions_lifted(qml.tape.QuantumScript([op]), Lowering(kind, error, device=device))
    return tape.operations[0]


def compiled(operations, device=CNOTS):
    """The gates that are left, and how many of them act on two wires."""
    names = {"RX", "RY", "RZ", "Hadamard", "S", "CNOT", "GlobalPhase"}
    names |= {"IsingXX", "IsingYY", "IsingZZ"} if device.takes_ising else set()

    def leaves(op):
        return (
            [op] if op.name in names else [g for part in op.decomposition() for g in leaves(part)]
        )

    gates = [gate for op in operations for gate in leaves(op)]
    return gates, sum(len(gate.wires) == 2 for gate in gates)


def distance(gates, unitary, wires):
    """In operator norm, for the best global phase."""
    found = np.eye(len(unitary), dtype=complex).reshape((2,) * len(wires) + (-1,))
    for gate in gates:
        places = [list(wires).index(wire) for wire in gate.wires]
        tensor = gate.matrix().reshape((2,) * 2 * len(places))
        turned = np.tensordot(tensor, found, (range(len(places), tensor.ndim), places))
        found = np.moveaxis(turned, range(len(places)), places)
    ratio = unitary.conj().T @ found.reshape(unitary.shape)
    return 2 * np.sin(np.ptp(np.angle(np.linalg.eigvals(ratio / np.trace(ratio)))) / 4)


def exact(hamiltonian, time):
    return expm(-1j * time * qml.matrix(hamiltonian))


@pytest.mark.parametrize("n, cnots", [(3, 40), (4, 60), (6, 120), (7, 144)])
def test_the_ising_chain(n, cnots):
    gate = lifted(qml.evolve(ising(n), 1.0), kind="trotter")
    gates, count = compiled([gate])
    assert count == two_qubit_gates([gate], CNOTS) <= cnots
    assert distance(gates, exact(ising(n), 1.0), ising(n).wires) <= 1e-3


@pytest.mark.parametrize("device", [CNOTS, IONS], ids=["cnots", "ions"])
@pytest.mark.parametrize("window", [(0.0, 1.0), (0.0, 0.02), (0.37, 1.0)])
def test_every_piece_of_a_gate_is_within_the_error(window, device):
    hamiltonian = heisenberg(4) + 0.4 * Y(0) @ X(1) @ Z(3) + 0.2 * Z(2) + 0.5 * qml.I(0)
    piece = lifted(qml.evolve(hamiltonian, -0.8), device, "trotter").between(*window)
    gates, count = compiled([piece], device)
    assert count == two_qubit_gates([piece], device)
    assert "GlobalPhase" not in {gate.name for gate in gates}
    time = -0.8 * (window[1] - window[0])
    assert distance(gates, exact(hamiltonian, time), hamiltonian.wires) <= 1e-3


def test_one_product_serves_a_whole_batch():
    times = np.array([0.1, 1.0, -0.6])
    lowered = lifted(qml.evolve(ising(3), times), kind="trotter").decomposition()
    tapes, _ = qml.transforms.broadcast_expand(qml.tape.QuantumScript(lowered))
    for tape, time in zip(tapes, times, strict=True):
        assert distance(tape.operations, exact(ising(3), time), ising(3).wires) <= 1e-3


@pytest.mark.slow
def test_past_the_width_of_the_true_error():
    hamiltonian, rng = ising(10), np.random.default_rng(0)
    gate = lifted(qml.evolve(hamiltonian, 1.0), kind="trotter")
    assert two_qubit_gates([gate], CNOTS) <= 360
    state = rng.normal(size=2**10) / 2**5 + 0j
    state /= np.linalg.norm(state)
    operations = [qml.StatePrep(state, range(10)), *gate.decomposition()]
    (found,) = qml.device("default.qubit").execute(
        [qml.tape.QuantumScript(operations, [qml.state()])]
    )
    expected = expm_multiply(-1j * hamiltonian.sparse_matrix(wire_order=range(10)), state)
    assert np.linalg.norm(found - expected) <= 1e-3


EXACT = {
    "two wires, however short": (ising(2), 0.01, 3),
    "three wires": (ising(3), 1.0, 19),
    "a long time": (ising(4), 20.0, 95),
    "commuting words": (Z(0) @ Z(1) + Z(1) @ Z(2), 1.0, 4),
    "commuting words on one pair": (heisenberg(2) + Z(2), 1.0, 3),
    "XX and YY": (X(0) @ X(1) + 0.4 * Y(0) @ Y(1), 1.0, 2),
    "YY and ZZ": (Z(0) @ Z(1) + 0.4 * Y(0) @ Y(1), 1.0, 2),
    "XX and ZZ": (Z(0) @ Z(1) + 0.4 * X(0) @ X(1), 1.0, 2),
    "separate blocks": (ising(2) + ising(2).map_wires({0: "a", 1: "b"}) + X(5) + Y(5), 1.0, 6),
    "a term that is off": (ising(2) + 0 * Z(1) @ Z(2) + X(2), 1.0, 3),
}


@pytest.mark.parametrize("name", EXACT)
def test_auto_is_exact_and_silent_where_that_is_cheapest(name):
    hamiltonian, time, most = EXACT[name]
    gate = lifted(qml.evolve(hamiltonian, time))
    assert gate.approximation_error == 0
    for share in (1.0, 0.003):
        piece = gate.between(0.0, share)
        gates, count = compiled([piece])
        assert two_qubit_gates([piece], CNOTS) == most
        assert count <= most or share < 1  # near the identity, rounding can hide a saving
        assert distance(gates, exact(hamiltonian, share * time), hamiltonian.wires) < 1e-9


def test_auto_warns_once_for_all_the_pieces_of_a_gate():
    gate = lifted(qml.evolve(ising(4), 1.0))
    assert (gate.approximation_error, two_qubit_gates([gate], CNOTS)) == (1e-3, 60)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for time in (0.2, 0.7, 1.0):
            gate.between(0.0, time).decomposition()
    (warning,) = caught
    assert all(part in str(warning.message) for part in ("60 two-qubit", "0.001", "exact, with 95"))


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_simulators_stay_exact(name):
    device = capabilities_of(qml.device(name, wires=6))
    gate = lifted(qml.evolve(ising(6), 1.0), device)
    assert gate.approximation_error == 0
    assert lifted(qml.evolve(ising(6), 1.0), device, "trotter").approximation_error == 1e-3
    found = qml.matrix(qml.tape.QuantumScript(gate.decomposition()), wire_order=gate.wires)
    assert found == pytest.approx(exact(ising(6), 1.0))


def special_unitaries(n):
    size = 2**n
    yield from (np.eye(size), np.eye(size)[::-1], np.roll(np.eye(size), 1, axis=0))
    yield qml.matrix(qml.QFT(range(n)))
    yield np.diag(np.exp(1j * np.arange(size) ** 2))
    for time in (1e-9, 1e-6, 1e-3, np.pi / 4):
        yield exact(heisenberg(n) + 0.1 * X(0) if n > 1 else X(0), time)


@pytest.mark.parametrize("n, cnots", [(1, 0), (2, 3), (3, 19), (4, 95)])
def test_any_matrix_compiles_exactly(n, cnots):
    wires, lowering = ["a", 3, 0, "b"][:n], Lowering(device=CNOTS)
    general = unitary_group.rvs(2**n, random_state=n)
    assert compiled([unitary_gate(general, wires, lowering)])[1] == unitary_cost(n) == cnots
    for unitary in [general, *special_unitaries(n)] if n < 4 else [general]:
        assert (
            distance(compiled([unitary_gate(unitary, wires, lowering)])[0], unitary, wires) < 1e-9
        )


def test_a_batch_of_matrices_compiles():
    batch = np.array(list(special_unitaries(3))[::3])
    gates = unitary_gate(batch, range(3), Lowering(device=IONS)).decomposition()
    tapes, _ = qml.transforms.broadcast_expand(qml.tape.QuantumScript(gates))
    for tape, unitary in zip(tapes, batch, strict=True):
        assert distance(tape.operations, unitary, range(3)) < 1e-9


def split(gate, time, slot=0):
    turn = rotations(gate.exponent.words, slot, np.pi / 4 * np.ones_like(time), gate.wires)
    return [gate.between(0.0, time), turn, gate.between(time, 1.0)]


@pytest.mark.parametrize("device, kind", [(CNOTS, "auto"), (SIMULATOR, "auto"), (IONS, "unitary")])
@pytest.mark.parametrize("time, slot", [(0.3, 0), (np.array([0.3, 0.9]), np.array([2, 0]))])
def test_the_split_merges_into_one_unitary(time, slot, device, kind):
    hamiltonian = ising(2)
    gate = lifted(qml.evolve(hamiltonian, 1.0), device, kind)
    (one,) = merged(split(gate, time, slot))
    words = [qml.pauli.string_to_pauli_word(gate.exponent.words[k]) for k in np.ravel(slot)]
    expected = [
        exact(hamiltonian, 1 - s)
        @ expm(0.25j * np.pi * qml.matrix(word, wire_order=[0, 1]))
        @ exact(hamiltonian, s)
        for s, word in zip(np.ravel(time), words, strict=True)
    ]
    assert one.matrix() == pytest.approx(np.squeeze(expected))
    assert two_qubit_gates([one], device) == 3


def test_what_is_not_merged():
    default_qubit = capabilities_of(qml.device("default.qubit"))
    pair = lifted(qml.evolve(ising(2), 1.0))
    for operations in [
        split(lifted(qml.evolve(ising(6), 1.0)), 0.3),
        split(lifted(qml.evolve(ising(2), 1.0), kind="trotter"), 0.3),
        split(lifted(qml.evolve(ising(2), 1.0), kind="native"), 0.3),
        split(lifted(qml.evolve(ising(2), 1.0), default_qubit), 0.3),
        [pair, qml.CNOT(["ancilla", 0])],
        [qml.ops.Conditional(qml.measure(3), op) for op in split(pair, 0.3)],
        [qml.RX(0.3, 0)],
    ]:
        assert merged(operations) is operations


def test_commuting_words_merge_when_that_saves_gates():
    operations = split(lifted(qml.evolve(Z(0) @ Z(1) + Z(0), 1.0)), 0.3)
    assert two_qubit_gates(operations, CNOTS) == 6
    assert compiled(merged(operations))[1] <= 3


def test_ordinary_gates_are_counted():
    operations = [
        qml.RY(0.1, 0),
        qml.CRX(0.2, [0, 1]),
        qml.Toffoli([0, 1, 2]),
        qml.SWAP([0, 1]),
        qml.PauliRot(0.3, "XIYZ", range(4)),
        qml.IsingXX(0.3, [0, 1]),
        qml.BasisState(np.array([1, 0]), [0, 1]),
        qml.GlobalPhase(0.1, [0, 1]),
    ]
    assert two_qubit_gates(operations, CNOTS) == 2 + 6 + 3 + 4 + 2
    assert two_qubit_gates(operations, IONS) == 2 + 6 + 3 + 4 + 1

"""Shared gates, folded states and bounded memory. Growth is tested by counting work."""

import pickle
import sys
from concurrent.futures import Executor, Future

import numpy as np
import pennylane as qml
import pytest
from oracles import X, Y, Z, differences, jacobian, ours, spent, stock, truth
from pennylane import numpy as pnp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import pennylane_sps as sps
from pennylane_sps.evolutions.unitary import PauliEvolution
from pennylane_sps.kernels import propagate
from pennylane_sps.plan import batches, memory
from pennylane_sps.running import jobs, progress
from pennylane_sps.simulator import segments

SIMULATORS = ["default.qubit", "lightning.qubit", "default.mixed"]


def evolution(hamiltonian, time, is_stock):
    """The gate for us; for the oracle, a matrix that every simulator runs exactly."""
    if not is_stock:
        return qml.evolve(hamiltonian, time)
    qml.QueuingManager.remove(hamiltonian)
    return qml.QubitUnitary(expm(-1j * time * hamiltonian.matrix()), hamiltonian.wires)


def expected(circuit, point, device="default.qubit", wires=None):
    return truth(lambda p: circuit(p, is_stock=True), point, device, wires)


def slices(amplitudes):
    sps.piecewise_evolution(Z(0) @ Z(1) + 0.5 * X(1), [X(0)], amplitudes, 0.1 * len(amplitudes))
    return qml.expval(Z(0) + Y(1))


def slices_value(amplitudes):
    h, v, a = (qml.matrix(op, [0, 1]) for op in (Z(0) @ Z(1) + 0.5 * X(1), X(0), Z(0) + Y(1)))
    state = np.eye(4)[0]
    for unitary in expm(-0.1j * (h + amplitudes[:, None, None] * v)):
        state = unitary @ state
    return np.real(state.conj() @ a @ state)


def ring(n):
    couplings = qml.sum(*(Z(j) @ Z((j + 1) % n) for j in range(n)))
    return couplings, qml.sum(*map(X, range(n)))


@pytest.fixture
def calls(monkeypatch):
    """The batches that reach the three simulators."""
    found = []
    for kind in {type(qml.device(name, wires=1)) for name in SIMULATORS}:

        def execute(self, tapes, execution_config=None, original=kind.execute):
            found.append(tapes)
            return original(self, tapes, execution_config)

        monkeypatch.setattr(kind, "execute", execute)
    return found


@pytest.mark.parametrize("device", SIMULATORS)
@pytest.mark.parametrize("on_a_budget", [False, True])
def test_the_work_is_linear_in_the_depth(device, on_a_budget, calls, monkeypatch):
    evolutions, evolve = [], propagate.evolve
    monkeypatch.setattr(propagate, "evolve", lambda *args: evolutions.append(1) or evolve(*args))
    qnode, work = ours(slices, device, wires=2), []
    for depth in (6, 24):
        point, along = np.random.default_rng(depth).normal(size=(2, depth))
        del evolutions[:], calls[:]
        found = (sps.grad if on_a_budget else qml.grad)(qnode)(pnp.array(point))
        slope = differences(lambda x, p=point, d=along: slices_value(p + x * d), 0.0)
        assert found @ along == pytest.approx(slope, abs=1e-8)
        sent = sum(len(tape.operations) for batch in calls for tape in batch)
        work.append(np.array([len(evolutions), sent]))
    assert (work[1] <= 5 * work[0]).all()


def test_every_circuit_is_an_execution_with_its_own_shots():
    point = np.linspace(-1, 1, 3)
    tape = qml.workflow.construct_tape(ours(slices))(pnp.array(point))
    circuits = len(sps.stochastic_shift(tape, num_samples=4)[0])

    def circuit(amplitudes):
        qml.QueuingManager.remove(slices(amplitudes))
        return qml.expval(Z(0))

    for device in SIMULATORS:
        qnode, found = ours(circuit, device, 402, wires=2, num_samples=4, seed=0), []
        cost = spent(qnode, lambda q=qnode, f=found: f.extend(jacobian(q, point) for _ in "ab"))
        assert (cost["executions"], cost["shots"]) == (2 * (1 + circuits), 2 * 7 * 402)
        assert not np.array_equal(*found)
        assert found[0] == pytest.approx(truth(circuit, point), abs=0.05)


def assorted(p, is_stock=False):
    """Odd labels, a state preparation, templates, a shared parameter, and unnamed wires."""
    qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), wires=["b", 2])
    evolution(X(2) @ Y("a") + p[0] * Z(2) + 0.3 * X("a"), 0.7, is_stock)
    qml.BasicEntanglerLayers(np.array([[0.2, 0.4, 0.9]]), wires=["a", "b", 2])
    qml.Barrier(wires=["a"])
    qml.CRX(p[1], ["b", "a"])
    qml.GlobalPhase(0.3)
    evolution(Z("b") @ Z("a") + p[0] * Y("b"), 0.4, is_stock)
    qml.adjoint(qml.S("a"))
    return qml.probs()


POINT = np.array([0.4, -0.8])


@pytest.mark.parametrize("device", SIMULATORS)
@pytest.mark.parametrize("wires", [None, ["idle", 2, "a", "b"]])
def test_any_gates_and_wires(device, wires):
    found = jacobian(ours(assorted, device, wires=wires), POINT)
    assert found == pytest.approx(expected(assorted, POINT, device, wires), abs=1e-8)


@pytest.mark.parametrize("grain, room", [(64, 2**20), (2, 2**20), (4, 2**10)])
def test_blocks_of_any_length_and_with_little_room(grain, room, monkeypatch):
    monkeypatch.setattr(segments, "_MATRIX_GAIN", grain)
    monkeypatch.setattr(segments, "_MATRIX_BYTES", room)
    point = np.random.default_rng(0).normal(size=13)
    found = jacobian(ours(slices), point)
    assert found == pytest.approx(differences(slices_value, point), abs=1e-8)


def noisy(p, is_stock=False):
    qml.RY(0.3, "b")
    for _ in range(3):
        evolution(Y(0) @ X("b") + p[0] * Z(0) + 0.5 * X(0), 0.5, is_stock)
        qml.AmplitudeDamping(0.2, "b")
        qml.RX(p[1], 0)
        qml.CY(["b", 0])
        qml.ResetError(0.1, 0.05, 0)
    return qml.var(Y(0) @ Z("b") + Z("idle")), qml.expval(X("b"))


@pytest.mark.parametrize("options", [{}, {"broadcast": False, "rule": sps.Reflection()}])
def test_channels_are_shared_too(options, calls):
    qnode = ours(noisy, "default.mixed", **options)
    found = jacobian(lambda p: pnp.stack(qnode(p)), POINT)
    assert sum(len(tape.operations) > 1 for batch in calls for tape in batch) <= 2  # unchanged ones
    assert found == pytest.approx(expected(noisy, POINT, "default.mixed"), abs=1e-8)


@pytest.mark.parametrize("device", SIMULATORS)
def test_batched_inputs(device):
    def circuit(p, is_stock=False):
        qml.StatePrep(np.array([[1, 0], [0.6, 0.8j], [0, 1]]), wires=1)
        evolution(X(0) @ X(1) + p[0] * Z(0), 0.8, is_stock)
        qml.Hadamard(1)
        qml.RY(np.array([0.1, 0.5, 1.2]), 0)
        qml.CNOT([0, 1])
        qml.RX(p[1], 1)
        return qml.expval(Z(0) @ Y(1))

    found = jacobian(ours(circuit, device), POINT)
    assert found == pytest.approx(expected(circuit, POINT), abs=1e-8)


@pytest.mark.parametrize(
    "name, settings",
    [
        ("default.mixed", {}),
        ("lightning.qubit", {"c_dtype": np.complex64}),
        ("default.qubit", {}),
    ],
)
def test_sites_that_run_as_one_tape_keep_their_own_results(name, settings):
    def value(p, is_stock=False):
        for angle in p:
            evolution(Z(0) @ Z(1) + angle * X(1), 0.5, is_stock)
            qml.RY(angle, 0)
        return qml.expval(Z(1))

    def circuit(p, is_stock=False):
        return value(p, is_stock), qml.probs(wires=0)

    device = qml.device(name, wires=3, seed=3, **settings)
    oracle = qml.QNode(circuit, device, diff_method=None)
    slopes = differences(lambda p: np.hstack(oracle(p, True)), POINT, step=0.05)
    qnode = ours(circuit, device, shots=(20_000, 30_000), seed=0)
    found = jacobian(lambda p: pnp.stack([pnp.hstack(entry) for entry in qnode(p)]), POINT)
    assert found == pytest.approx(np.array([slopes] * 2), abs=5 * np.sqrt(1 / 20_000))
    qnode = ours(value, device)
    estimate = sps.estimate_gradient(qnode, total_shots=50_000, seed=0)(pnp.array(POINT))
    assert (np.abs(estimate.value - slopes[0]) < 5 * estimate.std_error).all()


class Pickling(Executor):
    def submit(self, function, *args):
        future = Future()
        future.set_result(function(*pickle.loads(pickle.dumps(args))))
        return future


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_a_rule_that_moves_several_gates_through_an_executor(device):
    def circuit(x, is_stock=False):
        for angle in (0.3, 0.8, 1.1):
            qml.RY(angle, 1)
            evolution(Z(0) @ Z(1) + x * X(0), 0.4, is_stock)
            qml.CNOT([0, 1])
        return qml.expval(Y(0))

    found = sps.grad(ours(circuit, device), rule=sps.Overshifted(), executor=Pickling())
    assert found(pnp.array(0.7)) == pytest.approx(expected(circuit, 0.7), abs=1e-7)


def wide(p, is_stock=False, middle=None):
    couplings, field = RING
    qml.RY(0.4, 3)
    evolution(couplings + p[0] * X(0) + 0.5 * field, 0.2, is_stock)
    if middle == "measure":
        qml.cond(qml.measure(1), qml.RY)(0.9, 0)
    if middle == "channel":
        qml.BitFlip(0.2, 0)
    qml.RX(p[1], 0)
    return qml.expval(Z(0) @ Y(5))


RING = ring(6)


@pytest.mark.parametrize(
    "device, middle",
    [
        ("default.qubit", None),
        ("lightning.qubit", None),
        ("lightning.qubit", "measure"),
        ("default.mixed", "measure"),
        ("default.mixed", "channel"),
    ],
)
def test_a_wide_gate_gets_no_matrix(device, middle, monkeypatch):
    def circuit(p, is_stock=False):
        return wide(p, is_stock, middle)

    monkeypatch.setattr(PauliEvolution, "unitary", None)
    qnode, oracle = ours(circuit, device), "default.mixed" if middle else "default.qubit"
    assert qnode(POINT) == pytest.approx(stock(circuit, oracle)(POINT, True), abs=1e-10)
    assert jacobian(qnode, POINT) == pytest.approx(expected(circuit, POINT, oracle), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [sps.PauliInsertion(), sps.Overshifted()])
def test_lightning_is_exact_past_the_widest_matrix(rule):
    couplings, field = ring(11)
    h, v, a = (op.sparse_matrix(range(11)) for op in (couplings + 0.6 * field, Y(4), X(4)))

    def circuit(x):
        qml.evolve(couplings + 0.6 * field + x * Y(4), 0.3)
        return qml.expval(X(4))

    def value(x):
        state = expm_multiply(-0.3j * (h + float(x) * v), np.eye(1, 2**11, dtype=complex)[0])
        return np.real(state.conj() @ a @ state)

    qnode = ours(circuit, "lightning.qubit", wires=11, rule=rule)
    assert qnode(0.5) == pytest.approx(value(0.5), abs=1e-10)
    assert jacobian(qnode, 0.5) == pytest.approx(differences(value, 0.5), abs=1e-8)


def test_a_cache_tells_long_states_apart():
    def circuit(x):  # on 11 wires, with amplitudes only in the middle of the array
        qml.X(0)
        for wire in range(1, 11):
            qml.Identity(wire)
        qml.evolve(X(3) + x * Z(3), 0.6)
        return qml.expval(Y(3))

    qnode = ours(circuit, "lightning.qubit", wires=11).update(cache={})
    assert jacobian(qnode, 0.5) == pytest.approx(truth(circuit, 0.5), abs=1e-8)


@pytest.mark.slow
def test_the_hessian_of_a_wide_gate_on_lightning():
    found = jacobian(qml.grad(ours(wide, "lightning.qubit", max_diff=2)), POINT)
    slope = differences(lambda x: expected(wide, POINT + np.array([x, 0])), 0.0, step=1e-2)
    assert found[0] == pytest.approx(slope, abs=1e-7)


class Watching(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        self.names = {op.name for tape in circuits for op in tape.operations}
        return super().execute(circuits, execution_config)


def test_a_device_that_we_do_not_know_gets_the_gates():
    device = Watching()
    assert jacobian(ours(assorted, device), POINT) == pytest.approx(expected(assorted, POINT))
    assert {"PauliEvolution", "CRX", "CNOT"} <= device.names


def test_a_chosen_lowering_is_what_runs_and_circuits_share_its_matrices(calls):
    jacobian(ours(slices, lowering="unitary", num_samples=2), np.arange(3))
    assert {tuple(op.name for op in tape.operations) for tape in calls[-1]} == {
        ("QubitUnitary",) * 3
    }
    matrices = {id(op.data[0]) for tape in calls[-1] for op in tape.operations}
    assert len(matrices) == len(calls[-1]) + 3


@pytest.mark.parametrize("device", SIMULATORS)
def test_the_transform_shows_whole_circuits(device):
    point, qnode = pnp.array([0.3, 0.5, -1.0]), ours(slices, device, wires=2)
    tapes, _ = sps.stochastic_shift(qml.workflow.construct_tape(qnode)(point), device=qnode.device)
    # A device that takes matrices gets the parts of the split gate as one.
    assert {len(tape.operations) for tape in tapes} == {5 if device == "default.qubit" else 3}
    found = sps.stochastic_shift(qnode)(point)
    assert found == pytest.approx(differences(slices_value, point), abs=1e-8)
    assert "Segment" not in qml.draw(sps.stochastic_shift(qnode))(point)


@pytest.mark.parametrize("device", SIMULATORS)
@pytest.mark.parametrize("gradient", [qml.grad, sps.grad])
def test_no_call_holds_more_than_a_fixed_amount(device, gradient, calls, monkeypatch):
    for module in (batches, jobs):
        monkeypatch.setattr(module, "CHUNK_BYTES", 2048)
    point = np.array([0.3, 0.5])
    found = gradient(ours(slices, device, sampler="gauss", num_samples=40))(pnp.array(point))
    assert found == pytest.approx(differences(slices_value, point), abs=1e-10)
    assert max(sum(tape[0].data[0].nbytes for tape in batch) for batch in calls[1:]) <= 2048


def test_calls_to_a_device_with_a_jax_key_repeat_no_shots(calls, monkeypatch):
    import jax

    monkeypatch.setattr(jobs, "_MAX_CIRCUITS", 2)
    device = qml.device("default.qubit", seed=jax.random.PRNGKey(0))
    tape = qml.tape.QuantumScript([qml.H(0)], [qml.sample(wires=0)], shots=64)
    found = qml.execute([tape] * 6, device, diff_method="stochastic-shift", interface="autograd")
    assert len(calls) == 3 and len({samples.tobytes() for samples in found}) == 6


@pytest.mark.parametrize(
    "option, is_terminal, shown",
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_progress_under_diff_method(option, is_terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(jobs, "_MAX_CIRCUITS", 4)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jacobian(ours(slices, num_samples=2, progress=option), np.ones(3))
    assert ("/12 " in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "inherited, given, shown", [(True, None, True), (False, None, False), (True, False, False)]
)
def test_the_metric_inherits_progress(inherited, given, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: not inherited)
    qnode = ours(slices, num_samples=2, progress=inherited)
    sps.metric_tensor(qnode, progress=given)(pnp.ones(3))
    assert ("circuit" in capsys.readouterr().err) == shown


def test_progress_is_checked():
    with pytest.raises(ValueError, match="progress='yes'"):
        ours(slices, progress="yes")(np.ones(1))


def many_wires(x, n=45, measure=lambda: qml.expval(Z(0))):
    qml.evolve(X(0) + x * Z(0), 1.0)
    for wire in range(1, n):
        qml.CNOT([0, wire])
    return measure()


@pytest.mark.parametrize(
    "circuit, options, reason",
    [
        (many_wires, {}, "its states.*fewer wires"),
        (lambda x: many_wires(x, 16, qml.probs), {"num_samples": 1000}, "its results.*qml.probs"),
        (
            lambda x: wide([x, 0.1]),
            {"num_samples": 20_000, "lowering": "unitary"},
            "its gates.*num_samples",
        ),
        (
            lambda x: wide([x, 0.1]),
            {"num_samples": 20_000, "lowering": "trotter", "trotter_error": 1e-7},
            "its gates.*trotter_error",
        ),
    ],
)
def test_a_gradient_that_cannot_fit_is_refused_first(circuit, options, reason, calls, monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 2**30)
    with pytest.raises(MemoryError, match=reason):
        jacobian(ours(circuit, **options), 0.5)
    assert not calls


def test_a_budget_that_cannot_fit_is_refused_but_has_a_cost(calls):
    estimator = sps.estimate_gradient(ours(many_wires), total_shots=1000)
    with pytest.raises(MemoryError, match="45 wires"):
        estimator(pnp.array(0.5))
    assert not calls and estimator.cost(pnp.array(0.5)).total_shots <= 1000


@pytest.mark.parametrize("time", [1e-3, 0.3, 3.0, 40.0])
def test_the_exact_default_takes_no_more_nodes_than_it_needs(time):
    def circuit(x):  # its integrand reaches the top of the band
        qml.Hadamard(0)
        qml.evolve(Z(0) + x * X(0), time)
        return qml.expval(Z(0))

    qnodes = ours(circuit), ours(circuit, sampler="gauss")
    default, gauss = (spent(q, lambda q=q: jacobian(q, 1e-9))["executions"] for q in qnodes)
    assert jacobian(qnodes[0], 1e-9) == pytest.approx(2 * np.sin(time) ** 2, abs=1e-8)
    assert default < gauss or (time > 3 and default == gauss)


def test_a_remembered_eigenbasis_follows_its_observable():
    observable = qml.sum(qml.s_prod(0.5, X(0)), Z(1))

    def circuit(x):
        qml.evolve(Z(0) + x * Y(0) @ X(1) + Y(0), 1.0)
        return qml.expval(observable)

    for coefficient in (0.5, 2.0):
        observable.data = (coefficient,)
        assert jacobian(ours(circuit), 0.7) == pytest.approx(truth(circuit, 0.7))

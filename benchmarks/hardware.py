"""Two-qubit gates, and the bias that they cause: ``python -m benchmarks.hardware``.

Nothing here runs on a physical device. The noise is that of one of Qiskit's fake back ends.
"""

import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pennylane as qml
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit import transpile
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.linalg import expm

import pennylane_sps  # noqa: F401 - it registers the diff_method

from .common import X, Y, Z, check, frechet, print_header, print_machine, print_row, verdict

BASIS = ["cx", "rz", "sx", "x"]
TROTTER_ERROR = 1e-3
TARGETS = {3: 60, 4: 90, 6: 200, 7: 240}  # a fourth-order Suzuki product, by its true error
MAX_CHECKED_WIRES = 10
SHOTS = 20_000
NUM_GATES = {2: 6, 3: 12, 4: 4}
MOST_LOST = 0.2


def ising(n):
    return qml.sum(*(Z(j) @ Z(j + 1) for j in range(n - 1)), *(0.7 * X(j) for j in range(n)))


def heisenberg(n):
    return qml.sum(*(P(j) @ P(j + 1) for j in range(n - 1) for P in (X, Y, Z)), 0.7 * Z(0))


def compiled(hamiltonian, lowering):
    """The circuit of ``exp(−iH)`` as Qiskit compiles it, with all pairs of qubits coupled."""
    n = len(hamiltonian.wires)
    device = qml.device("qiskit.remote", wires=n, backend=AerSimulator(), basis_gates=BASIS)

    @qml.qnode(
        device, shots=1, diff_method="stochastic-shift", gradient_kwargs={"lowering": lowering}
    )
    def circuit():
        qml.evolve(hamiltonian, 1.0)
        return qml.expval(Z(0))

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that it approximates
        tape = qml.workflow.construct_tape(circuit, level="device")()
    sent = circuit_to_qiskit(tape, n, measure=False)
    return transpile(sent, basis_gates=BASIS, optimization_level=0)


def error(circuit, hamiltonian):
    wires = range(circuit.num_qubits)[::-1]  # Qiskit's order
    exact = expm(-1j * qml.matrix(hamiltonian, wire_order=wires))
    return np.linalg.norm(Operator(circuit).data - exact, 2)


def cnots():
    print_header("chain", "wires", '"auto"', '"trotter"', "its true error", '"unitary"', "target")
    for model, widths in (ising, (2, 3, 4, 6, 7, 8, 9, 20)), (heisenberg, (4, 6, 9)):
        for n in widths:
            kinds = ["auto", "trotter", "unitary"][: 3 if n <= 7 else 2]
            circuits = [compiled(model(n), kind) for kind in kinds]
            auto, trotter, *unitary = (circuit.count_ops()["cx"] for circuit in circuits)
            measured, target = "", ""
            if n <= MAX_CHECKED_WIRES:
                check(found := error(circuits[1], model(n)), 0, TROTTER_ERROR, "The product")
                measured = f"{found:.1e}"
            if model is ising and n in TARGETS:
                target = f"{TARGETS[n]}: {verdict(trotter <= TARGETS[n])}"
            print_row(model.__name__, n, auto, trotter, measured, *unitary or [""], target)


def random_gates(n, count):
    """A chain of random couplings and fields, a trained coupling, and the derivative by it."""
    rng, found = np.random.default_rng(n), []
    terms = [P(j) @ P(j + 1) for j in range(n - 1) for P in (X, Y, Z)]
    terms += [P(j) for j in range(n) for P in (X, Z)]
    while len(found) < count:
        drift = qml.dot(rng.uniform(-0.6, 0.6, len(terms)), terms)
        (slope,) = frechet(drift, [X(0) @ X(1)], Z(0), n)
        if abs(slope) > 0.5:  # so that a relative bias stands out from the shot noise
            found.append((drift, slope))
    return found


def noisy_gradient(drift, level, seed, **options):
    """The derivative on the fake back end, and the CNOTs of its deepest circuit."""
    n, counts = len(drift.wires), []
    settings = {"optimization_level": level, "initial_layout": list(range(n)), "seed_transpiler": 0}
    device = qml.device("qiskit.remote", wires=n, backend=FakeManilaV2(), **settings)
    submit, rng = FakeManilaV2.run, np.random.default_rng(seed)

    def run(backend, circuits, **given):
        counts.extend(circuit.count_ops().get("cx", 0) for circuit in circuits)
        return submit(backend, circuits, **given | {"seed_simulator": int(rng.integers(2**31))})

    options |= {"sampler": "gauss", "num_samples": 4}

    @qml.qnode(device, shots=SHOTS, diff_method="stochastic-shift", gradient_kwargs=options)
    def circuit(x):
        qml.exp(drift + x * (X(0) @ X(1)), 1j)
        return qml.expval(Z(0))

    with (
        mock.patch.object(FakeManilaV2, "run", run),
        warnings.catch_warnings(action="ignore", category=UserWarning),  # that it approximates
    ):
        return qml.grad(circuit)(qml.numpy.array(0.0)), max(counts)


def bias():
    print_header("wires", "optimization_level", "lowering", "CNOTs", "lost", "mean error", "target")
    apart = mock.patch("pennylane_sps.rules.base.merged", lambda operations: operations)
    exact = {"trotter_error": TROTTER_ERROR}
    cases = [
        (2, 1, "exact, the split apart", apart, {}),
        (2, 1, "exact", nullcontext(), {}),
        (2, 2, "exact", nullcontext(), {}),
        (3, 2, "exact", nullcontext(), exact),
        (3, 2, "least total error", nullcontext(), {}),
        (4, 2, "trotter_error=1e-3", nullcontext(), exact),
        (4, 2, "least total error", nullcontext(), {}),
    ]
    for n, level, name, context, options in cases:
        gates = random_gates(n, NUM_GATES[n])
        slopes = np.array([slope for _, slope in gates])
        with context:
            runs = [
                noisy_gradient(drift, level, k, **options) for k, (drift, _) in enumerate(gates)
            ]
        found, counts = np.array(runs).T
        lost, error = np.mean(1 - found / slopes), np.mean(np.abs(1 - found / slopes))
        is_aimed_at = n == 3 and not options
        target = f"{MOST_LOST:.0%}: {verdict(error < MOST_LOST)}" if is_aimed_at else ""
        print_row(n, level, name, int(counts.max()), f"{lost:.1%}", f"{error:.1%}", target)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="stevedore")
    print_machine()
    cnots()
    bias()

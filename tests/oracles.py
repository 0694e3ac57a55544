"""Independent truths, and the circuits that several tests share. Nothing here uses our rules."""

import os

import numpy as np
import pennylane as qml
from host.unpatched import unpatched
from pennylane import numpy as pnp
from scipy.linalg import expm_frechet
from scipy.stats import norm

import pennylane_sps as sps

X, Y, Z = qml.X, qml.Y, qml.Z


def frechet(drift, direction, x, observable, wires):
    """∂/∂x of ⟨observable⟩ after exp(i(drift + x·direction)) on |0…0⟩."""
    h, v, a = (qml.matrix(op, wire_order=wires) for op in (drift, direction, observable))
    unitary, slope = expm_frechet(1j * (h + x * v), 1j * v)
    return 2 * np.real(unitary[:, 0].conj() @ a @ slope[:, 0])


def differences(function, x, step=1e-3):
    """The Jacobian from forward values, to sixth order. The parameters' axes come last."""
    x = np.array(x, dtype=float)
    columns = []
    for unit in np.eye(x.size).reshape(x.size, *x.shape):
        pairs = [
            np.array(function(x + k * step * unit)) - np.array(function(x - k * step * unit))
            for k in (1, 2, 3)
        ]
        columns.append((45 * pairs[0] - 9 * pairs[1] + pairs[2]) / (60 * step))
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)[()]


def stock(circuit, device="default.qubit", wires=None):
    """The circuit as PennyLane runs it with none of our patches, for forward values."""
    return unpatched()(qml.QNode(circuit, qml.device(device, wires=wires), diff_method=None))


def truth(circuit, x, device="default.qubit", wires=None):
    return differences(stock(circuit, device, wires), x)


def metric_truth(circuit, x, wires=(0, 1), device="default.qubit"):
    @unpatched()
    def state(p):
        tape = qml.tape.make_qscript(circuit)(p).copy(measurements=[qml.density_matrix(wires)])
        return qml.execute([tape], qml.device(device))[0]

    slopes = differences(state, x).reshape(2 ** len(wires), -1, np.size(x))
    return np.einsum("abi,baj->ij", slopes, slopes).real.reshape(np.shape(x) * 2) / 2


def ours(circuit, device="default.qubit", shots=None, wires=None, max_diff=1, **options):
    if isinstance(device, str):
        seed = {"seed": 7} if device.startswith(("default", "lightning")) else {}
        device = qml.device(device, wires=wires, **seed)
    return qml.QNode(
        circuit,
        device,
        diff_method="stochastic-shift",
        shots=shots,
        max_diff=max_diff,
        gradient_kwargs=options,
    )


def jacobian(function, x, framework="autograd", bits=64):
    """The Jacobian by one of the frameworks, as a NumPy array."""
    x = np.array(x, dtype=f"float{bits}")
    if framework == "autograd":
        return np.array(qml.jacobian(function)(pnp.array(x)))
    if framework == "torch":
        import torch

        return torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy()
    import jax

    with jax.enable_x64(bits == 64) if hasattr(jax, "enable_x64") else _old_x64(bits == 64):
        derivative = jax.jacobian(function)
        return np.array(
            (jax.jit(derivative) if framework == "jit" else derivative)(jax.numpy.array(x))
        )


def in_turn(cases):
    """Pairs of a case and a framework: autograd for each, and the dearer ones in turn.

    The generated programs cross the frameworks with everything. ``SPS_SEED`` moves the turns on.
    """
    first, dear = int(os.environ.get("SPS_SEED", 0)), ["jit", "torch", "jax"]
    return [
        (case, framework)
        for index, case in enumerate(cases, first)
        for framework in ("autograd", dear[index % len(dear)])
    ]


def _old_x64(enabled):
    import jax

    return jax.experimental.enable_x64(enabled)


def spent(qnode, action):
    """What the tracker counts while ``action`` runs."""
    with qml.Tracker(qnode.device) as tracker:
        action()
    return {"executions": 0, "shots": 0, **tracker.totals}


def gradient_circuits(qnode, x):
    """The circuits of one gradient, without the forward one."""
    return spent(qnode, lambda: jacobian(qnode, x))["executions"] - 1


def is_unbiased(samples, expected, false_alarm=1e-5):
    """Whether the mean is within the standard errors that chance exceeds that rarely overall."""
    samples = np.asarray(samples, dtype=float)
    bound = norm.isf(false_alarm / (2 * samples[0].size))
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return bool(np.all(np.abs(samples.mean(axis=0) - expected) <= bound * error + 1e-9))


def cross_resonance(x):
    """The first reference case, at x = 1."""
    qml.exp(X(0) + 2**0.5 * X(1) - x * (Z(0) @ X(1)), 1j)
    return qml.expval(Y(0) @ Y(1))


CROSS_RESONANCE = frechet(X(0) + 2**0.5 * X(1), -Z(0) @ X(1), 1.0, Y(0) @ Y(1), [0, 1])


def mixed_circuit(p):
    """A shared parameter, a trainable time, and ordinary gates."""
    qml.RY(p[0], 0)
    qml.evolve(0.7 * X(0) + p[1] * (Z(0) @ Z(1)) + p[0] * Y(1), p[2])
    qml.CRX(p[1] ** 2, [1, 0])
    return qml.expval(Z(0) @ X(1) + 0.5 * Y(0))


MIXED_AT = np.array([0.4, -0.8, 0.9])


def random_gate(rng, num_wires):
    """A drift, a direction and an observable, each a few random Pauli words with ‖A‖ = 1."""

    def word():
        letters = "I" * num_wires
        while not letters.strip("I"):
            letters = "".join(rng.choice(list("IXYZ"), num_wires))
        return qml.prod(*(getattr(qml, letter)(wire) for wire, letter in enumerate(letters)))

    drift, direction = (qml.dot(rng.normal(size=n), [word() for _ in range(n)]) for n in (4, 3))
    return drift, direction, word()


def gate_circuit(drift, direction, observable):
    def circuit(x):
        qml.exp(drift + x * direction, 1j)
        return qml.expval(observable)

    return circuit


def weights_of(circuit, x, shots=None, **options):
    """The gradient's plain tapes, and the weight of each, found by feeding it unit results."""
    tape = qml.workflow.construct_tape(ours(circuit, shots=shots))(pnp.array(x))
    tapes, recombine = sps.stochastic_shift(tape, **options)
    return tapes, np.array([recombine(list(unit)) for unit in np.eye(len(tapes))])


def model_a(n):
    """The paper's Ising ring, and the sum of Z."""
    terms = [X(j) @ X((j + 1) % n) + X(j) / 3 + Z(j) / 2 for j in range(n)]
    return qml.sum(*terms), qml.sum(*map(Z, range(n)))

"""Time and memory of a gradient. Every call gets new values, and every result is checked.

Each row runs in a process of its own, so that its peak memory is its own. Name tables on the
command line to run only those: ``python -m benchmarks.speed depth peers``.
"""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_sps as sps

from .common import check, print_header, print_machine, print_row, timed, verdict
from .workloads import chain, many_parameters, many_terms, model_a, ring, slices

RNG = np.random.default_rng(0)
SHOTS = 1000


def qnode(work, device="default.qubit", shots=None, **options):
    return qml.QNode(
        work.circuit,
        qml.device(device, wires=work.num_wires, seed=1),
        diff_method="stochastic-shift",
        shots=shots,
        gradient_kwargs={"seed": 1, "progress": False, **options},
    )


def gradient_time(work, gradient, shots=None, repeats=3, array=pnp.array):
    """The mean, as a training loop pays it: only some calls meet a full garbage collection.

    Checks come after the timing, which the oracle's threads would disturb.
    """
    points = [work.point(RNG) for _ in range(repeats)]
    runs = [timed(lambda x: np.asarray(gradient(x)), array(point)) for point in points]
    for point, (_, found) in zip(points, runs, strict=True):
        work.check(found, point, RNG, shots)
    return np.mean([seconds for seconds, _ in runs])


def ours(work, device="default.qubit", shots=None, repeats=3, **options):
    return gradient_time(work, qml.grad(qnode(work, device, shots, **options)), shots, repeats)


def forward_time(work, shots, repeats):
    node, points = qnode(work, shots=shots), [work.point(RNG) for _ in range(repeats)]
    runs = [timed(node, point) for point in points]
    tolerance = 5 * np.sqrt(2 / shots) if shots else 1e-9
    check([value for _, value in runs], list(work.values(points)), tolerance, "A forward value")
    return np.mean([seconds for seconds, _ in runs])


def circuits(work, **options):
    node = qnode(work, **options)
    return sps.estimate_gradient(node).cost(pnp.array(work.point(RNG))).num_circuits


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def report(name, numerator, denominator, most=None, least=None):
    ratio, target = numerator / denominator, ("", "")
    if most or least:
        holds = ratio <= most if most else ratio >= least
        target = f"≤ {most}" if most else f"≥ {least}", verdict(holds)
    print_row(name, f"{duration(numerator)} / {duration(denominator)}", f"{ratio:.1f}", *target)


def report_memory(name, most=2):
    peak = peak_gigabytes()
    print_row(f"{name}: peak memory", f"{peak:.2f} GB", "", f"< {most} GB", verdict(peak < most))


def deep(count):
    work, repeats = slices(count), 2000 // count
    for shots in (None, SHOTS):
        name = f"{count:,} slices, {f'{shots:,} shots' if shots else 'exact'}"
        report(
            f"{name}: gradient / forward call",
            ours(work, shots=shots, repeats=repeats),
            forward_time(work, shots, 3 * repeats),
            5,
        )
    report_memory(f"{count:,} slices")


def other_simulator(device):
    """``lowering="unitary"`` shares nothing: the device runs every gate of every circuit."""
    work = slices(20)
    seconds, whole = ours(work, device, repeats=20), ours(work, device, lowering="unitary")
    report(f"20 slices on {device}: whole circuits / shared", whole, seconds, least=5)
    report(f"20 slices: {device} / default.qubit", seconds, ours(work, repeats=20))


def wide_on_lightning(n):
    work, name = ring(n), f"ring of {n}, {SHOTS:,} shots"
    repeats = 5 if n < 12 else 2
    seconds = ours(work, "lightning.qubit", SHOTS, repeats)
    report_memory(f"{name}, lightning.qubit")
    reference = ours(work, shots=SHOTS, repeats=repeats)
    report(f"{name}: lightning.qubit / default.qubit", seconds, reference, 50 if n < 12 else 20)
    if n == 12:  # shot noise would hide a small bias
        exact = (ours(work, device, repeats=1) for device in ("lightning.qubit", "default.qubit"))
        report("ring of 12, exact: lightning.qubit / default.qubit", *exact, 20)


def wide_and_exact():
    """The transform, applied by hand, runs whole circuits."""
    work = ring(12, num_gates=2)
    name, seconds = f"two rings of 12, exact, {circuits(work):,} circuits", ours(work)
    report_memory(name)
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        alone = ours(work)
        whole = gradient_time(work, sps.stochastic_shift(qnode(work)))
    report(f"{name}: whole circuits on one thread / shared", whole, seconds, least=3)
    report(f"{name}: one thread / all", alone, seconds, least=1.5)


GROWING = {
    "slices": (slices, 100, {}),
    "noisy slices on default.mixed": (lambda n: slices(n, 0.002), 30, {"device": "default.mixed"}),
    "parameters of one gate": (many_parameters, 50, {}),
    "terms of the observable": (many_terms, 20, {}),
}


def growth(name):
    """Ten times the job should take ten times as long; half as much again is allowed."""
    make, size, where = GROWING[name]
    for label, gradient in (("qml.grad", qml.grad), ("sps.grad", sps.grad)):
        small, large = (
            gradient_time(work, gradient(qnode(work, **where)), repeats=repeats)
            for work, repeats in ((make(size), 20), (make(10 * size), 2))
        )
        report(f"{name}, `{label}`: {10 * size:,} / {size}", large, small, 15)
    report_memory(f"{10 * size:,} {name}", 1)


def one_gate():
    """The two take turns, so that a change in the machine's speed reaches both alike."""
    work = model_a(4)
    forward = qml.QNode(work.circuit, qml.device("default.qubit"))
    gradient = qml.grad(qnode(work, sampler="gauss", num_samples=16))
    turns = [
        (
            gradient_time(work, gradient, repeats=10),
            np.mean([timed(forward, work.point(RNG))[0] for _ in range(10)]),
        )
        for _ in range(15)
    ]
    name = "one gate on 4 qubits, 16 split times: gradient / PennyLane's forward call"
    report(name, *np.median(turns, axis=0), most=2)


def derivative_in_loss():
    """Backpropagation cannot follow ``qml.evolve`` under Torch, so it gets the matrix."""
    import torch

    work = chain(3, num_gates=2)
    drift, *controls = (
        torch.tensor(qml.matrix(op, wire_order=range(3)), dtype=torch.complex128)
        for op in (work.drift, *work.controls)
    )

    def by_matrices(weights):
        for row in weights:
            generator = drift + torch.tensordot(row + 0j, torch.stack(controls), 1)
            qml.QubitUnitary(torch.matrix_exp(-1j * work.time * generator), range(3))
        return qml.expval(work.observable)

    def gradient(gates, method, point, is_batched):
        @qml.qnode(qml.device("default.qubit"), diff_method=method, max_diff=2)
        def model(x, weights):
            for wire in range(3):
                qml.RY(x * (wire + 1), wire)
            return gates(weights)

        x = torch.linspace(0, 1, 8, dtype=torch.float64, requires_grad=True)
        weights = torch.tensor(point, requires_grad=True)
        y = model(x, weights) if is_batched else torch.stack([model(one, weights) for one in x])
        (slopes,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        ((slopes + y) ** 2).mean().backward()
        return weights.grad.numpy()

    for label, is_batched in (("as one batch", True), ("one by one", False)):
        turns = []
        for point in (work.point(RNG) for _ in range(4)):
            seconds, found = timed(gradient, work.circuit, "stochastic-shift", point, is_batched)
            reference, expected = timed(gradient, by_matrices, "backprop", point, is_batched)
            check(found, expected, 1e-8, "A gradient")
            turns.append((seconds, reference))
        name = f"a Torch loss with the derivative by 8 inputs, {label}: ours / backpropagation"
        report(name, *np.mean(turns[1:], axis=0), most=30)


PEERS = {
    "one slice": lambda: slices(1),
    "20 slices": lambda: slices(20),
    "ring of 8": lambda: ring(8),
}


def peers(name):
    import jax

    jax.config.update("jax_enable_x64", True)
    work = PEERS[name]()
    backprop = qml.QNode(work.circuit, qml.device("default.qubit"), diff_method="backprop")
    start = time.perf_counter()
    compiled = jax.jit(jax.grad(backprop)).lower(jax.numpy.array(work.point(RNG))).compile()
    compilation = time.perf_counter() - start
    seconds = gradient_time(work, compiled, repeats=20, array=jax.numpy.array)
    cells = [
        f"{duration(ours(work, repeats=20, rule=rule))} ({circuits(work, rule=rule):,})"
        for rule in (sps.PauliInsertion(), sps.Auto())
    ]
    print_row(name, duration(compilation), duration(seconds), *cells)


RATIOS = ("work", "measured", "ratio", "target", "")
TABLES = {
    "small": (RATIOS, [(one_gate,), (derivative_in_loss,)]),
    "depth": (RATIOS, [(deep, 200), (deep, 1000)]),
    "devices": (RATIOS, [(other_simulator, "lightning.qubit"), (other_simulator, "default.mixed")]),
    "width": (RATIOS, [*((wide_on_lightning, n) for n in (8, 10, 12, 14)), (wide_and_exact,)]),
    "growth": (RATIOS, [(growth, name) for name in GROWING]),
    "peers": (
        (
            "exact gradient",
            "JAX: compiling",
            "JAX: a call",
            "default (circuits)",
            "Auto (circuits)",
        ),
        [(peers, name) for name in PEERS],
    ),
}


def warmed_up(row, *args):
    ours(slices(1), repeats=1)  # the first call imports much
    row(*args)


def main(names):
    if unknown := set(names) - set(TABLES):
        raise SystemExit(f"There is no table {sorted(unknown)}. Choose from {list(TABLES)}.")
    print_machine()
    for name in names or TABLES:
        header, rows = TABLES[name]
        print_header(*header)
        sys.stdout.flush()
        for row in rows:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(warmed_up, *row).result()


if __name__ == "__main__":
    main(sys.argv[1:])

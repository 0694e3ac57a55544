"""What a program measures, from a density matrix. It uses NumPy and SciPy, and nothing else."""

from functools import cache, reduce

import numpy as np
from generated.program import ARRAYS, CHANNELS, CONTROLS, MATRIX, POWERS, weights
from scipy.linalg import block_diag, expm, fractional_matrix_power

LETTERS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "H": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "P": np.diag([0, 1]),
    "M": np.array(MATRIX),
}
DECAY = np.array([[0, 1], [0, 0]])
SWAP = np.eye(4)[[0, 2, 1, 3]]
CNOT = np.eye(4)[[0, 1, 3, 2]]


@cache
def word(letters):
    return reduce(np.kron, [LETTERS[letter] for letter in letters])


def weighted(coefficients, words):
    return sum(c * word(letters) for c, letters in zip(coefficients, words, strict=True))


def turn(letters, angle):
    return np.cos(angle / 2) * word("I" * len(letters)) - 1j * np.sin(angle / 2) * word(letters)


def phase(angle):
    return np.diag([1, np.exp(1j * angle)])


def euler(first, second, third):
    return turn("Z", third) @ turn("Y", second) @ turn("Z", first)


def controlled(matrix):
    return block_diag(np.eye(len(matrix)), matrix)


ORDINARY = {
    "Hadamard": lambda: word("H"),
    "S": lambda: phase(np.pi / 2),
    "CNOT": lambda: CNOT,
    "SWAP": lambda: SWAP,
    "QubitUnitary": lambda: np.fft.fft(np.eye(4)) / 2,
    "RX": lambda a: turn("X", a),
    "RY": lambda a: turn("Y", a),
    "RZ": lambda a: turn("Z", a),
    "PhaseShift": phase,
    "GlobalPhase": lambda a: np.exp(-1j * a) * np.eye(2),
    "IsingXX": lambda a: turn("XX", a),
    "IsingXY": lambda a: turn("XX", -a / 2) @ turn("YY", -a / 2),
    "CRX": lambda a: controlled(turn("X", a)),
    "ControlledPhaseShift": lambda a: controlled(phase(a)),
    "MultiRZ": lambda a: turn("ZZ", a),
    "PauliRot": lambda a: turn("XY", a),
    "PCPhase": lambda a: np.diag(np.exp(1j * a * np.array([1, 1, 1, -1]))),
    "SingleExcitation": lambda a: block_diag(1, turn("Y", a), 1),
    "Rot": euler,
    "U3": lambda a, b, c: phase(b) @ turn("Y", a) @ phase(c),
    "CRot": lambda *angles: controlled(euler(*angles)),
    "SpecialUnitary": lambda *angles: expm(1j * weighted(angles, "XYZ")),
    "AngleEmbedding": lambda a, b: turn("XI", a) @ turn("IX", b),
    "IQPEmbedding": lambda a, b: turn("ZZ", a * b) @ turn("ZI", a) @ turn("IZ", b) @ word("HH"),
    "BasicEntanglerLayers": lambda a, b: CNOT @ turn("XI", a) @ turn("IX", b),
    "StronglyEntanglingLayers": lambda *angles: (
        SWAP @ CNOT @ SWAP @ CNOT @ np.kron(euler(*angles[:3]), euler(*angles[3:]))
    ),
}
KRAUS = {
    "BitFlip": lambda p: [(1 - p) ** 0.5 * word("I"), p**0.5 * word("X")],
    "DepolarizingChannel": lambda p: (
        [(1 - p) ** 0.5 * word("I")] + [(p / 3) ** 0.5 * word(letter) for letter in "XYZ"]
    ),
    "AmplitudeDamping": lambda p: [np.diag([1, (1 - p) ** 0.5]), p**0.5 * DECAY],
}
# Each is smooth between the times 0, 0.4, 0.8 and ``place``.
SHAPES = {
    "sine": lambda height, place, t: height * np.sin(2 * t + place),
    "gaussian": lambda height, place, t: height * np.exp(-4 * (t - place) ** 2),
    "bins": lambda height, place, t: np.select([t < 0.4, t < 0.8], [height, place]),
    "box": lambda height, place, t: height * (t < place),
    "look-up": lambda height, place, t: np.select([t < place, t < 0.8], [0, height], -0.5),
    "ramps": lambda height, place, t: np.interp(t, [0, place, 0.8], [0, height, 0]),
}


def value(number, point):
    product = np.prod([point[index] for index in number.parameters])
    return number.offset + number.factor * (np.sin(product) if number.bounded else product)


def product_formula(parts, order):
    """One step of Suzuki's formula for ``exp(i Σ parts)``."""
    if order == 1:
        return reduce(np.matmul, [expm(1j * part) for part in parts])
    if order == 2:
        return product_formula([part / 2 for part in parts + parts[::-1]], 1)
    outer = 1 / (4 - 4 ** (1 / 3))
    side, middle = (product_formula([k * p for p in parts], 2) for k in (outer, 1 - 4 * outer))
    return side @ side @ middle @ side @ side


def pulse(gate, duration, drift, height, place, steps=24):
    """The fourth-order Magnus integrator, on each stretch in which the shape is smooth."""
    corners = sorted([0, 0.4, 0.8, place, duration])
    edges = np.interp(np.arange(4 * steps + 1) / steps, range(5), corners)
    widths, middles = np.diff(edges)[:, None, None], (edges[1:] + edges[:-1])[:, None, None] / 2
    early, late = (
        drift * word(gate.words[0])
        + SHAPES[gate.shape](height, place, middles + side * widths / 12**0.5) * word(gate.words[1])
        for side in (-1, 1)
    )
    bracket = late @ early - early @ late
    energies, bases = np.linalg.eigh(
        widths * (early + late) / 2 - 1j * widths**2 * bracket / 48**0.5
    )
    slices = (bases * np.exp(-1j * energies)[:, None]) @ bases.conj().swapaxes(1, 2)
    return reduce(np.matmul, slices[::-1])


def rydberg(amplitude, angle, detuning, distance):
    drive = np.cos(angle) * word("X") - np.sin(angle) * word("Y")
    atom = amplitude / 2 * drive - detuning * word("P")
    hamiltonian = np.kron(atom, np.eye(2)) + np.kron(np.eye(2), atom)
    return expm(-2j * np.pi * 0.2 * (hamiltonian + 862690 / distance**6 * word("PP")))


def unitary(gate, numbers):
    """The gate without its wrappers, on its own wires."""
    if gate.kind in ORDINARY:
        return ORDINARY[gate.kind](*numbers)
    if gate.kind == "pulse":
        return pulse(gate, *numbers)
    if gate.kind == "rydberg":
        return rydberg(*numbers)
    time, *coefficients = numbers
    parts = [time * c * word(letters) for c, letters in zip(coefficients, gate.words, strict=True)]
    if gate.kind == "piecewise":  # the first word drifts; the others are at full, then half height
        return expm(-0.5j * (parts[0] + sum(parts[1:]) / 2)) @ expm(-0.5j * sum(parts))
    if gate.kind.startswith("Trotter"):
        step = product_formula([part / gate.steps for part in parts], int(gate.kind[-1]))
    elif gate.kind.endswith("Evolution"):  # PennyLane leaves the identity out of these two
        kept = [part * bool(w.strip("I")) for part, w in zip(parts, gate.words, strict=True)]
        step = product_formula([-part / gate.steps for part in kept[::-1]], 1)
    else:
        return expm(-1j * sum(parts))
    return np.linalg.matrix_power(step, gate.steps)


def embedded(matrix, wires, num_wires):
    order = [*wires, *(wire for wire in range(num_wires) if wire not in wires)]
    padded = np.kron(matrix, np.eye(2 ** (num_wires - len(wires)))).reshape([2] * 2 * num_wires)
    axes = np.argsort(order)
    return padded.transpose([*axes, *(axes + num_wires)]).reshape(2**num_wires, -1)


def wrapped(gate, matrix, num_wires):
    """The Kraus operators of a unitary gate with its wrappers, on all the wires."""
    matrix, identity = embedded(matrix, gate.wires, num_wires), np.eye(2**num_wires)
    for wrapper in gate.wrappers:
        if wrapper in CONTROLS:
            on = embedded(word("P"), [gate.control], num_wires)
            on = identity - on if wrapper == "control on 0" else on
            if wrapper == "measured control":
                return [on @ matrix, identity - on]
            matrix = on @ matrix + identity - on
        elif wrapper in POWERS:
            matrix = fractional_matrix_power(matrix, POWERS[wrapper])
        elif wrapper == "adjoint":
            matrix = matrix.conj().T
        else:  # a product
            matrix = embedded(word("H"), gate.wires[:1], num_wires) @ matrix
    return [matrix]


def lindblad(gate, numbers, rho, num_wires):
    hamiltonian = embedded(weighted(numbers[1:], gate.words), gate.wires, num_wires)
    jump, identity = 0.5 * embedded(DECAY, gate.wires[:1], num_wires), np.eye(len(rho))
    damped = -1j * hamiltonian - jump.T @ jump / 2
    generator = np.kron(damped, identity) + np.kron(identity, damped.conj()) + np.kron(jump, jump)
    return (expm(numbers[0] * generator) @ rho.ravel()).reshape(rho.shape)


@cache
def prepared(preparation, num_wires):
    if preparation == "rotations":
        turns = [turn("Z", 0.7) @ turn("Y", 0.5 + wire) for wire in range(num_wires)]
        vector = reduce(np.kron, turns)[:, 0]
    elif preparation == "StatePrep":
        vector = np.exp(1j * np.arange(2**num_wires) ** 2) * np.arange(1, 2**num_wires + 1)
    else:
        vector = np.eye(2**num_wires)[2 ** (num_wires - 1) if preparation == "BasisState" else 0]
    return np.outer(vector, vector.conj()) / np.vdot(vector, vector)


def state(program, point, batch_entry=1.0):
    num_wires = program.num_wires
    rho = prepared(program.preparation, num_wires)
    for gate in program.gates:
        numbers = np.array([value(number, point) for number in gate.numbers])
        if gate.batched is not None:
            numbers[slice(None) if gate.kind in ARRAYS else gate.batched] *= batch_entry
        if gate.kind == "Lindblad":
            rho = lindblad(gate, numbers, rho, num_wires)
            continue
        if gate.kind in CHANNELS:
            kraus = [embedded(k, gate.wires, num_wires) for k in KRAUS[gate.kind](*numbers)]
        else:
            kraus = wrapped(gate, unitary(gate, numbers), num_wires)
        rho = sum(k @ rho @ k.conj().T for k in kraus)
    return rho


def measured(program, measurement, point, rho):
    wires = measurement.wires
    if measurement.kind == "all probs":
        # With no wires of its own, a simulator sorts 0, 1, …, and takes others by first use.
        labels = program.labels[: program.num_wires]
        wires = program.device_order or (np.argsort(labels) if {*labels} == {*wires} else wires)
    if not measurement.words:
        table = np.diag(rho).real.reshape([2] * program.num_wires)
        return np.einsum(table, range(program.num_wires), wires).ravel()
    coefficients = [value(number, point) for number in measurement.numbers]
    observable = embedded(weighted(coefficients, measurement.words), wires, program.num_wires)
    mean, square = (np.trace(rho @ a).real for a in (observable, observable @ observable))
    return mean if measurement.kind == "expval" else square - mean**2


def outputs(program, point):
    """An array for each measurement, with the batch as its first axis."""
    entries = program.batch if program.batch_shape else [1.0]
    states = [state(program, point, entry) for entry in entries]
    return [
        np.reshape([measured(program, measurement, point, rho) for rho in states], shape)
        for measurement, shape in zip(program.measurements, program.output_shapes, strict=True)
    ]


def total(program, point):
    results = outputs(program, point)
    return sum(
        np.dot(weights(k, results[k].size), results[k].ravel()) for k in program.used_outputs
    )


def cost(program, point):
    found = total(program, point)
    match program.loss:
        case "square":
            return (found - 0.3) ** 2 / 2 + 0.2 * point[0] * found
        case "sine":
            return np.sin(found)
        case "two calls":
            return found * total(program, point / 2)
    return found

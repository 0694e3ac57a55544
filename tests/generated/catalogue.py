"""Every operation and template that PennyLane exports, and a way to train each.

The names come from introspection. A gate of plain angles on a fixed number of wires is built from
its class. Any other needs an entry here, so a new one fails a test until it has one.
"""

import inspect
from functools import partial
from math import prod

import numpy as np
import pennylane as qml
from oracles import X, Y, Z
from pennylane.operation import CV, Channel, Operator

NUM_WIRES = 4


def exported():
    """The classes of operators on qubits that may have parameters, by name."""
    modules = qml, qml.ops, qml.ops.op_math, qml.templates, qml.pulse
    members = [member for module in modules for _, member in inspect.getmembers(module)]
    return {
        kind.__name__: kind
        for kind in filter(inspect.isclass, members)
        if issubclass(kind, Operator) and not issubclass(kind, CV) and kind.num_params != 0
    }


def spread(p, *shape):
    """An array of any shape whose entries are different linear mixtures of two values."""
    angles = np.arange(1, prod(shape) + 1).reshape(shape)
    first, second = (qml.math.convert_like(wave(angles), p) for wave in (np.cos, np.sin))
    return p[0] * first + p[1] * second


def amplitudes(p, size):
    """A real unit vector. Its first entry is negative, and its second 0 when ``p`` is."""
    vector = spread(p, size) + qml.math.convert_like(np.arange(size) - 1.0, p)
    return vector / qml.math.sqrt(qml.math.sum(vector**2))


def rotation(p):
    """A real orthogonal matrix."""
    cos, sin = qml.math.cos(p[0] + 2 * p[1]), qml.math.sin(p[0] + 2 * p[1])
    return qml.math.stack([qml.math.stack([cos, -sin]), qml.math.stack([sin, cos])])


def probability(p, index=0):
    return 0.2 + 0.1 * qml.math.sin(spread(p, index + 1)[index])


def hamiltonian(p):
    return qml.dot([0.6 + p[0], 0.5 + p[1], 0.7], [X(0), Z(0) @ Y(1), X(1)])


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.IsingXY(weights[1], wires)


def trotter_step(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.IsingZZ(time, wires)


@qml.templates.Subroutine
def subroutine(angle, time, wires):
    qml.RX(angle, wires[0])
    qml.evolve(Z(wires[0]) + X(wires[1]) @ X(wires[0]), time)


def pulse(p):
    return qml.evolve(Z(0) + qml.pulse.constant * (X(0) @ Y(1)))([p[0]], 0.7 + p[1])


def constant_pulse(p):
    """The same gate as `pulse`."""
    return qml.evolve(Z(0) + p[0] * (X(0) @ Y(1)), 0.7 + p[1])


ALL, PAIR, FILLED = range(NUM_WIRES), [0, 1], np.array([1, 1, 0, 0])

# These prepare a state, so they come first in their circuit.
PREPARATIONS = {
    "AmplitudeEmbedding": lambda p: qml.AmplitudeEmbedding(amplitudes(p, 4), PAIR),
    "StatePrep": lambda p: qml.StatePrep(amplitudes(p, 4), PAIR),
    "MottonenStatePreparation": lambda p: qml.MottonenStatePreparation(amplitudes(p, 4), PAIR),
    "MultiplexerStatePreparation": lambda p: qml.MultiplexerStatePreparation(
        amplitudes(p, 4), PAIR
    ),
    "Superposition": lambda p: qml.Superposition(rotation(p + 0.3)[0], [[1, 0], [0, 1]], PAIR, 2),
    "SumOfSlatersPrep": lambda p: qml.SumOfSlatersPrep(amplitudes(p, 3), PAIR, (0, 2, 3)),
    "MPSPrep": lambda p: qml.MPSPrep([rotation(p) / 2**0.5, rotation(-2 * p)], PAIR, [2]),
    "QubitDensityMatrix": lambda p: qml.QubitDensityMatrix(
        qml.math.outer(amplitudes(p, 2), amplitudes(p, 2)), wires=0
    ),
    "AllSinglesDoubles": lambda p: qml.AllSinglesDoubles(
        spread(p, 2), ALL, FILLED, [[0, 2]], [[0, 1, 2, 3]]
    ),
    "GateFabric": lambda p: qml.GateFabric(spread(p, 1, 1, 2), ALL, FILLED, include_pi=True),
    "ParticleConservingU1": lambda p: qml.ParticleConservingU1(spread(p, 1, 1, 2), PAIR, [1, 0]),
    "ParticleConservingU2": lambda p: qml.ParticleConservingU2(spread(p, 1, 3), PAIR, [1, 0]),
    "UCCSD": lambda p: qml.UCCSD(spread(p, 2), ALL, [[0, 1, 2]], [[[0, 1], [2, 3]]], FILLED),
    "kUpCCGSD": lambda p: qml.kUpCCGSD(spread(p, 1, 6), ALL, init_state=FILLED),
}
GATES = {
    "Adjoint": lambda p: qml.adjoint(qml.Rot(*spread(p, 3), 0)),
    "AmplitudeAmplification": lambda p: qml.AmplitudeAmplification(
        qml.prod(qml.RY(p[0], 0), qml.RX(p[1], 1)), qml.FlipSign(1, PAIR)
    ),
    "AngleEmbedding": lambda p: qml.AngleEmbedding(p, PAIR, "Y"),
    "ApproxTimeEvolution": lambda p: qml.ApproxTimeEvolution(hamiltonian(p), 0.5 + p[0], 2),
    "ArbitraryStatePreparation": lambda p: qml.ArbitraryStatePreparation(spread(p, 6), PAIR),
    "ArbitraryUnitary": lambda p: qml.ArbitraryUnitary(spread(p, 3), [1]),
    "BasicEntanglerLayers": lambda p: qml.BasicEntanglerLayers(spread(p, 2, 2), PAIR),
    "BasisRotation": lambda p: qml.BasisRotation(PAIR, rotation(p)),
    "BlockEncode": lambda p: qml.BlockEncode(spread(p, 2, 2) / 3, PAIR),
    "ChangeOpBasis": lambda p: qml.change_op_basis(qml.RY(p[0], 0), qml.IsingZZ(1 + p[1], PAIR)),
    "CommutingEvolution": lambda p: qml.CommutingEvolution(
        p[0] * X(0) @ Y(1) + Y(0) @ X(1), 0.5 + p[1]
    ),
    "Conditional": lambda p: qml.cond(qml.measure(2), qml.Rot)(*spread(p, 3), 0),
    "Controlled": lambda p: qml.ops.Controlled(qml.IsingXY(p[0], PAIR), [2], [0]),
    "ControlledOp": lambda p: qml.ctrl(qml.U3(*spread(p, 3), 0), [2, 1]),
    "ControlledQubitUnitary": lambda p: qml.ControlledQubitUnitary(rotation(p), PAIR),
    "ControlledSequence": lambda p: qml.ControlledSequence(qml.RX(p[0], 0), [1, 2]),
    "DiagonalQubitUnitary": lambda p: qml.DiagonalQubitUnitary(
        qml.math.exp(1j * spread(p, 4)), wires=PAIR
    ),
    "Evolution": lambda p: qml.evolve(hamiltonian(p), 0.5 + p[0]),
    "Exp": lambda p: qml.exp(hamiltonian(p), 1j * p[0]),
    "FABLE": lambda p: qml.FABLE(spread(p, 2, 2) / 2, [0, 1, 2]),
    "FermionicDoubleExcitation": lambda p: qml.FermionicDoubleExcitation(
        p[0], wires1=[0, 1], wires2=[2, 3]
    ),
    "FermionicSingleExcitation": lambda p: qml.FermionicSingleExcitation(p[0], wires=[0, 1, 2]),
    "GQSP": lambda p: qml.GQSP(qml.RX(p[0], 1), spread(p, 3, 2), 0),
    "GlobalPhase": lambda p: qml.ctrl(qml.GlobalPhase(p[0], 1), 0),
    "HilbertSchmidt": lambda p: qml.HilbertSchmidt(qml.RX(0.3, 1), qml.Rot(*spread(p, 3), 0)),
    "IQP": lambda p: qml.IQP(p, 2, [[[0]], [[0, 1]]]),
    "IQPEmbedding": lambda p: qml.IQPEmbedding(p, PAIR, 2),
    "LocalHilbertSchmidt": lambda p: qml.LocalHilbertSchmidt(
        qml.IsingXY(0.3, [2, 3]), qml.CRX(p[1], PAIR)
    ),
    "MERA": lambda p: qml.MERA(ALL, 2, block, 2, spread(p, 5, 2)),
    "MPS": lambda p: qml.MPS([0, 1, 2], 2, block, 2, spread(p, 2, 2)),
    "MultiRZ": lambda p: qml.MultiRZ(p[0], [0, 1, 2]),
    "PCPhase": lambda p: qml.PCPhase(p[0], 3, PAIR),
    "ParametrizedEvolution": pulse,
    "PauliError": lambda p: qml.PauliError("XY", probability(p), PAIR),
    "PauliRot": lambda p: qml.PauliRot(p[0], "XIY", [0, 1, 2]),
    "Pow": lambda p: qml.pow(qml.IsingXY(p[0], PAIR), 3),
    "PrepSelPrep": lambda p: qml.PrepSelPrep(hamiltonian(p) + 0.2 * Y(0), [2, 3]),
    "Prod": lambda p: qml.prod(qml.RX(p[0], 0), qml.CRY(p[1], PAIR)),
    "QAOAEmbedding": lambda p: qml.QAOAEmbedding(p, spread(p, 1, 3), PAIR),
    "QDrift": lambda p: qml.QDrift(X(0) + 0.5 * Z(0) @ Y(1), 0.5 + p[0], n=4, seed=1),
    "QSVT": lambda p: qml.QSVT(
        qml.RY(0.5 + p[0], 0), [qml.PCPhase(angle, 1, 0) for angle in spread(p, 3)]
    ),
    "QuantumMonteCarlo": lambda p: qml.QuantumMonteCarlo(
        qml.math.stack([probability(p), 1 - probability(p)]), lambda i: 0.3 + i / 2, PAIR, [2]
    ),
    "QuantumPhaseEstimation": lambda p: qml.QuantumPhaseEstimation(
        qml.RX(p[0], 0), estimation_wires=[1, 2]
    ),
    "QubitChannel": lambda p: qml.QubitChannel([0.6 * rotation(p), 0.8 * rotation(-p)], 0),
    "QubitUnitary": lambda p: qml.QubitUnitary(rotation(p), 0),
    "Qubitization": lambda p: qml.Qubitization(hamiltonian(p) + 0.2 * Y(0), [2, 3]),
    "RandomLayers": lambda p: qml.RandomLayers(spread(p, 1, 4), PAIR, seed=1),
    "Reflection": lambda p: qml.Reflection(qml.RY(0.5 + p[0], 0), 1 + p[1]),
    "Select": lambda p: qml.Select([qml.RX(p[0], 0), qml.IsingXY(p[1], PAIR)], [2]),
    "SelectPauliRot": lambda p: qml.SelectPauliRot(spread(p, 4), [1, 2], 0, "Y"),
    "SimplifiedTwoDesign": lambda p: qml.SimplifiedTwoDesign(p, spread(p, 1, 1, 2), PAIR),
    "SpecialUnitary": lambda p: qml.SpecialUnitary(spread(p, 3), [0]),
    "StronglyEntanglingLayers": lambda p: qml.StronglyEntanglingLayers(spread(p, 1, 2, 3), PAIR),
    "SubroutineOp": lambda p: subroutine(p[0], p[1], PAIR),
    "TTN": lambda p: qml.TTN(ALL, 2, block, 2, spread(p, 3, 2)),
    "ThermalRelaxationError": lambda p: qml.ThermalRelaxationError(
        probability(p), 2 + p[0], 1 + p[1] / 2, 0.5 + p[0] / 2, 0
    ),
    "TrotterProduct": lambda p: qml.TrotterProduct(hamiltonian(p), 0.5 + p[0], 2, 2),
    "TrotterizedQfunc": lambda p: qml.TrotterizedQfunc(
        0.5 + p[0], p[1], qfunc=trotter_step, n=2, order=2, wires=PAIR
    ),
    "TwoLocalSwapNetwork": lambda p: qml.TwoLocalSwapNetwork(
        [0, 1, 2], lambda index, wires, param: qml.CRY(param, wires), spread(p, 3)
    ),
}
OBSERVABLES = {
    "Hermitian": lambda p: qml.Hermitian(qml.math.outer(1 + p, 1 + p), 0),
    "LinearCombination": lambda p: qml.Hamiltonian(p, [X(0), Z(0) @ Y(1)]),
    "Projector": lambda p: qml.Projector(amplitudes(p, 4), PAIR),
    "SProd": lambda p: qml.s_prod(p[0], X(0) @ Y(1)),
    "SparseHamiltonian": lambda p: p[0] * qml.SparseHamiltonian(X(0).sparse_matrix(), 0),
    "Sum": hamiltonian,
}
WITHOUT_A_TRAINED_NUMBER = {
    "an abstract class": "CompositeOp Operation ScalarSymbolicOp SymbolicOp",
    "only integers, bits or wires": """
        AQFT Adder BBQRAM BasisEmbedding BasisState CosineWindow FlipSign FromBloq GroverOperator
        HybridQRAM ModExp Multiplier OutAdder OutMultiplier OutPoly PauliMeasure Permute PhaseAdder
        QFT QROM SelectOnlyQRAM SemiAdder
    """,
    "it rounds its angles to bits": "QROMStatePreparation",
    "on continuous variables": "CVNeuralNetLayers DisplacementEmbedding SqueezingEmbedding",
    "on qutrits": """
        ControlledQutritUnitary QutritAmplitudeDamping QutritBasisState QutritBasisStatePreparation
        QutritChannel QutritDepolarizingChannel QutritUnitary THermitian TRX TRY TRZ TritFlip
    """,
}
LEFT_OUT = {name for names in WITHOUT_A_TRAINED_NUMBER.values() for name in names.split()}


def from_class(kind, p):
    count = kind.num_params
    is_channel = issubclass(kind, Channel)
    numbers = [probability(p, k) for k in range(count)] if is_channel else spread(p, count)
    return kind(*numbers, wires=range(kind.num_wires))


def builder(name):
    """A function of two trained values that makes the operator, or None if there is none."""
    kind = exported()[name]
    is_plain = isinstance(kind.num_params, int) and isinstance(kind.num_wires, int)
    written = (PREPARATIONS | GATES | OBSERVABLES).get(name)
    return written or (partial(from_class, kind) if is_plain else None)

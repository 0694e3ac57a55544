"""A whole program as plain data. Every field has the plainest value as its default.

Wires are positions 0, 1, 2 here; `Program.labels` says what PennyLane calls them. A word has one
letter for each wire of its gate: a Pauli, H (Hadamard), P (the projector on 1) or M (`MATRIX`).
"""

from dataclasses import dataclass

MATRIX = [[0.5, 1j], [-1j, -0.2]]

# Each kind of gate, by family. The value is its number of wires and of numbers, where fixed.
EXACT = ("evolve", "exp", "exp of a product", "piecewise")
FORMULAS = ("ApproxTimeEvolution", "CommutingEvolution", "Trotter 1", "Trotter 2", "Trotter 4")
PULSES = ("pulse", "rydberg")
FIXED = {"Hadamard": (1, 0), "S": (1, 0), "CNOT": (2, 0), "SWAP": (2, 0), "QubitUnitary": (2, 0)}
ROTATIONS = {
    **dict.fromkeys(["RX", "RY", "RZ", "PhaseShift", "GlobalPhase"], (1, 1)),
    **dict.fromkeys(["IsingXX", "IsingXY", "CRX", "ControlledPhaseShift"], (2, 1)),
    **dict.fromkeys(["MultiRZ", "PauliRot", "PCPhase", "SingleExcitation"], (2, 1)),
    "Rot": (1, 3),
    "U3": (1, 3),
    "CRot": (2, 3),
}
CHANNELS = dict.fromkeys(["BitFlip", "DepolarizingChannel", "AmplitudeDamping"], (1, 1))
# These take their numbers as one array. The value is their number of wires, and its shape.
ARRAYS = {
    "SpecialUnitary": (1, (3,)),
    "AngleEmbedding": (2, (2,)),
    "IQPEmbedding": (2, (2,)),
    "BasicEntanglerLayers": (2, (1, 2)),
    "StronglyEntanglingLayers": (2, (1, 2, 3)),
}
POWERS = {"square": 2, "inverse": -1, "root": 0.5}
CONTROLS = ("control on 1", "control on 0", "measured control")
# The entry points that take the QNode itself, and those that return error bars.
ON_QNODE = ("transform", "budget", "metric")
ON_A_BUDGET = ("budget", "budget of a cost", "value", "minimize")
SIMULATORS = ("default.qubit", "default.mixed", "lightning.qubit")
# The functions of `stand_ins` whose services can be told to fail a job.
CLOUDS = ("braket_aws", "braket_tasks", "braket_parallel", "qiskit_remote", "ionq")


@dataclass(frozen=True)
class Number:
    """``offset + factor × product``, or with the sine of the product if ``bounded``."""

    factor: float = 1.0
    parameters: tuple[int, ...] = ()  # those that are multiplied; none makes a constant
    offset: float = 0.0
    bounded: bool = False


@dataclass(frozen=True)
class Gate:
    """For a gate with words, the numbers are its time and then a coefficient for each word.

    A pulse has a drift word and a driven one, and a fourth number that places its shape. A Rydberg
    pulse has an amplitude, a phase, a detuning and a distance.
    """

    kind: str
    wires: tuple[int, ...]
    numbers: tuple[Number, ...] = ()
    words: tuple[str, ...] = ()
    builder: str = "sum"  # how the Hamiltonian is written
    steps: int = 1
    shape: str = "sine"
    constant: float = 0.0  # a multiple of the identity, where it is only a global phase
    wrappers: tuple[str, ...] = ()  # from the inside out
    control: int | None = None
    batched: int | None = None  # the number that the batch multiplies; of an array, all


@dataclass(frozen=True)
class Measurement:
    """``expval`` or ``var`` of a sum of words, ``probs``, or ``all probs``, which names no wire."""

    kind: str
    wires: tuple[int, ...]
    numbers: tuple[Number, ...] = ()
    words: tuple[str, ...] = ()


@dataclass(frozen=True)
class Program:
    gates: tuple[Gate, ...]
    measurements: tuple[Measurement, ...]
    point: tuple[float, ...]
    num_wires: int
    labels: tuple = (0, 1, 2)
    preparation: str = "rotations"
    batch: tuple[float, ...] = ()
    unit: float = 1.0  # times are multiplied by it, and Hamiltonians divided
    argument_unit: float = 1.0  # the user's arguments are the point times this
    arguments: str = "vector"  # or "scalars", or "operators": Hamiltonians built outside the QNode
    device: str = "default.qubit"
    device_order: tuple[int, ...] | None = None  # None leaves the device's wires unnamed
    fault: str | None = None  # what happens to the provider's first and third submissions
    shots: int | tuple[int, ...] | None = None
    rule: str = "PauliInsertion()"
    options: tuple[tuple[str, object], ...] = ()
    framework: str = "autograd"
    bits: int = 64
    jit: bool | str = False  # "inside" puts it around the QNode, and differentiates that
    vmap: bool = False
    entry: str = "gradient"
    spelling: int = 0  # which of the framework's two ways to ask for that derivative
    extra: str | None = None  # something done to the QNode that must not change its results
    loss: str = "linear"  # how the outputs become one number
    only_output: int | None = None  # the loss may leave the others out
    seed: int = 0

    @property
    def points(self):
        """The point, and under ``vmap`` a second one."""
        return [self.point, tuple(0.3 - 0.5 * value for value in self.point)][: 1 + self.vmap]

    @property
    def batch_shape(self):
        return (len(self.batch),) if any(gate.batched is not None for gate in self.gates) else ()

    @property
    def output_shapes(self):
        return [
            self.batch_shape + ((2 ** len(measurement.wires),) if not measurement.words else ())
            for measurement in self.measurements
        ]

    @property
    def used_outputs(self):
        indices = range(len(self.measurements))
        return [index for index in indices if self.only_output in (None, index)]

    @property
    def is_traced(self):
        """Whether ``jax.jit`` hides the values from the rule."""
        return bool(self.jit) and self.entry == "transform"

    def option(self, name):
        return dict(self.options).get(name)

    def has(self, *names):
        """Whether a gate is of one of these kinds, or has one of these wrappers."""
        return any({gate.kind, *gate.wrappers} & set(names) for gate in self.gates)


def weights(index, size):
    """What the loss multiplies an output's entries by. They differ, so no mix-up cancels."""
    return [round((-0.8) ** (index + entry % 3) + 0.1 * entry, 3) for entry in range(size)]

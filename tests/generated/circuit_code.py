"""A program's circuit, written as the PennyLane code that a user would write."""

from generated.density import value
from generated.program import ARRAYS, POWERS

LETTERS = {
    **{letter: f"qml.{letter}({{}})" for letter in "IXYZH"},
    "P": "qml.Projector([1], [{}])",
    "M": "qml.Hermitian(M, [{}])",
}
EVOLUTIONS = {
    "evolve": "qml.evolve({H}, {t})",
    "exp": "qml.exp({H}, -1j * {t})",
    "exp of a product": "qml.exp(-1j * {t} * {H})",
    "ApproxTimeEvolution": "qml.ApproxTimeEvolution({H}, {t}, {steps})",
    "CommutingEvolution": "qml.CommutingEvolution({H}, {t})",
    "Trotter 1": "qml.TrotterProduct({H}, {t}, {steps}, 1, check_hermitian=False)",
    "Trotter 2": "qml.TrotterProduct({H}, {t}, {steps}, 2, check_hermitian=False)",
    "Trotter 4": "qml.TrotterProduct({H}, {t}, {steps}, 4, check_hermitian=False)",
    "Lindblad": "sps.LindbladEvolution({H}, {t}, [{rate} * (qml.X({wire}) + 1j * qml.Y({wire}))])",
}
# Functions of q = (height, place) and the time t, whose unit is u.
SHAPES = {
    "sine": "q[0] * jnp.sin(2 * t / {u} + q[1])",
    "gaussian": "q[0] * jnp.exp(-4 * (t / {u} - q[1]) ** 2)",
    "bins": "qml.pulse.pwc(0.8 * {u})(q, t)",
    "box": "jnp.where(t < q[1] * {u}, q[0], 0.0)",
    "look-up": "jnp.array([0, q[0], -0.5])[jnp.searchsorted(jnp.array([q[1], 0.8]) * {u}, t)]",
    "ramps": "jnp.interp(t, jnp.array([0, q[1], 0.8]) * {u}, jnp.array([0, q[0], 0]))",
}
SETTINGS = {"PauliRot": ["'XY'"], "PCPhase": ["3"], "QubitUnitary": ["np.fft.fft(np.eye(4)) / 2"]}
WRAPPERS = {
    "adjoint": "qml.adjoint({gate})",
    **{name: f"qml.pow({{gate}}, {power})" for name, power in POWERS.items()},
    "product": "qml.prod(qml.H({wire}), {gate})",
    "control on 1": "qml.ctrl({gate}, [{control}])",
    "control on 0": "qml.ctrl({gate}, [{control}], control_values=[0])",
    "measured control": "qml.cond(qml.measure({control}), lambda: [{gate}] and None)()",
}


def listed(items):
    return f"[{', '.join(items)}]"


def scaled(text, factor):
    """A factor of 1 is left out, so that the user's own object reaches the gate."""
    return text if factor == 1 else f"({factor!r} * {text})"


class Circuit:
    """Writes the body of the quantum function. ``array`` is the framework's own constructor."""

    def __init__(self, program):
        self.program = program
        self.outside = []  # the Hamiltonians that are built before the QNode is called

    def wires(self, positions):
        return [repr(self.program.labels[position]) for position in positions]

    def parameter(self, index):
        name = f"p{index}" if self.program.arguments == "scalars" else f"p[{index}]"
        return scaled(name, 1 / self.program.argument_unit)

    def number(self, number, batched=False):
        text = " * ".join(map(self.parameter, number.parameters))
        text = scaled(f"qml.math.sin({text})" if number.bounded else text, number.factor)
        text = f"({number.offset} + {text})" if number.offset else text
        text = text if number.parameters else repr(float(value(number, ())))
        # A NumPy array cannot scale an operator that was built outside from Torch's numbers.
        is_outside = self.program.arguments == "operators" and self.program.framework == "torch"
        maker = "array" if number.parameters or is_outside else "np.array"
        return f"({text} * {maker}({list(self.program.batch)}))" if batched else text

    def vector(self, numbers, batched=False):
        texts = [self.number(number, batched) for number in numbers]
        if not any(number.parameters for number in numbers):
            return f"np.stack({listed(texts)}, axis=-1)"
        texts = [t if n.parameters else f"array({t})" for t, n in zip(texts, numbers, strict=True)]
        return f"qml.math.stack({listed(texts)}, axis=-1)"

    def word(self, letters, positions):
        """An identity is written only if the word has nothing else."""
        pairs = list(zip(letters, self.wires(positions), strict=True))
        pairs = [pair for pair in pairs if pair[0] != "I"] or pairs
        factors = " @ ".join(LETTERS[letter].format(wire) for letter, wire in pairs)
        return f"({factors})" if len(pairs) > 1 else factors

    def sum(self, coefficients, words, builder="sum"):
        if builder in ("dot", "Hamiltonian"):
            return f"qml.{builder}({listed(coefficients)}, {listed(words)})"
        form = {"right": "{1} * {0}", "s_prod": "qml.s_prod({0}, {1})"}.get(builder, "{0} * {1}")
        terms = " + ".join(map(form.format, coefficients, words))
        return f"qml.simplify({terms})" if builder == "simplify" else f"({terms})"

    def evolution(self, gate, numbers):
        unit = self.program.unit
        time, coefficients = scaled(numbers[0], unit), [scaled(n, 1 / unit) for n in numbers[1:]]
        words = [self.word(letters, gate.wires) for letters in gate.words]
        wire = self.wires(gate.wires)[0]
        if gate.kind == "pulse":
            shape = f"(lambda q, t: {scaled(SHAPES[gate.shape].format(u=unit), 1 / unit)})"
            hamiltonian = self.sum([coefficients[0], shape], words)
            return f"qml.evolve({hamiltonian})([jnp.array({listed(numbers[2:])})], {time})"
        if gate.kind == "piecewise":
            heights = self.vector(gate.numbers[2:])
            slices = scaled(f"qml.math.stack([{heights}, {heights} / 2])", 1 / unit)
            drift = f"{coefficients[0]} * {words[0]}"
            return f"sps.piecewise_evolution({drift}, {listed(words[1:])}, {slices}, {time})"
        if gate.constant:
            coefficients.append(repr(gate.constant / unit))
            words.append(f"qml.I({wire})")
        hamiltonian = self.sum(coefficients, words, gate.builder)
        if self.program.arguments == "operators":
            self.outside.append(hamiltonian)
            hamiltonian = f"H[{len(self.outside) - 1}]"
        settings = {"steps": gate.steps, "wire": wire, "rate": 0.25 / unit**0.5}
        return EVOLUTIONS[gate.kind].format(H=hamiltonian, t=time, **settings)

    def bare(self, gate):
        wires = listed(self.wires(gate.wires))
        numbers = [self.number(n, gate.batched == index) for index, n in enumerate(gate.numbers)]
        if gate.words:
            return self.evolution(gate, numbers)
        if gate.kind == "rydberg":
            amplitude, phase, detuning, distance = numbers
            atoms = f"qml.pulse.rydberg_interaction([[0, 0], [0, {distance}]], {wires})"
            drive = f"qml.pulse.rydberg_drive(qml.pulse.constant, {phase}, {detuning}, {wires})"
            return f"qml.evolve({atoms} + {drive})([{amplitude}], 0.2)"
        if gate.kind in ARRAYS:
            is_batched, shape = gate.batched is not None, ARRAYS[gate.kind][1]
            numbers = [self.vector(gate.numbers, is_batched)]
            if len(shape) > 1:
                numbers[0] += f".reshape({(-1,) * is_batched + shape})"
        arguments = [*numbers, *SETTINGS.get(gate.kind, []), f"wires={wires}"]
        return f"qml.{gate.kind}({', '.join(arguments)})"

    def gate(self, gate):
        text, wire = self.bare(gate), self.wires(gate.wires)[0]
        control = None if gate.control is None else self.wires([gate.control])[0]
        for wrapper in gate.wrappers:
            text = WRAPPERS[wrapper].format(gate=text, wire=wire, control=control)
        return text

    def preparation(self):
        count = self.program.num_wires
        wires = self.wires(range(count))
        amplitudes = f"np.exp(1j * np.arange({2**count}) ** 2) * np.arange(1, {2**count + 1})"
        return {
            "rotations": [
                f"qml.RY({0.5 + k}, [{w}]), qml.RZ(0.7, [{w}])" for k, w in enumerate(wires)
            ],
            "StatePrep": [f"qml.StatePrep({amplitudes}, {listed(wires)}, normalize=True)"],
            "BasisState": [f"qml.BasisState(np.array({[1] + [0] * (count - 1)}), {listed(wires)})"],
            "none": [],
        }[self.program.preparation]

    def measurement(self, measurement):
        if measurement.kind == "all probs":
            return "qml.probs()"
        if measurement.kind == "probs":
            return f"qml.probs(wires={listed(self.wires(measurement.wires))})"
        words = [self.word(letters, measurement.wires) for letters in measurement.words]
        coefficients = list(map(self.number, measurement.numbers))
        observable = words[0] if coefficients == ["1.0"] else self.sum(coefficients, words)
        return f"qml.{measurement.kind}({observable})"

    def body(self):
        gates = list(map(self.gate, self.program.gates))
        returned = ", ".join(map(self.measurement, self.program.measurements))
        return [*self.preparation(), *gates, f"return {returned}"]

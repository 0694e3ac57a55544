"""Drawing a program from its seed.

A combination is left out here only if it has no meaning, or if PennyLane or the device cannot run
it whatever the method. What we refuse is drawn, though less often.
"""

import random
from dataclasses import replace
from math import pi, prod

from generated.axes import AXES
from generated.program import (
    ARRAYS,
    CHANNELS,
    CLOUDS,
    CONTROLS,
    EXACT,
    FIXED,
    FORMULAS,
    ON_A_BUDGET,
    ON_QNODE,
    PULSES,
    ROTATIONS,
    SIMULATORS,
    Gate,
    Measurement,
    Number,
    Program,
)
from generated.refusals import REFUSALS
from generated.script import spare_wires

SIZES = FIXED | ROTATIONS | CHANNELS | {k: (n, prod(shape)) for k, (n, shape) in ARRAYS.items()}
MOST_EFFORT = 16


class Drawing(random.Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.unit = self.pick("unit")
        self.num_wires = self.choice([2, 2, 3])
        self.num_parameters = self.choice([1, 2, 2, 3])

    def pick(self, axis, without=()):
        chances = {value: weight for value, weight in AXES[axis].items() if value not in without}
        return self.choices(list(chances), list(chances.values()))[0]

    def chance(self, probability):
        return self.random() < probability

    def real(self):
        if self.chance(0.3):
            return self.choice([0.0, 0.0, 1.0, 1.0, -1.0, pi / 2, 1e-7])
        return round(self.uniform(-1.2, 1.2), 2)

    def number(self, trained=0.5):
        if not self.chance(trained):
            return Number(self.real())
        parameters = self.choices(range(self.num_parameters), k=self.choice([1, 1, 1, 2]))
        return Number(1.0 if self.chance(0.6) else self.real(), tuple(parameters))

    def between(self, low, high, trained=0.5):
        middle, half = (low + high) / 2, round((high - low) / 2, 3)
        return Number(half, self.number(trained).parameters, middle, bounded=True)

    def words(self, count, length, letters):
        words = {}
        while len(words) < count:
            words["".join(self.choices(letters, k=length))] = None
        return tuple(words)

    def wires(self, count):
        return tuple(self.sample(range(self.num_wires), count))

    def bare_gate(self, kind):
        if kind in SIZES:
            width, count = SIZES[kind]
            trained = self.choice([0, 0.6, 0.6, 1])
            numbers = [self.number(trained) for _ in range(count)]
            numbers = [self.between(0.1, 0.3)] if kind in CHANNELS else numbers
            return Gate(kind, self.wires(width), tuple(numbers))
        if kind == "rydberg":
            numbers = self.number(0.8), self.number(), self.number(), self.between(10, 12, 0.3)
            return Gate(kind, self.wires(2), numbers)
        wires = self.wires(self.choice([1, 2, 2]))
        if kind == "pulse":
            duration, place = self.between(0.9, 1.5, 0.3), self.between(0.45, 0.75)
            numbers = duration, self.number(0.3), self.number(0.8), place
            words = self.words(2, len(wires), "IXYZXYZ")
            return Gate(kind, wires, numbers, words, shape=self.pick("shape"))
        letters = "IXYZ" if kind.endswith("Evolution") else "IIXYZXYZXYZHPM"
        words = self.words(
            self.choice([1, 2, 2, 3] if kind in EXACT[:3] else [2, 3]), len(wires), letters
        )
        time = self.number(0.3) if self.chance(0.6) else Number(1.0)
        time = self.between(0.3, 1.1, 0.1) if kind in ("Lindblad", "piecewise") else time
        # Simplifying may reorder the terms, which makes another product formula. It also drops
        # a constant coefficient below 1e-8.
        builder = self.pick("builder", without=["simplify"] * (kind in FORMULAS or self.unit > 1e6))
        steps = self.choice([1, 2, 3]) if kind in FORMULAS and "Commuting" not in kind else 1
        return Gate(kind, wires, (time, *(self.number() for _ in words)), words, builder, steps)

    def gate(self):
        gate = self.bare_gate(self.pick("kind"))
        if gate.kind in (*CHANNELS, "Lindblad", "piecewise"):
            return gate
        free = [wire for wire in range(self.num_wires) if wire not in gate.wires]
        # The root of an ordinary gate is the principal one or half the angle, as the device likes.
        barred = ["root"] * (not gate.words and gate.kind != "SpecialUnitary")
        barred += [] if free else CONTROLS
        wrappers = []
        for _ in range(self.choice([0, 0, 0, 1, 1, 2])):
            wrappers.append(self.pick("wrapper", barred))
            barred += ["root", *(CONTROLS if wrappers[-1] in CONTROLS else ())]
        wrappers.sort(key="measured control".__eq__)  # it is no operator, so nothing can wrap it
        control = self.choice(free) if set(wrappers) & set(CONTROLS) else None
        is_phase = gate.kind in EXACT and control is None and "root" not in wrappers
        constant = self.pick("constant") if is_phase else 0.0
        return replace(gate, wrappers=tuple(wrappers), control=control, constant=constant)

    def with_batch(self, gates):
        """Put the batch into one or two gates, on a number that may be trained or constant."""
        barred = (*PULSES, *CHANNELS, "piecewise")
        able = [k for k, gate in enumerate(gates) if gate.numbers and gate.kind not in barred]
        for index in self.choices(able, k=self.choice([1, 1, 2])) if able else ():
            gate = gates[index]
            # PennyLane takes no batch of coefficients in these gates, in a list or in `simplify`.
            slots = 1 if gate.kind.endswith("Evolution") else len(gate.numbers)
            slot = self.randrange(gate.kind == "Lindblad", slots)
            is_list = slot and gate.builder in ("dot", "Hamiltonian", "simplify")
            gates[index] = replace(gate, batched=slot, builder="sum" if is_list else gate.builder)
        return gates

    def measurement(self, takes_any_variance, without):
        kind = self.pick("measurement", without)
        if kind == "all probs":
            return Measurement(kind, tuple(range(self.num_wires)))
        wires = self.wires(self.choice([1, 2, 2]))
        if kind == "probs":
            return Measurement(kind, wires)
        if kind == "var" and not takes_any_variance:
            return Measurement(kind, wires, (Number(),), self.words(1, len(wires), "XYZ"))
        words = self.words(self.choice([1, 1, 2, 3]), len(wires), "IXYZXYZXYZHPM")
        numbers = [self.number(0.25) if self.chance(0.6) else Number() for _ in words]
        return Measurement(kind, wires, tuple(numbers), words)

    def options(self, entry, device, shots):
        names = ["lowering", "broadcast", "sampler", "num_samples"]
        names += ["method"] * (entry == "metric") + ["estimator"] * entry.startswith("budget")
        names += ["grouping"] * (entry in ON_A_BUDGET)
        names += ["total_shots", "precision"] * (entry in ON_A_BUDGET and entry != "minimize")
        names += ["min_shots", "max_shots"] * bool(shots) + ["retries"] * (device in CLOUDS)
        # Only these have `qml.evolve`, and IonQ approximates it in its own way.
        barred = ["native"] * (device not in ("default.qubit", "ionq"))
        options = {name: self.pick(name, barred) for name in names}
        if options.get("estimator"):
            options["total_shots"] = self.pick("total_shots", without=[None])
        return tuple((name, value) for name, value in options.items() if value is not None)

    def program(self, seed):
        entry, device, framework = self.pick("entry"), self.pick("device"), self.pick("framework")
        gates = [self.gate() for _ in range(self.choice([1, 2, 2, 3]))]
        batch = tuple(
            self.choice([0.0, 1.0, 0.5, -0.7, 1.3]) for _ in range(self.pick("batch size"))
        )
        gates = self.with_batch(gates) if batch else gates
        kinds = {gate.kind for gate in gates}
        device = "default.mixed" if kinds & {*CHANNELS, "Lindblad"} else device
        framework = "jax" if kinds & set(PULSES) else framework
        is_on_qnode = entry in ON_QNODE
        is_traced = framework == "jax" and entry not in (*ON_A_BUDGET, "metric")
        # A loss is written for one result, and a shot vector gives several.
        shots = self.pick("shots", without=[(3000, 2000)] * (entry not in ("transform", "metric")))
        shots = shots or (4000 if device in ("qiskit.aer", *CLOUDS) else None)
        is_named = device not in SIMULATORS or self.chance(0.5)
        program = Program(
            gates=tuple(gates),
            measurements=(),
            point=tuple(self.real() for _ in range(self.num_parameters)),
            num_wires=self.num_wires,
            labels=self.pick("labels"),
            preparation=self.pick("preparation"),
            batch=batch,
            unit=self.unit,
            argument_unit=self.pick("argument_unit"),
            arguments=self.pick("arguments", without=["operators"] * is_on_qnode),
            device=device,
            device_order=self.wires(self.num_wires) if is_named else None,
            fault=self.pick("fault") if device in CLOUDS else None,
            shots=shots,
            rule=self.pick("rule"),
            options=self.options(entry, device, shots),
            framework=framework,
            bits=self.pick("bits"),
            jit=is_traced and self.pick("jit", without=["inside"] * is_on_qnode),
            vmap=is_traced and not is_on_qnode and self.pick("vmap"),
            entry=entry,
            spelling=self.pick("spelling"),
            loss=self.pick("loss"),
            seed=seed,
        )
        # Without named wires, the order is that of first use, which the preparation then fixes.
        has_order = is_named or program.preparation != "none"
        has_order &= not spare_wires(program)
        count = self.pick("measurements")
        barred = ["all probs"] * (not has_order)
        # The plugins take the variance of no sum, nor does Lightning with shots.
        takes_any = device in SIMULATORS and not (device == "lightning.qubit" and shots)
        measurements = [self.measurement(takes_any, barred) for _ in range(count)]
        only_output = self.randrange(count) if count > 1 and self.chance(0.4) else None
        # PennyLane cannot split a variance, and its splitting drops a batch axis of length 1.
        can_split = {m.kind for m in measurements} == {"expval"} and program.batch_shape != (1,)
        barred = ["split_non_commuting"] * (not can_split)
        # That pass reverses the time of a CommutingEvolution, whose terms here need not commute.
        is_reversed = any(g.kind == "CommutingEvolution" and g.wrappers for g in gates)
        barred += ["merge_rotations"] * is_reversed
        extra = self.pick("extra", barred + ["cache"] * bool(shots))  # it would repeat the shots
        return replace(
            program, measurements=tuple(measurements), only_output=only_output, extra=extra
        )


def effort(program):
    """A rough measure of a program's time. The factors are from timings of the slowest seeds."""
    size = 0
    for gate in program.gates:
        trained = [bool(number.parameters) for number in gate.numbers]
        words = len(gate.words) if gate.words and trained[0] else sum(trained)
        circuits = {"Trotter 4": 4, "piecewise": 2, "pulse": 2}.get(gate.kind, 1)
        size += words * circuits * (1 + (gate.control is not None)) * (1 + (gate.kind in FORMULAS))
    if program.entry in ("hessian", "metric") or program.is_traced:  # a rule for each circuit
        size = size**2 * (8 if program.rule.startswith("Nyquist") else 1.5)
    is_unshared = program.option("broadcast") is False or program.option("lowering") is not None
    factors = [
        (program.device not in SIMULATORS, 4),
        (is_unshared or program.has("measured control", "Lindblad"), 2),
        (program.option("lowering") == "trotter", 4),  # hundreds of gates in each circuit
        (program.rule.startswith("Nyquist"), 3),
        (program.option("sampler") == "uniform", 3),  # it takes many seeds to pass
        (program.vmap, 2),
        (program.loss == "two calls" and program.entry not in ON_QNODE, 2),
    ]
    return size * max([1, *program.batch_shape]) * prod(cost for has, cost in factors if has)


def draw(seed):
    """The program of this seed. Nine in ten of those that may be refused are drawn again."""
    drawing = Drawing(seed)
    while True:
        program = drawing.program(seed)
        if not 0 < effort(program) <= MOST_EFFORT:
            continue
        if not any(refusal.applies(program) for refusal in REFUSALS) or drawing.chance(0.1):
            return program

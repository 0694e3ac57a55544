"""The axes that programs cross: each value, and how often it is drawn. Dear values are rare."""

from generated.program import ARRAYS, CHANNELS, FIXED, FORMULAS, ROTATIONS

AXES = {
    "kind": {
        "evolve": 20, "exp": 6, "exp of a product": 4, "piecewise": 2, "Lindblad": 3,
        **dict.fromkeys(FORMULAS, 2.5),
        "pulse": 2, "rydberg": 0.6,
        **dict.fromkeys([*FIXED, *ROTATIONS, *CHANNELS], 1),
        **dict.fromkeys(ARRAYS, 1.5),
        "SpecialUnitary": 4,
    },
    "wrapper": {
        "adjoint": 4, "square": 2, "inverse": 1, "root": 3, "product": 1,
        "control on 1": 3, "control on 0": 2, "measured control": 2,
    },
    "builder": {"sum": 4, "right": 1, "s_prod": 1, "dot": 2, "Hamiltonian": 1, "simplify": 1},
    "shape": dict.fromkeys(["sine", "gaussian", "bins", "box", "look-up", "ramps"], 1),
    "constant": {0.0: 20, 1e3: 1, 1e11: 1},
    "batch size": {0: 14, 1: 1, 2: 2, 3: 2},
    "measurement": {"expval": 5, "var": 2, "probs": 2, "all probs": 1},
    "measurements": {1: 5, 2: 3, 3: 1},
    "labels": {(0, 1, 2): 4, (1, 0, 2): 1, (2, 0, 1): 1, ("b", "a", "c"): 1, (5, "q", -1): 1},
    "preparation": {"rotations": 6, "StatePrep": 1, "BasisState": 1, "none": 1},
    "unit": {1.0: 12, 1e-9: 1, 1e-6: 1, 1e-3: 1, 1e3: 1, 1e9: 1},
    "argument_unit": {1.0: 12, 1e-9: 1, 1e9: 1},
    "arguments": {"vector": 5, "scalars": 2, "operators": 1},
    "device": {
        "default.qubit": 50, "default.mixed": 12, "lightning.qubit": 14,
        "cirq.simulator": 1, "qiskit.aer": 1, "braket.local.qubit": 1,
    },
    "shots": {None: 16, 4000: 3, (3000, 2000): 1},
    "rule": {
        "PauliInsertion()": 8, "Auto()": 5, "Reflection()": 2, "Overshifted()": 2,
        "Overshifted(max_shift=3)": 1, "EffectiveGenerator()": 2, "HadamardTest('aux')": 1,
        "DriftLimited(1e-4)": 1, "Nyquist()": 0.5, "Nyquist(max_shift=60)": 0.5,
    },
    "framework": {"autograd": 5, "torch": 3, "jax": 2},
    "bits": {64: 5, 32: 1},
    "jit": {False: 3, True: 1},
    "vmap": {False: 5, True: 1},
    "entry": {"gradient": 8, "jacobian": 3, "transform": 2, "hessian": 2, "budget": 4, "metric": 2},
    "loss": {"linear": 3, "square": 2, "sine": 1},
    # Options, where None leaves one out.
    "lowering": {None: 20, "unitary": 3, "trotter": 1},
    "broadcast": {None: 8, False: 1},
    "sampler": {None: 12, "gauss": 1, "stratified": 1, "uniform": 0.5},
    "num_samples": {None: 12, 12: 1},
    "min_shots": {None: 5, 100: 1},
    "max_shots": {None: 5, 1000: 1},
    "method": {None: 3, "overlap": 1, "swap": 2, "hadamard": 1},
    "estimator": {None: 4, "doubly-stochastic": 1, "single-measurement": 1},
    "total_shots": {None: 1, 20_000: 2},
}

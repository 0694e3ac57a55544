"""A whole program as a script, which leaves ``forward`` and ``result`` behind.

The script is what runs and what a failure prints, so a failure can be pasted into a file as it is.
"""

import numpy as np
from generated.circuit_code import Circuit, listed
from generated.program import CLOUDS, MATRIX, ON_A_BUDGET, ON_QNODE, weights

ENTRY_OPTIONS = ("method", "estimator", "total_shots", "precision")  # not for ``gradient_kwargs``
HEADERS = {
    "autograd": "array = lambda values: np.array(values, dtype='float{bits}')\n"
    "trained = lambda values: qml.numpy.array(array(values))",
    "torch": "import torch\nimport torch.autograd.functional as F\n"
    "array = lambda values: torch.tensor(values, dtype=torch.float{bits})\n"
    "trained = lambda values: array(values).requires_grad_()",
    "jax": "import jax\nimport jax.numpy as jnp\n"
    "jax.config.update('jax_enable_x64', {bits} == 64)\n"
    "array = trained = jnp.array",
}
# Two spellings of each derivative. In JAX the second goes in the other direction.
DERIVATIVES = {
    "autograd": {
        "gradient": ("qml.grad(cost)", "qml.jacobian(lambda x: qml.numpy.array(cost(x)))"),
        "jacobian": ("qml.jacobian(flat)", "qml.jacobian(flat, argnums=0)"),
        "hessian": ("qml.jacobian(qml.grad(cost))", "qml.jacobian(qml.jacobian(cost))"),
    },
    "torch": {
        "gradient": ("(lambda x: F.vjp(cost, x)[1])", "(lambda x: F.jacobian(cost, x))"),
        "jacobian": ("(lambda x: F.jacobian(flat, x))", "(lambda x: F.jacobian(flat, x, False))"),
        "hessian": (
            "(lambda x: F.hessian(cost, x))",
            "(lambda x: F.jacobian(lambda y: F.vjp(cost, y, create_graph=True)[1], x))",
        ),
    },
    "jax": {
        "gradient": ("jax.grad(cost)", "jax.jacfwd(cost)"),
        "jacobian": ("jax.jacrev(flat)", "jax.jacfwd(flat)"),
        "hessian": ("jax.hessian(cost)", "jax.jacrev(jax.grad(cost))"),
    },
}
FUNCTIONS = {
    "transform": "stochastic_shift",
    "metric": "metric_tensor",
    "budget": "estimate_gradient",
    "budget of a cost": "estimate_gradient",
    "value": "estimate_value",
}
LOSSES = {
    "linear": "total(x)",
    "square": "(lambda y: (y - 0.3) ** 2 / 2 + 0.2 * {first} * y)(total(x))",
    "sine": "qml.math.sin(total(x))",
    "two calls": "total(x) * total(x / 2)",
}
EXTRAS = {
    "cache": "qnode.update(cache=True)",
    "merge_rotations": "qml.transforms.merge_rotations(qnode)",
    "split_non_commuting": "qml.transforms.split_non_commuting(qnode)",
}
TRAINING_BUDGET, CIRCUIT_COST = 600_000, 4000  # at most 150 circuits


def spare_wires(program):
    """The wires that the device needs besides the circuit's."""
    count = sum("measured control" in gate.wrappers for gate in program.gates)
    if program.option("method") == "swap":
        count = 2 * count + program.num_wires
    count += program.option("method") == "hadamard"
    # PennyLane defers a measurement to the wire after the largest number.
    numbers = [label for label in program.labels[: program.num_wires] if isinstance(label, int)]
    first = max(numbers, default=-1) + 1
    return [*range(first, first + count)] + ["aux"] * ("aux" in program.rule)


def device(program):
    """The lines that make the device. A provider's is answered by a stand-in, its ``service``."""
    settings = [repr(program.device)]
    if program.device_order is not None:
        labels = [program.labels[position] for position in program.device_order]
        settings.append(f"wires={labels + spare_wires(program)}")
    if program.device.startswith(("default", "lightning", *CLOUDS)):
        settings.append(f"seed={program.seed}")
    if program.device not in CLOUDS:
        return [f"device = qml.device({', '.join(settings)})"]
    return [
        "import pytest, stand_ins",
        "patch = pytest.MonkeyPatch()",
        "patch.setattr('pennylane_sps.running.dispatch.sleep', lambda seconds: None)",
        f"service = stand_ins.{program.device}(patch, {', '.join(settings[1:])})",
        f"service.faults = {dict.fromkeys([0, 2] if program.fault else [], program.fault)}",
        "device = service.device",
    ]


def cost(program):
    """The functions of ``x`` that a framework differentiates."""
    outputs = "[model(x)]" if len(program.measurements) == 1 else "model(x)"
    terms = []
    for index in program.used_outputs:
        shape = program.output_shapes[index]
        factors = np.reshape(weights(index, int(np.prod(shape))), shape).tolist()
        terms.append(f"qml.math.sum(array({factors}) * outputs[{index}])")
    first = f"x[0] / {program.argument_unit}"
    return [
        f"flat = lambda x: qml.math.concatenate([qml.math.reshape(y, (-1,)) for y in {outputs}])",
        "def total(x):",
        f"    outputs = {outputs}",
        f"    return {' + '.join(terms)}",
        f"cost = lambda x: {LOSSES[program.loss].format(first=first)}",
    ]


def calls(program):
    points = np.array(program.points) * program.argument_unit
    lines = [f"x = trained({(points if program.vmap else points[0]).tolist()})"]

    def called(function, argument="x"):
        function = f"jax.vmap({function})" if program.vmap else function
        function = f"jax.jit({function})" if program.jit is True else function
        return f"{function}({argument})"

    lines.append(f"forward = {called('model')}")
    if program.entry in DERIVATIVES[program.framework]:
        derivative = DERIVATIVES[program.framework][program.entry][program.spelling]
        return [*lines, f"result = {called(derivative)}"]
    if program.entry == "minimize":
        settings = f"{TRAINING_BUDGET}, circuit_cost={CIRCUIT_COST}, **options"
        return [*lines, f"result = sps.minimize(cost, x, {settings})"]
    given = {name: value for name, value in program.options if name in ENTRY_OPTIONS}
    if "precision" in given and program.entry != "value":
        given["precision"] /= program.argument_unit
    settings = [f"{name}={value!r}" for name, value in given.items()]
    argument = "x"
    if program.arguments == "scalars" and program.entry in ON_QNODE:
        argument = f"*map(trained, {points[0].tolist()})"
        if program.framework == "jax" and len(program.point) > 1:
            keyword = "argnums" if program.entry == "transform" else "argnum"
            settings.append(f"{keyword}={list(range(len(program.point)))}")
    if program.entry not in ON_QNODE:  # a cost has no options to inherit
        settings.append("**options")
    subject = "qnode" if program.entry in ON_QNODE else "cost"
    function = f"sps.{FUNCTIONS[program.entry]}({', '.join([subject, *settings])})"
    return [*lines, f"result = {called(function, argument)}"]


def script(program):
    circuit = Circuit(program)
    body, indices = circuit.body(), range(len(program.point))
    parameters, model = "p", "qnode"
    if program.arguments == "scalars":
        parameters = ", ".join(f"p{index}" for index in indices)
        model = f"lambda x: qnode({', '.join(f'x[{index}]' for index in indices)})"
    elif program.arguments == "operators":
        parameters, model = "p, H", f"lambda p: qnode(p, {listed(circuit.outside)})"
    options = [f"rule=sps.{program.rule}", f"seed={program.seed}"]
    options += [f"{name}={value!r}" for name, value in program.options if name not in ENTRY_OPTIONS]
    settings = f"shots={program.shots}, max_diff={1 + (program.entry == 'hessian')}"
    if program.has("measured control") and (program.shots or program.entry in ON_A_BUDGET):
        settings += ", mcm_method='deferred'"  # PennyLane would simulate one shot at a time
    return "\n".join(
        [
            "import numpy as np\nimport pennylane as qml\nimport pennylane_sps as sps",
            HEADERS[program.framework].format(bits=program.bits),
            f"M = np.array({MATRIX})",
            *device(program),
            f"options = dict({', '.join(options)})",
            f"settings = dict({settings}, gradient_kwargs=options)",
            "@qml.qnode(device, diff_method='stochastic-shift', **settings)",
            f"def qnode({parameters}):",
            *(f"    {line}" for line in body),
            *([f"qnode = {EXTRAS[program.extra]}"] if program.extra else []),
            f"model = jax.jit({model})" if program.jit == "inside" else f"model = {model}",
            *([] if program.entry in ON_QNODE else cost(program)),
            *calls(program),
        ]
    )

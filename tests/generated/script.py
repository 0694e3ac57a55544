"""A whole program as a script, which leaves ``forward`` and ``result`` behind.

The script is what runs and what a failure prints, so a failure can be pasted into a file as it is.
"""

import numpy as np
from generated.circuit_code import Circuit, listed
from generated.program import MATRIX, weights

ENTRY_OPTIONS = ("method", "estimator", "total_shots")  # not for ``gradient_kwargs``
HEADERS = {
    "autograd": "array = lambda values: np.array(values, dtype='float{bits}')\n"
    "trained = lambda values: qml.numpy.array(array(values))",
    "torch": "import torch\n"
    "array = lambda values: torch.tensor(values, dtype=torch.float{bits})\n"
    "trained = lambda values: array(values).requires_grad_()",
    "jax": "import jax\nimport jax.numpy as jnp\n"
    "jax.config.update('jax_enable_x64', {bits} == 64)\n"
    "array = trained = jnp.array",
}
DERIVATIVES = {
    "autograd": {
        "gradient": "qml.grad(cost)",
        "jacobian": "qml.jacobian(flat)",
        "hessian": "qml.jacobian(qml.grad(cost))",
    },
    "torch": {
        "gradient": "(lambda x: torch.autograd.functional.vjp(cost, x)[1])",
        "jacobian": "(lambda x: torch.autograd.functional.jacobian(flat, x))",
        "hessian": "(lambda x: torch.autograd.functional.hessian(cost, x))",
    },
    "jax": {
        "gradient": "jax.grad(cost)",
        "jacobian": "jax.jacobian(flat)",
        "hessian": "jax.hessian(cost)",
    },
}
LOSSES = {
    "linear": "total",
    "square": "(total - 0.3) ** 2 / 2 + 0.2 * {first} * total",
    "sine": "qml.math.sin(total)",
}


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
    settings = [repr(program.device)]
    if program.device_order is not None:
        labels = [program.labels[position] for position in program.device_order]
        settings.append(f"wires={labels + spare_wires(program)}")
    if program.device.startswith(("default", "lightning")):
        settings.append(f"seed={program.seed}")
    return f"qml.device({', '.join(settings)})"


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
        "def cost(x):",
        f"    outputs = {outputs}",
        f"    total = {' + '.join(terms)}",
        f"    return {LOSSES[program.loss].format(first=first)}",
    ]


def calls(program):
    points = np.array(program.points) * program.argument_unit
    lines = [f"x = trained({(points if program.vmap else points[0]).tolist()})"]

    def called(function, argument="x"):
        function = f"jax.vmap({function})" if program.vmap else function
        return f"jax.jit({function})({argument})" if program.jit else f"{function}({argument})"

    lines.append(f"forward = {called('model')}")
    if program.entry in DERIVATIVES[program.framework]:
        return [*lines, f"result = {called(DERIVATIVES[program.framework][program.entry])}"]
    settings = [f"{name}={value!r}" for name, value in program.options if name in ENTRY_OPTIONS]
    argument = "x"
    if program.arguments == "scalars":
        argument = f"*map(trained, {points[0].tolist()})"
        if program.framework == "jax" and len(program.point) > 1:
            keyword = "argnums" if program.entry == "transform" else "argnum"
            settings.append(f"{keyword}={list(range(len(program.point)))}")
    name = {
        "transform": "stochastic_shift",
        "budget": "estimate_gradient",
        "metric": "metric_tensor",
    }
    function = f"sps.{name[program.entry]}({', '.join(['qnode', *settings])})"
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
    if program.has("measured control") and (program.shots or program.option("total_shots")):
        settings += ", mcm_method='deferred'"  # PennyLane would simulate one shot at a time
    return "\n".join(
        [
            "import numpy as np\nimport pennylane as qml\nimport pennylane_sps as sps",
            HEADERS[program.framework].format(bits=program.bits),
            f"M = np.array({MATRIX})",
            f"device = {device(program)}",
            f"options = dict({', '.join(options)})",
            f"settings = dict({settings}, gradient_kwargs=options)",
            "@qml.qnode(device, diff_method='stochastic-shift', **settings)",
            f"def qnode({parameters}):",
            *(f"    {line}" for line in body),
            f"model = {model}",
            *(cost(program) if program.entry in DERIVATIVES["jax"] else []),
            *calls(program),
        ]
    )

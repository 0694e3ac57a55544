"""A seeded corpus of QNodes that are not ours. Prints each one's outcome as a line of JSON.

Run ``python -m host.corpus SIZE`` from ``tests``. Further arguments are modules to import.
"""

import importlib
import json
import random
import sys
import warnings

import numpy as np
import pennylane as qml
from host.hamiltonians import BUILDERS
from pennylane import X, Y, Z
from pennylane import numpy as pnp

ANGLE = 0.3
PLAIN = {
    "scaled": lambda p: p[0] * Z(0),
    "one term": lambda p: qml.dot(p[:1], [Z(0)]),
    "rescaled": lambda p: 2 * qml.dot(p[:1], [Z(0)]) + X(1),
    "two terms": lambda p: qml.dot(p, [Z(0), X(0)]),
    "mapped": lambda p: qml.dot(p, [Z(0), X(0)]).map_wires({0: 1}),
}
USES = {
    "expval": qml.expval,
    "var": qml.var,
    "sum": lambda h: qml.expval(h + Y(1)),
    "evolve": lambda h: qml.evolve(h, 0.7),
    "Trotter": lambda h: qml.TrotterProduct(h + Y(0), 0.7),
    "approx": lambda h: qml.ApproxTimeEvolution(h, 0.7, 1),
}
METHODS = [
    ("default.qubit", "backprop"),
    ("default.qubit", "adjoint"),
    ("default.qubit", "parameter-shift"),
    ("lightning.qubit", "best"),
]
PASSES = {"none": lambda qnode: qnode, "simplify": qml.simplify, "compile": qml.compile}


def autograd_slopes(cost, x, p, trained):
    arguments = pnp.array(x), pnp.array(p)  # p requires a gradient, even if none is taken
    return qml.grad(cost, argnums=[0, 1][: 1 + trained])(*arguments)


def torch_slopes(cost, x, p, trained):
    import torch

    x, p = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (x, p))
    cost(x, p).backward()
    return [0 * v.detach() if v.grad is None else v.grad for v in [x, p][: 1 + trained]]


def jax_slopes(cost, x, p, trained):
    import jax

    return jax.grad(cost, argnums=[0, 1][: 1 + trained])(x, jax.numpy.array(p))


SLOPES = {"autograd": autograd_slopes, "torch": torch_slopes, "jax": jax_slopes}


def make_cost(builder, use, method, transform, inside, **_):
    build = {**BUILDERS, **PLAIN}[builder]

    def circuit(x, given):
        qml.RY(x, 0)
        qml.RX(0.5, 1)
        used = USES[use](build(given) if inside else given)
        return qml.expval(Z(0)) if isinstance(used, qml.operation.Operator) else used

    qnode = PASSES[transform](qml.QNode(circuit, qml.device(method[0]), diff_method=method[1]))
    return lambda x, p: qnode(x, p if inside else build(p))


def outcome(case):
    """The gradient, or None for an error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            slopes = SLOPES[case["framework"]](
                make_cost(**case), ANGLE, case["point"], case["trained"]
            )
            numbers = [float(v) for slope in slopes for v in np.ravel(np.asarray(slope))]
        except Exception:
            numbers = None
    return numbers, sorted({str(w.message) for w in caught if w.category is UserWarning})


def cases(size):
    draw = random.Random(0).choice
    for _ in range(size):
        yield {
            "builder": draw(list(draw([BUILDERS, PLAIN]))),
            "use": draw(list(USES)),
            "method": draw(METHODS),
            "transform": draw(["none", "none", *PASSES]),
            "framework": draw(["autograd", "autograd", *SLOPES]),
            "inside": draw([False, False, True]),
            "trained": draw([False, True]),
            "point": [draw([0.0, 1.0, 1.0, 0.6]), draw([0.0, 1.0, 1.0, -0.4])],
        }


if __name__ == "__main__":
    for name in sys.argv[2:]:
        importlib.import_module(name)
    for case in cases(int(sys.argv[1])):
        print(json.dumps([case, *outcome(case)]))

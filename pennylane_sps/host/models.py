"""Hamiltonians from a model: lattices, particles, graphs, matrices and symmetries."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from .. import arrays
from ..arrays import Tensor
from . import marks, scope
from .arithmetic import stacked
from .patching import patch
from .recording import quietly
from .scope import LOST, is_trained, trained_in
from .strays import consuming

Arguments = dict[str, Any]


def install() -> None:
    def adapt(path: str, adapter: Callable) -> None:
        wrapper = partial(consuming, partial(_if_trained, adapter))
        patch(f"pennylane{path}", LOST, in_place=True)(wrapper)

    for name in ("transverse_ising", "heisenberg", "fermi_hubbard", "emery", "haldane"):
        adapt(f".spin:{name}", _lattice_model)
    for name in ("jordan_wigner", "parity_transform", "bravyi_kitaev"):
        adapt(f":{name}", _mapping)
    for name in ("binary_mapping", "unary_mapping", "christiansen_mapping"):
        adapt(f":{name}", _mapping)
    adapt(".qchem:fermionic_observable", _integrals)
    adapt(".qchem:taper", _taper)
    adapt(":pauli_decompose", _pauli_decompose)
    adapt(".qaoa.cycle:loss_hamiltonian", _loss_hamiltonian)
    gates = partial(_if_trained, _taper_operation)
    patch("pennylane.qchem:taper_operation", LOST, in_place=True)(gates)

    # For a matrix whose values are unknown, PennyLane keeps every word.
    @patch("pennylane.pauli.conversion:is_abstract", LOST)
    def is_unknown(original: Callable, matrix: Tensor) -> bool:
        return is_trained(matrix) or original(matrix)


def _if_trained(adapter: Callable, original: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Leave the call to the adapter, with its arguments by name, if any of them is trained."""
    if scope.owner() == "other" or not any(map(_holds_trained, (*args, *kwargs.values()))):
        return original(*args, **kwargs)
    return adapter(original, inspect.signature(original).bind(*args, **kwargs).arguments)


def _holds_trained(argument: Any) -> bool:
    if isinstance(argument, dict):
        return any(map(is_trained, argument.values()))
    return bool(trained_in(_weights(argument) if hasattr(argument, "adjacency") else argument))


def _lattice_model(original: Callable, given: Arguments) -> Operator:
    """PennyLane takes only a Python number for a scalar, and reads lists with NumPy."""
    for name in [name for name, value in given.items() if trained_in(value)]:
        value = stacked(given[name])
        if name == "coulomb" and value.ndim == 0:
            value = defaultdict(partial(stacked, value))  # the same at every site
        elif name != "h" and value.ndim == int(original.__name__ == "heisenberg"):
            value = value[None]  # for nearest neighbours
        if value is not given[name]:
            marks.unsupported(trained_in(given[name]))
        given[name] = value
    return original(**given)


def _mapping(original: Callable, given: Arguments) -> Operator | PauliSentence:
    """Map without ``tol``, which would cut the gradient off an imaginary part that is 0 now."""
    sentence = original(**{**given, "ps": True, "tol": None, "wire_map": None})
    for word, value in sentence.items():
        sentence[word] = _real_within(value, given.get("tol"))
    particles = next(iter(given.values()))
    wires = list(particles.wires)[:1] or [0]
    result = sentence if given.get("ps") else sentence.operation(wire_order=wires)
    return result.map_wires(given["wire_map"]) if given.get("wire_map") else result


def _real_within(value: Tensor, tolerance: float | None) -> Tensor:
    """The coefficient, made real if its imaginary part is within the tolerance.

    A trained 0 is made complex: the user may yet multiply it by i, as in i(T − T†), and a real
    type would then say that the operator is not Hermitian.
    """
    if arrays.is_abstract(value):
        marks.unsupported([] if tolerance is None else [value])
        return value + 0j if scope.owner() == "ours" else value
    number = complex(arrays.to_numpy(value))
    if is_trained(value) and abs(number) <= (tolerance or 0):
        return value + 0j
    return value if tolerance is None or abs(number.imag) > tolerance else qml.math.real(value)


def _integrals(original: Callable, given: Arguments) -> Any:
    """Keep the trained integrals that PennyLane would omit as small.

    It is given the integrals 1, 2, 3, …, so each word's coefficient says which one belongs there.
    """
    constant = given.pop("constant")
    # By the length of a word: the integrals, and the factor that PennyLane puts on them.
    trained = {}
    for name, length, factor in (("one", 2, 1.0), ("two", 4, 0.5)):
        if is_trained(given.get(name)):
            array = given[name]
            if arrays.framework(array) == "torch" or arrays.is_abstract(array):
                marks.unsupported([array])
            trained[length] = arrays.reshape(array, (-1,)), factor
            given[name] = 1.0 + np.arange(np.prod(array.shape)).reshape(array.shape)
    sentence = original(np.ones(1), **{**given, "cutoff": min(given.get("cutoff", 1e-12), 1.0)})
    for word, place in sentence.items():
        if len(word) in trained:
            integrals, factor = trained[len(word)]
            sentence[word] = factor * integrals[round(float(place) / factor) - 1]
    sentence[qml.FermiWord({})] = constant[0]
    return sentence


def _pauli_decompose(original: Callable, given: Arguments) -> Operator | PauliSentence:
    matrix = given["H"] = stacked(given["H"])
    if arrays.framework(matrix) == "autograd":
        given["H"] = matrix + 0j  # PennyLane's own cast warns in the backward pass
    if given.get("check_hermitian", True) and not arrays.is_abstract(matrix):
        plain = arrays.to_numpy(matrix)
        if plain.shape != plain.T.shape or not np.allclose(plain, plain.conj().T):
            original(**{**given, "H": plain})  # raises PennyLane's own error
    return original(**given)


def _weights(graph: Any) -> list:
    return [weight for *_, weight in graph.edges(data="weight")]


def _loss_hamiltonian(original: Callable, given: Arguments) -> Operator:
    """PennyLane takes the logarithm of each edge's weight with NumPy."""
    graph = given["graph"].copy()
    weights = _weights(graph)
    for *_, data in graph.edges(data=True):
        if is_trained(data.get("weight")):
            data["weight"] = 1.0
    marks.unsupported(trained_in(weights))
    with quietly():
        terms = original(graph).ops
    return qml.Hamiltonian(qml.math.log(stacked(weights)), terms)


def _taper(original: Callable, given: Arguments) -> Operator:
    """Tapering is linear, so taper each word alone and put its coefficient back."""
    sentence = qml.pauli.pauli_sentence(given.pop("h"))
    marks.unsupported(
        value
        for value in sentence.values()
        if arrays.framework(value) == "torch" or marks.is_kept(value)
    )
    # The wires that remain are renumbered, so each word must come with all of them.
    all_wires = {PauliWord(dict.fromkeys(sentence.wires, "Z")): 0.0}
    generic = np.random.default_rng(0).uniform(1, 2, len(sentence))  # nothing cancels
    with quietly():
        layout = original(PauliSentence(zip(sentence, generic, strict=True)), **given)
        total = PauliSentence(dict.fromkeys(layout.pauli_rep, 0.0))
        for word, value in sentence.items():
            image = original(PauliSentence({**all_wires, word: 1.0}), **given).pauli_rep
            for target, sign in image.items():
                total[target] = arrays.add(total[target], value * arrays.to_numpy(sign))
        tapered = total.operation(wire_order=layout.wires)
    if set(tapered.wires) == set(layout.wires):
        return tapered
    return 0.0 * qml.Identity(layout.wires) + tapered


def _taper_operation(original: Callable, given: Arguments) -> Any:
    """PennyLane replaces an angle that is not a Python number by 1."""
    gate = given["operation"]
    if not trained_in(gate):
        return original(**given)
    qml.QueuingManager.remove(gate)
    with quietly():
        unit = qml.ops.functions.bind_new_parameters(gate, [1.0] * len(gate.data))
        parts = original(**{**given, "operation": unit})
    angle = reduce(arrays.product, gate.data)
    gates = [qml.exp(part.base, angle * complex(part.coeff)) for part in parts]
    return None if qml.QueuingManager.recording() else gates

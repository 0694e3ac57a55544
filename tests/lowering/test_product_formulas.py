"""The formulas' orders, the search for the cheapest, and the bound for wide gates."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

from pennylane_sps.kernels import splitting_bound
from pennylane_sps.kernels.pauli import PauliSum
from pennylane_sps.kernels.splitting import FORMULAS, LEAPFROG, clusters, commuting_layers
from pennylane_sps.kernels.splitting_bound import error_bound
from pennylane_sps.kernels.splitting_search import Request, cheapest_product

PAULIS = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
ISING = PauliSum(("ZZI", "IZZ", "XII", "IXI", "IIX"), np.array([1, 1, 0.7, 0.7, 0.7]))


def matrix(word):
    return reduce(np.kron, [np.array(PAULIS[letter]) for letter in word])


def true_error(generator, layers, formula, time, steps):
    pairs = zip(generator.words, generator.coefficients, strict=True)
    terms = [time * x * matrix(word) for word, x in pairs]
    factors = formula.factors(len(layers), steps)
    exponents = [share * sum(terms[k] for k in layers[layer]) for layer, share in factors[::-1]]
    product = reduce(np.matmul, expm(1j * np.array(exponents)))
    return np.linalg.norm(product - expm(1j * sum(terms)), 2)


def random_sum(seed, num_wires=3, num_words=7):
    rng = np.random.default_rng(seed)
    words = tuple({"".join(rng.choice(list("IXYZ"), num_wires)): 0 for _ in range(num_words)})
    words = tuple(words[k] for k in max(clusters(words), key=len))
    return PauliSum(words, rng.uniform(-1, 1, len(words)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_formula_has_its_order_on_many_layers(formula):
    generator = random_sum(0, num_words=10)
    layers = commuting_layers(generator.words)
    assert len(layers) > 2
    coarse, fine = (true_error(generator, layers, formula, 1.0, steps) for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(formula.order, abs=0.15)
    costs = [3, 5, 7, 11]
    assert formula.total(costs, 3) == sum(costs[layer] for layer, _ in formula.factors(4, 3))


def test_layers_commute_and_a_chain_has_two_in_any_order():
    bonds = [("I" * j + 2 * letter).ljust(6, "I") for j in range(5) for letter in "XYZ"]
    words = tuple(np.random.default_rng(0).permutation(bonds).tolist())
    layers = commuting_layers(words)
    assert len(layers) == 2
    for matrices in ([matrix(words[k]) for k in layer] for layer in layers):
        assert all(np.array_equal(a @ b, b @ a) for a in matrices for b in matrices)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_holds_for_short_and_long_steps(seed):
    generator = random_sum(seed)
    layers = commuting_layers(generator.words)
    for formula in FORMULAS:
        for time, steps in [(0.3, 1), (-1.0, 3), (2.5, 1)]:
            case = generator, layers, formula, time, steps
            assert true_error(*case) <= error_bound(*case) + 1e-13


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_bound_on_one_short_step_is_nearly_the_error(formula):
    case = ISING, commuting_layers(ISING.words), formula, 0.2, 1
    assert 1 <= error_bound(*case) / true_error(*case) < 3


@pytest.mark.parametrize("limit", [0, 30, 120])
def test_the_bound_holds_where_the_commutators_are_cut_short(limit, monkeypatch):
    monkeypatch.setattr(splitting_bound, "_MAX_COMMUTATORS", limit)
    generator = random_sum(100 + limit)
    layers = commuting_layers(generator.words)
    assert error_bound(generator, layers, LEAPFROG, 0.5, 2) < 1
    for formula in FORMULAS:
        case = generator, layers, formula, 0.5, 2
        assert true_error(*case) <= error_bound(*case)


def test_the_bound_reads_words_longer_than_a_machine_word():
    spread = tuple(a + "I" * 62 + b + c + "I" * 70 for a, b, c in ISING.words)
    layers = commuting_layers(spread)
    bounds = [
        error_bound(generator, layers, FORMULAS[2], 1.0, 2)
        for generator in (ISING, PauliSum(spread, ISING.coefficients))
    ]
    assert bounds[0] == pytest.approx(bounds[1])


@pytest.mark.parametrize("time, allowed", [(0.05, 1e-3), (1.0, 1e-3), (-3.0, 1e-2), (1.0, 1e-7)])
def test_no_cheaper_product_is_within_the_error(time, allowed):
    layers = commuting_layers(ISING.words)
    found = cheapest_product(Request(((ISING, time),), layers, (4, 0), allowed))
    assert true_error(ISING, found.layers, found.formula, time, found.steps) <= allowed
    for formula in FORMULAS:
        steps = (found.cost - 1) // formula.total([0, 4], 1)
        assert not steps or true_error(ISING, found.layers, formula, time, steps) > allowed

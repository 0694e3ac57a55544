"""Keeping trained values through everything in PennyLane that builds or rewrites an operator.

PennyLane drops a factor of 1, a term of 0 and a pair of equal gates. For a trained value that is
right at one point only, and the gradient is lost.
"""

from . import arithmetic, atoms, models, passes, sentences, simplification, strays


def install() -> None:
    for module in (arithmetic, sentences, simplification, models, atoms, passes, strays):
        module.install()

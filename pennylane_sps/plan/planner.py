"""The plan for one tape's derivatives, which the Jacobian, the estimates and the metric share."""

import warnings
from collections.abc import Callable, Iterator, Mapping

from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import arrays
from ..host.recording import quietly
from ..rules.base import Conditions, Recipe
from ..sampling.counts import EXACT, Sampling
from ..sampling.draws import Draws, Seed
from .conditions import least_shots
from .memory import check_memory
from .options import Options
from .seeding import draws_for
from .sharing import Form, Surroundings
from .sites import Site, find_sites
from .tangents import Tangents

CircuitCounts = Mapping[Site, int]  # how many circuits each site takes


class Plan:
    """Where a tape is differentiated, by which recipes, and at how many split times.

    Making a plan refuses whatever a rule would get wrong. It builds no circuit and runs nothing.
    A consumer goes on in three steps: it calls `choose_sampling` and `check_size` with its own
    count of circuits, draws each recipe's circuits with `draws`, and adds up their results.

    Args:
        tape: a lifted tape. Its values are plain, unless the derivative is differentiated again.
        tangents: by the index of an operation, how its parameters move with the result's columns.
        options: the user's options.
        device: where the circuits will run, if that is known.
        conditions: what the rules are told of the measurement.
        form: how the circuits are written down.
        jointly: whether a rule may shift several gates in one circuit.

    Attributes:
        sites: the operations whose parameters can change the result, each with its recipes.
        around: makes the whole circuit around a site.
        sampling: how split times are chosen.
        billing: the limits on the shots of a circuit, and how shots make jobs.
        least_shots: the fewest shots that a circuit may get.
    """

    def __init__(
        self,
        tape: QuantumScript,
        tangents: dict[int, Tangents],
        options: Options,
        device: Device | None,
        conditions: Conditions,
        *,
        form: Form = Form.SHARED,
        jointly: bool = False,
    ) -> None:
        self.tape, self.options, self.device = tape, options, device
        self.billing = options.billing_on(device)
        self.least_shots = least_shots(tape, self.billing)
        self.sampling = Sampling(options.sampler or "stratified", options.num_samples)
        with quietly():
            self.around = Surroundings(tape, options, device, form)
            self.sites = find_sites(
                self.around.tape, tangents, options, device, conditions, jointly
            )

    def recipes(self) -> Iterator[tuple[Site, Recipe]]:
        """Every recipe with its site, in the order of the circuit."""
        return ((site, recipe) for site in self.sites for recipe in site.recipes)

    def choose_sampling(self, count_circuits: Callable[[Sampling], int]) -> None:
        """Without shots, make the integrals exact, unless the user has chosen their split times.

        ``count_circuits`` tells how many circuits the whole result takes with a given sampling.
        """
        options = self.options
        if self.tape.shots or options.sampler or options.num_samples:
            return
        if all(recipe.term.path.is_countable for _, recipe in self.recipes()):
            if (needed := count_circuits(EXACT)) <= options.max_circuits:
                self.sampling = EXACT
            elif needed > count_circuits(self.sampling):
                _warn_of_sampling(
                    f"an exact one takes {needed:,} circuits, past max_circuits="
                    f"{options.max_circuits:,}. Raise max_circuits"
                )
        elif arrays.is_abstract(*self.tape.get_parameters(trainable_only=False)):
            _warn_of_sampling(
                "jax.jit hides the norms of the gates. Put the jit around jax.grad of the QNode"
            )

    def check_size(self, circuits: CircuitCounts, what: str) -> None:
        """Refuse ``what``, such as "This gradient", if it passes max_circuits or the memory."""
        needed, limit = sum(circuits.values()), self.options.max_circuits
        if needed > limit:
            raise ValueError(
                f"{what} needs {needed:,} circuits, past the limit max_circuits={limit:,}. Lower "
                "num_samples, or raise max_circuits."
            )
        self.check_memory(circuits, what)

    def check_memory(self, circuits: CircuitCounts, what: str) -> None:
        """Refuse ``what`` if so many circuits cannot be in memory at once."""
        with quietly():
            check_memory(self.tape, self.around, circuits, self.device, what)

    def draws(self, seed: Seed = None) -> Draws:
        """The random numbers for one result: from ``seed`` if given, or else from the options'."""
        seed = self.options.seed if seed is None else seed
        return draws_for(self.tape, self.sampling.sampler, seed)


def _warn_of_sampling(reason: str) -> None:
    warnings.warn(
        f"This derivative has no shots, but is sampled at random split times, because {reason}, "
        'or accept the sampling with sampler="stratified".',
        stacklevel=2,
    )

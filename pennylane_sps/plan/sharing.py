"""The circuit around each site, with what is common to many circuits named instead of repeated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pennylane.devices import Device
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from ..arrays import Tensor
from ..devices.capabilities import capabilities_of
from ..devices.simulators import Simulator, simulator_of
from ..gates.base import Gate
from ..gates.simulation import is_simulated
from ..rules.base import Replacement
from ..simulator.folding import needs_state
from ..simulator.register import steps_of, wires_of
from ..simulator.segments import Segment, SharedCircuit
from ..tapes.rows import tiled
from .batches import can_broadcast
from .options import Options
from .sites import Site, frozen_operations

_MOST_WIRES = 24  # past it, a spare copy of the state is too dear
_MOST_WIRES_IF_COMPILED = 14

Make = Callable[..., list[Operator]]


class Surroundings:
    """Makes the circuits of a tape's sites. If it ``may_share``, a simulator gets segments."""

    def __init__(
        self, tape: QuantumScript, options: Options, device: Device | None, may_share: bool = True
    ) -> None:
        self.tape, self.operations = tape, frozen_operations(tape)
        self._num_inputs = tape.batch_size
        self._batched = [k for k, op in enumerate(self.operations) if op.batch_size is not None]
        simulator = simulator_of(device) if options.lowering == "auto" else None
        packs = can_broadcast(tape) and options.broadcast is not False
        self.shared = _shared(self.operations, simulator, packs) if may_share else None
        if self.shared is not None and needs_state(self.operations, simulator):
            self.tape = tape.copy(operations=list(map(_as_evolved, tape.operations)))
        self.broadcasts = packs and (self.shared is not None or options.broadcasts_on(device))
        # Whether a split gate is better applied in its parts than merged into one matrix.
        self.keeps_parts = (
            self.shared is not None
            or needs_state(self.operations, simulator)
            or (capabilities_of(device).evolves and options.lowering == "auto")
        )

    def written_out(self, site: Site, make: Make) -> Make:
        """A maker of the whole circuit, with what ``make`` makes in place of the site."""
        return replacing(self.operations, site, make, self._num_inputs)

    def sent(self, site: Site, replacement: Replacement) -> Make:
        """A maker of the circuit as it goes to the device."""
        make = replacement.make if self.keeps_parts else replacement.sent
        if self.shared is None:
            return self.written_out(site, make)
        operations: list[Operator] = []
        places, start, end = {}, 0, len(self.operations)
        for index in (*sorted({site.index, *site.others, *self._batched}), end):
            if start < index or not operations:
                operations.append(Segment(self.shared.wires, self.shared, start, index))
            places[index], start = len(operations), index + 1
            operations += self.operations[index:start]
        moved = replace(
            site, index=places[site.index], others=tuple(map(places.__getitem__, site.others))
        )
        return replacing(operations, moved, make, self._num_inputs)


def _as_evolved(op: Operator) -> Operator:
    """The gate, saying to the rules that it is applied exactly, as on ``default.qubit``."""
    if not (isinstance(op, Gate) and is_simulated(op)):
        return op
    lowering = op.hyperparameters["lowering"]
    return op.rebuilt(
        *op.data, lowering=replace(lowering, device=replace(lowering.device, evolves=True))
    )


def _shared(
    operations: list[Operator], simulator: Simulator | None, broadcasts: bool
) -> SharedCircuit | None:
    if simulator is None:
        return None
    wires = wires_of(operations)
    most = _MOST_WIRES_IF_COMPILED if simulator.is_compiled else _MOST_WIRES
    if not wires or (len(wires) > most and not needs_state(operations, simulator)):
        return None
    steps = []
    for index, op in enumerate(operations):
        if (own := steps_of(op, is_first=index == 0)) is None:
            return None
        steps.append(own)
    has_channels = any(isinstance(step, Channel) for own in steps for step in own)
    if has_channels and not simulator.is_mixed:
        return None
    return SharedCircuit(operations, steps, wires, has_channels, broadcasts)


def replacing(
    operations: list[Operator],
    site: Site,
    make: Callable[..., list[Operator]],
    num_inputs: int | None,
) -> Callable[..., list[Operator]]:
    """A maker of the whole circuit with a site replaced, for each of a batch of inputs."""

    def whole(*settings: Tensor) -> list[Operator]:
        if num_inputs is None or not np.ndim(settings[0]):
            return site.spliced(operations, make(*settings))
        own = make(*(np.repeat(column, num_inputs) for column in settings))
        return site.spliced([tiled(op, len(settings[0])) for op in operations], own)

    return whole

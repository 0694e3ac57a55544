"""The circuit around each site, with what is common to many circuits named instead of repeated."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from itertools import chain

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

_MOST_WIRES = 24  # past it, each spare copy of the state takes more than 256 MiB
_MOST_WIRES_IF_COMPILED = 14  # past it, lightning.qubit is faster than our sharing

Make = Callable[..., list[Operator]]


class Form(Enum):
    """How the circuits of a derivative are written down.

    ``SHARED`` is the fastest, and only our own way to the device can run it: a simulator gets the
    gates that circuits have in common by name. ``WHOLE`` circuits run anywhere. ``SEPARATE`` ones
    are whole and have a tape each, so that a cache can recognise one that it has seen. ``LIVE``
    ones are separate and keep a framework's values, so that they can be differentiated again.
    """

    SHARED = auto()
    WHOLE = auto()
    SEPARATE = auto()
    LIVE = auto()


class Surroundings:
    """Makes the whole circuit around each site of a tape.

    Attributes:
        tape: the tape, with its gates marked as exact if our own simulation will apply them.
        operations: its operations, with the values of our gates built in.
        shared: the simulation that all its circuits share, if they can.
        broadcasts: whether circuits of one shape are packed into one tape.
        keeps_parts: whether a split gate is better applied in its parts than as one matrix.
    """

    def __init__(
        self, tape: QuantumScript, options: Options, device: Device | None, form: Form
    ) -> None:
        self.tape, self.operations = tape, frozen_operations(tape)
        self._num_inputs = tape.batch_size
        self._batched = [k for k, op in enumerate(self.operations) if op.batch_size is not None]
        simulator = simulator_of(device) if options.lowering == "auto" else None
        may_pack = can_broadcast(tape) and options.broadcast is not False
        self.shared = _shared(self.operations, simulator, may_pack) if form is Form.SHARED else None
        if self.shared is not None and needs_state(self.operations, simulator):
            self.tape = tape.copy(operations=list(map(_as_evolved, tape.operations)))
        self.broadcasts = (
            may_pack
            and form in (Form.SHARED, Form.WHOLE)
            and (self.shared is not None or options.broadcasts_on(device))
        )
        self.keeps_parts = (
            self.shared is not None
            or needs_state(self.operations, simulator)
            or (capabilities_of(device).evolves and options.lowering == "auto")
        )
        # Whether merging pays depends on the device. Without one, the user sees the rule's gates.
        self._merges = not (self.keeps_parts or form is Form.LIVE or device is None)

    def unchanged(self) -> list[Operator]:
        """The user's own circuit, as it goes to the device."""
        if self.shared is None or self._batched:
            return self.operations
        return [Segment(self.shared.wires, self.shared, 0, len(self.operations))]

    def sent(self, site: Site, replacement: Replacement) -> Make:
        """A function from a replacement's settings to the circuit as it goes to the device."""
        make = replacement.sent if self._merges else replacement.make
        if self.shared is None:
            return replacing(self.operations, site, make, self._num_inputs)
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
    """The gate, marked for the rules as one that is applied exactly, as on ``default.qubit``."""
    if not (isinstance(op, Gate) and is_simulated(op)):
        return op
    lowering = op.hyperparameters["lowering"]
    return op.rebuilt(
        *op.data, lowering=replace(lowering, device=replace(lowering.device, evolves=True))
    )


def _shared(
    operations: list[Operator], simulator: Simulator | None, broadcasts: bool
) -> SharedCircuit | None:
    """The simulation that the circuits can share, or None if the device must run them whole."""
    if simulator is None:
        return None
    wires = wires_of(operations)
    most = _MOST_WIRES_IF_COMPILED if simulator.is_compiled else _MOST_WIRES
    if not wires or (len(wires) > most and not needs_state(operations, simulator)):
        return None
    steps = []
    for index, op in enumerate(operations):
        if (steps_of_op := steps_of(op, is_first=index == 0)) is None:
            return None
        steps.append(steps_of_op)
    has_channels = any(isinstance(step, Channel) for step in chain.from_iterable(steps))
    if has_channels and not simulator.is_mixed:
        return None
    return SharedCircuit(operations, steps, wires, has_channels, broadcasts)


def replacing(
    operations: list[Operator],
    site: Site,
    make: Callable[..., list[Operator]],
    num_inputs: int | None,
) -> Callable[..., list[Operator]]:
    """A function from settings to the whole circuit, with what ``make`` makes at the site.

    If the circuit has a batch of inputs, a batch of settings runs each setting with every input.
    """

    def whole(*settings: Tensor) -> list[Operator]:
        if num_inputs is None or not np.ndim(settings[0]):
            return site.spliced(operations, make(*settings))
        replaced = make(*(np.repeat(column, num_inputs) for column in settings))
        return site.spliced([tiled(op, len(settings[0])) for op in operations], replaced)

    return whole

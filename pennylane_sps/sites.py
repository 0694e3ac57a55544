"""The places in a tape where derivatives are taken, and the rule's components at each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from . import arrays
from .arrays import Tensor
from .cones import core_of, light_cone, postselects, reached_from
from .devices.capabilities import adds_noise, rounding_error
from .gates.base import Gate
from .options import Options
from .rules import ordinary
from .rules.base import Component, Replacement
from .sampling import Draws, TracedDraws, fingerprint


class Block(NamedTuple):
    """How the data of an operation or observable (rows) move with the result's ``columns``."""

    columns: np.ndarray
    tangents: np.ndarray


Blocks = dict[int, Block]  # by index in the tape


def blocks_for(
    tape: QuantumScript, row: Callable[[int], tuple[Iterable[int], Iterable[float]]]
) -> Blocks:
    """Gather by operation the columns and values that ``row`` gives each trainable parameter."""
    entries: dict[int, list[tuple[int, int, float]]] = {}
    sizes = {}
    for position, index in enumerate(tape.trainable_params):
        info = tape.par_info[index]
        for column, value in zip(*row(position), strict=True):
            entries.setdefault(info["op_idx"], []).append((info["p_idx"], column, value))
            sizes[info["op_idx"]] = len(info["op"].data)
    blocks = {}
    for place, found in entries.items():
        rows, columns, values = zip(*found, strict=True)
        distinct, local = np.unique(columns, return_inverse=True)
        blocks[place] = Block(distinct, np.zeros((sizes[place], len(distinct))))
        blocks[place].tangents[rows, local] = values
    return blocks


@dataclass(frozen=True, eq=False)
class Site:
    """An operation of the tape, with the components of the derivatives that run through it."""

    index: int
    op: Operator
    columns: np.ndarray  # of the result, for each column of a component
    components: list[Component]

    def replaced(self, replacement: Replacement, settings: Sequence[Tensor]) -> list[Operator]:
        operations = replacement.make(*settings)
        if not isinstance(self.op, qml.ops.Conditional):
            return operations
        # An ancilla is prepared and read whether or not the gate runs.
        return [
            op
            if list(op.wires) == [replacement.ancilla]
            else qml.ops.Conditional(self.op.meas_val, op)
            for op in operations
        ]


def find_sites(
    tape: QuantumScript, blocks: Blocks, options: Options, device: Device | None
) -> list[Site]:
    """Apply the rules, and refuse whatever they would get wrong."""
    _check_values(tape)
    _check_wires(tape, options, device)
    seen = light_cone(tape)
    noise = min(tape.shots) ** -0.5 if tape.shots else rounding_error(device)
    sites = []
    for index, (columns, tangents) in sorted(blocks.items()):
        if (op := seen.get(index)) is None:
            continue
        if not isinstance(op, Gate):
            components = ordinary.components(op, tangents, noise)
        elif op.is_live and not (
            op.is_differentiable_twice and options.rule.is_differentiable_twice
        ):
            raise ValueError(
                f"The gradient of {op.origin} by {type(options.rule).__name__} cannot be "
                "differentiated again, nor traced by jax.jit. Use rule=sps.PauliInsertion(), and "
                "slice a pulse program with sps.piecewise_evolution."
            )
        else:
            components = options.rule.components(op, tangents)
        if components:
            sites.append(Site(index, tape[index], columns, components))
            _check_site(sites[-1], options, device)
    _check_postselection(tape, sites)
    return sites


def has_mid_measurement(tape: QuantumScript) -> bool:
    return any(isinstance(op, qml.ops.MidMeasure | qml.ops.PauliMeasure) for op in tape.operations)


def _check_values(tape: QuantumScript) -> None:
    for item in tape:
        op = getattr(item, "obs", item)
        for datum in () if op is None or isinstance(op, Gate) else op.data:
            if qml.math.ndim(datum) or arrays.is_abstract(datum):
                continue
            if not np.isfinite(arrays.to_numpy(datum)):
                raise ValueError(
                    f"{op.name} has a NaN or infinite parameter. Check the parameters, and the "
                    "step size if they come from an optimiser."
                )


def _check_wires(tape: QuantumScript, options: Options, device: Device | None) -> None:
    if options.environment is not None:
        known = {*tape.wires, *(getattr(device, "wires", None) or ())}
        if strangers := [wire for wire in options.environment_wires if wire not in known]:
            raise ValueError(
                f"environment names the wires {strangers}, which are neither in the circuit nor "
                f"on the device. The circuit's wires are {tape.wires.tolist()}."
            )
    aux = getattr(options.rule, "aux_wire", None)
    if aux is not None and (
        aux in tape.wires or aux not in (getattr(device, "wires", None) or [aux])
    ):
        raise ValueError(
            f"HadamardTest needs a wire of the device that the circuit does not use, and "
            f"aux_wire={aux!r} is none. Add a wire to the device, or use sps.EffectiveGenerator()."
        )


def _check_site(site: Site, options: Options, device: Device | None) -> None:
    op = core_of(site.op)
    name = op.origin if isinstance(op, Gate) else op.name
    for component in site.components if options.environment is not None else ():
        if shared := [wire for wire in component.touched if wire in options.environment_wires]:
            raise ValueError(
                f"A derivative of {name} would need a rotation on the environment "
                f"wires {shared}, which no device can apply. That is so for the duration of a "
                "gate that couples to the environment, for the coupling itself, and for the "
                "effective-generator rules. Train only the strengths of terms on the register, "
                "with PauliInsertion, DriftLimited or Nyquist."
            )
    if adds_noise(device):
        raise ValueError(
            f"The device adds noise gate by gate, so the circuits that differentiate {name} would "
            "get other noise than the forward circuit, and bias the result. Apply qml.add_noise or "
            "qml.noise.insert to the QNode instead of the device."
        )


def _check_postselection(tape: QuantumScript, sites: list[Site]) -> None:
    if not any(map(postselects, tape.operations)):
        return
    for site in sites:
        if any(map(postselects, reached_from(tape, site.index))):
            raise ValueError(
                f"The circuit postselects on a result that the trainable gate {site.op.name} can "
                "change. That makes the value a ratio, which no shift rule differentiates. Return "
                "the joint probabilities, and divide them outside the QNode."
            )


def frozen_operations(tape: QuantumScript) -> list[Operator]:
    """The operations, with the values of our gates built in, to be shared by many tapes."""
    return [op.frozen() if isinstance(op, Gate) else op for op in tape.operations]


def _numbers(tape: QuantumScript) -> list[Tensor]:
    """Every number that defines the tape."""
    parameters = tape.get_parameters(trainable_only=False)
    gates = [op for op in map(core_of, tape.operations) if isinstance(op, Gate)]
    dense = [value for value in parameters if arrays.framework(value) != "scipy"]
    return dense + [value for gate in gates for value in gate.built_in_values()]


def draws_for(tape: QuantumScript, options: Options) -> Draws:
    is_abstract = arrays.is_abstract(*tape.get_parameters(trainable_only=False))
    kind = TracedDraws if is_abstract else Draws
    return kind(options.sampler, options.seed, lambda: _numbers(tape))


def identify(tape: QuantumScript) -> int:
    """A digest of what a tape of plain values computes, the same in every process."""
    items = [core_of(op) for op in tape.operations] + [mp.obs for mp in tape.measurements if mp.obs]
    layout: list = [
        (op.wires.tolist(), getattr(getattr(op, "exponent", None), "words", op.name))
        for op in items
    ]
    layout += [str(mp.obs.pauli_rep) for mp in tape.measurements if mp.obs]
    return fingerprint([np.frombuffer(repr(layout).encode(), dtype=np.uint8), *_numbers(tape)])

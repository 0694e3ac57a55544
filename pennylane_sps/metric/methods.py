"""Three ways to measure ``½ Tr[∂ρ ∂′ρ]`` for a pair of recipes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, islice
from typing import ClassVar

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..arrays import Tensor
from ..devices.capabilities import adds_noise
from ..plan.batches import Batch, Family, rows
from ..plan.conditions import least_shots
from ..plan.cones import core_of, has_mid_measurement
from ..plan.options import Options
from ..plan.sites import Site, frozen_operations
from ..rules.base import Recipe, Replacement, WeightedCircuits
from ..sampling.nodes import share_out

Finish = Callable[[np.ndarray], np.ndarray]  # every circuit's result → a block of the tensor


@dataclass(frozen=True)
class Side:
    """One of the two derivatives: a recipe, and an independent draw of its circuits."""

    site: Site
    recipe: Recipe
    circuits: WeightedCircuits


def grid_shots(left: Side, right: Side, shots: int | None, least: int) -> np.ndarray | None:
    """Shots for each pair of split times. Every pair of signs gets them all."""
    sizes = np.abs(np.outer(left.circuits.nodes.weights, right.circuits.nodes.weights))
    return None if shots is None else share_out(shots, sizes.ravel(), least).reshape(sizes.shape)


class Method(ABC):
    """One way to measure the metric of a lifted tape. Making it refuses an unfit circuit."""

    name: ClassVar[str]

    def __init__(self, tape: QuantumScript, options: Options, device: Device) -> None:
        self.tape, self.options, self.device = tape, options, device
        self.operations = frozen_operations(tape)
        self.wires = tape.op_wires.tolist()
        self.least_shots = least_shots(tape, options.billing_on(device))
        self.num_wires = len(self.wires)  # of the circuits that will run
        if has_mid_measurement(tape):
            raise ValueError(
                "The metric tensor of a circuit with mid-circuit measurements is not supported. "
                "Apply qml.defer_measurements to the QNode, and pass its new wires as environment."
            )

    @abstractmethod
    def request(self, batch: Batch, left: Side, right: Side, shots: int | None) -> Finish:
        """Add a pair's circuits to the batch. ``left`` is at the earlier gate."""

    def require_pure(self) -> None:
        kinds = (qml.operation.Channel, qml.QubitDensityMatrix, qml.Projector)
        causes = [
            f"it holds {getattr(op, 'origin', op.name)}"
            for op in map(core_of, self.operations)
            if isinstance(op, kinds)
        ]
        causes += ["it has environment wires"] * bool(self.options.environment_wires)
        causes += ["its device adds noise"] * adds_noise(self.device)
        if causes:
            raise ValueError(
                f'method="{self.name}" is for unitary circuits, and this one is noisy: '
                f'{causes[0]}. Use sps.metric_tensor(qnode, method="swap"), which an optimiser '
                "takes as its metric_tensor_fn."
            )

    def unused_wires(self, most: int) -> list[Hashable]:
        available = self.device.wires or count()
        return list(islice((wire for wire in available if wire not in self.wires), most))

    def spare_wires(self, needed: int) -> list[Hashable]:
        spare = self.unused_wires(needed)
        if len(spare) < needed:
            raise ValueError(
                f'method="{self.name}" needs {len(self.wires) + needed} wires for this circuit on '
                f"{len(self.wires)}, and the device has too few wires: {len(self.device.wires)}. "
                'Use a larger device or, for a unitary circuit, method="overlap".'
            )
        self.num_wires += needed
        return spare


class _StateOverlaps(Method):
    """``½ Σ w w′ Tr[ρ ρ′]`` over the states of the two sides' circuits."""

    def __init__(self, tape: QuantumScript, options: Options, device: Device) -> None:
        super().__init__(tape, options, device)
        self._family = cache(self.family)

    @abstractmethod
    def family(
        self, first: Site, left: Replacement, second: Site, right: Replacement, split: int
    ) -> Family:
        """Circuits that measure the overlap; their first ``split`` settings are the left side's."""

    def request(self, batch: Batch, left: Side, right: Side, shots: int | None) -> Finish:
        a, b = left.circuits, right.circuits
        size_a, size_b = len(a.settings[0]), len(b.settings[0])
        settings = (
            *(s.repeat(size_b) for s in a.settings),
            *(np.tile(s, size_a) for s in b.settings),
        )
        shares = grid_shots(left, right, shots, self.least_shots)
        if shares is not None:
            shares = shares.repeat(left.recipe.width, 0).repeat(right.recipe.width, 1).ravel()
        family = self._family(left.site, a.replacement, right.site, b.replacement, len(a.settings))
        span = batch.add(family, settings, shares)
        weights_a, weights_b = a.weights.reshape(size_a, -1), b.weights.reshape(size_b, -1)
        return lambda results: weights_a.T @ results[span].reshape(size_a, size_b) @ weights_b / 2


def _inverse(op: Operator) -> Operator:
    return qml.adjoint(op, lazy=False)


class Overlap(_StateOverlaps):
    """Run one circuit, then the other backwards. The gates after the later site cancel."""

    name = "overlap"

    def __init__(self, tape: QuantumScript, options: Options, device: Device) -> None:
        super().__init__(tape, options, device)
        self.require_pure()
        self._inverses = [_inverse(op) for op in self.operations]

    def family(
        self, first: Site, left: Replacement, second: Site, right: Replacement, split: int
    ) -> Family:
        kept, undone = self.operations[: second.index + 1], self._inverses[: second.index][::-1]

        def operations(*settings: Tensor) -> list[Operator]:
            forward = first.spliced(kept, left.sent(*settings[:split]))
            return forward + [_inverse(op) for op in right.sent(*settings[split:])[::-1]] + undone

        def read(results: Sequence[Tensor], size: int) -> list[Tensor]:
            return [rows(results, size)[0][:, 0]]

        measured = [qml.probs(wires=qml.wires.Wires.all_wires([op.wires for op in kept]))]
        return Family(operations, measured, read, left.broadcasts and right.broadcasts)


class Swap(_StateOverlaps):
    """The SWAP test on two copies, measured in the Bell basis so that it needs no control qubit."""

    name = "swap"

    def __init__(self, tape: QuantumScript, options: Options, device: Device) -> None:
        super().__init__(tape, options, device)
        self._twin = dict(zip(self.wires, self.spare_wires(len(self.wires)), strict=True))
        self._copy = [op.map_wires(self._twin) for op in self.operations]
        # A simulator takes a preparation whole only at the very start of a circuit.
        prepared = [op for op in self._copy if isinstance(op, qml.operation.StatePrepBase)]
        self._opened = {id(op): op.decomposition() for op in prepared if op.has_decomposition}
        pairs = [[w, self._twin[w]] for w in self.wires if w not in options.environment_wires]
        self._bell = [op for pair in pairs for op in (qml.CNOT(pair), qml.Hadamard(pair[:1]))]
        self._measured = [qml.probs(wires=[wire for pair in pairs for wire in pair])]
        self._signs: np.ndarray = np.ones(1)
        for _ in pairs:  # SWAP is −1 on the singlet, which reads 11
            self._signs = np.kron(self._signs, [1, 1, 1, -1])

    def family(
        self, first: Site, left: Replacement, second: Site, right: Replacement, split: int
    ) -> Family:
        def operations(*settings: Tensor) -> list[Operator]:
            moved = [op.map_wires(self._twin) for op in right.sent(*settings[split:])]
            original = first.spliced(self.operations, left.sent(*settings[:split]))
            twin = second.spliced(self._copy, moved)
            return (
                original
                + [gate for op in twin for gate in self._opened.get(id(op), [op])]
                + self._bell
            )

        def read(results: Sequence[Tensor], size: int) -> list[Tensor]:
            return [rows(results, size)[0] @ self._signs]

        return Family(operations, self._measured, read, left.broadcasts and right.broadcasts)

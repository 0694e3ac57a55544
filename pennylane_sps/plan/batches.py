"""Packing circuits into tapes, and unpacking the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import starmap
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ShadowExpvalMP, Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import arrays
from ..arrays import Tensor
from ..devices.billing import Billing, Dealt
from ..devices.seeds import with_own_bases
from ..devices.simulators import Simulator, simulator_of
from ..gates.base import Gate
from ..host.recording import quietly
from .cones import has_mid_measurement, postselects

CHUNK_BYTES = 32 * 2**20  # of states and samples in one broadcast tape; more runs no faster
# Each circuit of a broadcast tape holds an angle for every word that the tape rotates about. With
# no cap on the circuits, that table would grow as the square of the parameters.
_MAX_ROWS = 1024

Read = Callable[[Sequence[Tensor], int], list[Tensor]]


@dataclass(frozen=True, eq=False)
class Family:
    """Circuits of one shape, which differ only in their settings.

    Attributes:
        operations: makes a circuit from its settings, or a broadcast one from arrays of them.
        measurements: what every circuit measures.
        read: takes a tape's results and the number of circuits in it. It returns an array for
            each quantity, with a row for each circuit.
        broadcasts: whether ``operations`` takes arrays.
    """

    operations: Callable[..., list[Operator]]
    measurements: list[MeasurementProcess]
    read: Read
    broadcasts: bool


def rows(results: Sequence[Tensor], num_circuits: int) -> list[Tensor]:
    """The plainest ``read``: every result, flattened."""
    shape = num_circuits, -1
    return [
        result.reshape(shape)
        if type(result) in (np.ndarray, np.float64)
        else arrays.reshape(qml.math.asarray(result), shape)
        for result in results
    ]


class Batch:
    """Collects circuits, packs them into tapes, and puts the results back in order.

    Args:
        broadcast: whether circuits of one family and shot count may share a broadcast tape.
        state_size: the amplitudes of one circuit, which bound how many go into a tape.
        least_tapes: the circuits are spread over at least so many tapes, for parallel workers.
        shot_vector: if given, the shots of every circuit, whatever was requested for it.
    """

    def __init__(
        self,
        broadcast: bool,
        state_size: int,
        least_tapes: int = 1,
        shot_vector: Shots | None = None,
    ) -> None:
        self._shot_vector = shot_vector
        self._least_tapes = least_tapes
        self._broadcast = broadcast
        self._state_size = state_size
        self._requests: dict[Family, list[tuple[np.ndarray, tuple]]] = {}
        self._wanted: list[np.ndarray] = [np.zeros(0, dtype=int)]
        self._dealt: Dealt | None = None
        self._packed: list[tuple[Family, np.ndarray]] = []
        self.num_circuits = 0

    def add(self, family: Family, settings: tuple, shots: np.ndarray | None) -> slice:
        """Request a circuit per entry of the settings. Returns their rows in `collect`."""
        first = self.num_circuits
        self.num_circuits += len(settings[0])
        indices = np.arange(first, self.num_circuits)
        self._wanted.append(np.zeros_like(indices) if shots is None else shots)
        self._requests.setdefault(family, []).append((indices, settings))
        return slice(first, self.num_circuits)

    @property
    def dealt(self) -> Dealt:
        """The shots of each circuit (0 for none): as requested, unless `deal` has changed them."""
        if self._dealt is not None:
            return self._dealt
        wanted = np.concatenate(self._wanted)
        return Dealt(wanted, np.ones_like(wanted))

    @staticmethod
    def deal(batches: Sequence["Batch"], billing: Billing, num_jobs: int = 2) -> None:
        """Fit the shots of batches that will run together to the way the device bills."""
        wanted = np.concatenate([batch.dealt.shots for batch in batches])
        if wanted.any():
            edges = np.cumsum([batch.num_circuits for batch in batches])[:-1]
            shots, repeats = (np.split(array, edges) for array in billing.deal(wanted, num_jobs))
            for batch, dealt in zip(batches, map(Dealt, shots, repeats), strict=True):
                batch._dealt = dealt

    def tapes(self) -> list[QuantumScript]:
        """The tapes of all the circuits that were requested."""
        tapes, dealt = list[QuantumScript](), self.dealt
        self._packed = []
        with quietly():
            for family, requests in self._requests.items():
                for indices, settings, shots in self._chunks(family, requests, dealt):
                    measurements = with_own_bases(family.measurements, len(tapes))
                    operations = lowered(family.operations(*settings))
                    tape_shots = self._shot_vector or shots or None
                    tapes.append(QuantumScript(operations, measurements, tape_shots, []))
                    self._packed.append((family, indices))
        return tapes

    def _chunks(
        self, family: Family, requests: list, dealt: Dealt
    ) -> Iterator[tuple[np.ndarray, list, int]]:
        """For each tape of a family: which circuits it holds, their settings, and its shots."""
        if not (self._broadcast and family.broadcasts):
            for indices, settings in requests:
                columns = [s.tolist() if isinstance(s, np.ndarray) else s for s in settings]
                for row in np.repeat(np.arange(len(indices)), dealt.repeats[indices]).tolist():
                    shots = int(dealt.shots[indices[row]])
                    yield indices[row : row + 1], [column[row] for column in columns], shots
            return
        all_indices, all_settings = zip(*requests, strict=True)
        indices = np.concatenate(all_indices)
        repeats = dealt.repeats[indices]
        indices = indices.repeat(repeats)
        columns = [np.hstack(parts).repeat(repeats) for parts in zip(*all_settings, strict=True)]
        counts = dealt.shots[indices]
        for count in sorted(set(counts.tolist())):
            alike = np.flatnonzero(counts == count)
            each = 16 * self._state_size + 8 * count * self._state_size.bit_length()
            most = min(CHUNK_BYTES // each, _MAX_ROWS, self.num_circuits // self._least_tapes) or 1
            is_whole = len(alike) <= most
            for chunk in [alike] if is_whole else np.array_split(alike, -(-len(alike) // most)):
                chosen = [c[chunk] if len(chunk) > 1 else c[chunk[0]].item() for c in columns]
                yield indices[chunk], chosen, count

    def collect_each(self, results: Sequence[Any]) -> list[list[Tensor]]:
        """`collect`, for each entry of the shot vector."""
        if self._shot_vector is None or not len(results):
            return [self.collect(results)]
        return [self.collect(entry) for entry in zip(*results, strict=True)]

    def collect(self, results: Sequence[Any]) -> list[Tensor]:
        """For each quantity that the families read, an array with a row per circuit."""
        if len(results) != len(self._packed):
            raise ValueError(
                f"Expected the results of {len(self._packed)} tapes, not {len(results)}."
            )
        return self.gathered(list(starmap(self.read, enumerate(results))))

    def read(self, index: int, result: Any) -> list[Tensor]:
        """What to keep of one tape's result. Reading each as it arrives, no samples pile up."""
        family, indices = self._packed[index]
        return family.read(result if len(family.measurements) > 1 else [result], len(indices))

    def gathered(self, parts: list[list[Tensor]]) -> list[Tensor]:
        """`collect`, from what `read` has kept of each tape."""
        if not parts:
            return []
        order = np.argsort(np.concatenate([indices for _, indices in self._packed]))
        found = [arrays.concatenate(blocks)[order] for blocks in zip(*parts, strict=True)]
        return [_averaged(values, self.dealt.repeats) for values in found]


def _averaged(values: Tensor, repeats: np.ndarray) -> Tensor:
    """The mean over the rows of each circuit that was sent several times."""
    if len(values) == len(repeats):
        return values
    shape, starts = (-1,) + (1,) * (values.ndim - 1), np.cumsum(repeats) - repeats
    parts = (
        arrays.product(values[starts + k % repeats], ((k < repeats) / repeats).reshape(shape))
        for k in range(repeats.max())
    )
    return reduce(arrays.add, parts)


def lowered(operations: list[Operator]) -> list[Operator]:
    """Carry out a lowering that the user chose, so that the tapes show what will run."""
    result: list[Operator] = []
    for op in operations:
        chosen = isinstance(op, Gate) and "lowering" in op.hyperparameters and not op.has_matrix
        result += op.decomposition() if chosen and not op.is_live else [op]
    return result


def can_broadcast(tape: QuantumScript) -> bool:
    """Whether devices run a batch of this tape rightly: not with shadows or branching."""
    has_shadow = any(isinstance(mp, ShadowExpvalMP) for mp in tape.measurements)
    return not (has_shadow or has_mid_measurement(tape) or any(map(postselects, tape.operations)))


def state_size(tape: QuantumScript, device: Any) -> int:
    """The number of amplitudes that a simulator holds for one circuit."""
    measures_all = any(not mp.wires for mp in tape.measurements)
    wires = (measures_all and getattr(device, "wires", None)) or tape.wires
    simulator = simulator_of(device) or Simulator()
    return simulator.state_bytes(len(wires)) // 16 * (tape.batch_size or 1)

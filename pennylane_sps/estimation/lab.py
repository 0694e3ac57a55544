"""The devices of one run. A cost may call QNodes on several."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..devices.billing import Billing
from ..running.sending import Sender
from .costs.recordings import Circuit


class Lab:
    """Sends each circuit's tapes to its own device, in one batch for each device.

    In its methods, ``circuits`` tells for each tape or item which circuit of a cost it belongs to.

    Args:
        rng: the source of all the run's random numbers.
        executor: runs the jobs, if given.
    """

    def __init__(self, rng: np.random.Generator, executor: Executor | None = None) -> None:
        self.rng, self.executor = rng, executor
        self._senders: dict[Hashable, Sender] = {}

    def _by_sender(self, circuits: Sequence[Circuit]) -> dict[Sender, list[int]]:
        senders: dict[Circuit, Sender] = {}
        for circuit in dict.fromkeys(circuits):
            qnode, options = circuit.qnode, circuit.options
            settings = (qnode.execute_kwargs[name] for name in ("mcm_method", "postselect_mode"))
            key = id(qnode.device), *settings, options.min_shots, options.max_shots, options.retries
            if key not in self._senders:
                self._senders[key] = Sender.of(qnode, options, self.rng, self.executor)
            senders[circuit] = self._senders[key]
        groups: dict[Sender, list[int]] = {}
        for index, circuit in enumerate(circuits):
            groups.setdefault(senders[circuit], []).append(index)
        return groups

    def by_billing(self, circuits: Sequence[Circuit]) -> Iterator[tuple[Billing, list[int]]]:
        """The items that will share jobs, so that their shots must be dealt together."""
        for indices in self._by_sender(circuits).values():
            first = circuits[indices[0]]
            yield first.options.billing_on(first.device), indices

    def run(
        self,
        circuits: Sequence[Circuit],
        tapes: Sequence[QuantumScript],
        read: Callable[[int, Any], Any],
    ) -> list[Any]:
        """``read(index, result)`` of every tape, called as its result arrives."""
        kept: dict[int, Any] = {}
        for send, indices in self._by_sender(circuits).items():

            def read_one(position: int, result: Any, indices: list[int] = indices) -> Any:
                return read(indices[position], result)

            kept.update(
                zip(indices, send([tapes[index] for index in indices], read_one), strict=True)
            )
        return [kept[index] for index in range(len(tapes))]

    def num_jobs(self, circuits: Sequence[Circuit], tapes: Sequence[QuantumScript]) -> int:
        """The jobs that `run` would make of these tapes."""
        groups = self._by_sender(circuits).items()
        return sum(send.num_jobs([tapes[index] for index in indices]) for send, indices in groups)

    @contextmanager
    def progress(self, circuits: Sequence[Circuit], total: int | None, unit: str) -> Iterator[None]:
        """A progress bar for each device, for all the batches of a block."""
        senders = self._by_sender(circuits)
        with ExitStack() as stack:
            for send in senders:
                stack.enter_context(send.progress(total if len(senders) == 1 else None, unit))
            yield

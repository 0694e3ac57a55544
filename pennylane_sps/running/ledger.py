"""What a computation has paid for, so that it can be counted, and resumed after a failure.

To resume, the computation runs again from the same random state. It then asks for the same
batches in the same order, and each goes on from where it stopped. So the result is the one that
an undisturbed run would have given with those shots, and has no bias.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
from pennylane.tape import QuantumScript

from ..devices.missing import one_warning_of_missing_atoms
from ..plan.seeding import identify
from ..sampling.draws import Seed
from ..simulator.folding import written_out
from .dispatch import Bill, Dispatch

Result = TypeVar("Result")

_NOTE = "Every finished job is kept: this exception's `resume()` runs the rest."


class _Ledger:
    """One computation's first random state, and its batches and inner computations in order."""

    def __init__(self, seed: Seed) -> None:
        self.seed = np.random.default_rng() if seed is None else deepcopy(seed)
        self.entries: list[Any] = []
        self.position = 0

    def next_entry(self, create: Callable[[], Any]) -> Any:
        if self.position == len(self.entries):
            self.entries.append(create())
        self.position += 1
        return self.entries[self.position - 1]


_ledger: ContextVar[_Ledger | None] = ContextVar("ledger", default=None)
_bills: ContextVar[tuple[Bill, ...]] = ContextVar("bills", default=())


def resumable(compute: Callable[[Seed], Result], seed: Seed) -> Result:
    """``compute(seed)``, whose exception gets a method ``resume()`` that returns the whole result.

    ``compute`` must draw all its random numbers from the seed that it is given, and must not
    depend on anything that changes meanwhile: copy the user's arguments first. An integer seed is
    passed on as it is, and None becomes a generator. Calls may be nested.
    """
    outer = _ledger.get()
    ledger = _Ledger(seed) if outer is None else outer.next_entry(lambda: _Ledger(seed))
    if not isinstance(ledger, _Ledger):
        raise _changed()
    return _attempt(compute, ledger, seed if seed is not None else deepcopy(ledger.seed))


def _attempt(compute: Callable[[Seed], Result], ledger: _Ledger, seed: Seed) -> Result:
    ledger.position = 0
    token = _ledger.set(ledger)
    try:
        with one_warning_of_missing_atoms():
            return compute(seed)
    except BaseException as error:  # a keyboard interrupt too
        if ledger.entries:
            stopped_at = _state(seed)
            error.resume = _Resume(_resume, compute, ledger, seed, stopped_at)  # type: ignore[attr-defined]
            if _NOTE not in getattr(error, "__notes__", ()):
                error.add_note(_NOTE)
        raise
    finally:
        _ledger.reset(token)


def _resume(
    compute: Callable[[Seed], Result], ledger: _Ledger, seed: Seed, stopped_at: str
) -> Result:
    """A generator that nobody has used since is wound back, so that it ends where it should."""
    if not isinstance(seed, np.random.Generator) or _state(seed) != stopped_at:
        return _attempt(compute, ledger, deepcopy(ledger.seed))
    seed.bit_generator.state = ledger.seed.bit_generator.state  # type: ignore[union-attr]
    return _attempt(compute, ledger, seed)


class _Resume(partial):
    """An exception must pickle to leave a process, but its run cannot follow it there."""

    def __reduce__(self) -> tuple:
        return partial, (_left_behind,)


def _left_behind() -> NoReturn:
    raise RuntimeError("A run can be resumed only in the process in which it stopped.")


def _state(seed: Seed) -> str:
    return repr(seed.bit_generator.state if isinstance(seed, np.random.Generator) else seed)


@contextmanager
def billed() -> Iterator[Bill]:
    """Yields a bill of every batch sent within the block, brought up to date after each.

    In a resumed computation it includes what the earlier attempts paid for those batches.
    """
    bill = Bill()
    token = _bills.set((*_bills.get(), bill))
    try:
        yield bill
    finally:
        _bills.reset(token)


@contextmanager
def recorded(
    tapes: Sequence[QuantumScript], plan: Callable[[Sequence[QuantumScript]], Dispatch]
) -> Iterator[Dispatch]:
    """Yields the batch of these tapes: as an earlier attempt left it, or else ``plan(tapes)``."""
    if (ledger := _ledger.get()) is None:
        dispatch = plan(tapes)
    else:
        entry = ledger.next_entry(lambda: (tapes, plan(tapes)))
        if isinstance(entry, _Ledger) or not _are_alike(entry[0], tapes):
            raise _changed()
        dispatch = entry[1]
    token = _ledger.set(None)  # a device may run QNodes itself, and a finished job is not rerun
    try:
        yield dispatch
    finally:
        _ledger.reset(token)
        for bill in _bills.get():
            bill.add(dispatch.bill.circuits, dispatch.bill.shots)


def _are_alike(first: Sequence[QuantumScript], second: Sequence[QuantumScript]) -> bool:
    def digests(tapes: Sequence[QuantumScript]) -> list[tuple]:
        return [(tape.shots, identify(written_out(tape))) for tape in tapes]

    return first is second or digests(first) == digests(second)


def _changed() -> RuntimeError:
    return RuntimeError(
        "This run cannot be resumed: it now asks for other circuits than before it stopped. Its "
        "function must give the same circuits each time. Undo what has changed, such as a "
        "variable that it reads, and call resume() again."
    )

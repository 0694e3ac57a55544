"""Spreading independent pieces of NumPy work over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")


def num_threads() -> int:
    """The cores that this process may use; fewer if ``OMP_NUM_THREADS`` says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(wanted)) or 1 if wanted.isdecimal() else cores or 1


def for_each(work: Callable[[_T], None], pieces: Sequence[_T], is_heavy: bool) -> None:
    """Do the work on every piece: in threads that end with the call, if it is worth them."""
    if not is_heavy or (count := min(len(pieces), num_threads())) < 2:
        for piece in pieces:
            work(piece)
        return
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(work, pieces))  # an interrupt cancels the pieces that have not begun

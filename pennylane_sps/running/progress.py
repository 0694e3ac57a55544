"""The progress bar of a long run."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 2.0  # a run shorter than this shows no progress bar


@contextmanager
def progress_bar(total: int | None, unit: str, show: bool | None) -> Iterator[Callable[..., Any]]:
    """Yields ``advance(amount, note="")``, which moves the bar and writes the note beside it.

    By default the bar shows in a terminal or a notebook.
    """
    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not show:  # even a disabled bar would start a thread, and take a lock of multiprocessing
        yield lambda *_: None
        return
    with warnings.catch_warnings(action="ignore"):  # about notebook widgets that it can do without
        from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, delay=_QUIET_SECONDS, leave=False) as bar:

        def advance(amount: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(amount)

        yield advance

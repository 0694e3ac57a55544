"""One cache, bounded in bytes and safe across threads, for everything the kernels reuse."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from cachetools import LRUCache, cached

MAX_BYTES = 256 * 2**20  # holds 15 complex eigensystems on ten wires, the widest that we make
_BOOKKEEPING_BYTES = 2048  # per entry, so that tiny arrays cannot pile up without limit

_F = TypeVar("_F", bound=Callable[..., tuple])


def _size(entry: tuple) -> int:
    return _BOOKKEEPING_BYTES + sum(getattr(part, "nbytes", 0) for part in entry)


CACHE: LRUCache = LRUCache(MAX_BYTES, getsizeof=_size)
_GUARD = threading.Condition()


def remembered(function: _F) -> _F:
    """Cache a function of one hashable argument. Threads that ask at once compute it once."""

    def key(argument: Hashable) -> Any:
        return function.__name__, argument

    return cast(_F, cached(CACHE, key=key, condition=_GUARD)(function))

"""Warnings that one thread can silence without touching the others.

`warnings.catch_warnings` swaps the filters of the whole process, so threads that overlap in it can
leave a warning silenced for good.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# What each open `silenced` takes, and the list that it goes to. The innermost comes first.
_OPEN: ContextVar[tuple[tuple[type[Warning], str, list[Warning]], ...]] = ContextVar("open")


def warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """Like `warnings.warn`, unless the warning is `silenced`."""
    for kind, start, taken in _OPEN.get(()):
        if issubclass(category, kind) and re.match(start, message):
            return taken.append(category(message))
    warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextmanager
def silenced(category: type[Warning] = Warning, start: str = "") -> Iterator[list[Warning]]:
    """Yield a list that takes this thread's warnings of a category, if they `start` so."""
    taken: list[Warning] = []
    token = _OPEN.set(((category, start, taken), *_OPEN.get(())))
    try:
        yield taken
    finally:
        _OPEN.reset(token)

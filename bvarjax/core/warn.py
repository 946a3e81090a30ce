"""Warnings that one thread can silence without touching the others.

`warnings.catch_warnings` swaps the filters of the whole process, so threads that overlap in it can
leave a warning silenced for good.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from sys import _getframe
from traceback import walk_stack

_BETWEEN = ("bvarjax", "equinox", "contextlib", "functools", "dataclasses")
# What each open `silenced` takes, and the list that it goes to. The innermost comes first.
_OPEN: ContextVar[tuple[tuple[type[Warning], str, list[Warning]], ...]] = ContextVar("open")


def warn(message: str, category: type[Warning]) -> None:
    """Like `warnings.warn`, unless it is `silenced`. It names the user's line that led here."""
    for kind, start, taken in _OPEN.get(()):
        if issubclass(category, kind) and re.match(start, message):
            return taken.append(category(message))
    packages = (
        x.f_globals.get("__name__", "").partition(".")[0] for x, _ in walk_stack(_getframe())
    )
    level = next((i for i, name in enumerate(packages) if name not in _BETWEEN), 0)
    warnings.warn(message, category, level + 1)


@contextmanager
def silenced(category: type[Warning] = Warning, start: str = "") -> Iterator[list[Warning]]:
    """Yield a list that takes this thread's warnings of a category, if they `start` so."""
    taken: list[Warning] = []
    token = _OPEN.set(((category, start, taken), *_OPEN.get(())))
    try:
        yield taken
    finally:
        _OPEN.reset(token)

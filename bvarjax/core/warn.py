"""Warnings that one thread can silence without touching the others.

`warnings.catch_warnings` swaps the filters of the whole process, so threads that overlap in it can
leave a warning silenced for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())
_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """Like `warnings.warn`, unless the category is `silenced` or warnings are `held_back`."""
    if issubclass(category, _SILENCED.get()):
        return
    if (held := _HELD.get()) is not None:
        held.append(category(message))
    else:
        warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def held_back() -> Iterator[list[Warning]]:
    """Yield a list that takes this thread's warnings, for work that is done far from the user."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)

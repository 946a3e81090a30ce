"""A progress bar on standard error, with the time left."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

_FIRST_LINE_SECONDS, _LOG_SECONDS = 2, 15
_TELL: ContextVar[Callable[[str], None] | None] = ContextVar("tell", default=None)
_EXPECT: ContextVar[Callable[[float], None] | None] = ContextVar("expect", default=None)


def tell(activity: str) -> None:
    """Say on the bar that is showing, if one is, what goes on before its steps are counted."""
    if show := _TELL.get():
        show(activity)


def expect(seconds: float) -> None:
    """Give a bar with no total, if one is showing, an estimate of the time left."""
    if show := _EXPECT.get():
        show(seconds)


@contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool, activity: str | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function, safe across threads, that counts finished steps. `total` may be unknown."""
    if not show:
        yield lambda steps: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(f"{unit},"),
        progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
        progress.TextColumn("left" if total else "so far{task.fields[ahead]}"),
    )
    with progress.Progress(*columns, console=console, refresh_per_second=2) as bar:
        task = bar.add_task("Compiling", total=total, ahead="")
        end = None
        next_line, doing = math.inf, activity or ("Sampling" if total else "Fitting")

        def is_line_due() -> bool:
            """A log file cannot redraw a bar, so it gets a line now and then."""
            nonlocal next_line
            now = time.monotonic()
            if next_line == math.inf:
                next_line = now + _FIRST_LINE_SECONDS
            if is_due := not live and now >= next_line:
                next_line = now + _LOG_SECONDS
            return is_due

        def describe(text: str) -> None:
            bar.update(task, description=text)
            if is_line_due():
                console.print(text)

        def estimate(seconds: float) -> None:
            nonlocal end
            end = time.monotonic() + seconds

        def advance(steps: int) -> None:
            ahead = ""
            if end is not None:
                ahead = f", about {timedelta(seconds=max(round(end - time.monotonic()), 1))} left"
            bar.update(task, advance=steps, description=doing, ahead=ahead)
            state = bar.tasks[0]
            if not total and is_line_due():
                console.print(f"{doing}: {state.completed:.0f} {unit} so far{ahead}")
            elif state.time_remaining and is_line_due():
                left = timedelta(seconds=state.time_remaining)
                console.print(f"Sampling {state.completed:.0f}/{total} {unit}, {left} left")

        tokens = _TELL.set(describe), _EXPECT.set(estimate)
        try:
            yield advance
        finally:
            _TELL.reset(tokens[0])
            _EXPECT.reset(tokens[1])

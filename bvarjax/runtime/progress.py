"""A progress bar on standard error, with the time left."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_LOG_SECONDS = 15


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
        progress.TextColumn("left" if total else "so far"),
    )
    with progress.Progress(*columns, console=console, refresh_per_second=2) as bar:
        task = bar.add_task("Compiling", total=total)
        next_line, doing = math.inf, activity or ("Sampling" if total else "Fitting")

        def advance(steps: int) -> None:
            nonlocal next_line
            bar.update(task, advance=steps, description=doing)
            state, now = bar.tasks[0], time.monotonic()
            if next_line == math.inf:
                next_line = now + 2
            # A log file cannot redraw a bar, so it gets a line now and then.
            if not live and not total and now > next_line:
                next_line = now + _LOG_SECONDS
                console.print(f"{doing}: {state.completed:.0f} {unit} so far")
            elif not live and state.time_remaining and now > next_line:
                next_line = now + _LOG_SECONDS
                left = timedelta(seconds=state.time_remaining)
                console.print(f"Sampling {state.completed:.0f}/{total} {unit}, {left} left")

        yield advance

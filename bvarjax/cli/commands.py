"""The `bvarjax` command."""

import csv
import io
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bvarjax.briefing.arguments import parse_events, parse_scenarios
from bvarjax.cli.backtest_job import run_backtest_job
from bvarjax.cli.config import (
    ARGUMENTS,
    data_changes,
    from_flags,
    load_config,
    one_or_more,
    parse_setting,
)
from bvarjax.cli.inspection import inspection, values_as_csv
from bvarjax.cli.job import continue_job, run_job
from bvarjax.cli.model_section import with_rules
from bvarjax.cli.update_job import update_job
from bvarjax.core.errors import DataError, InputError, SamplingError
from bvarjax.core.version import package_version
from bvarjax.models import runs
from bvarjax.runtime.compilation import keep_cache

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _names(text: str) -> list[str]:
    """Split at commas. A name that has one stands in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True)) or [""]]


# The flags that set a config's key of the same name, and how those that are not plain are read.
_SECTIONS = {
    "data": ["columns", "to", "how", "start", "end", "transform"],
    "model": ["lags", "prior", "covariance"],
    "model.covariance": ["factors"],
    "forecast": ["horizon", "units", "plot"],
    "report": ["headline", "previous"],
}
_SAMPLING = ["draws", "max_seconds", "warmup", "chains", "thin", "seed", "method", "sampler"]
_SAMPLING += ["chain_method", "dtype", "progress", "client"]
_PARSED: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(["columns", "headline"], _names),
    **dict.fromkeys(["prior", "covariance"], lambda name: name and {"name": name}),
    "plot": lambda text: text if text == "all" else _names(text),
}


def _option(text: str, *flags: str) -> Any:
    return typer.Option(*flags, help=text, show_default=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bvarjax {package_version()}")
        raise typer.Exit


def _as_flag(error: Exception) -> str:
    """Show how to type the reader's option that a message names."""
    named = re.search(r"\b(?:[Ss]et|with) (\w+)=(\[[^.].*?\]|\"[^\"]*\"|'[^']*'|\d+)", str(error))
    if not named or not isinstance(error, DataError):
        return ""
    return f" On the command line that is --set {shlex.quote(f'data.{named[1]}={named[2]}')}."


@contextmanager
def _plain_messages(going_on: str | None) -> Iterator[None]:
    """Show warnings as one line each, and turn a user's mistake into exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except (InputError, SamplingError) as error:
            typer.echo(f"Error: {error}{_as_flag(error)}", err=True)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            more = f" If sampling had begun, {going_on} goes on." if going_on else ""
            typer.echo(f"Stopped.{more}", err=True)
            raise typer.Exit(130) from None


Sources = Annotated[
    list[Path], typer.Argument(help="A TOML config, or data files, which are joined by date.")
]
Columns = Annotated[str | None, _option("The series to use, with commas between.")]
To = Annotated[str | None, _option("Aggregate finer data: monthly, quarterly or annual.")]
HowTo = Annotated[str | None, _option("How to aggregate: mean (the default), last or sum.")]
Applied = Annotated[
    list[str] | None,
    _option(
        "What was applied to a series already, as in GDP=log or '*.y=log': level, log, diff, "
        "log-diff, pct-change and more. Repeat it for several."
    ),
]
Scale = Annotated[list[str] | None, _option("What it was then multiplied by, as in CPI=100.")]
Title = Annotated[list[str] | None, _option("A series' plain name, as in 'US.y=US output'.")]
Unit = Annotated[list[str] | None, _option("The unit of a series' level, as in 'RATE=%'.")]
AnyKey = Annotated[list[str] | None, _option("Any config key, as in model.prior.a=0.5.", "--set")]
ReaderKey = Annotated[list[str] | None, _option("A reader's option, as in data.header=2.", "--set")]
MaxSeconds = Annotated[float | None, _option("The most time to spend converging (default 600).")]


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Large Bayesian vector autoregressions."""
    for stream in (sys.stdout, sys.stderr):  # A name that the terminal cannot show is no error.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@app.command()
def run(
    source: Sources,
    out: Annotated[Path, _option("The folder for the results.")],
    data: Annotated[
        list[Path] | None, _option("A data file in place of the config's. Repeat it for several.")
    ] = None,
    columns: Columns = None,
    to: To = None,
    how: HowTo = None,
    start: Annotated[str | None, _option("The first period, lags included.")] = None,
    end: Annotated[str | None, _option("The last period.")] = None,
    transform: Annotated[bool | None, _option("Whether to apply a FRED file's codes.")] = None,
    lags: Annotated[int | None, _option("Lags of every series.")] = None,
    prior: Annotated[str | None, _option("The prior, such as Horseshoe.")] = None,
    covariance: Annotated[str | None, _option("The covariance, such as CholeskySV.")] = None,
    factors: Annotated[int | None, _option("Factors of FactorSV.")] = None,
    aggregation: Annotated[
        list[str] | None,
        _option(
            "How a quarterly series is made of months, as in GDPC1=growth: average, sum, last, "
            "growth or acceleration. By default its code decides. Repeat it for several."
        ),
    ] = None,
    draws: Annotated[
        int | None, _option("Kept draws per chain. Without it, the run goes on until it converges.")
    ] = None,
    max_seconds: MaxSeconds = None,
    warmup: Annotated[int | None, _option("Sweeps to discard (1000, or 400 if large).")] = None,
    chains: Annotated[int | None, _option("Chains (default 2).")] = None,
    thin: Annotated[int | None, _option("Sweeps between kept draws (default 1).")] = None,
    seed: Annotated[int | None, _option("The random seed (default 0).")] = None,
    method: Annotated[str | None, _option("auto, gibbs or variational.")] = None,
    sampler: Annotated[str | None, _option("auto, fast or block.")] = None,
    chain_method: Annotated[
        str | None, _option("threads, sequential, vectorised or sharded.")
    ] = None,
    dtype: Annotated[str | None, _option("float64 (the default) or float32.")] = None,
    horizon: Annotated[int | None, _option("Periods to forecast (default 8).")] = None,
    units: Annotated[
        str | None,
        _option("Of forecast.csv: fitted, published, levels, annualised, year-on-year and more."),
    ] = None,
    plot: Annotated[str | None, _option("Series to plot, with commas between, or all.")] = None,
    headline: Annotated[
        str | None, _option("Series that open the report, with commas between.")
    ] = None,
    scenario: Annotated[
        list[str] | None,
        _option('A path in published units, as in "FEDFUNDS=4.0,3.75". Repeat it for several.'),
    ] = None,
    event: Annotated[
        list[str] | None,
        _option('An event to give the chance of, as in "UNRATE>5". Repeat it for several.'),
    ] = None,
    progress: Annotated[bool | None, _option("Whether to show a progress bar.")] = None,
    settings: AnyKey = None,
    overwrite: Annotated[bool, _option("Replace earlier results.", "--overwrite")] = False,
    applied: Applied = None,
    scale: Scale = None,
    title: Title = None,
    unit: Unit = None,
    previous: Annotated[
        Path | None, _option("The last round's --out folder, to explain the change since.")
    ] = None,
) -> None:
    """Fit a VAR, and write a report, a workbook, the fit, tables and plots.

    What is not set is chosen to suit the data.
    """
    flags = locals()
    with _plain_messages(f"`bvarjax resume {out}`"):
        config = load_config(source[0], _overrides(flags), source[1:])
        config.briefing["scenarios"] |= parse_scenarios(scenario or [])
        config.briefing["events"] |= parse_events(event or [])
        typer.echo(run_job(with_rules(config, aggregation or []), out, overwrite))


@app.command()
def inspect(
    source: Sources,
    columns: Columns = None,
    to: To = None,
    how: HowTo = None,
    values: Annotated[bool, _option("Print the values, as CSV, instead.", "--values")] = False,
    settings: ReaderKey = None,
    applied: Applied = None,
    scale: Scale = None,
    title: Title = None,
    unit: Unit = None,
) -> None:
    """Show what was understood of a data file, and fit nothing."""
    flags = locals()
    with _plain_messages(None):
        config = load_config(source[0], _overrides(flags), source[1:])
        typer.echo(values_as_csv(config.data) if values else inspection(config.data))


Out = Annotated[Path, typer.Argument(help="The --out folder of an earlier run.")]
Progress = Annotated[bool, _option("Whether to show a progress bar.")]


@app.command()
def resume(out: Out, progress: Progress = True, max_seconds: MaxSeconds = None) -> None:
    """Finish a run that was stopped or ran out of time, and write its results."""
    with _plain_messages(f"`bvarjax resume {out}`"):
        go_on = partial(runs.resume, progress=progress, max_seconds=max_seconds)
        typer.echo(continue_job(out, go_on))


@app.command()
def extend(
    out: Out,
    draws: Annotated[int, _option("More kept draws per chain.")],
    progress: Progress = True,
) -> None:
    """Add draws to a run, and replace its results."""
    with _plain_messages(f"`bvarjax resume {out}`"):
        typer.echo(continue_job(out, partial(runs.extend, draws=draws, progress=progress)))


@app.command()
def update(
    out: Out,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="The newer data. By default, the files that were read last time."),
    ] = None,
    series: Annotated[str | None, _option("The series to nowcast (default GDP).")] = None,
    period: Annotated[
        str | None, _option("Its period, as in 2026Q4 (default the first not published).")
    ] = None,
    end: Annotated[str | None, _option("The last period of the newer data to use.")] = None,
    settings: ReaderKey = None,
) -> None:
    """Take in newer data without fitting again, and explain how they move the nowcast.

    Each update is written to a new folder, OUT/updates/001 and so on.
    """
    with _plain_messages(None):
        changes = data_changes(_overrides({"end": end, "settings": settings}))
        typer.echo(update_job(out, files or [], changes, series, period))


@app.command()
def backtest(
    config: Annotated[Path, typer.Argument(help="A TOML config with a [backtest] section.")],
    out: Annotated[Path, _option("The folder for the scores and the finished origins.")],
    data: Annotated[
        list[Path] | None, _option("A data file, or vintages. Repeat it for several files.")
    ] = None,
    scheduler: Annotated[str | None, _option("The address of a Dask scheduler.")] = None,
    progress: Annotated[bool | None, _option("Whether to show a progress bar.")] = None,
    settings: AnyKey = None,
    overwrite: Annotated[bool, _option("Replace earlier scores.", "--overwrite")] = False,
) -> None:
    """Forecast from many origins, and score the forecasts."""
    flags = {"data": data, "client": scheduler, "progress": progress, "settings": settings}
    with _plain_messages("the same command"):
        read = load_config(config, _overrides(flags, "backtest"))
        typer.echo(run_backtest_job(read, out, overwrite))


def _overrides(flags: dict[str, Any], sampling: str = "fit") -> dict[str, Any]:
    """Return the flags that were given as dotted keys. `sampling` is the section of the run's."""
    found = {"data.path": one_or_more(flags["data"])} if flags.get("data") else {}
    for section, names in (_SECTIONS | {sampling: _SAMPLING}).items():
        for name in names:
            if (value := flags.get(name)) is not None:
                found[f"{section}.{name}"] = _PARSED[name](value) if name in _PARSED else value
    series = from_flags(**{name: flags.get(name) for name in ARGUMENTS})
    return found | series | dict(map(parse_setting, flags["settings"] or []))


def main() -> None:
    keep_cache()
    app(prog_name="bvarjax")

"""Which files are ours in a folder that has no record, as releases 9cc7660 and 872fd53 left it.

The names are those releases' own, so they stay as they are when the results change.
"""

from collections.abc import Iterator
from pathlib import Path

from bvarjax.briefing.agenda import KEPT_PLAN, Agenda, stored_in
from bvarjax.core.errors import InputError
from bvarjax.core.files import remove_partial_files
from bvarjax.data.time.periods import describe_frequency
from bvarjax.storage.fit_file import Stored, read_fit

_ALWAYS = (
    *("fit.nc", "summary.txt", "diagnostics.csv", "left_out.csv", "forecast.csv", "report.html"),
    *("responses.csv", "responses.png", "coefficients.png", "volatility.png"),
)
_PLOTS = {"loadings": "loadings", "factor_volatility": "loadings", "grid": "grid_probability"}
_STRUCTURAL = [f"structural_{x}.csv" for x in ("responses", "shares", "history", "shocks")]
# How each table of a backtest begins, and its chart.
_SCORES = {
    "scores.csv": (b"model,horizon,", None),
    "relative_scores.csv": (b"model,horizon,", None),
    "joint_log_scores.csv": (b"horizon,date,", "log_scores.png"),
}
_BACKTEST = {
    **_SCORES,
    **{f"pool_{k}": (start, chart and f"pool_{chart}") for k, (start, chart) in _SCORES.items()},
    "pool_weights.csv": (b"pool,horizon,origin,", "pool_weights.png"),
    "diagnostics.csv": (b"model,origin,", None),
}


def _begins(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _of_fit(out: Path, stored: Stored) -> Iterator[str]:
    posterior, sample, details, _ = stored
    yield from _ALWAYS
    yield from (f"{k}.png" for k, x in _PLOTS.items() if x in posterior and posterior[x].size)
    if len(sample.ragged):
        yield "nowcast.csv"
    if "source" not in details:  # The first release wrote no more.
        return
    yield from ("forecast.xlsx", "outlook.csv", KEPT_PLAN)
    yield from (name for name in _STRUCTURAL if _begins(out / name, b"analysis,"))
    if details["model"].get("outliers", "keep") != "keep":
        yield "outliers.csv"
    for aggregate in sample.aggregates.values():
        yield f"{describe_frequency(aggregate.figures.index)}_forecast.csv"
        yield f"{describe_frequency(sample.data.index)}_estimates.csv"


def _of_run(out: Path) -> list[str]:
    """A fit with no plan is one that the user saved."""
    if not (path := stored_in(out)):
        return []
    try:
        pages, stored = Agenda.load(path).pages, read_fit(out / "fit.nc")
    except InputError:
        return []
    with stored.posterior:
        return [*_of_fit(out, stored), *pages]


def _of_backtest(out: Path) -> list[str]:
    names = [name for name, (start, _) in _BACKTEST.items() if _begins(out / name, start)]
    if not names or not (out / "origins").is_dir():
        return []
    page = out / "report.html"
    is_ours = page.is_file() and b"<footer>Made with bvarjax" in page.read_bytes()
    charts = [chart for name in names if (chart := _BACKTEST[name][1])]
    return [*names, *charts, *[page.name] * is_ours]


def results_in(out: Path) -> list[str]:
    names = [*_of_run(out), *_of_backtest(out)]
    remove_partial_files(out, [*_ALWAYS, *names])
    return names

"""The page of a backtest: its scores, its calibration and its pools' weights."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvarjax.backtesting.result import Backtest
from bvarjax.core.checks import listing
from bvarjax.core.errors import InputError
from bvarjax.report import svg
from bvarjax.report.numbers import decimals_of, rounded
from bvarjax.report.page import Chart, Entry, Section, Verdict, write_page
from bvarjax.report.tables import Cell, Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORES = {"rmsfe": "RMSFE", "crps": "CRPS", "log_score": "log score"}
_COVERAGES = {"coverage_68": "in 68% band", "coverage_90": "in 90% band"}
_SIGNIFICANT = 0.05


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _ranking(result: Backtest, benchmark: str | None) -> Section:
    joint = {h: pd.DataFrame(result.log_score(horizon=h)) for h in result.horizons}
    means = pd.DataFrame({h: x.mean() for h, x in joint.items()})
    medians = pd.DataFrame({h: x.median() for h, x in joint.items()})
    first, lines = result.horizons[0], []
    means = means.sort_values(first, ascending=False)
    if len(means) > 1 and means[first].notna().all():
        best, second = means.index[:2]
        lead = rounded(means[first].iloc[0] - means[first].iloc[1], 2)
        lines.append(f"At horizon {first}, {best} scored best, ahead of {second} by {lead}.")
        with suppress(InputError):  # There may be too few forecasts for a test.
            is_clear = (
                result.diebold_mariano(best, second, None, first, "log_score").p_value
                < _SIGNIFICANT
            )
            lines[0] += " That is significant at 5%." if is_clear else " That could be chance."
    tables = []
    for kind, table in (("Mean", means), ("Median", medians.loc[means.index])):
        rows = [
            Row(name, [Cell(x, 2) for x in own], "the benchmark" * (name == benchmark))
            for name, own in table.iterrows()
        ]
        tables.append(Table(f"{kind} joint log score", [f"horizon {h}" for h in table], rows))
    chart = result.plot_log_scores(horizon=first, benchmark=benchmark)
    return Section(
        "Scores",
        lines,
        Verdict(result.convergence, result.converged)
        if result.chains or not result.converged
        else None,
        tables=tables,
        images={"Cumulative log scores": _png(chart)},
        notes=[
            "A log score rewards the probability given to what happened. Larger is better. One "
            "extreme period can decide the means, and the medians show the usual period."
        ],
    )


def _pits(result: Backtest, model: str, names: list[str], unit: str) -> Chart:
    """Draw where the outcomes fell in the forecasts of the first horizon."""
    values = np.concatenate([result.pit(name, result.horizons[0], model) for name in names])
    counts = np.histogram(values, 10 if len(values) >= 50 else 5, (0, 1))[0]
    drawn = svg.histogram(counts / max(len(values), 1), f"Histogram of the PITs of {model}")
    return Chart(model, f"{unit}horizon {result.horizons[0]}, {len(values):,} outcomes", drawn)


def _calibration(result: Backtest, scores: pd.DataFrame) -> Section:
    counted = scores[list(_COVERAGES)].mul(scores["forecasts"], axis=0)
    keys = ["model", "horizon"]
    shares = counted.groupby(keys).sum().div(scores["forecasts"].groupby(keys).sum(), axis=0)
    tables = []
    for column, words in _COVERAGES.items():
        table = 100 * shares[column].unstack().reindex(result.models)
        rows = [Row(name, [Cell(x, 0) for x in own]) for name, own in table.iterrows()]
        tables.append(Table(f"% of outcomes {words}", [f"horizon {h}" for h in table], rows))
    return Section(
        "Calibration",
        ["Bands of the right width hold 68% and 90% of the outcomes. These cover all the series."],
        tables=tables,
        charts=[_pits(result, x, list(result.outcomes), "") for x in result.models],
        notes=[
            "Each chart counts where the outcomes fell in their forecasts (the PIT). The bars "
            "should be level with the dashed line. Tall bars at both ends mean that the bands are "
            "too narrow, and a hump that they are too wide. A slope means a bias."
        ],
    )


def _pools(result: Backtest) -> Iterator[Section]:
    for name in result.pools:
        latest = 100 * pd.DataFrame({h: result.latest_weights(h, name) for h in result.horizons})
        rows = [Row(model, [Cell(x, 0) for x in own]) for model, own in latest.iterrows()]
        chart = result.plot_pool_weights(result.horizons[0], name)
        yield Section(
            f"Weights: {name}",
            ["Each origin's weights use only the outcomes that were known by then."],
            tables=[Table("Latest weight, %", [f"horizon {h}" for h in latest], rows)],
            images={f"Weights of {name} over time": _png(chart)},
        )


def _series_table(scores: pd.DataFrame, horizon: int) -> Table:
    """Tabulate one series' scores at one horizon, by model."""
    errors = decimals_of(scores["rmsfe"].to_numpy())
    decimals = {"rmsfe": errors, "crps": errors, "log_score": 2}
    rows = [
        Row(
            str(model),
            [Cell(own[x], decimals[x]) for x in _SCORES]
            + [Cell(100 * own[x], 0) for x in _COVERAGES],
        )
        for model, own in scores.iterrows()
    ]
    columns = [*_SCORES.values(), *(f"% {x}" for x in _COVERAGES.values())]
    return Table(f"Horizon {horizon}", columns, rows)


def _by_series(result: Backtest, scores: pd.DataFrame, title: Callable[[str], str]) -> Section:
    entries = []
    for name, own in scores.groupby("variable", sort=False):
        by_horizon = own.droplevel("variable").groupby("horizon")
        tables = [_series_table(x.droplevel("horizon"), h) for h, x in by_horizon]
        best = next(iter(by_horizon))[1]["crps"].idxmin()[0]
        chart = _pits(result, best, [name], f"PITs of {best}, which has the best CRPS; ")
        entries.append(Entry(name, chart._replace(title=title(name)), tables))
    note = "RMSFE and CRPS measure errors in the units that were fitted. Smaller is better."
    return Section("Each series", [note], entries=entries)


def write_backtest_report(
    result: Backtest,
    scores: pd.DataFrame,
    benchmark: str | None,
    title: Callable[[str], str],
    path: Path,
) -> None:
    """`scores` is the result's summary, and `title` gives a series' plain name."""
    origins = result.origins
    sections = [
        _ranking(result, benchmark),
        _calibration(result, scores),
        *_pools(result),
        _by_series(result, scores, title),
    ]
    subtitle = (
        f"Forecasts of {listing(map(title, result.outcomes), 4)}, from {len(origins)} origins."
    )
    write_page(path, f"Backtest from {origins[0]} to {origins[-1]}", subtitle, sections)

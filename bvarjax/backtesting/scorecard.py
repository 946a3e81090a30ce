"""The briefing of a backtest: its scores, its calibration and its pools' weights."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.track_record import opening
from bvarjax.briefing.briefing import Briefing, Chapter
from bvarjax.core.checks import by_name, check_known, listing, refuse
from bvarjax.core.errors import InputError
from bvarjax.data.series.source import Source
from bvarjax.report.charts import svg
from bvarjax.report.numbers import decimals_of, rounded
from bvarjax.report.page import Entry, InlineChart, Section, Verdict, png
from bvarjax.report.tables import Cell, Row, Table

_SCORES = {"rmsfe": "RMSFE", "crps": "CRPS", "log_score": "log score"}
_COVERAGES = {"coverage_68": "in 68% band", "coverage_90": "in 90% band"}
_SIGNIFICANT = 0.05


def _by_horizon(heading: str, frame: pd.DataFrame, decimals: int, base: str | None = None) -> Table:
    """Tabulate a frame of models and horizons. `base` is the benchmark."""
    rows = [
        Row(name, [Cell(x, decimals) for x in own], "the benchmark" * (name == base))
        for name, own in frame.iterrows()
    ]
    return Table(heading, [f"horizon {h}" for h in frame], rows)


def _ranking(result: Backtest, benchmark: str | None, joint: pd.DataFrame, chart: bytes) -> Section:
    means, medians = (joint.groupby("horizon").agg(x).T for x in ("mean", "median"))
    first, lines = result.horizons[0], []
    means = means.sort_values(first, ascending=False)
    if len(means) > 1 and means[first].notna().all():
        best, second = means.index[:2]
        lead = rounded(means[first].iloc[0] - means[first].iloc[1], 2)
        lines.append(f"At horizon {first}, {best} scored best, ahead of {second} by {lead}.")
        with suppress(InputError):  # There may be too few forecasts for a test.
            test = result.diebold_mariano(best, second, None, first, "log_score")
            is_clear = test.p_value < _SIGNIFICANT
            lines[0] += " That is significant at 5%." if is_clear else " That could be chance."
    frames = {"Mean": means, "Median": medians.loc[means.index]}
    tables = [_by_horizon(f"{k} joint log score", x, 2, benchmark) for k, x in frames.items()]
    is_checked = result.chains or not result.converged
    lines += ["Log scores are of the series as they were fitted."] * bool(result.units)
    return Section(
        "Scores",
        lines,
        Verdict(result.convergence, result.converged) if is_checked else None,
        tables=tables,
        images={"Cumulative log scores": chart},
        notes=[
            "A log score rewards the probability given to what happened. Larger is better. One "
            "extreme period can decide the means, and the medians show the usual period."
        ],
    )


def _pits(result: Backtest, model: str, names: list[str], unit: str) -> InlineChart:
    """Draw where the outcomes fell in the forecasts of the first horizon."""
    values = np.concatenate([result.pit(name, result.horizons[0], model) for name in names])
    counts = np.histogram(values, 10 if len(values) >= 50 else 5, (0, 1))[0]
    drawn = svg.histogram(counts / max(len(values), 1), f"Histogram of the PITs of {model}")
    return InlineChart(
        model, f"{unit}horizon {result.horizons[0]}, {len(values):,} outcomes", drawn
    )


def _calibration(result: Backtest, scores: pd.DataFrame) -> Section:
    counted = scores[list(_COVERAGES)].mul(scores["forecasts"], axis=0)
    keys = ["model", "horizon"]
    shares = counted.groupby(keys).sum().div(scores["forecasts"].groupby(keys).sum(), axis=0)
    frames = {k: 100 * shares[k].unstack().reindex(result.models) for k in _COVERAGES}
    tables = [_by_horizon(f"% of outcomes {_COVERAGES[k]}", x, 0) for k, x in frames.items()]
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


def _pools(result: Backtest) -> Chapter:
    """The folder has every pool's weights, and a chart of the first."""
    first, sections, charts = result.horizons[0], [], []
    for name in result.pools:
        latest = 100 * pd.DataFrame({h: result.latest_weights(h, name) for h in result.horizons})
        charts.append(png(result.plot_pool_weights(first, name)))
        table = _by_horizon("Latest weight, %", latest, 0)
        lines = ["Each origin's weights use only the outcomes that were known by then."]
        images = {f"Weights of {name} over time": charts[-1]}
        sections.append(Section(f"Weights: {name}", lines, tables=[table], images=images))
    frame = pd.concat(
        weights.set_axis(weights.index.astype(str))
        .stack()
        .reset_index(name="weight")
        .assign(pool=name, horizon=horizon, latest=lambda x: x.origin == x.origin.iloc[-1])
        for name, pool in result.pools.items()
        for horizon, weights in pool.weights.items()
    )[["pool", "horizon", "origin", "latest", "model", "weight"]]
    latest = pd.DataFrame({x: result.latest_weights(first, x) for x in result.pools})
    heading = f"Weights for a forecast from {result.outcomes.index[-1]}, at horizon {first}:"
    text = f"{heading}\n{latest.rename_axis(None).round(3).to_string()}"
    return Chapter(sections, (), {"pool_weights.csv": frame, "pool_weights.png": charts[0]}, text)


def _series_table(scores: pd.DataFrame, horizon: int) -> Table:
    """Tabulate one series' scores at one horizon, by model."""
    errors = decimals_of(scores["rmsfe"].to_numpy())
    decimals = {"rmsfe": errors, "crps": errors, "log_score": 2}
    rows = [
        Row(
            str(model),
            [Cell(own.get(x, np.nan), decimals[x]) for x in _SCORES]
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
        unit = f"{result.labels[name]}. " if result.units else ""
        chart = _pits(result, best, [name], f"{unit}PITs of {best}, which has the best CRPS; ")
        entries.append(Entry(name, chart._replace(title=title(name)), tables))
    units = "that stand under each name" if result.units else "that were fitted"
    note = f"RMSFE and CRPS measure errors in the units {units}. Smaller is better."
    return Section("Each series", [note], entries=entries)


def _score_files(result: Backtest, benchmark: str | None) -> dict[str, Any]:
    benchmark = benchmark if benchmark in result.models else None
    files: dict[str, Any] = {"scores.csv": result.summary().reset_index()}
    if scored := list(filter(result.has_log_scores, result.models)):
        joint = {h: pd.DataFrame(result.log_score(horizon=h)) for h in result.horizons}
        table = pd.concat(joint, names=["horizon"]).reset_index().astype({"date": str})
        base = benchmark if benchmark in scored else None
        chart = png(result.plot_log_scores(None, result.horizons[0], base))
        files |= {"joint_log_scores.csv": table, "log_scores.png": chart}
    if benchmark is not None:
        files["relative_scores.csv"] = result.summary(benchmark=benchmark).reset_index()
    return files


def _log_scores(result: Backtest, benchmark: str | None, files: Mapping[str, Any]) -> Chapter:
    if "joint_log_scores.csv" not in files:
        return Chapter()
    joint = files["joint_log_scores.csv"].set_index(["horizon", "date"])
    ranking = _ranking(result, benchmark, joint, files["log_scores.png"])
    errors = [result.log_score_error(horizon=h, model=x) for h in result.horizons for x in joint]
    lines = [
        "Mean joint log scores:",
        joint.groupby("horizon").mean().T.round(3).to_string(),
        f"Their Monte Carlo standard errors are at most {pd.Series(errors).max():.2g}.",
        *[result.convergence] * bool(ranking.verdict),
    ]
    return Chapter([ranking], text="\n".join(lines))


def backtest_briefing(
    result: Backtest, benchmark: str | None = None, *, titles: Mapping[str, str] | None = None
) -> Briefing:
    """Return the page and the tables that `bvarjax backtest` writes, with those of any pools.

    Args:
        result: What `backtest` or `Backtest.pool` returned.
        benchmark: The model that the others are compared with, by default any `Naive`.
        titles: Plain names for the series. FRED's codes have theirs already.
    """
    if not isinstance(result, Backtest):
        refuse("result", result, "what `backtest` returns")
    check_known("model", [] if benchmark is None else [benchmark], result.models)
    benchmark = result.benchmark if benchmark is None else benchmark
    title = Source(descriptions=by_name(titles or {}, result.outcomes)).title
    alone = replace(result, pools={}) if result.pools else result
    files = shown = _score_files(alone, benchmark)
    if result.pools:
        shown = _score_files(result, benchmark)
        files = files | {f"pool_{name}": x for name, x in shown.items()}
    files["diagnostics.csv"] = result.diagnostics().reset_index().astype({"origin": str})
    scores, relative = (
        shown[name].set_index(["model", "horizon", "variable"]) if name in shown else None
        for name in ("scores.csv", "relative_scores.csv")
    )
    chapters = [
        Chapter(files=files, text=str(alone)),
        opening(result, benchmark, scores, relative, title),
        _log_scores(result, benchmark, shown),
        Chapter([_calibration(result, scores)]),
        _pools(result) if result.pools else Chapter(),
        Chapter([_by_series(result, scores, title)]),
    ]
    origins, series = result.origins, listing(map(title, result.outcomes), 4)
    subtitle = f"Forecasts of {series}, from {len(origins)} origins."
    return Briefing(f"Backtest from {origins[0]} to {origins[-1]}", subtitle, chapters)

"""The opening of a backtest's page: errors against the benchmark, and forecasts beside outcomes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from bvarjax.backtesting.result import Backtest
from bvarjax.briefing.briefing import Chapter
from bvarjax.report.numbers import decimals_of, rounded, wrapped
from bvarjax.report.outlook import BANDS, Outlook
from bvarjax.report.page import InlineChart, Section, Verdict
from bvarjax.report.tables import Cell, Row, Table

Title = Callable[[str], str]
_MOST_ROWS, _MOST_CHARTS = 12, 4
_KEY = (
    "A ratio is the model's root mean squared error over the benchmark's. Below 1, the model "
    "did better. The mean of the ratios is geometric, and covers every series that was scored."
)


class _PastOutlook(Outlook):
    """Forecasts of dates that all have their outcome."""

    @cached_property
    def decimals(self) -> int:
        return decimals_of(self.past)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """A few wild dates, such as those of 2020, must not flatten the rest."""
        values = np.r_[self.past, self.bands.ravel()]
        values = values[np.isfinite(values)]
        low, high = np.quantile(np.r_[self.past, self.bands[[0, 4]].ravel()], (0.1, 0.9))
        near = values[(values >= 1.5 * low - high / 2) & (values <= 1.5 * high - low / 2)]
        near = near if len(near) else self.past
        margin = max(0.06 * np.ptp(near), 1e-9 * abs(near).max()) or 1
        return float(near.min() - margin), float(near.max() + margin)


def _leading(result: Backtest, most: int) -> list[str]:
    return list(dict.fromkeys([*result.headline, *result.outcomes]))[:most]


def _record(
    result: Backtest, name: str, horizon: int, model: str, benchmark: str | None, title: str
) -> Outlook | None:
    """Return a model's forecasts beside the outcomes, if there are enough for a chart."""
    table = result.forecasts(name, horizon, model)
    if len(table) < 2:
        return None
    *bands, past = table.to_numpy().T
    rule = None if benchmark is None else result.forecasts(name, horizon, benchmark)["q50"]
    words = name, f"{title}, {horizon} ahead", result.labels.get(name, "")
    baseline = None if rule is None else np.tile(rule, (len(BANDS), 1))
    return _PastOutlook(*words, table.index, len(table) - 1, past, np.array(bands), baseline)


def _mean(ratios: pd.Series) -> float:
    """A benchmark that never erred leaves no ratio."""
    return float(np.exp(np.log(ratios[(ratios > 0) & np.isfinite(ratios)]).mean()))


def _table(
    result: Backtest, model: str, ratios: pd.DataFrame, errors: pd.DataFrame, title: Title
) -> Table:
    """`ratios` and the model's own `errors` are by series and horizon."""
    rows = []
    for name in [x for x in _leading(result, _MOST_ROWS) if x in ratios.index]:
        own, decimals = errors.loc[name], decimals_of(errors.loc[name].to_numpy())
        cells = [Cell(x, 2) for x in ratios.loc[name]] + [Cell(x, decimals) for x in own]
        rows.append(Row(title(name), cells, result.labels.get(name, "")))
    blank = [Cell(np.nan, 0)] * ratios.shape[1]
    rows.append(Row("Mean of the ratios", [*(Cell(_mean(ratios[h]), 2) for h in ratios), *blank]))
    return Table(model, [f"{x}, {h} ahead" for x in ("ratio", "RMSE") for h in ratios], rows)


def _verdict(scores: pd.DataFrame, benchmark: str, title: Title) -> Verdict:
    """Judge the model with the lowest mean ratio."""
    means = scores["rmsfe"].groupby("model", sort=False).agg(_mean).dropna()
    if means.empty:
        return Verdict(f"No error can be compared with those of {benchmark}.", False)
    best, mean = means.idxmin(), means.min()
    own = scores.loc[best]
    horizon, name = own["rmsfe"].idxmax()
    cover = np.average(own["coverage_90"], weights=own["forecasts"])
    size = f"{abs(mean - 1):.0%} {'smaller' if mean < 1 else 'larger'} than"
    return Verdict(
        f"{f'The best model is {best}. Its errors' if len(means) > 1 else f'The errors of {best}'} "
        f"were {size if round(mean, 2) != 1 else 'as large as'} those of {benchmark}, on average. "
        f"Its highest ratio is {rounded(own['rmsfe'].max(), 2)}, for {title(name)} at horizon "
        f"{horizon}. Its 90% bands held {cover:.0%} of the outcomes.",
        bool(mean < 1),
    )


def _charts(result: Backtest, model: str, benchmark: str | None, title: Title) -> list[Section]:
    horizons = dict.fromkeys(result.horizons[x] for x in (0, len(result.horizons) // 2, -1))
    records = (
        _record(result, name, horizon, model, benchmark, title(name))
        for horizon in horizons
        for name in _leading(result, _MOST_CHARTS)
    )
    key = f"The black line is what happened. The blue one is the median that {model} had forecast"
    key += " for that date, with its 68% and 90% bands."
    key += f" The dashed one is {benchmark}'s." * bool(benchmark)
    charts = [InlineChart.of(x) for x in records if x]
    return [Section("Forecasts and outcomes", [key], charts=charts)] * bool(charts)


def opening(
    result: Backtest,
    benchmark: str | None,
    scores: pd.DataFrame,
    relative: pd.DataFrame | None,
    title: Title,
) -> Chapter:
    """`scores` and `relative` are the summaries without and with the benchmark."""
    models = [x for x in result.models if x != benchmark]
    if benchmark is None or relative is None or not models:
        best = scores["crps"].groupby(["horizon", "variable"]).rank().groupby("model").mean()
        return Chapter(_charts(result, best.idxmin(), None, title))
    relative = relative.loc[models]
    models.sort(key=lambda x: np.nan_to_num(_mean(relative.loc[x]["rmsfe"]), nan=np.inf))
    ratios, errors = (x["rmsfe"].unstack("horizon") for x in (relative, scores))
    tables = [_table(result, x, ratios.loc[x], errors.loc[x], title) for x in models]
    verdict, heading = _verdict(relative, benchmark, title), f"Errors against {benchmark}"
    return Chapter(
        [
            Section(heading, (), verdict, tables=tables, notes=[_KEY]),
            *_charts(result, models[0], benchmark, title),
        ],
        text="\n\n".join([wrapped(heading, verdict.text), *map(str, tables)]),
    )

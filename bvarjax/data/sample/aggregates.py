"""Series that are published less often than the rows: each figure aggregates unobserved rows."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.core.checks import check_choice, check_known, refuse
from bvarjax.core.errors import DataError
from bvarjax.core.spec import FrozenTable
from bvarjax.data.sample.ties import Tie, stand_in
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import SUMS
from bvarjax.data.time.frequencies import at_own_frequency, own_frequency

# How many times each rule sums over a period, and whether it then divides by the period's length.
_RULES = {"average": (1, True), "sum": (1, False), "last": (0, False), "growth": (2, True)}
_RULES["acceleration"] = (3, True)
RULES = tuple(_RULES)
_BY_CODE = {1: "average", 2: "growth", 3: "acceleration", 4: "average", 5: "growth", 8: "growth"}
_MONTHS = {"Y": 12, "Q": 3, "M": 1}


def as_rules(given: Any) -> FrozenTable | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        refuse("aggregation", given, 'a rule by series, like {"GDPC1": "growth"}')
    for rule in given.values():
        check_choice("aggregation", rule, RULES)
    return FrozenTable({str(name): rule for name, rule in given.items()}) or None


def rule_for(code: int) -> str:
    """Return the rule under which a period's level is the mean of its parts' levels."""
    return _BY_CODE.get(code, "acceleration")


def rule_after(rule: str, name: str, source: Source) -> str:
    """Return the rule of a series as it is modelled, given that of the user's column."""
    if name not in source.given:
        return rule
    was, code = source.given[name][0], source.codes[name]
    if rule != ("sum" if SUMS[was] else "last"):
        return rule_for(code)
    if SUMS[code] > 1:
        raise DataError(
            f"No rule of `aggregation` gives second differences of {name!r}, whose figures are of "
            "the end of each period. Choose another transformation in `modelled`."
        )
    return "sum" if SUMS[code] else "last"


def usual_rules(frame: pd.DataFrame, source: Source) -> dict[str, str]:
    """Return a rule for each series that has one value a quarter or year, among finer rows."""
    if getattr(frame.index, "freqstr", " ")[0] not in "QM":
        return {}
    sparse = frame.columns[frame.isna().mean() > 0.6]
    return {x: rule_for(source.codes.get(x, 1)) for x in sparse if own_frequency(frame[x])}


def weights_of(rule: str, span: int) -> Float[np.ndarray, " row"]:
    """Return the weights of the rows up to a period's last. Growth has (1, 2, 3, 2, 1) / 3."""
    sums, divides = _RULES[rule]
    weights = functools.reduce(np.convolve, [np.ones(span)] * sums, np.ones(1))
    return weights / span if divides else weights


@dataclass(frozen=True)
class Aggregate:
    """The published figures of one series, at their own frequency, and their rule."""

    figures: pd.Series
    rule: str

    def until(self, row: pd.Period) -> "Aggregate":
        """Keep the figures of the periods that have ended by this row."""
        figures = self.figures[self.figures.index.asfreq(row.freq) <= row]
        return Aggregate(figures.loc[: figures.last_valid_index()], self.rule)

    def weights(self, rows: pd.Index) -> Float[np.ndarray, " row"]:
        span = _MONTHS[self.figures.index.freqstr[0]] // _MONTHS[rows.freqstr[0]]
        return weights_of(self.rule, span)

    def last_rows(self, periods: pd.Index, rows: pd.Index) -> Int[np.ndarray, " period"]:
        """Return where each period ends, counted from the first of the rows."""
        return periods.asfreq(rows.freq).asi8 - rows[0].ordinal

    def ties(self, rows: pd.Index, series: int) -> list[Tie]:
        """Return a tie for each figure whose rows are all there."""
        weights, known = self.weights(rows), self.figures.dropna()
        back = np.arange(1 - len(weights), 1)
        return [
            Tie(series, last + back, weights, float(total), str(period))
            for last, (period, total) in zip(
                self.last_rows(known.index, rows), known.items(), strict=True
            )
            if last + back[0] >= 0 and last < len(rows)
        ]

    def first_open_row(self, rows: pd.Index) -> int:
        """Return the first row that enters the first figure still to be published."""
        following = pd.PeriodIndex([self.figures.last_valid_index() + 1])
        return int(self.last_rows(following, rows)[0]) + 1 - len(self.weights(rows))

    def stand_in(self, rows: pd.Index) -> Float[np.ndarray, " row"]:
        """Return values that meet the figures and vary as the true ones may.

        They start the sampler and give the series its scale. A smooth curve would understate that,
        so they are one fixed draw from the autoregression that fits the figures best.
        """
        ties = self.ties(rows, 0)
        ends, totals = tuple(int(x.rows[-1]) for x in ties), tuple(x.total for x in ties)
        return stand_in(len(rows), tuple(self.weights(rows)), ends, totals)


def take_aggregates(
    frame: pd.DataFrame, rules: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, Aggregate]]:
    """Return the figures, and the table with each figure repeated over its period's rows."""
    check_known("series in `aggregation`", rules, frame.columns)
    found = {}
    for name, rule in rules.items():
        own = frame[name]
        figures = at_own_frequency(own)
        if figures is own or frame.index.freqstr[0] not in "QM":
            raise DataError(
                f"`aggregation` names {name!r}, so it must have one value a quarter or year, in "
                "monthly or quarterly rows. `bvarjax.mixed` joins tables in that way."
            )
        found[name] = Aggregate(figures, rule)
    last = max(
        [frame.index[-1], *(x.figures.index[-1].asfreq(frame.index.freq) for x in found.values())]
    )
    frame = frame.reindex(pd.period_range(frame.index[0], last, name=frame.index.name))
    for name, aggregate in found.items():
        periods = frame.index.asfreq(aggregate.figures.index.freq)
        frame[name] = aggregate.figures.reindex(periods).to_numpy()
    return frame, found

"""A briefing's events, such as a quarter of falling GDP, and their chances."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from bvarjax.briefing.agenda import GDP, Choices
from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError
from bvarjax.report.outlook import baseline_name, unit_of
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.results.forecast.forecast import Forecast


class Chances(NamedTuple):
    """By date, the chance of an event then, and that it has happened by then."""

    then: pd.Series
    ever: pd.Series
    words: str


def usual_events(units: Mapping[str, str]) -> dict[str, Choices]:
    """GDP's fall is an event only where its numbers are known to be those of a growing level."""
    names = [name for name in GDP if units.get(name) == "annualised"]
    event = {"below": 0, "units": "annualised"}
    return {"A negative quarter": {"series": names[0]} | event} if names else {}


def chances(event: Choices, fitted: Forecast) -> Chances:
    check_known("key", event, ["series", "below", "above", "units", "periods"])
    if not isinstance(name := event.get("series"), str):
        raise InputError('It needs the name of one `series`, like series = "UNRATE".')
    own = fitted.select(name).to_units({name: event.get("units", "published")})
    # A gap before the newest published value is in the past, and so is no event to come.
    awaited = int(own.history[name].isna()[::-1].cumprod().sum())
    own = replace(own, paths=own.paths.sel(horizon=slice(1 - awaited, None)))
    sides = {side: event[side] for side in ("above", "below") if side in event}
    periods = event.get("periods", 1)
    ever = own.probability_ever(name, periods=periods, **sides)
    then = own.probability(name, **sides) if periods == 1 else ever * math.nan
    limits = " and ".join(f"{side} {value:,.12g}" for side, value in sides.items())
    run = f" for {periods} periods in a row" * (periods > 1)
    return Chances(then, ever, f"{own.title(name)} {limits}{run} ({unit_of(own, name)})")


def chance_tables(events: Mapping[str, Choices], fitted: Forecast, ahead: int) -> list[Table]:
    """Tabulate `ahead` periods and the whole span. Events of calendar years stand apart."""
    groups: dict[object, dict[str, tuple[Chances, Chances | None]]] = {}
    for name, event in events.items():
        own = chances(event, fitted)
        usual = None if fitted.baseline is None else chances(event, fitted.baseline)
        groups.setdefault(own.ever.index.dtype, {})[name] = own, usual
    tables, cell = [], partial(Cell, decimals=None, baseline_name=baseline_name(fitted))
    for group in groups.values():
        dates = sorted({date for own, _ in group.values() for date in own.ever.index})

        def numbers(of: Chances | None, shown: Sequence[object] = dates[:ahead]) -> list[float]:
            if of is None:
                return [math.nan] * (len(shown) + 1)
            return [*of.then.reindex(shown), of.ever.iloc[-1]]

        rows = [
            Row(
                name,
                [cell(x, baseline=y) for x, y in zip(*map(numbers, pair), strict=True)],
                pair[0].words,
                events[name]["series"] in fitted.unreliable,
            )
            for name, pair in group.items()
        ]
        tables.append(Table("Chance of", [*dates[:ahead], f"at least once by {dates[-1]}"], rows))
    return tables

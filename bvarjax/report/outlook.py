"""A forecast's series at their own frequencies, reduced to what a chart or a table shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from bvarjax.core.checks import listing
from bvarjax.data.sample.aggregates import Aggregate
from bvarjax.data.series.source import Source
from bvarjax.report.numbers import decimals_for, rounded

BANDS = (0.05, 0.16, 0.5, 0.84, 0.95)
BANDS_NOTE = "median, with 68% and 90% bands"
# What the baseline of an adjusted forecast is called.
MODEL = "model"
Whole = TypeVar("Whole", bound="Shown")


class Shown(Protocol):
    """What is read of a `Forecast`."""

    @property
    def paths(self) -> xr.DataArray: ...
    @property
    def history(self) -> pd.DataFrame: ...
    @property
    def dates(self) -> pd.Index: ...
    @property
    def unreliable(self) -> tuple[str, ...]: ...
    @property
    def source(self) -> Source: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def baseline(self) -> "Shown | None": ...
    @property
    def _is_judged(self) -> bool: ...
    @property
    def aggregates(self) -> Mapping[str, Aggregate]: ...
    def aggregated(self, variables: Sequence[str]) -> Self: ...
    def select(self, variables: Sequence[str]) -> Self: ...
    def title(self, variable: str) -> str: ...
    def unit_label(self, variable: str) -> str: ...


@dataclass(frozen=True, eq=False)
class Outlook:
    """Every array runs over `dates`.

    Attributes:
        name, title: The series' name in the data, and its plain one.
        origin: The place in `dates` of the data's newest row.
        past: The values that are known, and otherwise NaN.
        bands: The quantiles `BANDS`, which start from the last known value before the forecast.
        baseline: For a scenario or for judgement, the same without it.
    """

    name: str
    title: str
    unit: str
    dates: pd.Index
    origin: int
    past: Float[np.ndarray, " date"]
    bands: Float[np.ndarray, "5 date"]
    baseline: Float[np.ndarray, "5 date"] | None = None
    unreliable: bool = False
    baseline_name: str = "baseline"

    @property
    def is_open(self) -> Bool[np.ndarray, " date"]:
        """Whether each date is forecast or nowcast."""
        return np.isnan(self.past) & ~np.isnan(self.bands[2])

    @property
    def newest(self) -> int:
        """The place of the last value that is known."""
        return int(np.flatnonzero(~np.isnan(self.past)).max(initial=0))

    @cached_property
    def decimals(self) -> int:
        """A scenario is rounded as its baseline is, but a path such as 3.75 keeps its digits."""
        bands = self.bands if self.baseline is None else self.baseline
        _, low, middle, high, _ = bands[:, self.is_open]
        usual = decimals_for(float(np.median(high - low)), float(np.median(abs(middle))))
        ahead = self.bands[:, self.origin + 1 :]
        imposed = ahead[2, ahead[4] - ahead[0] < 1e-4 * 10.0**-usual]
        exact = (x for x in (usual, usual + 1) if np.allclose(imposed, imposed.round(x), 1e-9, 0))
        return next(exact, usual)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of a chart. It holds the fans, and the past that would not flatten them."""
        known = self.past[np.isfinite(self.past)]
        usual = np.quantile(known, (0.25, 0.75)) if len(known) else known
        fans = [x.ravel() for x in (self.bands, self.baseline) if x is not None]
        core = np.concatenate([*fans, usual])
        low, high = np.nanmin(core), np.nanmax(core)
        near = np.r_[low, high, known[(known >= 2 * low - high) & (known <= 2 * high - low)]]
        margin = max(0.06 * np.ptp(near), 1e-9 * abs(near).max()) or 1
        return float(near.min() - margin), float(near.max() + margin)

    @property
    def off_scale(self) -> list[int]:
        """The places of the past values outside `limits`."""
        return np.flatnonzero((self.past < self.limits[0]) | (self.past > self.limits[1])).tolist()

    @property
    def scale_note(self) -> str:
        middle = np.mean(self.limits)
        places = sorted(self.off_scale, key=lambda x: -abs(self.past[x] - middle))
        places[:2] = sorted(places[:2])
        named = [f"{rounded(self.past[x], self.decimals)} in {self.dates[x]}" for x in places]
        return f"Off the scale: {listing(named, 2)}" if named else ""


def unit_of(forecast: Shown, name: str) -> str:
    """A series with no code and no unit may hold anything, so it is not called a level."""
    label = forecast.unit_label(name)
    if name not in forecast.source.codes and label.partition(",")[0] == "level":
        return label.replace("level", "as given", 1)
    return label


def baseline_name(forecast: Shown) -> str:
    return MODEL if forecast._is_judged else "baseline"


def outlooks(forecast: Shown, names: list[str], history: int) -> list[Outlook]:
    """Summarise the series, with the last `history` periods of their past."""
    rows, ahead = forecast.paths.sizes["horizon"], len(forecast.dates)
    recent = forecast.history.iloc[-max(history, rows - ahead + 1) :]
    dates = recent.index.append(forecast.dates)

    def bands(of: Shown, name: str, past: Float[np.ndarray, " date"]) -> np.ndarray:
        found = np.full((len(BANDS), len(dates)), np.nan)
        found[:, -rows:] = np.quantile(of.paths.sel(variable=name).values, BANDS, axis=(0, 1))
        first = len(dates) - rows + int(np.isnan(past[-rows:]).argmax())
        found[:, :first] = np.nan
        if first:
            found[:, first - 1] = past[first - 1]
        return found

    def one(name: str) -> Outlook:
        past = np.r_[recent[name].to_numpy(float), np.full(ahead, np.nan)]
        return Outlook(
            name,
            forecast.title(name) if forecast.units else name,
            unit_of(forecast, name),
            dates,
            len(recent) - 1,
            past,
            bands(forecast, name, past),
            None if forecast.baseline is None else bands(forecast.baseline, name, past),
            name in forecast.unreliable,
            baseline_name(forecast),
        )

    return [one(name) for name in names]


def series_of(forecast: Shown) -> list[str]:
    """Return all the names. A converted forecast keeps its coarser series outside its rows."""
    return list(dict.fromkeys([*forecast.history, *forecast.aggregates]))


def by_frequency(forecast: Whole, names: Sequence[str] | None = None) -> list[Whole]:
    """Return one forecast for each frequency among the series, with that of the rows last."""
    if not forecast.aggregates:
        return [forecast]
    names = series_of(forecast) if names is None else names
    groups: dict[str, list[str]] = {}
    for name in names:
        if aggregate := forecast.aggregates.get(name):
            groups.setdefault(aggregate.figures.index.freqstr, []).append(name)
    parts = [forecast.aggregated(group) for group in groups.values()]
    finer = [name for name in names if name not in forecast.aggregates]
    return [*parts, forecast.select(finer)] if finer else parts


def own_outlooks(forecast: Shown, names: Sequence[str], history: int) -> list[Outlook]:
    """Summarise the series in this order, each with `history` periods of its own frequency."""
    found = {
        outlook.name: outlook
        for part in by_frequency(forecast, names)
        for outlook in outlooks(part, [x for x in names if x in part.history], history)
    }
    return [found[name] for name in names if name in found]

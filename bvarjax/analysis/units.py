"""The units in which people publish a series, as functions of its fitted paths."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.core.errors import DataError
from bvarjax.data.series.bounds import ROUNDING
from bvarjax.data.series.levels import Levels, Paths, coded
from bvarjax.data.series.looks import has_trend, looks_like
from bvarjax.data.series.recoding import restored
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import DIFFERENCES, LOGGED, transformed
from bvarjax.data.time.business import are_business_days, stepped
from bvarjax.data.time.periods import months_in

RATES = ("growth", "annualised", "year-on-year")
YEARLY = ("calendar-year", "calendar-growth", "calendar-average")
UNITS = ("fitted", "levels", "change", *RATES, *YEARLY, "published")
_PERIOD = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_FITTED = {
    2: "change",
    3: "second difference",
    4: "logarithm",
    5: "change in the logarithm",
    6: "second difference of the logarithm",
    7: "change in the growth rate",
    8: "growth rate",
}
# What declared changes tell without any level. Those of a logarithm give an index, which tells all.
_WITHOUT_LEVELS = {2: ("change", "fitted"), 3: ("fitted",), 6: ("fitted",), 7: ("fitted",)}


def periods_a_year(index: pd.Index) -> int | None:
    if are_business_days(index):
        return 261
    if isinstance(index, pd.PeriodIndex) and index.freq.n > 1:
        return int(12 // months_in(index)) or None
    return {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}.get(getattr(index, "freqstr", " ")[0])


@dataclass(frozen=True, eq=False)
class Converter:
    """Converts the paths of one series. Step 0 is the last row of its fitted `history`."""

    history: pd.Series
    source: Source
    # Whether the paths are the effects of a shock, which need no level to start from.
    of_effects: bool = False

    @property
    def name(self) -> str:
        return str(self.history.name)

    @property
    def code(self) -> int:
        return self.source.codes.get(self.name, 1)

    @cached_property
    def levels(self) -> Levels:
        return Levels.of(self.history, self.source)

    @property
    def is_recoded(self) -> bool:
        return self.name in self.source.given

    @property
    def is_exponential(self) -> bool:
        """Whether the user's column is a positive level, and the modelled series is in logs."""
        code, scale, _ = self.source.given.get(self.name, (0, 0, ""))
        return self.is_logged and code == 1 and scale > 0

    @cached_property
    def given(self) -> "Converter":
        """The converter of the user's own column, which a model may have recoded."""
        if not self.is_recoded:
            return self
        history, source = restored(self.history.to_frame(self.name), self.source)
        return replace(self, history=history[self.name], source=source)

    def to_given(self, paths: Paths, first: int) -> Paths:
        """Convert paths that start at step `first` to the units of the user's own column."""
        if not self.is_recoded:
            return paths
        levels, (code, scale, _) = self.levels, self.source.given[self.name]
        # Within the paths, a level that was not published is drawn, and not interpolated.
        before = np.arange(1 - len(levels.filled), 1) < first
        levels = replace(levels, filled=levels.filled.where(before, levels.published))
        return scale * coded(self._on_bounds(levels.carried_on(paths, first, 2)), code)

    def _on_bounds(self, levels: Paths) -> Paths:
        """Put the levels that miss a bound only by rounding exactly on it."""
        for end in self.source.bounds.get(self.name, ()):
            if end is not None:
                slack = ROUNDING * self.levels.published.abs().median()
                levels = np.where(abs(levels - end) < slack, end, levels)
        return levels

    @property
    def is_logged(self) -> bool:
        return self.code in LOGGED

    @property
    def scale(self) -> float:
        """What the series was multiplied by after its code, as far as that is known."""
        with contextlib.suppress(DataError):
            return self.source.scales.get(self.name) or self.levels.scale
        return 1.0

    @property
    def lacks_levels(self) -> bool:
        """Whether the series came as changes, so that its levels have at best a base of ours."""
        return self.name in self.source.scales and bool(DIFFERENCES[self.code])

    @property
    def _possible(self) -> tuple[str, ...] | None:
        """The only units that can be had, the usual one first, unless all can."""
        limited = self.lacks_levels and not self.of_effects
        return _WITHOUT_LEVELS.get(self.code) if limited else None

    @cached_property
    def suspected(self) -> str | None:
        """Return "logarithm" or "change" if nobody said what the series is, and it looks so."""
        source, name = self.source, self.name
        is_told = name in source.scales or self.code > 3 or source.usual(name) == "rates"
        if is_told or (name in source.codes and source.usual(name)):
            return None
        words = " ".join([name, source.descriptions.get(name, ""), source.units.get(name, "")])
        return looks_like(self.levels.published, words, periods_a_year(self.history.index) or 4)

    @cached_property
    def is_amount(self) -> bool:
        """Whether the series has a growth rate, as output has and an interest rate has not."""
        levels = self.levels.published
        if not periods_a_year(levels.index):
            return False
        if self.lacks_levels:
            return self.code >= 5
        return (
            self.source.usual(self.name) != "rates"
            and bool(levels.min() > 0)
            and not self.suspected
        )

    @cached_property
    def has_trend(self) -> bool:
        return has_trend(self.levels.published, periods_a_year(self.history.index) or 1)

    @cached_property
    def usual(self) -> str:
        """The unit in which such a series is published."""
        if self._possible:
            return self._possible[0]
        known, a_year = self.source.usual(self.name), periods_a_year(self.history.index)
        grows = self.code >= 5 or (self.code in (1, 4) and self.has_trend)
        if not (self.is_amount and grows) or known == "levels" or a_year not in (1, 4, 12):
            if self.lacks_levels and not self.of_effects:
                return "growth" if a_year else "fitted"
            return "levels"
        # Monthly growth is too noisy to be read at an annual rate.
        return (
            "year-on-year"
            if known == "year-on-year" or self.code == 6 or a_year != 4
            else "annualised"
        )

    def settled(self, unit: str, is_named: bool) -> str:
        """Return the one unit that a request means for this series.

        A growth rate that was asked of all series leaves those that have none in levels.
        """
        if unit == "published":
            return self.usual
        if unit in (*RATES, *YEARLY):
            a_year = periods_a_year(self.history.index)
            if not a_year or (unit in YEARLY and a_year > 12) or (unit == RATES[2] and a_year > 52):
                need = "quarterly, monthly or annual dates" if a_year else "dates"
                raise DataError(f"The unit {unit!r} needs {need}, and the data have none.")
        if self._possible and unit not in self._possible:
            if not is_named:
                return self._possible[0]
            raise DataError(
                f"{self.name!r} came as its {_FITTED[self.code]}, with no level to start from, so "
                f"it has no unit {unit!r}. Ask for {' or '.join(map(repr, self._possible))}, or "
                "give its levels to `in_levels`."
            )
        if unit == "calendar-year":
            grows = self.is_amount and (self.code >= 4 or self.usual != "levels")
            return "calendar-growth" if grows else "calendar-average"
        if unit in (*RATES, "calendar-growth") and not self.is_amount:
            if not is_named:
                return "levels" if unit in RATES else "calendar-average"
            if not self.levels.published.iloc[-60:].min() > 0:
                raise DataError(
                    f"{self.name!r} is not always positive, so it has no rate of growth. Ask for "
                    'its "levels" or its "change", or say what it is with `bvarjax.declare`.'
                )
        return unit

    def label(self, unit: str) -> str:
        """Say in words what the numbers of a settled unit are."""
        period = _PERIOD.get(getattr(self.history.index, "freqstr", " ")[0], "period")
        # With no code, a series under a FRED name may hold anything, such as growth rates.
        own = self.source.unit(self.name, is_level=self.name in self.source.codes)
        fitted, scale = _FITTED.get(self.code, "as given"), self.source.scales.get(self.name, 1)
        if self.lacks_levels and self.code >= 5:
            own = "index"
            if self.history.count():
                own += f" with {self.levels.filled.first_valid_index()} = 100"
        return {
            "fitted": fitted if scale == 1 or self.code == 1 else f"{scale:g} x {fitted}",
            "levels": own or ("level" if self.name in self.source.codes else "as given"),
            "change": f"change on the {period} before"
            + (", percentage points" if own == "%" else f", {own}" if own else ""),
            "growth": f"% change on the {period} before",
            "annualised": "% change at an annual rate",
            "year-on-year": "% change on a year earlier",
            "calendar-growth": "% change in the year's average",
            "calendar-average": f"{own or 'level'}, year's average",
        }[unit]

    def _lag(self, unit: str) -> int:
        return periods_a_year(self.history.index) or 1 if unit == "year-on-year" else 1

    def _of_levels(
        self, levels: Float[np.ndarray, "*draw row"], unit: str
    ) -> Float[np.ndarray, "*draw row"]:
        """Convert along the last axis. The first rows lack what came before them."""
        if unit == "levels":
            return levels
        a_year = periods_a_year(self.history.index) or 1
        lag = self._lag(unit)
        earlier = np.full_like(levels, np.nan)
        earlier[..., lag:] = levels[..., :-lag]
        if unit == "change":
            return levels - earlier
        with np.errstate(all="ignore"):
            return 100 * ((levels / earlier) ** (a_year if unit == "annualised" else 1) - 1)

    def past(self, unit: str) -> pd.Series:
        """Return the history in a unit that is not yearly."""
        if unit == "fitted":
            return self.history
        links = self.levels.links
        levels = self.levels.published if links is None else self.levels.filled
        found = pd.Series(self._of_levels(levels.to_numpy(), unit), levels.index, name=self.name)
        if links is not None:
            found = found.mask(links.diff(self._lag(unit)) > 0)
        return found.reindex(self.history.index)

    def _with_past(
        self, paths: Paths, first: int, unit: str, before: int
    ) -> Float[np.ndarray, "*draw row"]:
        if unit == "fitted":
            past = self.history.reindex(stepped(self.history.index, range(first - before, first)))
            return np.concatenate([np.broadcast_to(past, (*paths.shape[:-1], before)), paths], -1)
        lag = self._lag(unit)
        levels = self._on_bounds(self.levels.carried_on(paths, first, before + lag))
        return self._of_levels(levels, unit)[..., lag:]

    def convert(self, paths: Paths, first: int, unit: str) -> Paths:
        """Convert paths that start at step `first` to a unit that is not yearly."""
        return paths if unit == "fitted" else self._with_past(paths, first, unit, 0)

    def check_can_take(self, unit: str) -> None:
        """Refuse a path that would be read on the base of our own index."""
        if (
            self.lacks_levels
            and self.code >= 5
            and unit in ("levels", "change", "calendar-average")
        ):
            raise DataError(
                f"{self.name!r} came as growth, with no level to start from, so it cannot be given "
                f'a path in {unit!r}. Give its growth, such as in "year-on-year".'
            )

    def as_fitted(self, path: pd.Series, unit: str) -> pd.Series:
        """Undo `convert`, for one path that follows the history, in a unit that is not yearly."""
        if unit == "fitted":
            return path
        self.check_can_take(unit)
        levels, lag = list(self.levels.filled), self._lag(unit)
        power = 1 / (periods_a_year(self.history.index) or 1) if unit == "annualised" else 1
        for value in path.to_numpy():
            if unit in RATES:
                value = levels[-lag] * (1 + value / 100) ** power
            levels.append(value + levels[-1] if unit == "change" else value)
        whole = pd.Series(levels, self.levels.filled.index.append(path.index))
        return pd.Series(
            self.levels.scale * transformed(whole, self.code)[-len(path) :], path.index
        )

    def years(self, first: int, steps: int) -> Int[np.ndarray, " year"]:
        """Return the calendar years that end within such paths."""
        periods = stepped(self.history.index, range(first, first + steps))
        months = periods.asfreq("M")
        return months.year[months.month == 12].to_numpy()

    def by_year(self, paths: Paths, first: int, unit: str) -> Float[np.ndarray, "*draw year"]:
        """Return the figures of `years`. Those of a unit that is not yearly are its averages."""
        a_year = periods_a_year(self.history.index) or 1
        start = stepped(self.history.index, [first])[0].asfreq("M")
        before = a_year + (start.month - 1) * a_year // 12
        rows = self._with_past(paths, first, "levels" if unit in YEARLY else unit, before)
        whole = rows[..., : rows.shape[-1] // a_year * a_year]
        means = whole.reshape(*rows.shape[:-1], -1, a_year).mean(axis=-1)
        if unit == "calendar-growth":
            with np.errstate(all="ignore"):
                return 100 * (means[..., 1:] / means[..., :-1] - 1)
        return means[..., 1:]

    def past_years(self, unit: str) -> pd.Series:
        """Return the history of `by_year`, with NaN for the years that it does not cover whole."""
        rows = self.history
        if unit != "fitted":
            levels = self.levels.filled
            own = self._of_levels(levels.to_numpy(), "levels" if unit in YEARLY else unit)
            rows = pd.Series(own, levels.index)
        groups = rows.groupby(rows.index.asfreq("M").asfreq("Y"))
        means = groups.mean().where(groups.count() == periods_a_year(rows.index))
        return 100 * (means / means.shift() - 1) if unit == "calendar-growth" else means

    def interpolated(self, first: int) -> pd.Index:
        """Return the gaps in the levels that paths from step `first` may be measured against."""
        levels, reach = self.levels, 2 * (periods_a_year(self.history.index) or 1) - first + 1
        gaps = (levels.published.isna() & levels.filled.notna()).iloc[-reach:]
        return gaps.index[gaps]

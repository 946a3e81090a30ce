"""What a user imposes on one series, as a function of its modelled paths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bvarjax.analysis.forecast.conditioning import Measure
from bvarjax.analysis.units import RATES, YEARLY, Converter
from bvarjax.core.checks import refuse
from bvarjax.core.errors import InputError
from bvarjax.data.series.bounds import ROUNDING, as_fitted, level_ends, lowest_level
from bvarjax.data.series.levels import Paths
from bvarjax.data.time.business import stepped
from bvarjax.results.forecast.quarters import Coarse
from bvarjax.results.forecast.scenario import Scenario, in_words

Sides = Float[np.ndarray, " condition"]
# A value is far from the history if it lies beyond it by this share of its range.
_FAR = 0.25
_MAD_TO_SD = 1.4826
_REMEDY = 'If that is not what was meant, set `condition_units`, for example to "levels".'


@dataclass(frozen=True, eq=False)
class Imposed:
    """The conditions on one series, whose paths cover the steps from `first` to `horizon`.

    Attributes:
        periods: The dates or years of the paths in this unit. Those `chosen` have a condition.
        is_stated: Whether the user named the unit.
        coarse: How the rows make the series' figures, if it is published less often.
    """

    modelled: Converter
    unit: str
    is_stated: bool
    first: int
    horizon: int
    periods: pd.Index
    chosen: Bool[np.ndarray, " period"]
    low: Sides
    high: Sides
    sds: Sides
    coarse: Coarse | None = None

    @property
    def converter(self) -> Converter:
        """That of the user's own column, which the conditions are about."""
        return self.modelled.given

    @property
    def name(self) -> str:
        return self.converter.name

    def _own(self, paths: Paths) -> tuple[Paths, int]:
        """Return the paths of the user's column at its own frequency, and their first step."""
        own, first = (
            (self.coarse.of(paths), self.coarse.first) if self.coarse else (paths, self.first)
        )
        return self.modelled.to_given(own, first), first

    def values(self, paths: Paths) -> Float[np.ndarray, "*draw condition"]:
        convert = self.converter.by_year if self.unit in YEARLY else self.converter.convert
        return convert(*self._own(paths), self.unit)[..., self.chosen]

    @cached_property
    def _weights(self) -> Float[np.ndarray, "row own"]:
        return self.coarse.weights if self.coarse else np.eye(self.horizon + 1 - self.first)

    @cached_property
    def _places(self) -> Int[np.ndarray, " condition"]:
        """Where each condition ends, among the series' own periods."""
        places = np.arange(self._weights.shape[1])
        if self.unit in YEARLY:
            first = self.coarse.first if self.coarse else self.first
            periods = stepped(self.converter.history.index, first + places)
            places = places[periods.asfreq("M").month == 12]
        return places[self.chosen]

    @property
    def ends(self) -> Int[np.ndarray, " condition"]:
        """The last step of each condition."""
        return self.horizon - (self._weights[::-1, self._places] != 0).argmax(axis=0)

    @property
    def earliest(self) -> int:
        """The first step that enters the first period with a condition."""
        return self.first + int((self._weights[:, self._places[0]] != 0).argmax())

    @property
    def _is_modelled(self) -> bool:
        """Whether the conditions are on the modelled values themselves."""
        return self.unit == "fitted" and not self.modelled.is_recoded

    @property
    def _open_places(self) -> Int[np.ndarray, " place"]:
        """The series' own periods that the conditions depend on, and that are not released."""
        if self._is_modelled:
            return self._places
        places, history = np.arange(self._places[-1] + 1), self.modelled.history
        first = self.coarse.first if self.coarse else self.first
        return places[history.reindex(stepped(history.index, first + places)).isna()]

    @property
    def steps(self) -> Int[np.ndarray, " step"]:
        return self.first + np.flatnonzero(self._weights[:, self._open_places].any(axis=1))

    @cached_property
    def _levels(self) -> Float[np.ndarray, "2 condition"] | None:
        """The ends of a bounded series' conditions as levels, if each fixes one period's."""
        own, sides = self.converter, np.stack([self.low, self.high])
        if self.name not in own.source.bounds or self.sds.any():
            return None
        kind = (
            {1: "levels", 2: "change", 4: "log"}.get(own.code)
            if self.unit == "fitted"
            else self.unit
        )
        sides = sides / own.scale if self.unit == "fitted" else sides
        if kind in ("levels", "log"):
            return np.exp(sides) if kind == "log" else sides
        is_whole = np.array_equal(self._places, self._open_places) and (self.low == self.high).all()
        if kind != "change" or not is_whole:
            return None
        return own.levels.published.dropna().iloc[-1] + sides.cumsum(axis=1)

    def _on_shadow(
        self, levels: Float[np.ndarray, "2 condition"]
    ) -> Float[np.ndarray, "2 condition"]:
        """Return the ends of the shadow values, for which a condition at a bound is open."""
        own, (low, high) = self.modelled, levels
        least, most = level_ends(self.name, own.source)
        slack = ROUNDING * own.levels.published.abs().median()
        bottom = lowest_level(self.name, own.source)
        for past, bound in ((high[high < bottom - slack], bottom), (low[low > most + slack], most)):
            if len(past):
                raise InputError(
                    f"The conditions take {self.name!r} to {past[0]:g}, which is past its bound. "
                    f"To hold it at the bound, give it the level {bound:g}."
                )
        low = np.where(low <= least + slack, -np.inf, low)
        high = np.where(high >= most - slack, np.inf, np.maximum(high, least))
        return as_fitted(np.stack([low, high]), own.history, own.source)

    def held(self, paths: Paths) -> Paths:
        """Return censored paths that meet the conditions which lie in a band."""
        if self._levels is None:
            return paths
        own, rows, paths = self.modelled, self.ends - self.horizon - 1, paths.copy()
        paths[..., rows] = paths[..., rows].clip(*as_fitted(self._levels, own.history, own.source))
        return paths

    def measure(self, series: int, since: int) -> Measure:
        """The steps from `since` on may move. A series in logs is conditioned in logs, in which
        its levels and its rates are linear."""
        stated = self.as_stated(series, since)
        rows, ends = stated.rows, stated.ends
        if self._levels is not None:
            low, high = self._on_shadow(self._levels)
            return Measure(series, ends, ends, lambda x: x[..., ends], low, high, self.sds, True)
        is_level = self.converter.code == 1 and self.converter.scale > 0
        is_logged = self.converter.is_logged or self.modelled.is_logged
        if not is_logged or self.unit == "change" or (self.unit == "fitted" and not is_level):
            return stated
        shift = 100 if self.unit in (*RATES, "calendar-growth") else 0
        if (self.high + shift <= 0).any():
            refuse(f"conditions[{self.name!r}]", self.high.min(), f"above {-shift}")
        with np.errstate(divide="ignore"):
            low, high = (np.log(np.maximum(x + shift, 0)) for x in (self.low, self.high))
        sds = self.sds / (self.high + shift)
        return Measure(series, rows, ends, lambda x: np.log(self.values(x) + shift), low, high, sds)

    def as_stated(self, series: int, since: int) -> Measure:
        """Like `measure`, in the stated unit itself, and with no regard to bounds."""
        rows, ends = (x - self.horizon - 1 for x in (self.steps[self.steps >= since], self.ends))
        is_plain = self._is_modelled and not self.coarse
        return Measure(series, rows, ends, self.values, self.low, self.high, self.sds, is_plain)

    def table(self, baseline: Paths) -> pd.DataFrame:
        usual = np.median(self.values(baseline).reshape(-1, len(self.low)), axis=0)
        dates = self.periods[self.chosen].astype(str)
        columns = {"variable": self.name, "date": dates, "unit": self.unit}
        return pd.DataFrame(columns | {"low": self.low, "high": self.high, "baseline": usual})

    def describe(self) -> list[str]:
        converter, dates = self.converter, self.periods[self.chosen]
        title = converter.source.title(self.name)
        path = in_words(list(dates.astype(str)), self.low, self.high)
        roughly = " These hold only roughly." if self.sds.any() else ""
        lines = [f"{title} ({converter.label(self.unit)}): {path}.{roughly}"]
        if not self.is_stated and converter.code != 1:
            lines.append(f"{self._how_read()} {_REMEDY}")
        return lines

    def describe_added(self) -> str:
        """Describe the values as adjustments."""
        own, dates = self.converter, list(self.periods[self.chosen].astype(str))
        path = in_words(dates, self.low, self.high)
        return f"Added to {own.source.title(self.name)} ({own.label(self.unit)}): {path}."

    def _how_read(self) -> str:
        read_as = self.converter.label("fitted")
        return (
            f"No unit was stated for {self.name}, so its path was read as fitted: as the {read_as}."
        )

    def caution(self, paths: Paths, shadow: Paths, scenario: Scenario) -> str | None:
        """Describe a path that is far outside the history, or that looks like another unit.

        The `shadow` paths are those from before any bound cut them.
        """
        rows = self._open_places
        is_loose = self.name in self.modelled.source.bounds and self._levels is None
        if is_loose and (share := (paths != shadow)[..., rows].any(axis=-1).mean()):
            return (
                f"{self.name} passes its bound in {share:.1%} of the draws. In those, only its "
                "shadow value meets the conditions. Give exact levels, which hold in all."
            )
        path = np.median(self._own(paths)[0][..., rows].reshape(-1, len(rows)), axis=0)
        is_open = not self.is_stated and self.converter.code != 1
        is_unlikely = scenario.plausibility < 0.001 and (is_open or not scenario._is_severe)
        if not (found := far_from(self.converter, path, is_open, is_unlikely)):
            return None
        return f"{found} {self._how_read()} {_REMEDY}" if is_open else f"{found} Check its units."


def far_from(
    own: Converter, path: Float[np.ndarray, " period"], is_open: bool, is_unlikely: bool = False
) -> str | None:
    """Say so if a fitted path is far outside the history or, with an open unit, like the levels."""
    past = own.history.dropna()
    margin, (least, most) = _FAR * np.ptp(past), past.quantile([0.01, 0.99])
    far = (path < past.min() - margin) | (path > past.max() + margin)
    far |= ((path < least) | (path > most)) & is_unlikely
    if is_open and own.source.levels is not None and not own.lacks_levels:
        spread = _MAD_TO_SD * (past - past.median()).abs().median()
        newest = own.past("levels").dropna().iloc[-1]
        away = np.abs(path - past.median())
        far |= (away > 3 * spread) & (np.abs(path - newest) < away / 2)
    if not far.any():
        return None
    return (
        f"The path of {own.name} is far outside its history: as fitted it reaches "
        f"{path[far][0]:.3g}, and 98% of past values lie between {least:.3g} and {most:.3g}."
    )

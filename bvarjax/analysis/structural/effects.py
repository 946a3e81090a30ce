"""The effect of a shock on a series, in the units in which people publish that series.

An effect on a logarithm or on a difference carries over to levels and growth rates by sums and
differences, so it needs no starting level.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.units import RATES, Converter, periods_a_year
from bvarjax.core.errors import DataError
from bvarjax.data.series.transforms import SUMS

UNITS = ("fitted", "published", "levels", "change", *RATES)
_POINTS = "percentage points"
Paths = Float[np.ndarray, "draw step ..."]


class Unit(NamedTuple):
    """Sum a path so many times, take its change over `lag` steps if any, and multiply it.

    Attributes:
        effect, figure: What an effect, and what a value of the series, is then measured in.
        compounds: Whether the series is a rate of growth, of which the result is the logarithm.
        gain, differences: For a recoded series, the sums are multiplied by the first, which may
            change with the step, and are then differenced so many times.
    """

    effect: str
    figure: str
    sums: int = 0
    lag: int = 0
    factor: float = 1.0
    compounds: bool = False
    gain: Float[np.ndarray, " #step"] | None = None
    differences: int = 0

    @property
    def is_fitted(self) -> bool:
        return (self.sums, self.lag, self.factor) == (0, 0, 1) and self.gain is None

    @property
    def share(self) -> str:
        """What a share of the variance is then a share of."""
        whole = "sum" if self.figure.endswith("summed") else "level" if self.sums else ""
        whole = (
            self.figure if self.lag else "" if whole == "level" and self.gain is not None else whole
        )
        return f"share of the variance of its {whole}" if whole else "share of its variance"

    def apply(self, paths: Paths) -> Paths:
        sums, lag = (self.sums - 1, 0) if self.sums and self.lag == 1 else (self.sums, self.lag)
        for _ in range(sums):
            paths = paths.cumsum(axis=1)
        if self.gain is not None:
            paths = paths * self.gain.reshape(-1, *[1] * (paths.ndim - 2))
        for _ in range(self.differences):
            paths = np.diff(paths, axis=1, prepend=0)
        if lag:
            paths = np.concatenate([paths[:, :lag], paths[:, lag:] - paths[:, :-lag]], axis=1)
        return self.factor * paths


def _as_given(unit: Unit, own: Converter, periods: pd.Index | None) -> Unit:
    """Lead from a recoded series to its column, of which this is the unit.

    Between a level and its logarithm, effects are taken at the level of each of the `periods`, or
    else at the newest.
    """
    code, scale, _ = own.source.given[own.name]
    gain, power = np.ones(1), (own.code >= 4) - (code >= 4)
    if power:
        levels = own.levels.filled.ffill().bfill()
        gain = (levels.iloc[-1:] if periods is None else levels[periods]).to_numpy() ** power
    sums, differences = SUMS[own.code] + max(unit.sums - SUMS[code], 0), SUMS[code] - unit.sums
    if unit.sums > SUMS[code] and periods is not None and power:
        raise DataError(
            f"{own.name!r} is a level that is modelled in logs, so its parts cannot be summed over "
            "time. Leave it out of `cumulative`."
        )
    return unit._replace(sums=sums, factor=scale, gain=gain, differences=max(differences, 0))


def unit_for(
    own: Converter,
    published: Converter,
    asked: str,
    is_named: bool,
    cumulative: bool,
    periods: pd.Index | None = None,
) -> Unit:
    """What is asked of all series leaves alone those that it does not suit.

    `published` differs from `own` if the series is published less often than the rows. The effects
    are in the past `periods`, if there are any.
    """
    if own.is_recoded and (cumulative or asked == "fitted"):
        theirs = unit_for(published.given, published.given, "fitted", is_named, cumulative)
        return _as_given(theirs, own, periods)
    fitted = own.label("levels" if own.code == 1 and own.scale == 1 else "fitted")
    if cumulative:
        return Unit(f"{fitted}, summed", f"{fitted}, summed", sums=1)
    if asked == "fitted":
        return Unit(_POINTS if fitted == "%" else fitted, fitted)
    is_logged, published = own.code >= 4, replace(published, of_effects=True)
    try:
        scale, unit = published.levels.scale, published.given.settled(asked, is_named)
    except DataError:
        if is_named:
            raise
        return Unit(fitted, fitted)
    if unit in RATES and not is_logged:
        if is_named and asked in RATES:
            raise DataError(
                f"An effect on the growth of {own.name!r} needs its logarithm. Give it the code "
                '"log" or "log-diff", or ask for "levels".'
            )
        unit = "levels"
    a_year, sums = periods_a_year(own.history.index) or 1, SUMS[own.code]
    lag = {"levels": 0, "year-on-year": a_year}.get(unit, 1)
    if not is_logged:
        label = own.label(unit)
        return Unit(_POINTS if label == "%" else label, label, sums, lag, 1 / scale)
    if unit == "levels":
        return Unit("% of its level", "100 x logarithm", sums, lag, 100 / scale)
    unit = "growth" if unit == "change" else unit
    factor, label = 100 / scale * (a_year if unit == "annualised" else 1), own.label(unit)
    return Unit(f"{_POINTS} of the {label}", label, sums, lag, factor, compounds=True)


def starting_part(own: Converter, unit: Unit, fitted: pd.Series) -> Float[np.ndarray, " time"]:
    """Return what `Unit.apply`, which starts from zero, lacks of the series itself.

    `fitted` has the values that the model took for the periods. Where the series was not published,
    the time before adds what it does nearby.
    """

    def lacking(shown: pd.Series) -> Float[np.ndarray, " time"]:
        gaps = shown.reindex(fitted.index) - unit.apply(fitted.to_numpy()[None])[0]
        if own.name in own.source.bounds:  # The parts add up to the shadow values.
            is_shadow = (fitted - own.history[fitted.index]).abs() > 0
            reach = 1 + unit.lag + unit.differences
            gaps = gaps.mask(is_shadow.rolling(reach, min_periods=1).max() > 0)
        return gaps.interpolate().to_numpy()

    if unit.gain is not None and not unit.figure.endswith("summed"):
        return lacking(own.given.history)
    is_unknown = own.lacks_levels and SUMS[own.code] > 1
    if is_unknown or unit.figure.endswith("summed") or not (unit.sums or unit.lag):
        return np.zeros(len(fitted))
    levels = own.levels.published
    whole = own.levels.scale * (np.log(levels) if own.code >= 4 else levels)
    return lacking(unit.factor * (whole.diff(unit.lag) if unit.lag else whole))


def compounded(parts: Float[np.ndarray, "draw time part"]) -> Float[np.ndarray, "draw time part"]:
    """Turn the parts of 100 x a change in the logarithm into parts of a % change.

    The last is the baseline, which is converted alone. The others share the rest in proportion.
    An explosive draw's baseline would overflow, so its parts are all scaled alike.
    """

    def ratio(logs: np.ndarray) -> np.ndarray:
        return np.divide(np.expm1(logs), logs, np.ones_like(logs), where=logs != 0)

    base, total = parts[..., -1:] / 100, parts.sum(axis=2, keepdims=True) / 100
    others = parts[..., :-1] * np.exp(base) * ratio(total - base)
    apart = np.concatenate([others, 100 * np.expm1(base)], axis=2)
    return np.where(abs(base) < 1, apart, parts * ratio(total))

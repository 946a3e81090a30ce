"""Bounds on a series' level. A value at or beyond one is censored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import is_number, refuse
from bvarjax.core.errors import DataError
from bvarjax.core.spec import FrozenTable, as_listed
from bvarjax.data.series.levels import Levels
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import DIFFERENCES, NAME_OF

# A value that differs from a bound by this share of its size does so by rounding.
ROUNDING = 1e-9
# For each code that a bounded series can have, that of the level or logarithm behind it.
_UNDIFFERENCED = {1: 1, 2: 1, 4: 4, 5: 4}
# In per cent: a rate's floor is no higher than the first, and the rate moves on it by the second.
_HIGHEST_FLOOR, _BAND = 0.55, 0.2


def _as_ends(name: str, pair: Any) -> tuple[Any, float | None]:
    low, high = ends if len(ends := as_listed(pair)) == 2 else (None, None)
    band = [x for x in as_listed(low) if x is not None and x != -np.inf]
    numbers = band + [high] * (high is not None and high != np.inf)
    is_pair = numbers and len(band) < 3 and all(map(is_number, numbers))
    if not is_pair or sorted(set(numbers)) != numbers:
        refuse(f"bounds[{name!r}]", pair, "a lower and a higher number, or one of them and None")
    low = tuple(map(float, band)) if len(band) == 2 else float(band[0]) if band else None
    return low, float(high) if len(numbers) > len(band) else None


def as_bounds(given: Any) -> FrozenTable | None:
    """Check a model's `bounds`. An open end is None, or infinite where a file has no None.

    A lower end may be a band, in which a censored value lies anywhere.
    """
    if not isinstance(given, Mapping | None):
        refuse("bounds", given, 'two ends by series, like {"FEDFUNDS": (0.25, None)}')
    return FrozenTable({str(k): _as_ends(k, x) for k, x in (given or {}).items()}) or None


def flattened(bounds: Mapping[str, Any] | None) -> dict[str, list[float | None]]:
    """Return a model's `bounds` as a `Source` holds them."""
    return {
        name: [low[1], high, low[0]] if isinstance(low, tuple) else [low, high]
        for name, (low, high) in (bounds or {}).items()
    }


def bounded_code(name: str, code: int, source: Source) -> int:
    """Return the code that a bounded series gets, if it would otherwise be modelled by `code`."""
    if name in source.scales and DIFFERENCES[source.codes[name]]:
        raise DataError(
            f"{name!r} came as changes, with no level that `bounds` could hold. Give its level."
        )
    if code not in _UNDIFFERENCED:
        raise DataError(
            f"`bounds` cannot hold the level of {name!r} if it is modelled as {NAME_OF[code]!r}. "
            "Make it 'level', 'diff', 'log' or 'log-diff' in `modelled`."
        )
    return _UNDIFFERENCED[code]


def level_ends(name: str, source: Source) -> Float[np.ndarray, " 2"]:
    """Return a series' bounds, which are infinite where it has none."""
    low, high = source.bounds.get(name, (None, None))[:2]
    return np.array([-np.inf if low is None else low, np.inf if high is None else high])


def lowest_level(name: str, source: Source) -> float:
    """Return the bottom of a series' band, or else its lower bound."""
    return float([level_ends(name, source)[0], *source.bounds.get(name, ())[2:]][-1] or 0)


def as_fitted(
    levels: Float[np.ndarray, "*shape"], fitted: pd.Series, source: Source
) -> Float[np.ndarray, "*shape"]:
    """Express levels in the units of a series that is a multiple of its level or its logarithm."""
    own = Levels.of(fitted, source)
    if own.scale < 0:
        raise DataError(
            f"{fitted.name!r} has had its sign turned, so its `bounds` are unclear. Turn it back."
        )
    with np.errstate(divide="ignore"):
        return own.scale * (np.log(np.maximum(levels, 0)) if own.code == 4 else levels)


def lower_bound(rate: pd.Series, a_year: int) -> tuple[float, float] | None:
    """Return the band in which an interest rate in per cent has lain, or None if it has not.

    It holds the values within 0.2 points of the lowest, which must be near zero or below it. The
    rate must have stayed there for half a year. Its ends are multiples of 0.05, with some room
    below, but none below zero for a rate that was never there.
    """
    values = rate.dropna()
    if not values.min() <= _HIGHEST_FLOOR:
        return None
    inside = values <= values.min() + _BAND + ROUNDING
    if inside.groupby((~inside).cumsum()).sum().max() < max(a_year // 2, 2) or inside.mean() > 0.8:
        return None
    top = float(np.ceil(values[inside].max() * 20 - ROUNDING) / 20) + 0.0
    bottom = float(np.floor(values.min() * 20 - 1 + ROUNDING) / 20)
    return (max(bottom, 0.0) if values.min() >= 0 else bottom), top

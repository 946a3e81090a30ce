"""Tilt a forecast's draws to outside means and quantiles."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.analysis.forecast.entropy import resampled, tilted_weights
from bvarjax.core.checks import is_number, refuse
from bvarjax.core.errors import ConvergenceWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.data.future_paths import as_path, by_series
from bvarjax.results.forecast.scenario import Scenario, in_words

_FEWEST_DRAWS = 100


class Open(NamedTuple):
    """One series' draws for the dates that are not published, of which `first` is horizon 1."""

    draws: Float[np.ndarray, "draw date"]
    dates: pd.Index
    first: int
    unit: str
    heading: str


def tilt(
    rng: np.random.Generator,
    opened: Callable[[str], Open],
    names: list[str],
    means: Any,
    quantiles: Any,
) -> tuple[Int[np.ndarray, " draw"], Scenario]:
    """Return the draws to keep, with repeats, and what was imposed."""
    levels = {} if quantiles is None else quantiles
    if not isinstance(levels, Mapping) or not all(is_number(x) and 0 < x < 1 for x in levels):
        refuse("quantiles", quantiles, 'paths by probability, like {0.1: {"GDPC1": [0.5]}}')
    gaps, rows, lines = [], [], []
    for level, given in [(None, means), *levels.items()]:
        argument, what = (
            ("means", "mean") if level is None else ("quantiles", f"{level:.0%} quantile")
        )
        for name, values in by_series(argument, given, names).items():
            own = opened(name)
            path = as_path(f"{argument}[{name!r}]", values, own.dates, own.first)
            chosen = ~np.isnan(path)
            draws, path, dates = own.draws[:, chosen], path[chosen], own.dates[chosen].astype(str)
            gaps.append(draws - path if level is None else (draws <= path) - level)
            usual = draws.mean(axis=0) if level is None else np.quantile(draws, level, axis=0)
            row = {"variable": name, "date": dates, "unit": own.unit, "low": path, "high": path}
            rows.append(pd.DataFrame(row | {"baseline": usual, "statistic": what}))
            lines += [f"{own.heading}, {what}: {in_words(list(dates), path, path)}."] * bool(
                len(path)
            )
    if not lines:
        raise InputError("Say what to tilt to, with `means` or `quantiles`.")
    moments = np.hstack(gaps)
    weights = tilted_weights(moments)
    if weights is None:
        raise InputError(
            "No weighting of the draws has these means and quantiles. They contradict one another, "
            "or lie beyond the draws. Check their units, or impose them as `conditions`."
        )
    effective = 1 / (weights**2).sum()
    if effective < _FEWEST_DRAWS:
        message = (
            f"The tilted forecast rests on {effective:.0f} effective draws, so its bands are "
            "rough. Fit with more draws, or impose the path as `conditions`."
        )
        warn(message, ConvergenceWarning)
    reason = "the tilt keeps the worth of {} of the draws."
    scenario = Scenario(
        pd.concat(rows, ignore_index=True), effective / len(weights), tuple(lines), reason
    )
    return resampled(rng, weights, weights), scenario

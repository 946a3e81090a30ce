"""Mix the forecasts of several models into one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.core.checks import check_integer, is_number, listing, refuse
from bvarjax.core.errors import DataWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.data.series.source import Source
from bvarjax.data.time.business import stepped
from bvarjax.results.forecast.forecast import Forecast

# Weights that were copied from a table may miss 1 by this much.
_ROUNDING = 0.02


def _named(forecasts: Any) -> dict[Any, Forecast]:
    if not isinstance(forecasts, Mapping | list | tuple) or not forecasts:
        raise InputError("`forecasts` must be a list or a dict, with one forecast or more.")
    named = dict(forecasts if isinstance(forecasts, Mapping) else enumerate(forecasts))
    for name, each in named.items():
        if not isinstance(each, Forecast):
            raise InputError(
                f"forecasts[{name!r}] is a {type(each).__name__}. It must be a Forecast, as "
                "`fit.forecast(horizon)` returns."
            )
    return named


def _shares(weights: Any, names: list[Any]) -> Float[np.ndarray, " model"]:
    if weights is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(weights, Mapping | pd.Series):
        labels = list(weights.keys())
        if len(labels) != len(names) or set(labels) != set(names):
            raise InputError(
                f"The weights are for {listing(map(repr, labels))}, but the forecasts are "
                f"{listing(map(repr, names))}. Give the forecasts as a dict with the same names."
            )
        weights = [weights[name] for name in names]
    if isinstance(weights, np.ndarray):
        weights = weights.tolist()
    if not isinstance(weights, list | tuple):
        kind = type(weights).__name__
        raise InputError(f"`weights` must be a list, a dict or a Series, and not a {kind}.")
    if len(weights) != len(names):
        raise InputError(f"There are {len(names)} forecasts, but {len(weights)} weights.")
    for name, weight in zip(names, weights, strict=True):
        if not (is_number(weight) and weight >= 0):
            refuse(f"weights[{name!r}]", weight, "a finite number of at least 0")
    shares = np.array(weights, float)
    if abs(shares.sum() - 1) > _ROUNDING:
        raise InputError(f"The weights add up to {shares.sum():g}. They must add up to 1.")
    return shares / shares.sum()


def _shared_series(named: dict[Any, Forecast]) -> list[str]:
    """Return the series that all forecasts have, if they are forecasts of the same periods."""
    (leader, first), *others = named.items()
    names = list(first.history.columns)
    for name, each in others:
        both = f"forecasts[{leader!r}] and forecasts[{name!r}]"
        ours, theirs = first.history.index[-1], each.history.index[-1]
        if ours != theirs:
            raise InputError(
                f"{both} have different origins: their data end in {ours} and {theirs}. Fit the "
                "models to data that end in the same period."
            )
        if len(first.dates) != len(each.dates):
            raise InputError(
                f"{both} have different horizons, {len(first.dates)} and {len(each.dates)}. "
                "Forecast the same number of periods with each model."
            )
        if not first.dates.equals(each.dates):
            raise InputError(f"{both} skip different days, so they forecast different dates.")
        names = [x for x in names if x in each.history]
    if not names:
        raise InputError("No series is in all the forecasts, so there is nothing to pool.")
    return names


def _shared_units(named: dict[Any, Forecast], names: list[str]) -> dict[str, str]:
    """Return the units that the forecasts were converted to, if they were."""
    (leader, first), *others = named.items()
    for name, each in others:
        for series in names:
            ours, theirs = (x.units.get(series, "fitted") for x in (first, each))
            if ours != theirs:
                raise InputError(
                    f"forecasts[{leader!r}] has {series} in the unit {ours!r}, and "
                    f"forecasts[{name!r}] in {theirs!r}. Convert them alike with `to_units`."
                )
    return {series: first.units[series] for series in names if first.units}


def _warn_of_other_data(named: dict[Any, Forecast], names: list[str]) -> None:
    (leader, first), *others = named.items()
    ours = first.history[names]
    for name, each in others:
        theirs = each.history[names].reindex(ours.index)
        differ = ((ours - theirs).abs() > 1e-6 * ours.abs().max()).any()
        if differ.any():
            warn(
                f"forecasts[{leader!r}] and forecasts[{name!r}] have different past values of "
                f"{listing(ours.columns[differ])}. Check that they are in the same units. The "
                "pool keeps the history of the first.",
                DataWarning,
            )


def _counts(
    shares: Float[np.ndarray, " model"], sizes: Int[np.ndarray, " model"]
) -> Int[np.ndarray, " model"]:
    """Share out as many draws as can be had without repeats, by the largest remainders."""
    total = int(1 / (shares / sizes).max() * (1 + 1e-12))  # 299.99999999999994 means 300.
    counts = (total * shares).astype(int)
    counts[np.argsort(counts - total * shares, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _paths(
    forecast: Forecast, names: list[str], periods: pd.Index
) -> Float[np.ndarray, "draw period series"]:
    """Return the paths over the periods. Where they do not reach back, the data stand in."""
    own = forecast.paths.sel(variable=names).values
    own = own.reshape(-1, *own.shape[2:])
    past = forecast.history[names].reindex(periods[: len(periods) - own.shape[1]]).to_numpy(float)
    return np.concatenate([np.broadcast_to(past, (len(own), *past.shape)), own], axis=1)


def pool(
    forecasts: Sequence[Forecast] | Mapping[str, Forecast],
    weights: Sequence[float] | Mapping[str, float] | pd.Series | None = None,
    *,
    seed: int = 0,
) -> Forecast:
    """Return a mixture of forecasts, for the series that they all have.

    Each model gives its share of the draws, as whole paths. The result is one chain, with as many
    draws as can be had without using any twice.

    Args:
        forecasts: A list or a dict of forecasts, with the same origin, horizon and units.
        weights: Numbers that add up to 1, such as `Backtest.latest_weights()`. A dict or a Series
            is matched by name, and a list by order. By default the weights are equal.
        seed: Decides which draws are taken.
    """
    named = _named(forecasts)
    shares = _shares(weights, list(named))
    check_integer("seed", seed, 0)
    names, first = _shared_series(named), next(iter(named.values()))
    units = _shared_units(named, names)
    bases = {name: each.fitted or each for name, each in named.items()}
    if units and len({str([x.source.codes.get(k, 1) for k in names]) for x in bases.values()}) == 1:
        is_yearly = first.history.index.dtype != (first.fitted or first).history.index.dtype
        pooled = pool(list(bases.values()), shares.tolist(), seed=seed).select(
            [*names, *first.aggregates]
        )
        asked = first.asked[0] if first.asked and first.aggregates else units
        return pooled.to_units(asked, yearly=is_yearly)
    _warn_of_other_data(named, names)
    sizes = np.array([x.paths.sizes["chain"] * x.paths.sizes["draw"] for x in named.values()])
    used = [(x, n) for x, n in zip(named.values(), _counts(shares, sizes), strict=True) if n]

    rng, horizon = np.random.default_rng(seed), len(first.dates)
    length = max(x.paths.sizes["horizon"] for x, _ in used)
    periods = stepped(first.history.index, range(horizon + 1 - length, horizon + 1))
    taken = [rng.permutation(_paths(x, names, periods))[:count] for x, count in used]
    values = rng.permutation(np.concatenate(taken))
    # A model has neither draws nor data for a gap before its ragged rows, so start after those.
    start = np.flatnonzero(np.isnan(values).any(axis=(0, 2))).max(initial=-1) + 1

    history = first.history[names].copy()
    ragged = history.index.intersection(periods[start:-horizon])
    for each, _ in used:  # A value counts as released only if every model had it.
        history.loc[ragged] = history.loc[ragged].where(each.history[names].reindex(ragged).notna())
    unreliable = [name for name in names if any(name in x.unreliable for x, _ in used)]
    mixed = Forecast.of(values[None, :, start:], history, horizon, unreliable)
    if units:  # The models were fitted in different units, so these numbers are all that is shared.
        labels = {name: first.unit_label(name) for name in names}
        return dataclasses.replace(
            mixed, source=Source(None, {}, first.source.descriptions, labels)
        )
    aggregates = {name: x for name, x in first.aggregates.items() if name in names}
    baselines = [each.baseline for each in named.values() if each.baseline]
    baseline = pool(baselines, shares.tolist(), seed=seed) if len(baselines) == len(named) else None
    return dataclasses.replace(mixed, source=first.source, baseline=baseline, aggregates=aggregates)

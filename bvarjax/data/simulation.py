"""Simulated panels from the papers' designs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import check_choice, check_flag, check_integer
from bvarjax.core.errors import InputError
from bvarjax.data.layout import Layout

_BURN_IN = 100
_ATTEMPTS = 200
# The coefficients of a VAR(1), if the design is one, and the data.
Drawn = tuple[
    Float[np.ndarray, "series regressor"] | None, Callable[[], Float[np.ndarray, "time series"]]
]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and the true coefficients (equation x regressor) if they are a VAR(1)."""

    data: pd.DataFrame
    coefficients: pd.DataFrame | None


def _recurse(coefficients: np.ndarray, errors: np.ndarray) -> Float[np.ndarray, "time series"]:
    values = errors + coefficients[:, -1]
    for t in range(1, len(values)):
        values[t] += coefficients[:, :-1] @ values[t - 1]
    return values


def _volatile_shocks(
    rng: np.random.Generator, periods: int, mean: float, persistence: np.ndarray, sd: np.ndarray
) -> Float[np.ndarray, "time series"]:
    level = sd * rng.standard_normal((periods, len(sd)))
    level[0] /= np.sqrt(1 - persistence**2)
    for t in range(1, periods):
        level[t] += persistence * level[t - 1]
    return np.exp((mean + level) / 2) * rng.standard_normal(level.shape)


def _kastner_huber(
    density: float, own: float, cross: float, rng: np.random.Generator, series: int, periods: int
) -> Drawn:
    """Section 5. `own` and `cross` are both the mean and the SD of the slopes that are not zero."""

    def sparse(share: float, size: float, *shape: int) -> np.ndarray:
        return (rng.random(shape) < share) * rng.normal(size, size, shape)

    slopes = sparse(density, cross, series, series)
    np.fill_diagonal(slopes, sparse(0.8, own, series))
    coefficients = np.column_stack([slopes, sparse(0.1, 0.01, series)])

    def data() -> np.ndarray:
        persistence, sd = np.linspace(0.85, 0.98, series), np.linspace(0.3, 0.1, series)
        factor = _volatile_shocks(rng, periods, 0, np.array([0.99]), np.array([0.1]))
        errors = _volatile_shocks(rng, periods, -12, persistence, sd)
        return _recurse(coefficients, errors + factor * rng.normal(0.001, 0.001, series))

    return coefficients, data


def _factor_model(rng: np.random.Generator, series: int, periods: int, factors: int = 1) -> Drawn:
    """Huber and Koop's section 3. It leaves the noise open; this takes an SD of 0.1."""
    loadings = np.vstack([np.eye(factors), rng.standard_normal((series - factors, factors))])
    dynamics = 0.95 * np.eye(factors, factors + 1)
    paths = _recurse(dynamics, rng.normal(0, 0.1, (periods, factors)))
    return None, lambda: paths @ loadings.T + rng.normal(0, 0.1, (periods, series))


def _persistent_var(rng: np.random.Generator, series: int, periods: int) -> Drawn:
    """Huber and Koop's section 3. Their cross slopes' SD of 0.1 explodes, so this takes 0.01."""
    coefficients = np.pad(rng.normal(0, 0.01, (series, series)), ((0, 0), (0, 1)))
    np.fill_diagonal(coefficients, 0.8)
    root = np.tril(rng.normal(0, 0.01, (series, series)), -1) + 0.01 * np.eye(series)
    return coefficients, lambda: _recurse(
        coefficients, rng.standard_normal((periods, series)) @ root.T
    )


_DESIGNS: dict[str, Callable[..., Drawn]] = {
    "sparse": partial(_kastner_huber, 0.01, 0.3, 0.3),
    "intermediate": partial(_kastner_huber, 0.1, 0.15, 0.1),
    "dense": partial(_kastner_huber, 0.8, 0.15, 0.01),
    "factor": _factor_model,
    "var": _persistent_var,
}


def simulate(
    design: str = "sparse",
    series: int = 10,
    periods: int = 100,
    seed: int = 0,
    *,
    stable: bool = True,
    factors: int | None = None,
) -> Simulation:
    """Simulate a panel.

    Args:
        design: "sparse", "intermediate" or "dense", from Kastner and Huber (2020), or "factor"
            or "var", from Huber and Koop (2023).
        series: The number of series.
        periods: The number of rows.
        seed: The same seed gives the same panel.
        stable: Whether to redraw explosive coefficients. At about 100 series the intermediate
            design is almost always explosive; then the last of 200 draws is scaled to a
            spectral radius of 0.98.
        factors: The factors of the "factor" design, by default 1.
    """
    check_choice("design", design, _DESIGNS)
    check_integer("series", series, 1)
    check_integer("periods", periods, 1)
    check_integer("seed", seed, 0)
    check_flag("stable", stable)
    options = {} if factors is None else {"factors": factors}
    if options:
        check_choice("design, with `factors`,", design, ["factor"])
        check_integer("factors", factors, 1, series)
    rng = np.random.default_rng(seed)
    for _ in range(_ATTEMPTS):
        truth, data = _DESIGNS[design](rng, series, periods + _BURN_IN, **options)
        if truth is None or not stable:
            break
        radius = abs(np.linalg.eigvals(truth[:, :-1])).max()
        if radius < 1:
            break
    else:
        truth[:, :-1] *= 0.98 / radius  # type: ignore[index]
    with np.errstate(over="ignore", invalid="ignore"):
        values = data()[_BURN_IN:]
    if not np.isfinite(values).all():
        raise InputError(f"The {design} design explodes at this size. Use stable=True.")
    names = [f"y{i + 1}" for i in range(series)]
    labelled = (
        None if truth is None else pd.DataFrame(truth, names, Layout(series, 1).labels(names))
    )
    return Simulation(pd.DataFrame(values, columns=names), labelled)

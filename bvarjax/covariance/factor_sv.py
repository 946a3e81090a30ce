"""Factor stochastic volatility (Kastner and Huber 2020, section 2)."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.checks import check_choice, check_integer, check_positive, refuse
from bvarjax.covariance.base import Draws, Residuals
from bvarjax.covariance.factor_identification import identify_factors
from bvarjax.covariance.volatility import (
    VolatilityCovariance,
    record_volatility,
    restore_volatility,
    simulate_volatility,
    volatility_dims,
)
from bvarjax.kernels.factors import (
    Factors,
    Loadings,
    draw_factors,
    draw_level_shift,
    leading_components,
)
from bvarjax.kernels.gaussian import draw_precision_form
from bvarjax.kernels.gig import log_gig
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.random import Key, split
from bvarjax.kernels.regression import Regressions
from bvarjax.kernels.sv import SVPrior, SVState, level_evidence, sv_init, sv_update
from bvarjax.kernels.variates import log_gamma

MAX_FACTORS = 50


class FactorState(NamedTuple):
    factors: Factors
    loadings: Loadings
    log_loading_variance: Loadings
    # The series' own processes, then the factors'.
    volatility: SVState


class FactorSV(VolatilityCovariance):
    """Errors are loadings x factors + noise, and every factor and noise has its own volatility.

    Args:
        factors: From 0 to 50. None takes as many as the series can identify, up to 4.
        loadings: "normal" is N(0, loading_variance). "normal-gamma" shrinks each series' row:
            variances are Gamma(loading_a, rate loading_a v / 2), v ~ Gamma(loading_c, loading_d).
    """

    factors: int | None = None
    loadings: str = eqx.field(default="normal", kw_only=True)
    loading_variance: float = eqx.field(default=1.0, kw_only=True)
    loading_a: float = eqx.field(default=0.1, kw_only=True)
    loading_c: float = eqx.field(default=1.0, kw_only=True)
    loading_d: float = eqx.field(default=1.0, kw_only=True)

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "loadings": ("series", "factor"),
        "factors": ("time", "factor"),
        **volatility_dims("series"),
        **volatility_dims("factor", "factor_"),
    }

    def __check_init__(self) -> None:
        if self.factors is not None:
            check_integer("factors", self.factors, 0, MAX_FACTORS)
        check_choice("loadings", self.loadings, ["normal", "normal-gamma"])
        for name in ("loading_variance", "loading_a", "loading_c", "loading_d"):
            check_positive(name, getattr(self, name))

    def for_series(self, series: int) -> "FactorSV":
        if self.factors is None:
            ledermann = int((2 * series + 1 - math.sqrt(8 * series + 1)) / 2)
            return dataclasses.replace(self, factors=min(4, max(ledermann, int(series > 1))))
        if self.factors > series:
            refuse("factors", self.factors, f"at most the number of series, {series}")
        return self

    def init(self, key: Key, residuals: Residuals) -> FactorState:
        periods, series = residuals.shape
        count = int(self.for_series(series).factors or 0)
        variance = jnp.mean(residuals**2, axis=0)
        factors = leading_components(key, residuals / jnp.sqrt(variance), count)
        loadings = 0.7 * matmul(factors.T, residuals) / periods
        level = jnp.pad(jnp.log(variance / 2), (0, count))
        log_variance = jnp.full_like(loadings, math.log(self.loading_variance))
        return FactorState(factors, loadings, log_variance, sv_init(level, periods))

    def update(self, key: Key, state: FactorState, residuals: Residuals) -> FactorState:
        count, series = state.loadings.shape
        sv_key, factor_key = split(key)
        shocks = jnp.hstack([residuals - matmul(state.factors, state.loadings), state.factors])
        prior = SVPrior(
            jnp.pad(jnp.full(series, self.mean_variance, residuals.dtype), (0, count)),
            *self.persistence_prior,
            self.innovation_scale,
        )
        state = state._replace(volatility=sv_update(sv_key, state.volatility, shocks, prior))
        return self._update_factors(factor_key, state, residuals) if count else state

    def _update_factors(self, key: Key, state: FactorState, residuals: Residuals) -> FactorState:
        keys = split(key, 4)
        own, common = _split(state)
        weights = jnp.exp(-own.log_variance)
        log_variance = state.log_loading_variance
        scales = jnp.exp(log_variance / 2)
        unit = draw_precision_form(keys[0], state.factors, residuals, weights, scales)
        evidence = level_evidence(common.log_variance, common.persistence, common.sd)
        shift = draw_level_shift(keys[1], unit, *evidence)
        unit *= jnp.exp(shift / 2)[:, None]
        # The old factors are not rescaled, as they are redrawn before anything reads them.
        factors = draw_factors(
            keys[2], residuals, weights, unit * scales, common.log_variance - shift
        )
        if self.loadings == "normal-gamma":
            log_variance = self._shrink_rows(keys[3], log_variance, unit)
        paths = state.volatility.log_variance - jnp.pad(shift, (residuals.shape[1], 0))
        volatility = state.volatility._replace(log_variance=paths)
        return FactorState(factors, unit * scales, log_variance, volatility)

    def _shrink_rows(self, key: Key, log_variance: Loadings, unit: Loadings) -> Loadings:
        row_key, local_key = split(key)
        a = self.loading_a
        rate = self.loading_d + a / 2 * jnp.exp(log_variance).sum(axis=0)
        log_row = log_gamma(row_key, jnp.full_like(rate, self.loading_c + a * len(unit)))
        log_square = log_variance + 2 * jnp.log(jnp.abs(unit))
        return log_gig(local_key, a - 0.5, log_row + jnp.log(a / rate), log_square)

    def regressions(self, state: FactorState, residuals: Residuals) -> Regressions:
        weights = jnp.exp(-_split(state)[0].log_variance)
        return Regressions(weights, weights * (residuals - matmul(state.factors, state.loadings)))

    def record(self, state: FactorState) -> dict[str, Array]:
        own, common = _split(state)
        return {
            "loadings": state.loadings.T,
            "factors": state.factors,
            **record_volatility(own),
            **record_volatility(common, "factor_"),
        }

    def restore(self, draws: Draws, scale: Float[np.ndarray, " series"]) -> Draws:
        return restore_volatility(draws, scale) | {"loadings": draws["loadings"] * scale[:, None]}

    def identify(self, draws: Draws, scale: Float[np.ndarray, " series"], stride: int) -> None:
        by_factor = [name for name, dims in self.dims.items() if "factor" in dims]
        identify_factors(draws, by_factor, scale, stride)

    def simulate(
        self, rng: np.random.Generator, draws: Draws, horizon: int
    ) -> Float[np.ndarray, "draw horizon series"]:
        own, common = (simulate_volatility(rng, draws, horizon, p) for p in ("", "factor_"))
        factors = common * rng.standard_normal(common.shape)
        return factors @ draws["loadings"].swapaxes(1, 2) + own * rng.standard_normal(own.shape)

    def last_variance(self, draws: Draws) -> Float[np.ndarray, "draw series"]:
        common = draws["loadings"] ** 2 * np.exp(draws["factor_last_log_variance"])[:, None]
        return common.sum(axis=-1) + np.exp(draws["last_log_variance"])


def _split(state: FactorState) -> tuple[SVState, SVState]:
    """Return the volatility of the series and of the factors."""
    series = state.loadings.shape[1]
    own, common = zip(*(jnp.split(part, [series], -1) for part in state.volatility), strict=True)
    return SVState(*own), SVState(*common)

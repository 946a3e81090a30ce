"""Factor stochastic volatility (Kastner and Huber 2020, section 2)."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bvarjax.core.checks import (
    check_choice,
    check_df,
    check_flag,
    check_integer,
    check_positive,
    refuse,
)
from bvarjax.covariance.base import Draws, Facts, Latent, Residuals
from bvarjax.covariance.factor_approximation import FactorApproximation
from bvarjax.covariance.factor_identification import identify_factors
from bvarjax.covariance.structure import Structure
from bvarjax.covariance.volatility import (
    VolatilityCovariance,
    future_variances,
    move_volatility_on,
    record_floor,
    record_volatility,
    restore_volatility,
    sample_variances,
    volatility_dims,
    with_floor,
)
from bvarjax.kernels.algebra.linalg import SMALL, in_widest, matmul
from bvarjax.kernels.cavi.scales import (
    GlobalLocalLaw,
    ScaleMixture,
    inverse_gamma_log_law,
    variance_grid,
)
from bvarjax.kernels.cavi.scan import Marginals
from bvarjax.kernels.cavi.sv import LevelFactors, SVFactors
from bvarjax.kernels.cavi.tails import TailFactors
from bvarjax.kernels.factors.cluster import Cluster
from bvarjax.kernels.factors.moves import find_cluster, shear, update_tight_level
from bvarjax.kernels.factors.updates import (
    Factors,
    Loadings,
    draw_factors,
    draw_level_shift,
    leading_components,
)
from bvarjax.kernels.regression.gaussian import draw_precision_form
from bvarjax.kernels.regression.weighted import Counted, Observed, Regressions, count_observed
from bvarjax.kernels.variates.gamma import log_gamma
from bvarjax.kernels.variates.gig import log_gig
from bvarjax.kernels.variates.random import Key, split
from bvarjax.kernels.volatility.floor import draw_moving_part
from bvarjax.kernels.volatility.sv import (
    SVState,
    constant_state,
    constant_update,
    level_evidence,
    move_on,
    sv_init,
    sv_update,
)
from bvarjax.kernels.volatility.tails import draw_log_mixing, update_df

MAX_FACTORS = 50


class FactorState(NamedTuple):
    factors: Factors
    loadings: Loadings
    log_loading_variance: Loadings
    own: SVState
    common: SVState
    # With Student-t noise: its degrees of freedom, and the logs of the scales of its variances.
    df: Float[Array, " series"] | None = None
    log_mixing: Residuals | None = None
    # From the data: the variance that the noise has at least, and the values with a likelihood.
    floor: Float[Array, " series"] | None = None
    counted: Bool[Array, "time series"] | None = None

    @property
    def log_moving(self) -> Residuals:
        """The log of the noise's variance above the floor."""
        return self.own.log_variance + (0 if self.log_mixing is None else self.log_mixing)

    @property
    def weights(self) -> Residuals:
        if self.floor is None:
            weights = jnp.exp(-self.log_moving)
        else:
            weights = 1 / (jnp.exp(self.log_moving) + self.floor)
        return weights if self.counted is None else jnp.where(self.counted, weights, 0)


class FactorSV(VolatilityCovariance):
    """Errors are loadings x factors + noise, and every factor and noise has its own volatility.

    Args:
        factors: From 0 to 50. None takes as many as the series can identify, up to 4.
        loadings: "normal" is N(0, loading_variance). "normal-gamma" shrinks each series' row:
            variances are Gamma(loading_a, rate loading_a v / 2), v ~ Gamma(loading_c, loading_d).
        factor_volatility: False gives the factors the constant variance 1.
        series_volatility: False gives each series' noise a constant variance.
        tails: "normal", or "student" for Student-t noise, which suits samples with 2020 in them.
        df: Its degrees of freedom, above 2. None learns each series' own, uniform on 2 to 50.
    """

    factors: int | None = None
    loadings: str = eqx.field(default="normal", kw_only=True)
    loading_variance: float = eqx.field(default=1.0, kw_only=True)
    loading_a: float = eqx.field(default=0.1, kw_only=True)
    loading_c: float = eqx.field(default=1.0, kw_only=True)
    loading_d: float = eqx.field(default=1.0, kw_only=True)
    factor_volatility: bool = eqx.field(default=True, kw_only=True)
    series_volatility: bool = eqx.field(default=True, kw_only=True)
    tails: str = eqx.field(default="normal", kw_only=True)
    df: float | None = eqx.field(default=None, kw_only=True)

    traced: ClassVar[tuple[str, ...]] = (*VolatilityCovariance.traced, "loading_variance", "df")
    samples_missing: ClassVar[bool] = True
    counts_cells: ClassVar[bool] = True
    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "loadings": ("series", "factor"),
        "factors": ("time", "factor"),
        "df": ("series",),
        "floor_sd": ("series",),
        **volatility_dims("series"),
        **volatility_dims("factor", "factor_"),
    }

    def __check_init__(self) -> None:
        if self.factors is not None:
            check_integer("factors", self.factors, 0, MAX_FACTORS)
        check_choice("loadings", self.loadings, ["normal", "normal-gamma"])
        for name in ("loading_variance", "loading_a", "loading_c", "loading_d"):
            check_positive(name, getattr(self, name))
        check_flag("factor_volatility", self.factor_volatility)
        check_flag("series_volatility", self.series_volatility)
        check_choice("tails", self.tails, ["normal", "student"])
        check_df(self.df, self.tails)

    @property
    def factorises(self) -> bool:
        return (self.factors or 0) > SMALL

    def for_series(self, series: int) -> "FactorSV":
        if self.factors is None:
            ledermann = int((2 * series + 1 - math.sqrt(8 * series + 1)) / 2)
            return dataclasses.replace(self, factors=min(4, max(ledermann, int(series > 1))))
        if self.factors > series:
            refuse("factors", self.factors, f"at most the number of series, {series}")
        return self

    def init(
        self, key: Key, residuals: Residuals, variances: Float[Array, " series"]
    ) -> FactorState:
        periods, series = residuals.shape
        count = int(self.for_series(series).factors or 0)
        variance = jnp.mean(residuals**2, axis=0)
        factors = leading_components(key, residuals / jnp.sqrt(variance), count)
        loadings = 0.7 * matmul(factors.T, residuals) / periods
        own, common = (
            (sv_init if moves else constant_state)(level, periods)
            for moves, level in [
                (self.series_volatility, jnp.log(variance / 2)),
                (self.factor_volatility, jnp.zeros(count, variance.dtype)),
            ]
        )
        log_variance = jnp.full_like(loadings, jnp.log(self.loading_variance))
        state = FactorState(factors, loadings, log_variance, own, common)
        if self.tails == "normal":
            return state
        df = jnp.full_like(variance, 10 if self.df is None else self.df)
        return state._replace(df=df, log_mixing=0 * residuals)

    def informed(self, state: FactorState, facts: Facts) -> FactorState:
        return state._replace(floor=self.floor(facts), counted=facts.counted)

    def update(
        self, key: Key, state: FactorState, residuals: Residuals, observed: Observed
    ) -> FactorState:
        keys = split(key, 5)
        if observed is not None:
            state = state._replace(factors=state.factors * observed[:, None])
        noise = residuals - matmul(state.factors, state.loadings)
        if state.floor is not None:
            noise = draw_moving_part(keys[4], noise, jnp.exp(state.log_moving), state.floor)
        counted = observed if state.counted is None else state.counted
        if counted is not None:
            noise = jnp.where(counted.reshape(len(noise), -1), noise, 0)
        if state.df is not None:
            squares = noise * noise * jnp.exp(-state.own.log_variance)
            df = update_df(keys[0], state.df, squares, 1, counted) if self.df is None else state.df
            size = 1 if state.counted is None else state.counted.astype(df.dtype)
            log_mixing = draw_log_mixing(keys[1], df, squares, size)
            state = state._replace(df=df, log_mixing=log_mixing)
            noise *= jnp.exp(-log_mixing / 2)
        state = self._update_volatility(keys[2], state, noise, counted, observed)
        return (
            self._update_factors(keys[3], state, residuals, observed)
            if len(state.loadings)
            else state
        )

    def _update_volatility(
        self, key: Key, state: FactorState, noise: Residuals, counted: Counted, observed: Observed
    ) -> FactorState:
        """Update the series' and the factors' processes that move, as one batch."""
        sv_key, constant_key = split(key)
        if not self.series_volatility:
            own = constant_update(constant_key, state.own, noise, self.mean_variance, counted)
            state = state._replace(own=own)
        parts = {"own": (noise, self.mean_variance)} if self.series_volatility else {}
        if self.factor_volatility and len(state.loadings):
            parts["common"] = (state.factors, 0.0)
        if not parts:
            return state
        shocks, variances = zip(*parts.values(), strict=True)
        widths = [panel.shape[1] for panel in shocks]
        means = jnp.hstack(
            [jnp.full(n, x, noise.dtype) for n, x in zip(widths, variances, strict=True)]
        )
        prior = self.volatility_prior._replace(mean_variance=means)
        joined = jax.tree.map(lambda *x: jnp.hstack(x), *(getattr(state, name) for name in parts))
        if state.counted is not None and self.series_volatility:
            rows = jnp.ones(len(noise), bool) if observed is None else observed
            observed = jnp.column_stack([state.counted, *[rows] * sum(widths[1:])])
        updated = sv_update(sv_key, joined, jnp.hstack(shocks), prior, observed)
        pieces = zip(*(jnp.split(x, widths[:-1], -1) for x in updated), strict=True)
        found = dict(zip(parts, map(SVState._make, pieces), strict=True))
        return state._replace(
            own=found.get("own", state.own), common=found.get("common", state.common)
        )

    def _update_factors(
        self, key: Key, state: FactorState, residuals: Residuals, observed: Observed
    ) -> FactorState:
        keys, weights = split(key, 6), state.weights
        mask = jnp.ones_like(weights[:, 0]) * (1 if observed is None else observed)
        log_variance, common = state.log_loading_variance, state.common
        scales = jnp.exp(log_variance / 2)
        unit = draw_precision_form(keys[0], state.factors, residuals, weights, scales)
        # Trade size between loadings and factors. The factors are redrawn, not rescaled.
        if self.factor_volatility:
            evidence = level_evidence(common.log_variance, common.persistence, common.sd)
            shift = draw_level_shift(keys[1], unit, *evidence)
            common = common._replace(log_variance=common.log_variance - shift)
        else:
            sizes = jnp.log((unit**2).sum(1)), jnp.log((state.factors**2).sum(0))
            shift = log_gig(
                keys[1], (unit.shape[1] - count_observed(residuals, observed)) / 2, *sizes
            )
        unit *= jnp.exp(shift / 2)[:, None]
        loadings, precisions = unit * scales, jnp.exp(-common.log_variance)
        given = (residuals, weights, loadings, precisions)
        own = in_widest(
            update_tight_level,
            keys[4],
            state.own,
            *given,
            self.volatility_prior,
            self.series_volatility,
            mask[:, None] if state.counted is None else state.counted,
            None if state.floor is None and state.counted is None else jnp.exp(state.log_moving),
            state.floor,
        )
        state = state._replace(own=own, common=common)
        factors = in_widest(
            draw_factors, keys[2], residuals, state.weights, loadings, common.log_variance
        )
        if self.loadings == "normal-gamma":
            log_variance = self._shrink_rows(keys[3], log_variance, unit)
        elif len(loadings) > 1:
            precisions *= mask[:, None]
            factors, loadings = shear(keys[5], factors, loadings, precisions, self.loading_variance)
        return state._replace(factors=factors, loadings=loadings, log_loading_variance=log_variance)

    def cluster(
        self, key: Key, state: FactorState, residuals: Residuals
    ) -> tuple[Cluster, Callable[[Float[Array, " time"]], FactorState]] | None:
        if not len(state.loadings):
            return None
        weights, scores, *_ = self.regressions(state, residuals)
        precisions = jnp.exp(-state.common.log_variance)
        cluster, direction = in_widest(
            find_cluster, key, state.factors, state.loadings, precisions, weights, scores
        )
        return cluster, lambda rise: state._replace(
            factors=state.factors + rise[:, None] * direction
        )

    def latent(self, state: FactorState) -> tuple[Latent, Callable[[Array], FactorState]] | None:
        if not len(state.loadings):
            return None
        found = Latent(state.factors, state.loadings, jnp.exp(-state.common.log_variance))
        return found, lambda factors: state._replace(factors=factors)

    def _shrink_rows(self, key: Key, log_variance: Loadings, unit: Loadings) -> Loadings:
        row_key, local_key = split(key)
        a = self.loading_a
        rate = self.loading_d + a / 2 * jnp.exp(log_variance).sum(axis=0)
        log_row = log_gamma(row_key, jnp.full_like(rate, self.loading_c + a * len(unit)))
        log_square = log_variance + 2 * jnp.log(jnp.abs(unit))
        return log_gig(local_key, a - 0.5, log_row + jnp.log(a / rate), log_square)

    def moved_on(self, state: FactorState, steps: Array) -> FactorState:
        own, common = (move_volatility_on(x, steps) for x in (state.own, state.common))
        return state._replace(factors=move_on(state.factors, steps), own=own, common=common)

    def regressions(self, state: FactorState, residuals: Residuals) -> Regressions:
        weights = state.weights
        return Regressions(weights, weights * (residuals - matmul(state.factors, state.loadings)))

    def record(self, state: FactorState) -> dict[str, Array]:
        return {
            "loadings": state.loadings.T,
            "factors": state.factors,
            **({} if state.df is None else {"df": state.df}),
            **record_volatility(state.own),
            **record_floor(state.floor),
            **record_volatility(state.common, "factor_"),
        }

    def _loading_hyperprior(self, log_global: Array, a: Array) -> Array:
        return inverse_gamma_log_law(log_global, self.loading_c, 2 * self.loading_d / a)

    def approximate(self, state: FactorState, targets: Residuals) -> FactorApproximation:
        self.refuse_variational_floor()
        (periods, series), count, dtype = targets.shape, len(state.loadings), targets.dtype
        if self.loadings == "normal" or not count:
            scales = ScaleMixture.fixed(jnp.full((count, 1), self.loading_variance, dtype))
        else:
            signal, a = (np.asarray(targets) ** 2).sum(0), self.loading_a
            size = np.count_nonzero(np.asarray(targets).any(axis=1))
            grid = variance_grid(np.exp(state.own.mean), signal, size, a)
            start = [math.log(2 * self.loading_d / (a * self.loading_c)), math.log(a)]
            starts = jnp.full((series, 2), jnp.asarray(start, dtype))
            law = GlobalLocalLaw(jnp.asarray(grid, dtype), starts, self._loading_hyperprior)
            scales = ScaleMixture.global_local(law, np.tile(np.arange(series), (count, 1)), 0.0)
        return FactorApproximation(
            state.factors,
            jnp.zeros((count, count, periods), dtype),
            Marginals.at(state.loadings),
            scales,
            (SVFactors if self.series_volatility else LevelFactors).start(state.own.mean, periods),
            (SVFactors if self.factor_volatility else LevelFactors).start(
                state.common.mean, periods
            ),
            None if self.tails == "normal" else TailFactors.start(self.df, targets),
            self.volatility_prior,
        )

    def restore(self, draws: Draws, scale: Float[np.ndarray, " series"]) -> Draws:
        return restore_volatility(draws, scale) | {"loadings": draws["loadings"] * scale[:, None]}

    def identify(self, draws: Draws, scale: Float[np.ndarray, " series"], stride: int) -> None:
        by_factor = [name for name, dims in self.dims.items() if "factor" in dims]
        identify_factors(draws, by_factor, scale, stride)

    def structure(self, draws: Draws, last: bool = False) -> Structure:
        own = sample_variances(draws, last)
        if self.tails == "student":
            own *= (draws["df"] / (draws["df"] - 2))[:, None]
        common = sample_variances(draws, last, "factor_")
        return Structure(draws["loadings"], common, with_floor(own, draws))

    def future(self, rng: np.random.Generator, draws: Draws, horizon: int) -> Structure:
        own, common = (future_variances(rng, draws, horizon, prefix) for prefix in ("", "factor_"))
        if self.tails == "student":
            df = draws["df"][:, None]
            own *= df / rng.chisquare(df, own.shape)
        return Structure(draws["loadings"], common, with_floor(own, draws))

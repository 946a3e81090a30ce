"""Each covariance as its definition states it, simulated in NumPy."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import bvarjax as bv
from bvarjax.covariance.cholesky_sv import CholeskyState
from bvarjax.covariance.constant import ConstantState
from bvarjax.covariance.factor_update import FactorState
from bvarjax.kernels import SVPrior, SVState
from tests.inference.geweke.prior_laws import log_gamma

PERIODS = 10


def draw_volatility(rng, prior, periods, size):
    mean = np.sqrt(prior.mean_variance) * rng.normal(size=size)
    phi = 2 * rng.beta(prior.persistence_a, prior.persistence_b, size) - 1
    sd = np.sqrt(rng.gamma(0.5, 2 * prior.innovation_scale, size))
    path = [sd / np.sqrt(1 - phi**2) * rng.normal(size=size)]
    for _ in range(periods - 1):
        path.append(phi * path[-1] + sd * rng.normal(size=size))
    return SVState(np.stack([mean + x for x in path], axis=-2), mean, phi, sd)


def volatility_statistics(state):
    x = state.log_variance - state.mean
    return {
        "log variance": state.log_variance[::4],
        "volatility parameters": jnp.stack(state[1:]),
        "innovations": (((x[1:] - state.persistence * x[:-1]) / state.sd) ** 2).sum(0),
        "stationary start": x[0] * jnp.sqrt(1 - state.persistence**2) / state.sd,
    }


def draw_process(rng, spec, mean_variance, moves, periods, size):
    prior = SVPrior(mean_variance, *spec.persistence_prior, spec.innovation_scale)
    state = draw_volatility(rng, prior, periods, size)
    if moves:
        return state
    return SVState(np.repeat(state.mean[:, None], periods, 1), state.mean, *np.zeros((2, *size)))


def floored(state, log_variance):
    """Return the noise's SD."""
    if state.floor is None:
        return jnp.exp(log_variance / 2)
    return jnp.sqrt(jnp.exp(log_variance) + state.floor)


class FactorLaw:
    def __init__(self, spec):
        self.spec = spec

    def draw(self, rng, periods, variances, count):
        spec, series = self.spec, len(variances)
        own, common = (
            draw_process(rng, spec, mean_variance, moves, periods, (count, width))
            for mean_variance, moves, width in [
                (spec.mean_variance, spec.series_volatility, series),
                (0, spec.factor_volatility, spec.factors),
            ]
        )
        size = (count, spec.factors, series)
        log_variance = np.full(size, np.log(spec.loading_variance))
        if spec.loadings == "normal-gamma":
            row = rng.gamma(spec.loading_c, 1 / spec.loading_d, (count, 1, series))
            log_variance = log_gamma(rng, spec.loading_a, size) - np.log(spec.loading_a * row / 2)
        factors = rng.normal(0, np.exp(common.log_variance / 2))
        state = FactorState(
            factors, rng.normal(0, np.exp(log_variance / 2)), log_variance, own, common
        )
        if spec.tails == "normal":
            return state
        df = rng.uniform(spec.df or 2, spec.df or 50, (count, 1, series))
        mixing = df / rng.chisquare(df, own.log_variance.shape)
        return state._replace(df=df[:, 0], log_mixing=np.log(mixing))

    def _sd(self, state):
        return floored(
            state, state.own.log_variance + (0 if state.df is None else state.log_mixing)
        )

    def errors(self, state, shocks):
        return state.factors @ state.loadings + self._sd(state) * shocks

    def shocks(self, state, errors):
        return (errors - state.factors @ state.loadings) / self._sd(state)

    def statistics(self, state):
        found = {"level": state.own.mean}
        if self.spec.series_volatility:
            # An anchor has no innovations to standardise.
            sd = state.own.sd + (0 if state.anchored is None else state.anchored)
            found |= volatility_statistics(state.own._replace(sd=sd))
        if state.df is not None:
            found |= {"df": state.df, "mixing": state.log_mixing[:2]}
            found["mixing given df"] = (state.log_mixing**2).mean(0) * state.df
        if not self.spec.factors:
            return found
        if self.spec.factor_volatility:
            found |= {f"factor {k}": v for k, v in volatility_statistics(state.common).items()}
        return found | {
            "loadings": state.loadings,
            "loading variance": state.log_loading_variance,
            "standardised loadings": state.loadings * jnp.exp(-state.log_loading_variance / 2),
            "standardised factors": (state.factors**2 * jnp.exp(-state.common.log_variance)).sum(0),
            "common component": (state.factors @ state.loadings)[0],
        }


class CholeskyLaw:
    def __init__(self, spec):
        self.spec = spec

    def draw(self, rng, periods, variances, count):
        spec, series = self.spec, len(variances)
        local, level = np.ones((count, series, series)), np.full(count, spec.triangle_variance)
        if spec.shrinkage:
            local, level = rng.standard_cauchy(local.shape) ** 2, rng.standard_cauchy(count) ** 2
        upper = np.triu(rng.normal(0, np.sqrt(local * level[:, None, None])), 1)
        volatility = draw_process(rng, spec, spec.mean_variance, True, periods, (count, series))
        return CholeskyState(upper, np.triu(np.log(local), 1), np.log(level), volatility)

    def errors(self, state, shocks):
        scaled, upper = shocks * floored(state, state.volatility.log_variance), state.upper
        return scaled @ (jnp.eye(3) - upper + upper @ upper)

    def shocks(self, state, errors):
        return (errors + errors @ state.upper) / floored(state, state.volatility.log_variance)

    def statistics(self, state):
        return volatility_statistics(state.volatility) | {
            "triangle": state.upper,
            "triangle local": state.log_local,
            "triangle global": state.log_global,
            "standardised triangle": state.upper
            * jnp.exp(-(state.log_local + state.log_global) / 2),
        }


class ConstantLaw:
    def __init__(self, spec):
        self.spec = spec

    def draw(self, rng, periods, variances, count):
        matrices = np.tile(np.diag(variances), (count, 1, 1))
        if not self.spec.fixed:
            matrices = stats.invwishart(len(variances) + 3, np.diag(variances)).rvs(count, rng)
        return ConstantState(np.linalg.cholesky(matrices), np.tile(variances, (count, 1)))

    def errors(self, state, shocks):
        return shocks @ state.root.T

    def shocks(self, state, errors):
        columns = []
        for i, row in enumerate(state.root):
            columns.append((errors[:, i] - sum(row[j] * x for j, x in enumerate(columns))) / row[i])
        return jnp.stack(columns, axis=1)

    def statistics(self, state):
        return {"covariance": state.root @ state.root.T, "root": state.root}


def covariance_law(spec):
    return {bv.FactorSV: FactorLaw, bv.CholeskySV: CholeskyLaw, bv.Constant: ConstantLaw}[
        type(spec)
    ](spec)

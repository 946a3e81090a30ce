"""Each prior and covariance as its definition states it, simulated in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.covariance.factor_sv import FactorState
from bvarjax.kernels import SVPrior, SVState
from bvarjax.priors.dirichlet_laplace import Scales


def log_gamma(rng, a, size):
    return np.log(rng.gamma(a + 1, size=size)) + np.log(rng.random(size)) / a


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


class DirichletLaplaceLaw:
    def __init__(self, prior):
        self.prior = prior

    def draw(self, rng, layout, count):
        """Use the paper's Dirichlet weights and global scale, not the factorised form."""
        a, shrunk = self.prior.a, layout.regressors - (self.prior.intercept_variance is not None)
        size = shrunk * layout.series
        weights = rng.dirichlet(np.full(size, a), count).reshape(count, shrunk, -1)
        scale = np.ones((count, *layout.shape))
        scale[:, :shrunk] = weights * rng.gamma(size * a, 2, (count, 1, 1))
        variance = rng.exponential(2, scale.shape) * scale**2
        variance[:, shrunk:] = self.prior.intercept_variance or 0
        return Scales(np.log(variance), np.log(scale / 2))

    def statistics(self, state):
        local = state.log_local[:-1]
        return {
            "variance": state.log_variance,
            "global scale": jnp.exp(local).sum(),
            "mixing": (state.log_variance[:-1] - 2 * local).mean(),
        }


class FactorLaw:
    def __init__(self, covariance):
        self.covariance = covariance

    def draw(self, rng, periods, series, count):
        spec, factors = self.covariance, self.covariance.factors
        means = np.r_[np.full(series, spec.mean_variance), np.zeros(factors)]
        prior = SVPrior(means, *spec.persistence_prior, spec.innovation_scale)
        volatility = draw_volatility(rng, prior, periods, (count, series + factors))
        size = (count, factors, series)
        log_variance = np.full(size, np.log(spec.loading_variance))
        if spec.loadings == "normal-gamma":
            row = rng.gamma(spec.loading_c, 1 / spec.loading_d, (count, 1, series))
            log_variance = log_gamma(rng, spec.loading_a, size) - np.log(spec.loading_a * row / 2)
        sd = np.exp(volatility.log_variance[..., series:] / 2)
        loadings = np.exp(log_variance / 2) * rng.normal(size=size)
        return FactorState(sd * rng.normal(size=sd.shape), loadings, log_variance, volatility)

    def errors(self, key, state):
        sd = jnp.exp(state.volatility.log_variance[:, : state.loadings.shape[1]] / 2)
        return state.factors @ state.loadings + sd * jax.random.normal(key, sd.shape)

    def statistics(self, state):
        found = volatility_statistics(state.volatility)
        if not self.covariance.factors:
            return found
        common = state.volatility.log_variance[:, state.loadings.shape[1] :]
        return found | {
            "loadings": state.loadings,
            "loading variance": state.log_loading_variance,
            "standardised loadings": state.loadings * jnp.exp(-state.log_loading_variance / 2),
            "standardised factors": (state.factors**2 * jnp.exp(-common)).sum(0),
            "common component": (state.factors @ state.loadings)[0],
        }

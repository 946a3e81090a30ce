"""Each prior as its definition states it, simulated in NumPy."""

import itertools

import jax.numpy as jnp
import numpy as np

import bvarjax as bv
from bvarjax.priors.independent.fixed import FixedState
from bvarjax.priors.independent.global_local import Scales
from bvarjax.priors.independent.minnesota import MinnesotaState
from bvarjax.priors.independent.ssvs import SSVSState


def log_gamma(rng, a, size):
    return np.log(rng.gamma(a + 1, size=size)) + np.log(rng.random(size)) / a


def dirichlet_laplace(prior, rng, a, spread):
    each, size, sizes = spread(a), prior.scale, np.full(a.shape, prior.scale)
    if prior.own_a is not None:
        row, series = np.indices(each.shape[1:])
        own = (row % each.shape[2] == series) | (row == len(row) - 1)
        each, size, sizes[:, 0] = np.where(own, prior.own_a, each), np.where(own, 1, size), 1
    log_unit = log_gamma(rng, each, each.shape)
    log_variance = np.log(rng.exponential(2, each.shape)) + 2 * (log_unit + np.log(2 * size))
    return log_variance, log_unit, np.log(4 * sizes**2)


def normal_gamma(prior, rng, a, spread):
    rate = a * rng.gamma(prior.b, 1 / prior.c, a.shape) / 2
    unit = log_gamma(rng, spread(a), spread(a).shape)
    return unit - np.log(spread(rate)), unit, -np.log(rate)


def r2d2(prior, rng, a, spread):
    xi, unit = rng.gamma(prior.b, 1, a.shape), log_gamma(rng, spread(a), spread(a).shape)
    return np.log(rng.exponential(2, unit.shape) / 2 / spread(xi)) + unit, unit, -np.log(2 * xi)


def horseshoe(prior, rng, a, spread):
    tau, local = (np.log(rng.standard_cauchy(x.shape) ** 2) for x in (a, spread(a)))
    return spread(tau) + local, local, tau


def global_local(prior, rng, layout, variances, count):
    groups = prior.grouping(layout)
    a = getattr(prior, "a", 1.0)
    a = (
        rng.exponential(1, (count, groups.count))
        if a == "learnt"
        else np.full((count, groups.count), a, float)
    )
    index = np.minimum(groups.index, groups.count - 1)
    law = {bv.DirichletLaplace: dirichlet_laplace, bv.NormalGamma: normal_gamma, bv.R2D2: r2d2}
    log_variance, log_local, log_global = law.get(type(prior), horseshoe)(
        prior, rng, a, lambda x: x[:, index]
    )
    if prior.intercept_variance:
        log_variance[:, -1] = np.log(prior.intercept_variance)
    for group in layout.related:
        for i, j, lag in itertools.product(group, group, range(layout.lags)):
            if i != j:
                log_variance[:, lag * layout.series + j, i] = np.log(prior.related_variance)
                log_local[:, lag * layout.series + j, i] = 0
    if getattr(prior, "own_a", None):
        a[:, 0] = prior.own_a  # The first group is the own lags'.
    return Scales(log_variance, log_local, log_global, a)


def minnesota_variances(layout, variances, own, cross, intercept):
    """Chan's definition, entry by entry."""
    grid = np.empty((len(own), *layout.shape))
    for i, j, lag in np.ndindex(layout.series, layout.series, layout.lags):
        level = own if i == j else cross * variances[i] / variances[j]
        grid[:, lag * layout.series + j, i] = level / (lag + 1) ** 2
    grid[:, layout.slopes :] = intercept[:, None, None] * variances
    return grid


def minnesota(prior, rng, layout, variances, count):
    levels = [
        rng.exponential(mean, count) if given == "learnt" else np.full(count, given)
        for given, mean in [(prior.own, 0.04), (prior.cross, 0.01), (prior.intercept, 100)]
    ]
    return MinnesotaState(np.log(minnesota_variances(layout, variances, *levels)), np.log(levels).T)


def ssvs(prior, rng, layout, variances, count):
    learnt = prior.weight == "learnt"
    weight = rng.beta(*prior.weight_prior, count) if learnt else np.full(count, prior.weight)
    included = rng.random((count, *layout.shape)) < weight[:, None, None]
    spike = prior.spike
    if spike == "minnesota":
        spike = minnesota_variances(layout, variances, *np.array([[0.04], [0.01], [1]]))
    variance = np.where(included, prior.slab, spike)
    variance[:, -1], included[:, -1] = prior.intercept_variance, True
    return SSVSState(np.log(variance), included, np.log(weight / (1 - weight)))


def fixed(prior, rng, layout, variances, count):
    return FixedState(np.full((count, *layout.shape), -np.inf))


def draw_prior(prior, rng, layout, variances, count):
    law = {bv.Minnesota: minnesota, bv.SSVS: ssvs, bv.Fixed: fixed}.get(type(prior), global_local)
    state = law(prior, rng, layout, variances, count)
    for equation, row in itertools.product(layout.foreign, range(layout.slopes)):
        if row % layout.series not in layout.foreign:
            state.log_variance[:, row, equation] = -2000
            for name in {"log_local", "included"} & set(state._fields):
                getattr(state, name)[:, row, equation] = 0
    return state


def prior_statistics(prior, state):
    if prior.degenerate:
        return {}
    found = {name: value * 1.0 for name, value in state._asdict().items()}
    if isinstance(state, Scales):
        slopes = found["log_local"] = state.log_local[:-1]
        found["total local"] = jnp.exp(slopes).sum()
        found["global x mixing"] = (state.log_variance[:-1] - prior.power * slopes).mean().round(7)
    return found

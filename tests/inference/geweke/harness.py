"""Geweke's joint-distribution test, on the production sweep.

Many independent chains start from exact prior draws, then alternate between simulating data and
running one sweep. A right sweep keeps every chain at the prior. Each statistic is mapped through
its prior distribution function, and its mean and variance are compared with the prior's.
Independent chains give exact standard errors, whatever the autocorrelation.

The regressors are fixed, which the sweep cannot tell: heavy-tailed priors make real lags explode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bvarjax import compiler_options
from bvarjax.data.layout import Layout
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep, with_orders
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.inference.gibbs.recipe import recipe
from bvarjax.regression.design import Design
from tests.inference.geweke.covariance_laws import PERIODS, covariance_law
from tests.inference.geweke.prior_laws import draw_prior, prior_statistics

LIMIT = 4.5
VARIANCES = np.array([0.5, 1.0, 3.0])
LAYOUT = Layout(series=3, lags=3)


def regressors():
    rng = np.random.default_rng(0)
    lags = 0.5 * rng.normal(size=(PERIODS, LAYOUT.slopes)) + 0.5 * rng.normal(size=(PERIODS, 1))
    return np.hstack([lags, np.ones((PERIODS, 1))])


def compare(reference, chains):
    """Return z scores by statistic, for (draw, ...) from the prior and (chain, step, ...).

    Rounding makes the values of a discrete statistic tie, however they were computed.
    """
    scores = {}
    for name, prior in reference.items():
        prior = np.asarray(prior).round(9).reshape(len(prior), -1)
        found = np.asarray(chains[name]).round(9).reshape(*chains[name].shape[:2], -1)
        assert np.isfinite(found).all(), name
        for column in np.flatnonzero(np.ptp(prior, axis=0) > 1e-9):
            ordered = np.sort(prior[:, column])
            ranks = [
                np.searchsorted(ordered, x) / len(prior) - 0.5
                for x in (ordered, found[..., column])
            ]
            for moment, power in (("mean", 1), ("variance", 2)):
                before, after = ranks[0] ** power, (ranks[1] ** power).mean(axis=1)
                error = np.sqrt(before.var() / len(before) + after.var() / len(after))
                scores[f"{name}[{column}] {moment}"] = (after.mean() - before.mean()) / error
    return scores


def run_chains(start, step, statistics, steps):
    """Iterate `step(key, state)` from each state in `start`; return statistics of every fifth."""

    def chain(key, state):
        def five(state, keys):
            state = jax.lax.scan(lambda state, key: (step(key, state), None), state, keys)[0]
            return state, statistics(state)

        return jax.lax.scan(five, state, jax.random.split(key, (steps // 5, 5)))[1]

    keys = jax.random.split(jax.random.key(1), len(jax.tree.leaves(start)[0]))
    return jax.jit(
        lambda *batch: jax.lax.map(lambda row: chain(*row), batch),
        compiler_options=compiler_options(),
    )(keys, start)


def z_scores(prior, covariance, sampler, chains=2500, steps=20, layout=LAYOUT, moves=None, **added):
    """`added` are further fields of the `Design`, such as own lags or values with no likelihood.

    `moves` take the place of those that the recipe picks.
    """
    x, law = jnp.asarray(regressors()), covariance_law(covariance)
    added = {name: jax.tree.map(jnp.asarray, value) for name, value in added.items()}
    if "kept" in added:
        x *= added["kept"][:, None]
    design = Design(x[:, : LAYOUT.series], x, jnp.asarray(VARIANCES), layout, **added)
    kernel = GibbsSweep(prior, covariance, with_orders(design))
    kernel = kernel.with_moves(*moves or recipe(kernel, sampler))
    mean = np.eye(*LAYOUT.shape) * prior.own_mean
    seen = design.counted if design.kept is None else design.kept[:, None]

    def fitted(state):
        own = 0 if state.own is None else jnp.einsum("lts,ls->ts", design.own, state.own)
        return x @ state.beta + own

    def simulate(key, state):
        shocks = jax.random.normal(key, (PERIODS, LAYOUT.series))
        targets = fitted(state) + law.errors(state.covariance, shocks)
        return targets if seen is None else targets * seen

    def from_prior(rng, count):
        state = draw_prior(prior, rng, layout, VARIANCES, count)
        beta = rng.normal(mean, np.exp(state.log_variance / 2))
        state = ChainState(beta, state, law.draw(rng, PERIODS, VARIANCES, count))
        if design.own is not None:
            own = rng.normal(0, design.own_sds, (count, len(design.own), LAYOUT.series))
            state = state._replace(own=own)
        if sampler == "focused":  # Uneven, so that a pick that ignored it would show.
            promise = np.random.default_rng(3).random(LAYOUT.shape, np.float32) ** 4
            state = state._replace(tuning={"focused_scan": np.broadcast_to(promise, beta.shape)})
        if "relocate" in [move.name for move in kernel.moves]:
            stakes = np.broadcast_to(np.float32([0, 1, 5]), (count, LAYOUT.series))
            state = state._replace(tuning={**state.tuning, "relocate": stakes})
        facts = {"counted": design.counted, "anchored": design.anchored}
        if design.spreads is not None:
            facts["floor"] = (covariance.noise_floor * design.spreads) ** 2
        facts = {
            k: np.broadcast_to(v, (count, *v.shape)) for k, v in facts.items() if v is not None
        }
        state = state._replace(covariance=state.covariance._replace(**facts))
        if design.anchored is not None:
            level = np.log(0.1 * facts["floor"])
            fixed = zip((level[:, None], level, 0, 0), state.covariance.own, strict=True)
            own = type(state.covariance.own)(*(np.where(design.anchored, *x) for x in fixed))
            state = state._replace(covariance=state.covariance._replace(own=own))
        return state, jax.jit(jax.vmap(simulate))(
            jax.random.split(jax.random.key(count), count), state
        )

    def statistics(pair):
        state, targets = pair
        shocks = law.shocks(state.covariance, targets - fitted(state))
        shocks = shocks if seen is None else shocks * seen
        unit = (state.beta - mean) * jnp.exp(-state.prior.log_variance / 2)
        visible = state.prior.log_variance > -40
        return {
            "shocks": shocks.T @ shocks,
            "coefficient": jnp.where(visible, state.beta, mean),
            "standardised coefficient": jnp.where(visible, unit, 0),
            **({} if state.own is None else {"own lag": state.own}),
            **{f"prior {k}": v for k, v in prior_statistics(prior, state.prior).items()},
            **law.statistics(state.covariance),
        }

    def step(key, pair):
        data_key, key = jax.random.split(key)
        targets = simulate(data_key, pair[0])
        current = eqx.tree_at(lambda k: k.design.targets, kernel, targets)
        return current.step(key, pair[0])[0], targets

    rng = np.random.default_rng(2)
    reference = jax.jit(jax.vmap(statistics))(from_prior(rng, max(40_000, 16 * chains)))
    return compare(reference, run_chains(from_prior(rng, chains), step, statistics, steps))


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}

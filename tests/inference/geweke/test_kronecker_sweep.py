"""Geweke tests of the sweep for conjugate priors with Kronecker errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.covariance import kronecker
from bvarjax.inference.gibbs.kronecker_sweep import KroneckerSweep
from bvarjax.inference.gibbs.moves.conjugate_draws import DrawConjugate, DrawOmega, SeparableState
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.inference.gibbs.recipe import recipe
from bvarjax.kernels.volatility import common as common_volatility
from bvarjax.kernels.volatility.common import CommonVolatility
from bvarjax.kernels.volatility.pandemic import DECAY_PRIOR, Pandemic
from bvarjax.priors.conjugate.subspace_grid import LEVELS, WEIGHTS
from bvarjax.regression.design import Design
from tests.inference.geweke.harness import (
    LAYOUT,
    PERIODS,
    VARIANCES,
    compare,
    failures,
    regressors,
    run_chains,
)
from tests.oracles import lag_precision
from tests.support import plant

pytestmark = pytest.mark.usefixtures("x64")
ROWS = [3, 5]
LOOSE = {"variance_prior": (4, 1.5), "persistence_prior": (0.7, 0.3)}
GRID = {"max_factors": 2, "omega": (0.1, 0.5, 0.9), "theta": (0.1, 0.4)}


def draw_omega(spec, rng, count):
    parts = {}
    if spec.volatility:
        mean, sd = spec.persistence_prior
        rho = stats.truncnorm.rvs(
            (-1 - mean) / sd, (1 - mean) / sd, mean, sd, count, random_state=rng
        )
        variance = spec.variance_prior[1] / rng.gamma(spec.variance_prior[0], size=count)
        path = [rng.normal(0, np.sqrt(variance / (1 - rho**2)))]
        for _ in range(PERIODS - 1):
            path.append(rng.normal(rho * path[-1], np.sqrt(variance)))
        parts["volatility"] = CommonVolatility(np.array(path).T, rho, variance)
    if spec.tails == "student":
        df = rng.uniform(2, 50, (count, 1))
        parts |= {"df": df[:, 0], "log_mixing": np.log(df / rng.chisquare(df, (count, PERIODS)))}
    if spec.tails == "laplace":
        parts["log_mixing"] = np.log(rng.exponential(size=(count, PERIODS)))
    if spec.serial:
        first, second = rng.normal(size=(2, 6 * count))
        if spec.serial == "ma(2)":
            inside = (abs(second) < 1) & (abs(first) < 1 + second)
            parts["serial"] = np.c_[first, second][inside][:count]
        else:
            parts["serial"] = first[abs(first) < 1][:count, None]
    if spec.pandemic:
        parts["pandemic"] = Pandemic(
            rng.exponential(size=(count, 2)), rng.beta(*DECAY_PRIOR, count)
        )
    return kronecker.Omega(**parts)


def omega_root(spec, omega):
    """Return H O^(1/2), built densely from the definitions."""
    variance, band = jnp.ones(PERIODS), jnp.eye(PERIODS)
    if spec.volatility:
        variance *= jnp.exp(omega.volatility.path)
    if omega.log_mixing is not None:
        variance *= jnp.exp(omega.log_mixing)
    if spec.pandemic:
        first, second = jnp.exp(omega.pandemic.log_scales)
        later = 1 + (second - 1) * omega.pandemic.decay ** jnp.arange(5)
        variance *= jnp.r_[1, 1, 1, first, 1, later] ** 2
    if spec.serial == "ar":
        band = jnp.linalg.inv(band - omega.serial[0] * jnp.eye(PERIODS, k=-1))
        variance = variance.at[0].divide(1 - omega.serial[0] ** 2)
    elif spec.serial:
        for lag, psi in enumerate(omega.serial, 1):
            band += psi * jnp.eye(PERIODS, k=-lag)
            variance = variance.at[lag - 1].multiply(1 + (omega.serial[lag - 1 :] ** 2).sum())
    return band * jnp.sqrt(variance)


def natural(rng, count, x):
    return np.zeros((count, 0)), np.tile(lag_precision(VARIANCES, 3, 0.5, 4), (count, 1, 1)), 6, 1


def hierarchical(rng, count, x):
    tightness = rng.gamma(1.6403882, 0.3123106, count)
    precisions = np.stack([lag_precision(VARIANCES, 3, value, 4) for value in tightness])
    return np.log(tightness)[:, None], precisions, 5, 1


def subspace(rng, count, x):
    density = stats.gamma.pdf(GRID["theta"], 1.6403882, scale=0.3123106)
    places = np.c_[
        rng.choice(2, count), rng.choice(3, count), rng.choice(2, count, p=density / density.sum())
    ]
    table, left = np.empty((2, 3, 2, 10, 10)), np.linalg.svd(x)[0]
    for q, i, j in np.ndindex(2, 3, 2):
        rest, omega = left[:, q + 1 :].T @ x, GRID["omega"][i]
        minnesota = lag_precision(VARIANCES, 3, GRID["theta"][j], 1e10)
        table[q, i, j] = minnesota + omega / (1 - omega) * rest.T @ rest
    i, j = rng.choice(len(WEIGHTS), count), rng.choice(len(LEVELS), count)
    df = 5 + 3 * np.take(WEIGHTS, i)
    return np.c_[places, i, j] * 1.0, table[*places.T], df, np.take(LEVELS, j) * (df - 4)


PRIORS = {
    natural: bv.NaturalConjugate(0.5, intercept_variance=4),
    hierarchical: bv.Hierarchical(own_mean=0, intercept_variance=4),
    subspace: bv.Subspace("Minn0", **GRID),
}


def z_scores(law, spec, *moves):
    x, prior = jnp.asarray(regressors()), PRIORS[law]
    design = Design(x[:, :3], x, jnp.asarray(VARIANCES), LAYOUT)
    digest = design.variances if law is hierarchical else prior.prepare(design)
    rows = jnp.array(ROWS if spec.pandemic else [], int)
    kernel = KroneckerSweep(prior, spec, design, digest, rows, None)
    kernel = kernel.with_moves(*moves or recipe(kernel, "block", 0.8 * jnp.eye(1)))

    def from_prior(rng, count):
        points, precisions, dfs, multiples = law(rng, count, np.asarray(x))
        sigmas, dfs = np.empty((count, 3, 3)), np.broadcast_to(dfs, count)
        for df in np.unique(dfs):
            sigmas[dfs == df] = stats.invwishart(df, np.diag(VARIANCES)).rvs((dfs == df).sum(), rng)
        root = np.linalg.cholesky(sigmas * np.reshape(multiples, (-1, 1, 1)))
        noise = rng.normal(size=(count, *LAYOUT.shape)) @ root.swapaxes(1, 2)
        beta = np.linalg.solve(np.linalg.cholesky(precisions).swapaxes(1, 2), noise)
        return ChainState(beta, points, SeparableState(root, draw_omega(spec, rng, count)))

    def statistics(state):
        found = {jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(state) if x.size}
        if spec.volatility:
            path, rho, variance = state.covariance.omega.volatility
            found["innovations"] = ((path[1:] - rho * path[:-1]) ** 2).sum() / variance
        return found | {"standardised": state.beta[:, 0] / state.covariance.root[0, 0]}

    def step(key, state):
        data_key, key = jax.random.split(key)
        errors = (
            omega_root(spec, state.covariance.omega)
            @ jax.random.normal(data_key, (PERIODS, 3))
            @ state.covariance.root.T
        )
        current = eqx.tree_at(lambda k: k.design.targets, kernel, x @ state.beta + errors)
        return current.step(key, state)[0]

    rng = np.random.default_rng(0)
    reference = jax.jit(jax.vmap(statistics))(from_prior(rng, 40_000))
    return compare(reference, run_chains(from_prior(rng, 3000), step, statistics, 30))


@pytest.mark.parametrize(
    ("law", "spec"),
    [
        (natural, bv.Kronecker(True, "student", "ma")),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (natural, bv.Kronecker(**LOOSE)),
                (natural, bv.Kronecker(False, "laplace", "ar")),
                (natural, bv.Kronecker(False, serial="ma(2)", pandemic=ROWS)),
                (hierarchical, bv.Kronecker(False, "student", "ar", pandemic=ROWS)),
                (subspace, bv.Kronecker(True, "laplace", **LOOSE)),
            ]
        ),
    ],
    ids=lambda x: getattr(x, "__name__", None) or repr(x),
)
def test_sweep(law, spec):
    assert not failures(z_scores(law, spec))


@pytest.mark.slow
def test_the_whole_path_move_is_right_without_the_single_site_moves(monkeypatch):
    monkeypatch.setattr(common_volatility, "_update_sites", lambda key, state, *_: state.path)
    assert not failures(z_scores(natural, bv.Kronecker(**LOOSE), DrawOmega()))


@pytest.mark.slow
def test_the_conjugate_draw_alone(monkeypatch):
    case = hierarchical, bv.Kronecker(False, "student"), DrawConjugate(0.8 * jnp.eye(1))
    assert not failures(z_scores(*case))
    plant(monkeypatch, DrawConjugate.step, "+ hyperprior", "")
    assert failures(z_scores(*case))


@pytest.mark.slow
def test_forgetting_the_wider_first_innovation_fails(monkeypatch):
    monkeypatch.setattr(kronecker.serial, "log_start_variances", lambda c, ma, n: jnp.zeros(n))
    assert failures(z_scores(natural, bv.Kronecker(False, serial="ar")))

"""Exact draws under the conjugate priors, with a constant covariance."""

import dataclasses
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bvarjax.covariance.wishart import WishartCovariance
from bvarjax.inference.exact import sample_exactly
from bvarjax.inference.problem import Problem
from bvarjax.kernels.algebra.linalg import map_factorisations
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.kernels.variates.gamma import gamma
from bvarjax.kernels.variates.random import split
from bvarjax.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.priors.conjugate import ConjugatePrior, Setting, Summaries
from bvarjax.runtime.settings import Sampled, Settings


def make_setting(problem: Problem) -> Setting:
    design, covariance = problem.design(), cast(WishartCovariance, problem.covariance).as_arrays()
    prepared = cast(ConjugatePrior, problem.prior).prepare(design)
    return Setting(design, covariance.wishart_df, covariance.wishart_scale, prepared)


@eqx.filter_jit
def _draw_mixture(
    prior: ConjugatePrior,
    setting: Setting,
    points: Float[Array, "point hyperparameter"],
    probabilities: Float[Array, " point"],
    best: Posterior,
    key: PRNGKeyArray,
    count: int,
) -> dict[str, Array]:
    """Draw a point for each draw, and solve once for each run of equal points.

    `best` is the posterior at the most probable point, which is visited first.
    """
    choice_key, key = jax.random.split(key)
    first = probabilities.argmax()
    choices = jax.random.choice(choice_key, len(points), (count,), p=probabilities)
    order = jnp.argsort(jnp.where(choices == first, -1, choices))

    def draw(carry: tuple[Int[Array, ""], Posterior], row: Any) -> tuple[Any, dict[str, Array]]:
        (solved, posterior), (choice, key) = carry, row
        if len(points) > 1:
            again = partial(prior.posterior, points[choice], setting)
            posterior = lax.cond(choice == solved, partial(lambda x: x, posterior), again)
        coefficients, root = posterior.draw(key)
        found = {"coefficients": coefficients.T, "covariance_root": root}
        return (choice, posterior), found | prior.record(points[choice], setting)

    rows = (choices[order], jax.random.split(key, count))
    draws = lax.scan(draw, (first, best), rows)[1]
    return draws if len(points) == 1 else jax.tree.map(lambda x: x[order.argsort()], draws)


def _predictive(posterior: Posterior, problem: Problem) -> Summaries:
    row, units = (
        jnp.asarray(problem.layout.design(problem.values, problem.extra)[-1]),
        problem.units,
    )
    location, shape, df = map(np.asarray, eqx.filter_jit(Posterior.predictive)(posterior, row))
    return {
        "predictive_location": (("series",), units.centre + units.scale * location),
        "predictive_shape": (
            ("series", "other_series"),
            shape * np.outer(units.scale, units.scale),
        ),
        "predictive_df": ((), df),
    }


def run_conjugate(problem: Problem, settings: Settings) -> Sampled:
    prior, setting = cast(ConjugatePrior, problem.prior).as_arrays(), make_setting(problem)
    points, probabilities, evidence, summaries = prior.explore(setting, problem.names)
    problem.check_finite("the marginal likelihood", np.append(probabilities, evidence or 0))
    best = prior.posterior(jnp.asarray(points[probabilities.argmax()]), setting)
    if len(points) == 1 and np.isfinite(problem.extra[-1]).all():
        summaries = summaries | _predictive(best, problem)
    arrays = jnp.asarray(points), jnp.asarray(probabilities)

    def draw(key: PRNGKeyArray, count: int) -> dict[str, Array]:
        return _draw_mixture(prior, setting, *arrays, best, key, count)

    sampled = sample_exactly(draw, problem, settings, evidence)
    return dataclasses.replace(sampled, summaries=summaries)


@eqx.filter_jit
def _draw_structural(
    equations: Posterior, mean: Float[Array, "regressor series"], key: PRNGKeyArray, count: int
) -> dict[str, Array]:
    """Draw each structural equation, and solve each draw for its reduced form."""
    regressors, series = mean.shape

    def draw(equation: Posterior, key: PRNGKeyArray) -> tuple[Array, Array]:
        variance_key, key = split(key)
        chi = jnp.sqrt(2 * gamma(variance_key, equation.df / 2, (count,)))
        sds = equation.regression.scale_root[0] / chi
        return equation.sd[:, None] * equation.regression.draw(key, jnp.diag(sds)), sds

    def reduce(structural: Array, sds: Array) -> dict[str, Array]:
        right = jnp.hstack([structural[:, :regressors], jnp.diag(sds)])
        solved = solve_triangular(structural[:, regressors:], right, lower=True, unit_diagonal=True)
        return {
            "coefficients": mean.T + solved[:, :regressors],
            "covariance_root": solved[:, regressors:],
        }

    structural, sds = map_factorisations(draw, equations, jax.random.split(key, series))  # type: ignore[arg-type]
    return map_factorisations(reduce, structural.transpose(2, 0, 1), sds.T)


def run_asymmetric(problem: Problem, settings: Settings) -> Sampled:
    equations, summaries = cast(AsymmetricConjugate, problem.prior).solve(problem.design())
    mean = jnp.asarray(problem.prior.mean(problem.layout))
    evidence = float(equations.log_marginal_likelihood.sum())
    sampled = sample_exactly(
        lambda key, count: _draw_structural(equations, mean, key, count),
        problem,
        settings,
        evidence,
    )
    return dataclasses.replace(sampled, summaries=summaries)

"""The engine of the asymmetric conjugate prior, whose draws are always exact."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from bvarjax.core.errors import InputError
from bvarjax.inference.chains import Chains
from bvarjax.inference.engine import Engine, Hyperparameters, check_hyperparameters
from bvarjax.inference.exact import sample_exactly
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Sampled
from bvarjax.kernels.algebra.linalg import map_factorisations
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.kernels.variates.gamma import gamma
from bvarjax.kernels.variates.random import split
from bvarjax.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.runtime.settings import Settings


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

    structural, sds = map_factorisations(draw, equations, jax.random.split(key, series))
    return map_factorisations(reduce, structural.transpose(2, 0, 1), sds.T)


@dataclass(frozen=True)
class AsymmetricEngine(Engine):
    prior: AsymmetricConjugate

    @property
    def is_exact(self) -> bool:
        return True

    def exact(self, problem: Problem, settings: Settings) -> Sampled:
        equations, summaries = self.prior.solve(problem.design())
        draw = partial(_draw_structural, equations, jnp.asarray(self.prior.mean(problem.layout)))
        evidence = float(equations.log_marginal_likelihood.sum())
        return dataclasses.replace(
            sample_exactly(draw, problem, settings, evidence), summaries=summaries
        )

    def evidence(self, problem: Problem, values: Hyperparameters) -> Scalar:
        prior, names = self.prior, ("own", "cross")
        check_hyperparameters(prior, values, () if prior.subspace else names)
        with jax.ensure_compile_time_eval():
            design = problem.design()
            equations, chosen = prior.solve(design) if len(values) < 2 else (None, {})
        if values or equations is None:
            given = [values[k] if k in values else chosen[f"{k}_variance"][1] for k in names]
            equations = prior.solve_at(design, jnp.log(jnp.array(given, float)))
        return equations.log_marginal_likelihood.sum()

    def chains(self) -> Callable[[Problem, Settings], Chains]:
        raise InputError(
            f"{self.prior!r} has no Markov chain. Leave `method` out: its draws are exact."
        )

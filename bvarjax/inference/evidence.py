"""Closed-form log marginal likelihoods, as differentiable functions of the hyperparameters.

Each function takes the values that replace the model's own, and the data in the sampler's units.
"""

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError
from bvarjax.covariance.base import GibbsCovariance
from bvarjax.inference.conjugate import make_setting
from bvarjax.inference.exact import solve_equations
from bvarjax.inference.problem import Problem
from bvarjax.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.priors.conjugate import ConjugatePrior

Values = Mapping[str, Any]


def _check(values: Values, known: Any, problem: Problem) -> None:
    if values and not known:
        raise InputError(
            f"{problem.prior!r} has no hyperparameter to set here. Give the data alone."
        )
    check_known("hyperparameter", values, known)


def known_variances_evidence(problem: Problem, values: Values) -> Float[Array, ""]:
    _check(values, problem.prior.traced, problem)
    covariance = cast(GibbsCovariance, problem.covariance)
    return solve_equations(problem.prior.with_values(values), covariance, problem.design())[1]


def conjugate_evidence(problem: Problem, values: Values) -> Float[Array, ""]:
    """Learnt hyperparameters that are not given stay at their mode. A grid is averaged over."""
    prior = cast(ConjugatePrior, problem.prior)
    with jax.ensure_compile_time_eval():
        setting = make_setting(problem)
        points, _, evidence, _ = prior.explore(setting, problem.names)
        point = jnp.asarray(points[0])
        learnt = prior.record(point, setting) if prior.is_continuous else {}
    _check(values, [*prior.traced, *learnt], problem)
    if evidence is None:
        raise InputError(f"{prior!r} weights its grid by BIC, so it has no marginal likelihood.")
    if not values:
        return jnp.asarray(evidence)
    if learnt:
        given = [
            jnp.broadcast_to(values.get(name, x), x.shape).ravel() for name, x in learnt.items()
        ]
        point = jnp.log(jnp.concatenate(given))
    prior = prior.with_values({name: x for name, x in values.items() if name not in learnt})
    return prior.posterior(point, setting).log_marginal_likelihood


def asymmetric_evidence(problem: Problem, values: Values) -> Float[Array, ""]:
    prior = cast(AsymmetricConjugate, problem.prior)
    _check(values, () if prior.subspace else ("own", "cross"), problem)
    with jax.ensure_compile_time_eval():
        design = problem.design()
        equations, chosen = prior.solve(design) if len(values) < 2 else (None, {})
    if values:
        given = [values[k] if k in values else chosen[f"{k}_variance"][1] for k in ("own", "cross")]
        equations = prior.solve_at(design, jnp.log(jnp.array(given, float)))
    assert equations is not None
    return equations.log_marginal_likelihood.sum()

"""The engine of the natural conjugate priors."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bvarjax.core.abilities import CompilesSetUp, GuessesMode
from bvarjax.core.errors import InputError
from bvarjax.covariance.covariance import SeparableCovariance
from bvarjax.inference.engine import Engine, Hyperparameters, check_hyperparameters
from bvarjax.inference.gibbs.chains import Chains
from bvarjax.inference.gibbs.kronecker_sweep import KroneckerSweep
from bvarjax.inference.gibbs.recipe import recipe
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Sampled, sample_exactly
from bvarjax.kernels.algebra.linalg import in_precision
from bvarjax.kernels.algebra.optimise import Point, maximise_by_values
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.priors.conjugate.conjugate import (
    Candidates,
    ConjugateData,
    ConjugatePrior,
    Summaries,
    checked,
)
from bvarjax.regression.design import Design
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.settings import Settings


@compiled
def _solved(prior: ConjugatePrior, point: Point, data: ConjugateData) -> tuple[Posterior, Scalar]:
    """Also return the log posterior density of the hyperparameters whose logs `point` holds."""
    posterior = prior.posterior(point, data)
    return posterior, prior.log_density(point, data, posterior)


@compiled
def _prepared(prior: ConjugatePrior, design: Design) -> Any:
    return prior.prepare(design)


@compiled
def _next_row(posterior: Posterior, row: Float[Array, " regressor"]) -> tuple[Array, ...]:
    return posterior.predictive(row)


def _explore(prior: ConjugatePrior, data: ConjugateData, names: Sequence[str]) -> Candidates:
    """A few hyperparameters need only `_solved`, which compiles quickly and is kept on disk."""
    point = prior._start(data)
    if point is None or not isinstance(prior, GuessesMode):
        return prior.explore(data, names)
    if len(point):
        point = np.asarray(
            checked(maximise_by_values(lambda x: float(_solved(prior, x, data)[1]), point))
        )
    evidence = float(_solved(prior, point, data)[0].log_marginal_likelihood)
    return Candidates(point[None], np.ones(1), evidence, {})


@compiled
def _draw_mixture(
    prior: ConjugatePrior,
    data: ConjugateData,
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
    choices, order = jnp.full(count, first), jnp.arange(count)
    if len(points) > 1:
        choices = jax.random.choice(choice_key, len(points), (count,), p=probabilities)
        order = jnp.argsort(jnp.where(choices == first, -1, choices))

    def draw(carry: tuple[Int[Array, ""], Posterior], row: Any) -> tuple[Any, dict[str, Array]]:
        (solved, posterior), (choice, key) = carry, row
        if len(points) > 1:
            again = partial(prior.posterior, points[choice], data)
            posterior = lax.cond(choice == solved, partial(lambda x: x, posterior), again)
        coefficients, root = posterior.draw(key)
        found = {"coefficients": coefficients.T, "covariance_root": root}
        return (choice, posterior), found | prior.record(points[choice], data)

    rows = (choices[order], jax.random.split(key, count))
    draws = lax.scan(draw, (first, best), rows)[1]
    return draws if len(points) == 1 else jax.tree.map(lambda x: x[order.argsort()], draws)


def _predictive(posterior: Posterior, problem: Problem) -> Summaries:
    row, units = (
        jnp.asarray(problem.layout.design(problem.values, problem.extra)[-1]),
        problem.units,
    )
    location, shape, df = map(np.asarray, _next_row(posterior, row))
    return {
        "predictive_location": (("series",), units.centre + units.scale * location),
        "predictive_shape": (
            ("series", "other_series"),
            shape * np.outer(units.scale, units.scale),
        ),
        "predictive_df": ((), df),
    }


def _means(posterior: Posterior, problem: Problem) -> Summaries:
    root = np.asarray(posterior.regression.scale_root) * problem.units.scale[:, None]
    coefficients = problem.folding.whole(np.asarray(posterior.mean).T)
    covariance = root @ root.T / (float(posterior.df) - len(root) - 1)
    return {
        "mean_coefficients": (("equation", "regressor"), coefficients),
        "mean_covariance": (("series", "other_series"), covariance),
    }


@dataclass(frozen=True)
class ConjugateEngine(Engine):
    """The draws are exact if the covariance is constant and the hyperparameters are not sampled."""

    prior: ConjugatePrior
    covariance: SeparableCovariance[Any]
    is_constant: bool

    @property
    def is_exact(self) -> bool:
        return self.is_constant and not self.prior.needs_mcmc

    def _data(self, problem: Problem) -> ConjugateData:
        design, covariance = problem.design(), self.covariance.as_arrays()
        data = ConjugateData(design, covariance.wishart_df, covariance.wishart_scale)
        is_plain = self.prior.first_guess() is not None and isinstance(self.prior, CompilesSetUp)
        prepared = (
            _prepared(self.prior.as_arrays(), design) if is_plain else self.prior.prepare(design)
        )
        return dataclasses.replace(data, prepared=prepared)

    def exact(self, problem: Problem, settings: Settings) -> Sampled:
        prior, data = self.prior.as_arrays(), self._data(problem)
        points, probabilities, evidence, summaries = _explore(prior, data, problem.names)
        problem.check_finite("the marginal likelihood", np.append(probabilities, evidence or 0))
        best = _solved(prior, points[probabilities.argmax()], data)[0]
        if len(points) == 1 and np.isfinite(problem.extra[-1]).all():
            summaries = summaries | _predictive(best, problem)
        if prior.keeps_mean:
            summaries = summaries | _means(best, problem)
        arrays = jnp.asarray(points), jnp.asarray(probabilities)

        def draw(key: PRNGKeyArray, count: int) -> dict[str, Array]:
            return _draw_mixture(prior, data, *arrays, best, key, count)

        sampled = sample_exactly(draw, problem, settings, evidence)
        return dataclasses.replace(sampled, summaries=summaries)

    def evidence(self, problem: Problem, values: Hyperparameters) -> Scalar:
        """Learnt hyperparameters that are not given stay at their mode. A grid is averaged over."""
        prior = self.prior
        with jax.ensure_compile_time_eval():
            data = self._data(problem)
            points, _, evidence, _ = _explore(prior.as_arrays(), data, problem.names)
            point = jnp.asarray(points[0])
            learnt = prior.record(point, data) if prior.is_continuous else {}
        check_hyperparameters(prior, values, [*prior.traced, *learnt])
        if evidence is None:
            raise InputError(
                f"{prior!r} has no marginal likelihood. No flat prior has one, nor a grid that is "
                "weighted by BIC."
            )
        if not values:
            return jnp.asarray(evidence)
        if learnt:
            given = [
                jnp.broadcast_to(values.get(name, x), x.shape).ravel() for name, x in learnt.items()
            ]
            point = jnp.log(jnp.concatenate(given))
        prior = prior.with_values({name: x for name, x in values.items() if name not in learnt})
        return prior.posterior(point, data).log_marginal_likelihood

    def chains(self, problem: Problem, settings: Settings) -> Chains:
        """They start from the hyperparameters that are best under a constant covariance."""
        prior, data = self.prior.as_arrays(), self._data(problem)
        points, probabilities, *_ = _explore(prior, data, problem.names)
        start, first = jnp.asarray(points[probabilities.argmax()]), problem.padding or 0
        rows = jnp.array([first + row for row in problem.named_rows.values()], int)
        parts = prior, self.covariance.as_arrays(), data.design, data.prepared, rows, start
        sweep = KroneckerSweep(*parts, observation=problem.observation)
        sweep = sweep.with_moves(*recipe(sweep, "block", prior.tune(start, data)), *problem.moves)
        sweep = in_precision(sweep, settings.dtype)
        settings = dataclasses.replace(settings, method="gibbs", sampler="block")
        return Chains(lambda: sweep, problem, settings)

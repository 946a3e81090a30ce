"""The Gibbs sweep for a conjugate prior with Kronecker errors (Chan 2019, section 3.4)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bvarjax.covariance.kronecker import Kronecker, Omega, Rows
from bvarjax.inference.conjugate import make_setting
from bvarjax.inference.dispersion import disperse
from bvarjax.inference.problem import Problem
from bvarjax.kernels.algebra.linalg import in_precision, matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.conjugate.posterior import Coefficients, Posterior
from bvarjax.kernels.variates.random import Key, accepts, split
from bvarjax.kernels.variates.wishart import Square
from bvarjax.kernels.volatility.sv import move_on
from bvarjax.priors.base import Design
from bvarjax.priors.conjugate import ConjugatePrior, Setting
from bvarjax.runtime.driver import Job
from bvarjax.runtime.settings import Settings


class KroneckerState(NamedTuple):
    beta: Coefficients
    root: Square
    point: Point
    omega: Omega

    @property
    def coefficients(self) -> Float[Array, "series regressor"]:
        return self.beta.mT


class KroneckerKernel(eqx.Module):
    """Given Omega the model is conjugate. So the hyperparameters move with the coefficients and
    Sigma integrated out, those two are drawn exactly, and then Omega is updated."""

    prior: ConjugatePrior
    covariance: Kronecker
    setting: Setting
    rows: Rows
    start: Point
    tuning: Any

    factorises: ClassVar[bool] = True

    @property
    def design(self) -> Design:
        return self.setting.design

    @property
    def prior_reads_data(self) -> bool:
        """Whether the prior has dummy observations, which are made from the data."""
        given = eqx.filter_eval_shape(self.prior.given, self.start, self.setting)
        return given.dummy_regressors.size > 0

    def with_design(self, design: Design) -> "KroneckerKernel":
        return eqx.tree_at(lambda kernel: kernel.setting.design, self, design)

    def dispersed(self, key: Key, state: KroneckerState) -> KroneckerState:
        return disperse(self, key, state)

    def for_sweep(self, number: Array, state: KroneckerState) -> KroneckerState:
        return state

    def misfit(self, state: KroneckerState) -> Float[Array, ""]:
        """Return the sum of the squared standardised shocks."""
        white = self.covariance.whiten(state.omega, self.rows, self._residuals(state.beta))
        return (solve_triangular(state.root, white.T, lower=True) ** 2).sum()

    def _residuals(self, beta: Coefficients) -> Float[Array, "time series"]:
        return self.design.targets - matmul(self.design.regressors, beta)

    def init(self, key: Key) -> KroneckerState:
        design = self.design
        beta = jnp.zeros(design.layout.shape, design.targets.dtype)
        omega = self.covariance.init(design.targets, self.rows)._replace(padding=design.padding)
        return KroneckerState(beta, jnp.diag(jnp.sqrt(design.variances)), self.start, omega)

    def step(self, key: Key, state: KroneckerState) -> tuple[KroneckerState, dict[str, Array]]:
        keys, design, point = split(key, 4), self.design, state.point
        data = jnp.hstack([design.regressors, design.targets])
        white = self.covariance.whiten(state.omega, self.rows, data)

        def solve(point: Point) -> tuple[Posterior, Array]:
            prior = self.prior.given(point, self.setting)
            count = design.layout.regressors
            posterior = prior.update(white[:, :count], white[:, count:], design.periods)
            density = posterior.log_marginal_likelihood + self.prior.log_hyperprior(
                point, self.setting
            )
            return posterior, density

        if len(point):
            points = jnp.stack([point, self.prior.propose(keys[0], point, self.tuning)])
            both, densities = lax.map(solve, points)
            take = accepts(keys[1], densities[1] - densities[0]) * 1
            point, posterior = jax.tree.map(lambda x: x[take], (points, both))
        else:
            posterior = solve(point)[0]
        beta, root = posterior.draw(keys[2])
        omega = self.covariance.update(keys[3], state.omega, self.rows, self._residuals(beta), root)
        return KroneckerState(beta, root, point, omega), {}

    def moved_on(self, state: KroneckerState, steps: Array) -> KroneckerState:
        omega = state.omega._replace(padding=self.design.padding)
        if omega.volatility is not None:
            path = move_on(omega.volatility.path, steps)
            omega = omega._replace(volatility=omega.volatility._replace(path=path))
        if omega.log_mixing is not None:
            omega = omega._replace(log_mixing=move_on(omega.log_mixing, steps))
        return state._replace(omega=omega)

    def record(self, state: KroneckerState) -> dict[str, Array]:
        residuals = self._residuals(state.beta)
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.point, self.setting),
            **self.covariance.record(state.omega, self.rows, residuals, state.root),
        }


def kronecker_kernel(problem: Problem, covariance: Kronecker) -> KroneckerKernel:
    """Chains start from the hyperparameters that are best under a constant covariance."""
    prior, setting = cast(ConjugatePrior, problem.prior).as_arrays(), make_setting(problem)
    points, probabilities, *_ = prior.explore(setting, problem.names)
    start = jnp.asarray(points[probabilities.argmax()])
    rows = jnp.array([row + (problem.padding or 0) for row in problem.named_rows.values()], int)
    return KroneckerKernel(
        prior, covariance.as_arrays(), setting, rows, start, prior.tune(start, setting)
    )


def kronecker_job(problem: Problem, settings: Settings) -> Job:
    """A constant covariance runs as the Kronecker one with no parts."""
    covariance = problem.covariance
    covariance = covariance if isinstance(covariance, Kronecker) else Kronecker(volatility=False)
    kernel = in_precision(kronecker_kernel(problem, covariance), settings.dtype)
    settings = dataclasses.replace(settings, method="gibbs", sampler="block")
    coords = {"pandemic_period": list(problem.named_rows)}
    return Job(lambda: kernel, problem, settings, coords=coords)

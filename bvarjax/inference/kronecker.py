"""The Gibbs sweep for a conjugate prior with Kronecker errors (Chan 2019, section 3.4)."""

from typing import Any, ClassVar, Generic, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from bvarjax.covariance.base import CovarianceState, NamedRows, SeparableCovariance
from bvarjax.inference.dispersion import disperse
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Grid, Square
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.kernels.variates.random import Key, accepts, split
from bvarjax.priors.conjugate import ConjugateData, ConjugatePrior
from bvarjax.priors.design import Design


class KroneckerInfo(NamedTuple):
    """What there is to tell of one sweep."""

    # Whether the hyperparameters' proposal was accepted, if there are any.
    hyperparameters_moved: Bool[Array, ""] | None = None


class KroneckerState(NamedTuple, Generic[CovarianceState]):
    """Checkpoints name these fields, so a new name needs an entry in `Recording.former_names`."""

    beta: Grid
    root: Square
    point: Point
    omega: CovarianceState

    @property
    def coefficients(self) -> Float[Array, "series regressor"]:
        return self.beta.mT


class KroneckerSweep(eqx.Module, Generic[CovarianceState]):
    """Given Omega the model is conjugate. So the hyperparameters move with the coefficients and
    Sigma integrated out, those two are drawn exactly, and then Omega is updated."""

    prior: ConjugatePrior
    covariance: SeparableCovariance[CovarianceState]
    data: ConjugateData
    rows: NamedRows
    start: Point
    tuning: Any

    factorises: ClassVar[bool] = True

    @property
    def design(self) -> Design:
        return self.data.design

    @property
    def prior_reads_data(self) -> bool:
        """Whether the prior has dummy observations, which are made from the data."""
        given = eqx.filter_eval_shape(self.prior.given, self.start, self.data)
        return given.dummy_regressors.size > 0

    def with_design(self, design: Design) -> Self:
        return eqx.tree_at(lambda sweep: sweep.data.design, self, design)

    def dispersed(
        self, key: Key, state: KroneckerState[CovarianceState]
    ) -> KroneckerState[CovarianceState]:
        return disperse(self, key, state)

    def prepared(
        self, number: Array, state: KroneckerState[CovarianceState]
    ) -> KroneckerState[CovarianceState]:
        return state

    def misfit(self, state: KroneckerState[CovarianceState]) -> Float[Array, ""]:
        """Return the sum of the squared standardised shocks."""
        white = self.covariance.whiten(state.omega, self.rows, self._residuals(state.beta))
        return (solve_triangular(state.root, white.T, lower=True) ** 2).sum()

    def _residuals(self, beta: Grid) -> Float[Array, "time series"]:
        return self.design.targets - matmul(self.design.regressors, beta)

    def init(self, key: Key) -> KroneckerState[CovarianceState]:
        design = self.design
        beta = jnp.zeros(design.layout.shape, design.targets.dtype)
        omega = self.covariance.init(design.targets, self.rows, design.padding)
        return KroneckerState(beta, jnp.diag(jnp.sqrt(design.variances)), self.start, omega)

    def step(
        self, key: Key, state: KroneckerState[CovarianceState]
    ) -> tuple[KroneckerState[CovarianceState], KroneckerInfo]:
        keys, design, point = split(key, 4), self.design, state.point
        both = jnp.hstack([design.regressors, design.targets])
        white = self.covariance.whiten(state.omega, self.rows, both)

        def solve(point: Point) -> tuple[Posterior, Array]:
            prior = self.prior.given(point, self.data)
            count = design.layout.regressors
            posterior = prior.update(white[:, :count], white[:, count:], design.periods)
            density = posterior.log_marginal_likelihood + self.prior.log_hyperprior(
                point, self.data
            )
            return posterior, density

        if len(point):
            points = jnp.stack([point, self.prior.propose(keys[0], point, self.tuning)])
            solved, densities = lax.map(solve, points)
            take = accepts(keys[1], densities[1] - densities[0]) * 1
            point, posterior = jax.tree.map(lambda x: x[take], (points, solved))
            info = KroneckerInfo(take > 0)
        else:
            posterior, info = solve(point)[0], KroneckerInfo()
        beta, root = posterior.draw(keys[2])
        omega = self.covariance.update(keys[3], state.omega, self.rows, self._residuals(beta), root)
        return KroneckerState(beta, root, point, omega), info

    def moved_on(
        self, state: KroneckerState[CovarianceState], steps: Array
    ) -> KroneckerState[CovarianceState]:
        return state._replace(
            omega=self.covariance.moved_on(state.omega, steps, self.design.padding)
        )

    def record(self, state: KroneckerState[CovarianceState]) -> dict[str, Array]:
        residuals = self._residuals(state.beta)
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.point, self.data),
            **self.covariance.record(state.omega, self.rows, residuals, state.root),
        }

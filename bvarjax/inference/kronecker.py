"""The Gibbs sweep for a conjugate prior with Kronecker errors (Chan 2019, section 3.4)."""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from bvarjax.covariance.base import CovarianceState, NamedRows, SeparableCovariance
from bvarjax.inference.dispersion import disperse
from bvarjax.inference.observation import Complete, Equations, Observation
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Grid, Square
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key, accepts, split
from bvarjax.priors.conjugate import ConjugateData, ConjugatePrior
from bvarjax.regression.design import Design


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
    # What the observation samples of the complete panel, if anything.
    observation: Float[Array, "period series"] | None = None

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
    # A prior that is made from the data keeps the first guess of any missing values.
    observation: Observation[Any] = eqx.field(default_factory=Complete)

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
        return disperse(dataclasses.replace(self, observation=Complete()), key, state)

    def prepared(
        self, number: Array, state: KroneckerState[CovarianceState]
    ) -> KroneckerState[CovarianceState]:
        return state

    def misfit(self, state: KroneckerState[CovarianceState]) -> Float[Array, ""]:
        """Return the sum of the squared standardised shocks."""
        white = self.covariance.whiten(state.omega, self.rows, self._residuals(state))
        return (solve_triangular(state.root, white.T, lower=True) ** 2).sum()

    def _residuals(self, state: KroneckerState[CovarianceState]) -> Float[Array, "time series"]:
        design = self.observation.complete(self.design, state.observation)
        return design.targets - matmul(design.regressors, state.beta)

    def _equations(self, design: Design, state: KroneckerState[CovarianceState]) -> Equations[Any]:
        """Sigma's inverse root makes the series independent, and leaves Omega."""
        residuals = self._residuals(state)
        identity = jnp.eye(len(state.root), dtype=residuals.dtype)
        root = solve_triangular(state.root, identity, lower=True).T
        if not self.covariance.is_serial:
            scales = self.covariance.whiten(state.omega, self.rows, jnp.ones_like(residuals))
            found = Regressions.coupled(residuals, root, scales**2)
            return Equations(design, state.coefficients, found, None)
        periods = jnp.eye(len(residuals), dtype=residuals.dtype)
        white = self.covariance.whiten(state.omega, self.rows, periods)
        precision = matmul(white.T, white)
        found = Regressions(residuals, matmul(precision, matmul(residuals, root)), root)
        return Equations(design, state.coefficients, found, None, over_time=precision)

    def init(self, key: Key) -> KroneckerState[CovarianceState]:
        design = self.design
        beta = jnp.zeros(design.layout.shape, design.targets.dtype)
        omega = self.covariance.init(design.targets, self.rows, design.padding)
        root = jnp.diag(jnp.sqrt(design.variances))
        return KroneckerState(beta, root, self.start, omega, self.observation.init())

    def step(
        self, key: Key, state: KroneckerState[CovarianceState]
    ) -> tuple[KroneckerState[CovarianceState], KroneckerInfo]:
        keys, point = split(self.observation.share(key), 4), state.point
        design = self.observation.complete(self.design, state.observation)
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
        state = state._replace(beta=beta, root=root, point=point)
        omega = self.covariance.update(
            keys[3], state.omega, self.rows, self._residuals(state), root
        )
        state = state._replace(omega=omega)
        if state.observation is None:
            return state, info
        panel = self.observation.draw(key, state.observation, self._equations(design, state))[0]
        return state._replace(observation=panel), info

    def moved_on(
        self, state: KroneckerState[CovarianceState], steps: Array
    ) -> KroneckerState[CovarianceState]:
        return state._replace(
            omega=self.covariance.moved_on(state.omega, steps, self.design.padding),
            observation=self.observation.init(),
        )

    def record(self, state: KroneckerState[CovarianceState]) -> dict[str, Array]:
        residuals = self._residuals(state)
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.point, self.data),
            **self.covariance.record(state.omega, self.rows, residuals, state.root),
            **self.observation.record(state.observation),
        }

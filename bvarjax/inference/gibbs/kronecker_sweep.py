"""The sweep for a conjugate prior with Kronecker errors."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bvarjax.covariance.covariance import NamedRows, SeparableCovariance
from bvarjax.inference.gibbs.move_sweep import MoveSweep
from bvarjax.inference.gibbs.moves.conjugate_draws import SeparableState
from bvarjax.inference.gibbs.position import ChainState, Position
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Panel, Scalar
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key
from bvarjax.priors.conjugate.conjugate import ConjugateData, ConjugatePrior
from bvarjax.regression.design import Design


class KroneckerSweep(MoveSweep):
    """The prior's state is the logs of its hyperparameters. A prior that is made from the data
    keeps the first guess of whatever the observation samples."""

    prior: ConjugatePrior
    covariance: SeparableCovariance[Any]
    design: Design
    # What the prior's `prepare` returned.
    digest: Any
    rows: NamedRows
    start: Point

    @property
    def data(self) -> ConjugateData:
        wishart = self.covariance.wishart_df, self.covariance.wishart_scale
        return ConjugateData(self.design, *wishart, self.digest)

    @property
    def factorises(self) -> bool:
        return True

    @property
    def prior_reads_data(self) -> bool:
        """Whether the prior has dummy observations, which are made from the data."""
        given = eqx.filter_eval_shape(self.prior.given, self.start, self.data)
        return given.dummy_regressors.size > 0

    def prior_mean(self) -> float:
        return 0.0

    def regressions(self, covariance: SeparableState, residuals: Panel) -> Regressions:
        """Sigma's inverse root makes the series independent, and leaves Omega."""
        identity = jnp.eye(len(covariance.root), dtype=residuals.dtype)
        root = solve_triangular(covariance.root, identity, lower=True).T
        if (precision := self.over_time(covariance)) is not None:
            return Regressions(residuals, matmul(precision, matmul(residuals, root)), root)
        scales = self.covariance.whiten(covariance.omega, self.rows, jnp.ones_like(residuals))
        return Regressions.coupled(residuals, root, scales**2)

    def factors(self, covariance: SeparableState) -> None:
        return None

    def over_time(self, covariance: SeparableState) -> Float[Array, "time time"] | None:
        if not self.covariance.is_serial:
            return None
        periods = jnp.eye(len(self.design.targets), dtype=covariance.root.dtype)
        white = self.covariance.whiten(covariance.omega, self.rows, periods)
        return matmul(white.T, white)

    def misfit(self, position: Position) -> Scalar:
        root, omega = position.covariance
        white = self.covariance.whiten(omega, self.rows, position.residuals)
        return (solve_triangular(root, white.T, lower=True) ** 2).sum()

    def _first_parameters(self, key: Key) -> ChainState:
        design = self.design
        beta = jnp.zeros(design.layout.shape, design.targets.dtype)
        omega = self.covariance.init(design.targets, self.rows, design.padding)
        root = jnp.diag(jnp.sqrt(design.variances))
        return ChainState(beta, self.start, SeparableState(root, omega))

    def _covariance_later(self, covariance: SeparableState, steps: Int[Array, ""]) -> Any:
        omega = self.covariance.moved_on(covariance.omega, steps, self.design.padding)
        return covariance._replace(omega=omega)

    def _recorded(self, state: ChainState) -> dict[str, Array]:
        root, omega = state.covariance
        found = self.covariance.record(omega, self.rows, self.at(state).residuals, root)
        return self.prior.record(state.prior, self.data) | found

"""The two moves for a conjugate prior with Kronecker errors (Chan 2019, section 3.4)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from bvarjax.inference.gibbs.moves.move import Move, Travelled
from bvarjax.inference.gibbs.position import Position
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Square
from bvarjax.kernels.conjugate.posterior import Posterior
from bvarjax.kernels.variates.random import Key, accepts, split


class SeparableState(NamedTuple):
    """Sigma's Cholesky factor, and the state of Omega."""

    root: Square
    omega: Any


class ConjugateInfo(NamedTuple):
    # Whether the hyperparameters' proposal was accepted, if there are any.
    hyperparameters_moved: Bool[Array, ""] | None = None


class DrawConjugate(Move):
    """Given Omega the model is conjugate. So the hyperparameters move with the coefficients and
    Sigma integrated out, and then those two are drawn exactly.

    Args:
        proposal: What the prior's `tune` returned.
    """

    proposal: Any = None

    def step(self, key: Key, position: Position) -> tuple[Position, ConjugateInfo]:
        target: Any = position.target
        keys, point, design = split(key, 3), position.prior, position.design
        both, count = jnp.hstack([design.regressors, design.targets]), design.layout.regressors
        white = target.covariance.whiten(position.covariance.omega, target.rows, both)

        def solve(point: Point) -> tuple[Posterior, Array]:
            prior = target.prior.given(point, target.data)
            posterior = prior.update(white[:, :count], white[:, count:], design.periods)
            hyperprior = target.prior.log_hyperprior(point, target.data)
            return posterior, posterior.log_marginal_likelihood + hyperprior

        if len(point):
            points = jnp.stack([point, target.prior.propose(keys[0], point, self.proposal)])
            solved, densities = lax.map(solve, points)
            take = accepts(keys[1], densities[1] - densities[0]) * 1
            point, posterior = jax.tree.map(lambda x: x[take], (points, solved))
            info = ConjugateInfo(take > 0)
        else:
            posterior, info = solve(point)[0], ConjugateInfo()
        beta, root = posterior.draw(keys[2])
        covariance = position.covariance._replace(root=root)
        return position.moved(deviations=beta, prior=point, covariance=covariance), info


class DrawOmega(Move):
    """Update the covariance over time. It reports on the weighted residuals."""

    def step(self, key: Key, position: Position) -> tuple[Position, Travelled]:
        target: Any = position.target
        root, omega = position.covariance
        omega = target.covariance.update(key, omega, target.rows, position.residuals, root)
        new = position.moved(covariance=SeparableState(root, omega))
        return new, Travelled.between(position.regressions.scores, new.regressions.scores)

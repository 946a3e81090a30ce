"""The flat prior, whose posterior is centred on least squares."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bvarjax.core.errors import DataError
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.conjugate import posterior
from bvarjax.priors.conjugate.conjugate import Candidates, ConjugateData, ConjugatePrior
from bvarjax.regression.design import Design


class _Diffuse(posterior.NormalInverseWishart):
    """The limit as `sd` grows. It has no marginal likelihood, and zero stands for that."""

    def update(
        self, regressors: posterior.Regressors, targets: posterior.Targets, periods: Array | int
    ) -> posterior.Posterior:
        count = regressors.shape[1]
        # An intercept that is left out is a column of zeros, which needs a row of its own.
        unused = (regressors == 0).all(axis=0)
        rows = jnp.diag(jnp.concatenate([unused, jnp.sqrt(self.scale)]))
        root = jnp.linalg.qr(jnp.vstack([jnp.hstack([regressors, targets]), rows]), mode="r").T
        root *= jnp.sign(jnp.diag(root))
        parts = root[:count, :count], root[count:, :count].T, root[count:, count:]
        df = jnp.asarray(self.df + periods, root.dtype)
        return posterior.Posterior(
            posterior.WhiteRegression(*parts, None), self.mean, self.sd, df, jnp.zeros_like(df)
        )


class Flat(ConjugatePrior):
    """No shrinkage, as in most published structural VARs.

    With least-squares residuals U over T periods, Sigma is inverse-Wishart(U'U, T). Given Sigma,
    the coefficients are normal around least squares, with the covariance Sigma x inv(X'X).
    """

    own_mean: ClassVar[float] = 0.0  # type: ignore[misc]
    keeps_mean: ClassVar[bool] = True

    def prepare(self, design: Design) -> None:
        layout, periods = design.layout, int(design.periods)
        both = np.hstack([design.regressors, design.targets])
        if not layout.intercept:
            both = np.delete(both, layout.slopes, axis=1)
        if periods < max(both.shape[1], layout.series + 2):
            raise DataError(
                f"Flat() needs {max(both.shape[1], layout.series + 2)} periods after the lags for "
                f"this model, and there are {periods}. Use fewer lags or series, or a prior that "
                "shrinks, such as NaturalConjugate()."
            )
        sizes = np.linalg.norm(both, axis=0)
        if not sizes.all() or np.linalg.matrix_rank(both / sizes) < len(sizes):
            raise DataError(
                "Under Flat(), no series or regressor may be an exact sum of others or of their "
                "lags, and one is. Drop it, or use a prior that shrinks, such as "
                "NaturalConjugate()."
            )

    def given(self, point: Point, data: ConjugateData) -> posterior.NormalInverseWishart:
        mean = jnp.zeros(data.design.layout.shape, data.design.targets.dtype)
        df, scale = data.wishart(0, mean[0])
        return _Diffuse(mean, jnp.ones_like(mean[:, 0]), df, scale, mean.T[:0], mean[:0])

    def single(self, point: Point, data: ConjugateData) -> Candidates:
        return Candidates(np.asarray(point)[None], np.ones(1), None, {})

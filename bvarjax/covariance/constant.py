"""A covariance that does not change over time (Chan 2019, sections 2.1 and 2.3)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bvarjax.checks import check_flag, check_positive, refuse
from bvarjax.covariance.base import Draws, GibbsCovariance, Residuals
from bvarjax.covariance.structure import Structure
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.random import Key
from bvarjax.kernels.regression import Regressions
from bvarjax.kernels.wishart import Square, inverse_wishart_root


class ConstantState(NamedTuple):
    # The lower Cholesky factor of the covariance.
    root: Square
    # The diagonal of the prior's scale matrix.
    scale: Float[Array, " series"]


class Constant(GibbsCovariance):
    """The errors' covariance is inverse-Wishart(df, scale matrix), or fixed at that matrix.

    Args:
        fixed: Whether to fix the covariance. With `Minnesota` that is the original Minnesota
            model, whose draws are exact.
        df: The degrees of freedom. None is the number of series plus 3.
        scale: A number times the identity. None is diag(s^2), the residual variances of the
            series' own autoregressions.
    """

    fixed: bool = eqx.field(default=False, kw_only=True)
    df: float | None = eqx.field(default=None, kw_only=True)
    scale: float | None = eqx.field(default=None, kw_only=True)

    scale_aware: ClassVar[bool] = True
    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "covariance_root": ("series", "other_series"),
        "error_sd": ("series",),
    }

    def __check_init__(self) -> None:
        check_flag("fixed", self.fixed)
        check_positive("df", self.df, None)
        check_positive("scale", self.scale, None)

    @property
    def is_known(self) -> bool:
        return self.fixed

    def for_series(self, series: int) -> "Constant":
        if self.df is not None and self.df <= series - 1:
            refuse("df", self.df, f"above {series - 1}, the number of series less one")
        return self

    def init(
        self, key: Key, residuals: Residuals, variances: Float[Array, " series"]
    ) -> ConstantState:
        scale = variances if self.scale is None else jnp.full_like(variances, self.scale)
        return ConstantState(jnp.diag(jnp.sqrt(scale)), scale)

    def update(self, key: Key, state: ConstantState, residuals: Residuals) -> ConstantState:
        if self.fixed:
            return state
        periods, series = residuals.shape
        scatter = jnp.diag(state.scale) + matmul(residuals.T, residuals)
        df = (self.df or series + 3) + periods
        return state._replace(root=inverse_wishart_root(key, df, lax.linalg.cholesky(scatter)))

    def regressions(self, state: ConstantState, residuals: Residuals) -> Regressions:
        if self.fixed:
            return Regressions(jnp.ones_like(residuals) / state.scale, residuals / state.scale)
        identity = jnp.eye(len(state.root), dtype=residuals.dtype)
        inverse = solve_triangular(state.root, identity, lower=True)
        return Regressions.coupled(residuals, inverse.T, jnp.ones_like(residuals))

    def record(self, state: ConstantState) -> dict[str, Array]:
        return (
            {"error_sd": jnp.sqrt(state.scale)} if self.fixed else {"covariance_root": state.root}
        )

    def restore(self, draws: Draws, scale: Float[np.ndarray, " series"]) -> Draws:
        if self.fixed:
            return {"error_sd": draws["error_sd"] * scale}
        return {"covariance_root": draws["covariance_root"] * scale[:, None]}

    def structure(self, draws: Draws, last: bool = False) -> Structure:
        if self.fixed:
            sd = draws["error_sd"]
            return Structure(np.empty((*sd.shape, 0)), np.empty((len(sd), 1, 0)), sd[:, None] ** 2)
        root = draws["covariance_root"]
        return Structure(root, np.ones((len(root), 1, root.shape[1])))

    def future(self, rng: np.random.Generator, draws: Draws, horizon: int) -> Structure:
        return self.structure(draws)

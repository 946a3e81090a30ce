"""Subspace shrinkage towards a factor model (Huber and Koop 2023)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bvarjax.core.checks import check_choice, check_integer, chosen, is_number, refuse
from bvarjax.core.spec import as_listed, as_tuple
from bvarjax.data.design import Layout
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.conjugate.posterior import NormalInverseWishart, log_determinant, log_evidence
from bvarjax.kernels.conjugate.subspace import Nested, over_grid
from bvarjax.kernels.variates.random import Key, uniform
from bvarjax.priors.conjugate import Candidates, ConjugateData, ConjugatePrior, Summaries
from bvarjax.priors.design import Design
from bvarjax.priors.subspace_grid import MAX_FACTORS, OMEGA, THETA, SubspaceGrid, make_grid

# From the authors' code. The flat prior's own precision is singular, so a loose Minnesota stays.
_FLAT_THETA = (100.0,)
_INTERCEPT_VARIANCE = 1e10
_AXES = ("grid_factors", "grid_omega", "grid_theta")


class Subspace(ConjugatePrior):
    """A conjugate prior that puts the weight omega on a regression on q principal components.

    The draws average over a grid of (q, omega, theta). A point holds the three places on it.

    Args:
        variant: "Minn" adds a Minnesota prior of tightness theta, and "Flat" does not. "0" makes
            omega uniform, and "1" makes it Beta(8 series, 6 series).
        focus: None weights the grid by marginal likelihood. Names of series weight it by their BIC.
        max_factors: The largest q, unless the Ledermann bound is lower.
        omega, theta: The grid, by default the paper's. omega=0 is its Minnesota benchmark.
        own_mean: The prior mean of each series' own first lag.
    """

    variant: str = "Minn1"
    focus: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_listed)
    max_factors: int = eqx.field(default=MAX_FACTORS, kw_only=True)
    omega: tuple[float, ...] = eqx.field(default=OMEGA, kw_only=True, converter=as_listed)
    theta: tuple[float, ...] = eqx.field(default=(), kw_only=True, converter=as_listed)
    own_mean: float | tuple[float, ...] = eqx.field(default=0.0, kw_only=True, converter=as_tuple)

    # Principal components depend on the series' units.
    scale_aware: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    revision: ClassVar[int] = 1
    dims: ClassVar[dict[str, tuple[str, ...]]] = {"subspace_factors": (), "omega": (), "theta": ()}

    def __check_init__(self) -> None:
        check_choice("variant", self.variant, ["Minn0", "Minn1", "Flat0", "Flat1"])
        check_integer("max_factors", self.max_factors, 1)
        if not self.omega or not all(is_number(x) and 0 <= x < 1 for x in self.omega):
            refuse("omega", self.omega, "numbers from 0 up to, but not including, 1")
        if not all(is_number(x) and x > 0 for x in self.theta):
            refuse("theta", self.theta, "positive numbers")

    @property
    def constant_covariance_only(self) -> bool:
        return bool(self.focus)

    @property
    def _flat(self) -> bool:
        return self.variant.startswith("Flat")

    @property
    def _thetas(self) -> tuple[float, ...]:
        return self.theta or (_FLAT_THETA if self._flat else THETA)

    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        return {"grid_omega": list(self.omega), "grid_theta": list(self._thetas)}

    def prepare(self, design: Design) -> SubspaceGrid:
        series = design.layout.series
        omega_prior = (8.0 * series, 6.0 * series) if self.variant.endswith("1") else (1.0, 1.0)
        most = self.max_factors if any(self.omega) else 1
        return make_grid(design, most, self.omega, self._thetas, omega_prior, _INTERCEPT_VARIANCE)

    def _wishart(self, data: ConjugateData) -> tuple[float, Float[Array, " series"]]:
        layout, variances = data.design.layout, data.design.variances
        if self._flat:
            return data.wishart(layout.series + 2, jnp.full_like(variances, 0.01))
        # The dummy observations count towards the degrees of freedom, less the regressors.
        return data.wishart(layout.series + 2, variances)

    def record(self, point: Point, data: ConjugateData) -> dict[str, Array]:
        grid, place = data.prepared, point.astype(jnp.int32)
        values = (place[0] + 1, grid.omega[place[1]], grid.theta[place[2]])
        return dict(zip(self.dims, values, strict=True))

    def given(self, point: Point, data: ConjugateData) -> NormalInverseWishart:
        grid, design, place = data.prepared, data.design, point.astype(jnp.int32)
        rows = grid.penalty(design.regressors, place[0] + 1, grid.omega[place[1]])
        mean = jnp.asarray(self.mean(design.layout), point.dtype)
        zeros = jnp.zeros((len(rows), design.layout.series), point.dtype)
        return NormalInverseWishart(mean, grid.sds[place[2]], *self._wishart(data), rows, zeros)

    @eqx.filter_jit
    def grid_scores(
        self, data: ConjugateData, focus: list[int]
    ) -> Float[Array, "factors omega theta"]:
        """Return log marginal likelihoods or, with `focus`, -BIC / 2 less its constant penalty."""
        grid, design = data.prepared, data.design
        periods, series, (df, scale) = design.periods, design.layout.series, self._wishart(data)

        def evidence(nested: Nested) -> Array:
            sizes = jnp.log(scale).sum(), nested.log_scale_determinants()
            return log_evidence(periods, series, df, nested.shrinkage, *sizes)

        def fit(nested: Nested) -> Array:
            def at(row: tuple[Array, Array]) -> Array:
                root = nested.scale_root(row[0], focus) / (df + periods - series - 1) ** 0.5
                white = solve_triangular(root, row[1].T, lower=True)
                return -(periods * log_determinant(root) + (white * white).sum()) / 2

            return lax.map(at, (jnp.arange(len(nested.explained)) + 1, nested.residuals(focus)))

        mean = jnp.asarray(self.mean(design.layout), scale.dtype)
        residuals = design.targets - matmul(design.regressors, mean)
        arrays = (design.regressors, residuals, grid.components, grid.sds, grid.omega, scale)
        return over_grid(fit if focus else evidence, *arrays).T

    def explore(self, data: ConjugateData, names: Sequence[str]) -> Candidates:
        focus = (
            [list(names).index(name) for name in chosen(self.focus, names)] if self.focus else []
        )
        logs = self.grid_scores(data, focus) + data.prepared.log_prior
        total = jax.nn.logsumexp(logs)
        probabilities = np.asarray(jnp.exp(logs - total))
        points = np.indices(logs.shape, float).reshape(3, -1).T
        summaries: Summaries = {"grid_probability": (_AXES, probabilities)}
        return Candidates(points, probabilities.ravel(), None if focus else float(total), summaries)

    def propose(self, key: Key, point: Point, tuning: None) -> Point:
        """Move along one axis of the grid, by up to three places."""
        axis, step = (uniform(key, (2,), point.dtype) * jnp.array([3, 8])).astype(jnp.int32)
        return point.at[axis].add(jnp.array([-3, -2, -1, -1, 1, 1, 2, 3], point.dtype)[step])

    def log_hyperprior(self, point: Point, data: ConjugateData) -> Scalar:
        log_prior = data.prepared.log_prior
        inside = ((point >= 0) & (point < jnp.array(log_prior.shape))).all()
        return jnp.where(inside, log_prior[tuple(point.astype(jnp.int32))], -jnp.inf)

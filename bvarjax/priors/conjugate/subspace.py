"""Subspace shrinkage towards a factor model (Huber and Koop 2023)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bvarjax.core.checks import check_choice, check_flag, check_integer, chosen, is_number, refuse
from bvarjax.core.spec import OPTIONAL, as_listed, as_tuple
from bvarjax.data.layout import Layout
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.algebra.optimise import Point
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.conjugate.posterior import NormalInverseWishart, log_determinant, log_evidence
from bvarjax.kernels.conjugate.projection import Nested, over_grid
from bvarjax.kernels.variates.random import Key, uniform
from bvarjax.priors.conjugate.conjugate import (
    Candidates,
    ConjugateData,
    ConjugatePrior,
    Summaries,
    weighted_wishart,
)
from bvarjax.priors.conjugate.subspace_grid import (
    LEVELS,
    MAX_FACTORS,
    OMEGA,
    THETA,
    WEIGHTS,
    SubspaceGrid,
    make_grid,
)
from bvarjax.regression.design import Design

# From the authors' code. The flat prior's own precision is singular, so a loose Minnesota stays.
_FLAT_THETA = (100.0,)
_INTERCEPT_VARIANCE = 1e10
_AXES = ("grid_factors", "grid_omega", "grid_theta")
_WISHART_AXES = ("grid_wishart_weight", "grid_wishart_level")


class Subspace(ConjugatePrior):
    """A conjugate prior that puts the weight omega on a regression on q principal components.

    The draws average over a grid of (q, omega, theta), and of the inverse-Wishart's weight and
    level if those are learnt. A point holds the places on it.

    Args:
        variant: "Minn" adds a Minnesota prior of tightness theta, and "Flat" does not. "0" makes
            omega uniform, and "1" makes it Beta(8 series, 6 series).
        focus: None weights the grid by marginal likelihood. Names of series weight it by their BIC.
        max_factors: The largest q, unless the Ledermann bound is lower.
        omega, theta: The grid, by default the paper's. omega=0 is its Minnesota benchmark.
        own_mean: The prior mean of each series' own first lag.
        learn_wishart: False gives the paper's inverse-Wishart, which overfits with many series.
            The flat variants always have it, as do a `focus` and a grid of one point. A
            covariance's own choices prevail.
    """

    variant: str = "Minn1"
    focus: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_listed)
    max_factors: int = eqx.field(default=MAX_FACTORS, kw_only=True)
    omega: tuple[float, ...] = eqx.field(default=OMEGA, kw_only=True, converter=as_listed)
    theta: tuple[float, ...] = eqx.field(default=(), kw_only=True, converter=as_listed)
    own_mean: float | tuple[float, ...] = eqx.field(default=0.0, kw_only=True, converter=as_tuple)
    learn_wishart: bool = eqx.field(default=True, kw_only=True, metadata=OPTIONAL)

    # Principal components depend on the series' units.
    scale_aware: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    revision: ClassVar[int] = 2
    dims: ClassVar[dict[str, tuple[str, ...]]] = dict.fromkeys(
        ("subspace_factors", "omega", "theta", "wishart_weight", "wishart_level"), ()
    )

    def __check_init__(self) -> None:
        check_choice("variant", self.variant, ["Minn0", "Minn1", "Flat0", "Flat1"])
        check_integer("max_factors", self.max_factors, 1)
        check_flag("learn_wishart", self.learn_wishart)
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
    def _may_learn(self) -> bool:
        return self.learn_wishart and not self._flat and not self.focus

    def revision_for(self, series: int) -> int:
        return self.revision if self._may_learn else 1

    @property
    def _thetas(self) -> tuple[float, ...]:
        return self.theta or (_FLAT_THETA if self._flat else THETA)

    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        values = (self.omega, self._thetas, WEIGHTS, LEVELS)
        return dict(zip(_AXES[1:] + _WISHART_AXES, map(list, values), strict=True))

    def prepare(self, design: Design) -> SubspaceGrid:
        series = design.layout.series
        omega_prior = (8.0 * series, 6.0 * series) if self.variant.endswith("1") else (1.0, 1.0)
        most = self.max_factors if any(self.omega) else 1
        return make_grid(design, most, self.omega, self._thetas, omega_prior, _INTERCEPT_VARIANCE)

    def _wishart_shape(self, data: ConjugateData) -> tuple[int, ...]:
        """Return the sizes of the inverse-Wishart's axes of the grid, if it has any."""
        learns = self._may_learn and data.leaves_wishart and data.prepared.log_prior.size > 1
        return (len(WEIGHTS), len(LEVELS)) if learns else ()

    def _papers_wishart(self, data: ConjugateData) -> tuple[float, Float[Array, " series"]]:
        layout, variances = data.design.layout, data.design.variances
        if self._flat:
            return data.wishart(layout.series + 2, jnp.full_like(variances, 0.01))
        # The dummy observations count towards the degrees of freedom, less the regressors.
        return data.wishart(layout.series + 2, variances)

    def record(self, point: Point, data: ConjugateData) -> dict[str, Array]:
        grid, place = data.prepared, point.astype(jnp.int32)
        axes = (grid.omega, grid.theta, WEIGHTS, LEVELS)
        values = (jnp.asarray(x, point.dtype)[i] for x, i in zip(axes, place[1:], strict=False))
        return dict(zip(self.dims, (place[0] + 1, *values), strict=False))

    def given(self, point: Point, data: ConjugateData) -> NormalInverseWishart:
        grid, design, place = data.prepared, data.design, point.astype(jnp.int32)
        rows = grid.penalty(design.regressors, place[0] + 1, grid.omega[place[1]])
        mean = jnp.asarray(self.mean(design.layout), point.dtype)
        zeros = jnp.zeros((len(rows), design.layout.series), point.dtype)
        df, scale = self._papers_wishart(data)
        if self._wishart_shape(data):
            *_, weight, level = self.record(point, data).values()
            df, multiple = weighted_wishart(design.layout.series, weight, level)
            scale = multiple * design.variances
        return NormalInverseWishart(mean, grid.sds[place[2]], df, scale, rows, zeros)

    @eqx.filter_jit
    def grid_scores(
        self, data: ConjugateData, focus: list[int]
    ) -> Float[Array, "factors omega theta *wishart"]:
        """Return log marginal likelihoods or, with `focus`, -BIC / 2 less its constant penalty."""
        grid, design = data.prepared, data.design
        periods, series = design.periods, design.layout.series
        (df, scale), shape = self._papers_wishart(data), self._wishart_shape(data)
        if shape:
            pairs = (x.ravel() for x in np.meshgrid(WEIGHTS, LEVELS, indexing="ij"))
            dfs, multiples = weighted_wishart(series, *pairs)
            # The grid is solved with the smallest scale, so that the others only add to it.
            scale = float(multiples.min()) * design.variances
            ratios = jnp.asarray(multiples / multiples.min(), scale.dtype)

        def evidence(nested: Nested) -> Array:
            sizes = jnp.log(scale).sum(), nested.log_scale_determinants()
            return log_evidence(periods, series, df, nested.shrinkage, *sizes)

        def evidences(nested: Nested) -> Array:
            before = jnp.log(scale).sum() + series * jnp.log(ratios)
            after = nested.log_raised_determinants(scale, ratios - 1).T
            given = jnp.asarray(dfs, scale.dtype), nested.shrinkage[:, None], before, after
            return log_evidence(periods, series, *given).reshape(-1, *shape)

        def fit(nested: Nested) -> Array:
            def at(row: tuple[Array, Array]) -> Array:
                root = nested.scale_root(row[0], focus) / (df + periods - series - 1) ** 0.5
                white = solve_triangular(root, row[1].T, lower=True)
                return -(periods * log_determinant(root) + (white * white).sum()) / 2

            return lax.map(at, (jnp.arange(len(nested.explained)) + 1, nested.residuals(focus)))

        mean = jnp.asarray(self.mean(design.layout), scale.dtype)
        residuals = design.targets - matmul(design.regressors, mean)
        arrays = (design.regressors, residuals, grid.components, grid.sds, grid.omega, scale)
        return over_grid(fit if focus else evidences if shape else evidence, *arrays).swapaxes(0, 2)

    def log_grid_prior(self, data: ConjugateData) -> Float[Array, "factors omega theta *wishart"]:
        """Every weight and level of the inverse-Wishart is equally probable."""
        shape, logs = self._wishart_shape(data), data.prepared.log_prior
        logs = logs.reshape(logs.shape + (1,) * len(shape)) - math.log(math.prod(shape))
        return jnp.broadcast_to(logs, logs.shape[:3] + shape)

    def explore(self, data: ConjugateData, names: Sequence[str]) -> Candidates:
        focus = (
            [list(names).index(name) for name in chosen(self.focus, names)] if self.focus else []
        )
        logs = self.grid_scores(data, focus) + self.log_grid_prior(data)
        total = jax.nn.logsumexp(logs)
        probabilities = np.asarray(jnp.exp(logs - total))
        points = np.indices(logs.shape, float).reshape(logs.ndim, -1).T
        margin = probabilities.reshape(*logs.shape[:3], -1).sum(3)
        summaries: Summaries = {"grid_probability": (_AXES, margin)}
        if logs.ndim > 3:
            summaries["wishart_probability"] = (_WISHART_AXES, probabilities.sum((0, 1, 2)))
        return Candidates(points, probabilities.ravel(), None if focus else float(total), summaries)

    def propose(self, key: Key, point: Point, tuning: None) -> Point:
        """Move along one axis of the grid, by up to three places."""
        counts = jnp.array([len(point), 8])
        axis, step = (uniform(key, (2,), point.dtype) * counts).astype(jnp.int32)
        return point.at[axis].add(jnp.array([-3, -2, -1, -1, 1, 1, 2, 3], point.dtype)[step])

    def log_hyperprior(self, point: Point, data: ConjugateData) -> Scalar:
        log_prior = self.log_grid_prior(data)
        inside = ((point >= 0) & (point < jnp.array(log_prior.shape))).all()
        return jnp.where(inside, log_prior[tuple(point.astype(jnp.int32))], -jnp.inf)

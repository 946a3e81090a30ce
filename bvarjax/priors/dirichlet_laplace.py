"""The Dirichlet-Laplace prior of Bhattacharya, Pati, Pillai and Dunson (2015)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bvarjax.checks import check_positive
from bvarjax.data.design import Layout
from bvarjax.kernels.fusion import log
from bvarjax.kernels.gig import log_gig
from bvarjax.kernels.random import Key, split, uniform
from bvarjax.kernels.regression import Regressions
from bvarjax.kernels.scales import gamma_log_weight, propose_gamma
from bvarjax.kernels.scan import Grid, Offer, ScanResult
from bvarjax.kernels.variates import inverse_gaussian
from bvarjax.priors.base import Design, IndependentPrior

_WIDTH = 1.0


class Scales(NamedTuple):
    log_variance: Grid
    log_local: Grid


class DirichletLaplace(IndependentPrior):
    a: float | str = "1/k"
    intercept_variance: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("a", self.a, "1/k", "1/K")
        check_positive("intercept_variance", self.intercept_variance, None)

    def mean(self, layout: Layout) -> Float[np.ndarray, "regressor series"]:
        return np.zeros(layout.shape)

    def _a(self, layout: Layout) -> float:
        named = {"1/k": 1 / layout.regressors, "1/K": 1 / math.prod(layout.shape)}
        return named[self.a] if isinstance(self.a, str) else float(self.a)

    def _shrunk(self, layout: Layout) -> np.ndarray:
        return (layout.lag > 0) | (self.intercept_variance is None)

    def _scales(self, log_local: Grid, mixing: Grid, layout: Layout) -> Scales:
        fixed = math.log(self.intercept_variance or 1)
        log_variance = 2 * log_local + log(4 * mixing)
        return Scales(jnp.where(self._shrunk(layout), log_variance, fixed), log_local)

    def init(self, key: Key, design: Design) -> Scales:
        layout, dtype = design.layout, design.targets.dtype
        log_local = jnp.where(layout.own & (layout.lag == 1), -1.0, -7.0).astype(dtype)
        return self._scales(log_local, jnp.ones_like(log_local), layout)

    def offer(
        self, key: Key, state: Scales, design: Design, precision: Grid
    ) -> tuple[Offer, Scales]:
        a = self._a(design.layout)
        u, v = (uniform(k, precision.shape, precision.dtype) for k in split(key))
        centre = -0.5 * log(precision) + 0.2
        new = self._scales(propose_gamma(u, a, centre, _WIDTH), -2 * log(v), design.layout)
        ratio = gamma_log_weight(new.log_local, a, centre, _WIDTH) - gamma_log_weight(
            state.log_local, a, centre, _WIDTH
        )
        label = jnp.broadcast_to(self._shrunk(design.layout), u.shape).astype(jnp.int32)
        return Offer(jnp.exp(state.log_variance), jnp.exp(new.log_variance), ratio, label), new

    def after_scan(
        self,
        key: Key,
        state: Scales,
        proposal: Scales,
        result: ScanResult,
        design: Design,
        regressions: Regressions,
        precision: Grid,
    ) -> tuple[Scales, Grid]:
        return Scales(*map(result.follow, state, proposal)), result.coefficients

    def update(self, key: Key, state: Scales, log_size: Grid, design: Design) -> Scales:
        first, second = split(key)
        log_local = log_gig(first, self._a(design.layout) - 1, math.log(2), log_size)
        mixing = 1 / inverse_gaussian(second, 2 * jnp.exp(log_local - log_size), 1.0)
        return self._scales(log_local, mixing, design.layout)

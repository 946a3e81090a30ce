"""The R2D2 prior of Zhang, Naughton, Bondell and Reich (2022)."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from bvarjax.core.checks import check_positive
from bvarjax.kernels.arrays import Grid
from bvarjax.kernels.variates.gamma import inverse_gaussian
from bvarjax.kernels.variates.gig import log_gig
from bvarjax.kernels.variates.random import Key, split
from bvarjax.priors.independent.gamma_local import GammaLocal
from bvarjax.priors.independent.global_local import PerGroup, Scales
from bvarjax.priors.prior import learnable
from bvarjax.regression.design import Design


class R2D2(GammaLocal):
    """Coefficients are N(0, psi v / 2), with psi ~ Exp(rate 1/2), v ~ Gamma(a, rate xi) and
    xi ~ Gamma(b, rate 1).

    The recorded global variance is 1 / (2 xi). `GammaLocal` and `GlobalLocal` describe the other
    values of `a` and the other arguments.
    """

    a: float | str = eqx.field(default=0.1, converter=learnable)
    b: float = 0.5

    traced: ClassVar[tuple[str, ...]] = ("a", "b", "intercept_variance")
    mixed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_positive("b", self.b)

    def inverse_global_prior(self, a: PerGroup) -> tuple[float, float]:
        return self.b, 0.5

    def draw_local(self, key: Key, state: Scales, log_size: Grid, design: Design) -> Scales:
        groups, (mixing_key, scale_key) = self.grouping(design.layout), split(key)
        log_square = 2 * log_size - groups.spread(state.log_global)
        inverse = inverse_gaussian(mixing_key, jnp.exp((state.log_local - log_square) / 2), 1.0)
        order = groups.spread(state.a) - 0.5
        log_local = log_gig(scale_key, order, math.log(2), log_square + jnp.log(inverse))
        return self.with_locals(state, groups, log_local, 1 / inverse)

"""The normal-gamma prior of Griffin and Brown (2010)."""

import math
from typing import ClassVar

import equinox as eqx

from bvarjax.core.checks import check_positive
from bvarjax.kernels.arrays import Grid, Scalar
from bvarjax.kernels.variates.gig import log_gig
from bvarjax.kernels.variates.random import Key
from bvarjax.priors.independent.gamma_local import GammaLocal
from bvarjax.priors.independent.global_local import PerGroup, Scales
from bvarjax.priors.prior import learnable
from bvarjax.regression.design import Design


class NormalGamma(GammaLocal):
    """Coefficients are N(0, v), with v ~ Gamma(a, rate a kappa / 2) and kappa ~ Gamma(b, rate c).

    a = 1 is the Bayesian Lasso. The recorded global variance is 2 / (a kappa). `GammaLocal` and
    `GlobalLocal` describe the other values of `a` and the other arguments.
    """

    a: float | str = eqx.field(default=0.1, converter=learnable)
    b: float = 0.01
    c: float = 0.01

    traced: ClassVar[tuple[str, ...]] = ("a", "b", "c", "intercept_variance")

    def __check_init__(self) -> None:
        check_positive("b", self.b)
        check_positive("c", self.c)

    def inverse_global_prior(self, a: PerGroup) -> tuple[Scalar | float, PerGroup]:
        return self.b, 2 * self.c / a

    def draw_local(self, key: Key, state: Scales, log_size: Grid, design: Design) -> Scales:
        groups = self.grouping(design.layout)
        log_square = 2 * log_size - groups.spread(state.log_global)
        log_local = log_gig(key, groups.spread(state.a) - 0.5, math.log(2), log_square)
        return self.with_locals(state, groups, log_local)

"""The Dirichlet-Laplace prior of Bhattacharya, Pati, Pillai and Dunson (2015)."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from bvarjax.core.checks import check_positive
from bvarjax.core.errors import InputError
from bvarjax.core.spec import OPTIONAL
from bvarjax.data.layout import Layout
from bvarjax.kernels.arrays import Grid
from bvarjax.kernels.variates.gamma import inverse_gaussian
from bvarjax.kernels.variates.gig import log_gig
from bvarjax.kernels.variates.random import Key, split
from bvarjax.priors.independent.gamma_local import GammaLocal
from bvarjax.priors.independent.global_local import PerGroup, Scales, Start
from bvarjax.priors.independent.groups import Groups
from bvarjax.priors.prior import learnable
from bvarjax.regression.design import Design


class DirichletLaplace(GammaLocal):
    """Coefficients are Laplace with scales theta x zeta: theta ~ Dirichlet(a) over all K of them,
    and zeta ~ Gamma(K a, rate 1/2). Those scales are independent Gamma(a, rate 1/2).

    Args:
        a: A number, "1/k", "1/K" or "learnt". The smaller it is, the sparser the prior.
        own_a: Takes the place of `a` for each series' own lags, and for the regressors that are not
            lags: the intercept, components and extra regressors. 0.5 shrinks them mildly.
        scale: Multiplies the scales of the coefficients that `a` governs. `a` says how many of them
            matter, and this how large they are. At 0.1, few exceed 0.3.

    `GlobalLocal` describes the other arguments.
    """

    a: float | str = eqx.field(default="1/k", converter=learnable)
    own_a: float | None = eqx.field(default=None, kw_only=True, metadata=OPTIONAL)
    scale: float = eqx.field(default=1.0, kw_only=True, metadata=OPTIONAL)

    traced: ClassVar[tuple[str, ...]] = ("a", "own_a", "intercept_variance")
    power: ClassVar[int] = 2
    mixed: ClassVar[bool] = True
    learns_global: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_positive("own_a", self.own_a, None)
        check_positive("scale", self.scale)
        if self.own_a is not None and self.learns_a:
            raise InputError(
                'own_a needs a fixed `a`. With a="learnt", groups="own_cross" learns one for the '
                "own lags."
            )
        if self.groups and not self.learns_a:
            raise InputError(
                f"groups={self.groups!r} would change nothing with a={self.a!r}: this prior's "
                'groups differ only in `a`. Set a="learnt".'
            )

    def grouping(self, layout: Layout) -> Groups:
        if self.own_a is None:
            return super().grouping(layout)
        return Groups(layout, ["own_cross"], self.intercept_variance is None, intercept_is_own=True)

    def start(self, layout: Layout, groups: Groups) -> tuple[Start, Start]:
        a, log_global = self.first_a(layout), math.log(4 * self.scale**2)
        if self.own_a is None:
            return log_global, a
        cross = groups.cross
        return jnp.where(cross, log_global, math.log(4)), jnp.where(cross, a, self.own_a)

    def inverse_global_prior(self, a: PerGroup) -> None:
        return None

    def draw_local(self, key: Key, state: Scales, log_size: Grid, design: Design) -> Scales:
        """Draw the scale with the mixing variable integrated out, and only then that variable.

        Kastner and Huber list the two the other way round, which samples another distribution.
        Their separate draws of theta and zeta give theta x zeta the law that is drawn here.
        """
        groups, (scale_key, mixing_key) = self.grouping(design.layout), split(key)
        if self.scale != 1:
            log_size -= (groups.spread(state.log_global) - math.log(4)) / 2
        log_local = log_gig(scale_key, groups.spread(state.a) - 1, math.log(2), log_size)
        mixing = 1 / inverse_gaussian(mixing_key, 2 * jnp.exp(log_local - log_size), 1.0)
        return self.with_locals(state, groups, log_local, mixing)

"""What a prior offers to the engines."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bvarjax.core.checks import check_number, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import Spec, as_tuple
from bvarjax.data.design import Extra, Layout, Values, ar_variances
from bvarjax.kernels.cavi.scales import ScaleMixture
from bvarjax.kernels.regression.scan import Grid, Offer, Row, ScanResult
from bvarjax.kernels.regression.terms import LaidOut, Terms
from bvarjax.kernels.regression.weighted import Observed, Regressions
from bvarjax.kernels.variates.random import Key

Columns = Int[Array, " member"]
# The value of a hyperparameter that is to be learnt from the data.
LEARNT = "learnt"


def is_learnt(value: Any) -> bool:
    return isinstance(value, str) and value == LEARNT


def learnable(value: Any) -> Any:
    """Accept both spellings of LEARNT."""
    return LEARNT if isinstance(value, str) and value == "learned" else as_tuple(value)


class Design(eqx.Module):
    """The data as the sampler sees them."""

    targets: Float[Array, "time series"]
    regressors: Float[Array, "time regressor"]
    # The residual variance of each series' own autoregression.
    variances: Float[Array, " series"]
    layout: Layout = eqx.field(static=True)
    # For the scan alone.
    orders: Int[Array, "order regressor"] | None = None
    # How many first rows are zeros that stand for no period. With them, samples of any length
    # have one shape, and so share one compilation.
    padding: Int[Array, ""] | None = None
    # The rest is for models with more than plain lags. `layout` is then that of `regressors`, and
    # `terms` makes those from the data and from `shifts`, which the lags gain.
    terms: Terms | None = None
    shifts: Float[Array, "period series"] | None = None
    # Each equation's further own lags, and their prior SDs.
    own: Float[Array, "own time series"] | None = None
    own_sds: Float[Array, " own"] | None = None
    # The periods that have a likelihood, or else the single values. Other periods' rows are zeros.
    kept: Bool[Array, " time"] | None = None
    counted: Bool[Array, "time series"] | None = None
    # The robust SD of each series' surprises.
    spreads: Float[Array, " series"] | None = None

    @property
    def periods(self) -> Int[Array, ""] | int:
        if self.kept is not None:
            return self.kept.sum()
        return len(self.targets) - (0 if self.padding is None else self.padding)

    @property
    def observed(self) -> Observed:
        if self.kept is not None or self.padding is None:
            return self.kept
        return jnp.arange(len(self.targets)) >= self.padding

    @property
    def whole_layout(self) -> Layout:
        """The layout of the VAR's own coefficients."""
        return self.layout if self.terms is None else self.terms.layout

    def log_precision(self, weights: Float[Array, "#regressor series"] | Row) -> Grid:
        """Approximate each coefficient's precision from its equation's mean weight."""
        return jnp.log((self.regressors**2).sum(0))[:, None] + jnp.log(weights)

    def whole(self, parts: Float[Array, "series part"]) -> Float[Array, "series regressor"]:
        """Fold what the sampler draws into the VAR's own coefficients."""
        return parts if self.terms is None else self.terms.whole(parts)

    def with_values(self, values: Float[Array, "period series"]) -> "Design":
        """Lay out other data of the same shape, with the same extra regressors and variances."""
        if self.terms is not None and self.shifts is not None:
            others = self.regressors[:, self.layout.slopes :][:, : 1 + len(self.terms.layout.extra)]
            return self.with_rows(self.terms.lay_out(values, self.shifts, others))
        lags = self.layout.lags
        lagged = [values[lags - lag : len(values) - lag] for lag in range(1, lags + 1)]
        regressors = jnp.hstack([*lagged, self.regressors[:, self.layout.slopes :]])
        return dataclasses.replace(self, targets=values[lags:], regressors=regressors)

    def with_rows(self, rows: LaidOut) -> "Design":
        """Take other targets and regressors, with zeros for what has no likelihood."""
        if self.observed is not None:
            rows = jax.tree.map(lambda x: x * cast(Array, self.observed)[:, None], rows)
        if self.counted is not None:
            rows = rows._replace(targets=rows.targets * self.counted)
        return dataclasses.replace(self, **rows._asdict())

    @classmethod
    def of(
        cls,
        values: Values,
        layout: Layout,
        extra: Extra | None = None,
        observed: Values | None = None,
        padding: int | None = None,
    ) -> "Design":
        """Lay out data whose first rows are the first lags. `observed` is NaN for guesses."""
        targets, regressors = values[layout.lags :], layout.design(values, extra)[:-1]
        variances = ar_variances(values if observed is None else observed, layout.lags)
        targets, regressors = (
            np.pad(x, ((padding or 0, 0), (0, 0))) for x in (targets, regressors)
        )
        arrays = jnp.asarray(targets), jnp.asarray(regressors), jnp.asarray(variances)
        return cls(*arrays, layout, padding=None if padding is None else jnp.asarray(padding, int))


class Prior(Spec):
    """A prior on the coefficients. Its `family` names the engines that fit it.

    Subclasses have a field `own_mean`: the prior mean of each series' own first lag, as one number
    or one a series. Every other coefficient has mean zero.
    """

    own_mean: eqx.AbstractVar[float | tuple[float, ...]]
    family: ClassVar[str]
    # Whether the prior adapts to the series' units, so that they need no standardising.
    scale_aware: ClassVar[bool] = False
    # Whether every variance is zero.
    degenerate: ClassVar[bool] = False
    # What a model may add to plain lags under this prior.
    takes: ClassVar[tuple[str, ...]] = ()
    # Raised when a release corrects what the prior computes, so that stored backtests are redone.
    revision: ClassVar[int] = 0
    # The axes of each recorded quantity, after (chain, draw).
    dims: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __check_init__(self) -> None:
        for value in self.own_mean if isinstance(self.own_mean, tuple) else [self.own_mean]:
            check_number("own_mean", value)

    def is_sparse(self, layout: Layout) -> bool:
        """Whether nearly every coefficient of a draw is as good as zero."""
        return False

    @property
    def constant_covariance_only(self) -> bool:
        return False

    def mean(self, layout: Layout) -> Float[np.ndarray, "regressor series"]:
        if isinstance(self.own_mean, tuple) and len(self.own_mean) != layout.series:
            refuse(
                "own_mean", self.own_mean, f"one number, or {layout.series}: one a series fitted"
            )
        return np.eye(*layout.shape) * np.asarray(self.own_mean)

    @abstractmethod
    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        """Return the labels of any axes that only this prior records."""


class IndependentPrior(Prior):
    """Coefficients are independent normals given a state, which has a `log_variance` grid.

    Every method sees the coefficients as deviations from the prior mean. A sweep updates the local
    variances, through `offer` and `after_scan` or else `draw_local`, then calls `update_shared`.
    The defaults suit a prior with no local variances.
    """

    family: ClassVar[str] = "independent"
    takes: ClassVar[tuple[str, ...]] = ("own_lags", "components", "differences", "outliers")

    @property
    def is_gaussian(self) -> bool:
        """Whether the state never changes."""
        return False

    @property
    def is_normal_given_shared(self) -> bool:
        """Whether no coefficient has a variance of its own to learn."""
        return self.is_gaussian

    def default_sampler(self, layout: Layout) -> str:
        """Return "fast" or "block", whichever gives more effective draws a second."""
        return "fast"

    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        return {}

    @abstractmethod
    def init(self, key: Key, design: Design) -> Any:
        """Return a starting state."""

    def offer(self, key: Key, state: Any, design: Design, log_precision: Grid) -> tuple[Offer, Any]:
        """Propose variances to the scan. The second result comes back to `after_scan`.

        `log_precision` is roughly that of each coefficient's likelihood, to place proposals by.
        """
        return Offer.unchanged(state.log_variance), None

    def offer_together(
        self, key: Key, state: Any, design: Design, columns: Columns, log_precision: Grid
    ) -> tuple[Offer, Callable[[ScanResult], Any]]:
        """Propose variances that the equations in `columns` will accept all or none.

        The second result takes the decisions, and returns the new state.
        """
        return Offer.unchanged(state.log_variance[:, columns]), lambda result: state

    def after_scan(self, state: Any, proposal: Any, result: ScanResult) -> Any:
        """Take the scan's decisions."""
        return state

    def draw_local(self, key: Key, state: Any, log_size: Grid, design: Design) -> Any:
        """Draw the local variances given log |deviations|, for the block sampler."""
        return state

    def update_shared(
        self,
        key: Key,
        state: Any,
        deviations: Grid,
        design: Design,
        regressions: Regressions,
        log_precision: Grid,
    ) -> tuple[Any, Grid]:
        """Update what the coefficients share. A move may rescale the deviations too."""
        return state, deviations

    def record(self, state: Any, design: Design) -> dict[str, Array]:
        """Return what a kept draw stores of the state."""
        return {}

    def approximate(self, design: Design) -> Any:
        """Return starting variational factors for the scales, with `ScaleMixture`'s methods."""
        if not self.is_gaussian:
            raise InputError(f"{self!r} has no variational form. Fit it with method='gibbs'.")
        return ScaleMixture.fixed(jnp.exp(self.init(jax.random.key(0), design).log_variance))

    def draw_state(
        self, key: Key, node: Int[Array, "regressor series"], scales: Any, design: Design
    ) -> Any:
        """Draw a state from the variational factors, given each coefficient's component."""
        return self.init(key, design)

"""What a prior offers to the engines."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from bvarjax.data.design import Layout
from bvarjax.kernels.random import Key
from bvarjax.kernels.regression import Regressions
from bvarjax.kernels.scan import Grid, Offer, ScanResult
from bvarjax.spec import Spec


class Design(eqx.Module):
    """The data as the sampler sees them."""

    targets: Float[Array, "time series"]
    regressors: Float[Array, "time regressor"]
    orders: Int[Array, "order regressor"]
    layout: Layout = eqx.field(static=True)


class Prior(Spec):
    """A prior on the coefficients. Its `family` names the engine that fits it."""

    family: ClassVar[str]
    # Whether the prior adapts to the series' units, so that they need no standardising.
    scale_aware: ClassVar[bool] = False
    # The axes of each recorded quantity, after (chain, draw).
    dims: ClassVar[dict[str, tuple[str, ...]]] = {}

    @abstractmethod
    def mean(self, layout: Layout) -> Float[np.ndarray, "regressor series"]:
        """Return the coefficients' prior mean."""

    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        """Return the labels of any axes that only this prior records."""
        return {}


class IndependentPrior(Prior):
    """Coefficients are independent normals given a state, which has a `log_variance` grid.

    Every method sees the coefficients as deviations from the prior mean.
    """

    family: ClassVar[str] = "independent"

    def default_sampler(self, layout: Layout) -> str:
        """Return "fast" or "block", whichever gives more effective draws a second."""
        return "fast"

    @abstractmethod
    def init(self, key: Key, design: Design) -> Any:
        """Return a starting state."""

    @abstractmethod
    def offer(self, key: Key, state: Any, design: Design, precision: Grid) -> tuple[Offer, Any]:
        """Propose variances to the scan. The second result comes back to `after_scan`."""

    @abstractmethod
    def after_scan(
        self,
        key: Key,
        state: Any,
        proposal: Any,
        result: ScanResult,
        design: Design,
        regressions: Regressions,
        precision: Grid,
    ) -> tuple[Any, Grid]:
        """Take the scan's decisions and update what is shared. Return the state and deviations."""

    @abstractmethod
    def update(self, key: Key, state: Any, log_size: Grid, design: Design) -> Any:
        """Draw the state given log |deviations|, for the block sampler."""

    def record(self, state: Any, design: Design) -> dict[str, Array]:
        """Return what a kept draw stores of the state."""
        return {}

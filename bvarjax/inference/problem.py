"""A model and its data, as the engines get them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import listing
from bvarjax.core.errors import SamplingError
from bvarjax.covariance.base import Covariance
from bvarjax.data.design import Extra, Layout, Units, Values, ar_variances
from bvarjax.inference.regression import Regression
from bvarjax.inference.sparse import NEGLIGIBLE, Folding
from bvarjax.kernels.regression.terms import Terms
from bvarjax.priors.base import Design, Prior

# Takes the draws so far and the sweep that made each. Returns whether they are enough.
Judge = Callable[[Mapping[str, Any], Sequence[int]], bool]
# Smaller models' draws are small whatever is done with them.
_ROUNDED_SERIES = 40


@dataclass(frozen=True)
class Problem:
    prior: Prior
    covariance: Covariance
    layout: Layout
    # In the sampler's units, first lags included, with NaN for the values to be sampled.
    values: Values
    units: Units
    # The extra regressors of the periods after the lags, and of the next one or NaN.
    extra: Extra
    extra_units: Units
    names: Sequence[str]
    # The rows, after the lags, of the periods that the covariance names.
    named_rows: Mapping[str, int]
    # What in the data could make a variance collapse.
    hazards: Sequence[str]
    # For backtests: rows of padding, and the chains' last states some periods earlier.
    padding: int | None = None
    earlier: tuple[Sequence[Any], int] | None = None
    # For a model with more than plain lags. `layout` is the whole VAR's all the same.
    regression: Regression | None = None
    # The robust SD of each series' surprises in the sampler's units, if the covariance needs it.
    spreads: Float[np.ndarray, " series"] | None = None
    judge: Judge | None = None

    @property
    def filled(self) -> Values:
        """The values, with each missing one at its series' mean."""
        values = self.values if self.regression is None else self.regression.filled(self.values)
        return pd.DataFrame(values).pipe(lambda x: x.fillna(x.mean())).to_numpy()

    @property
    def terms(self) -> Terms:
        return Terms.plain(self.layout) if self.regression is None else self.regression.terms

    @property
    def folding(self) -> Folding:
        return Folding(self.terms, self.units, self.extra_units)

    @property
    def is_worth_rounding(self) -> bool:
        """Whether the VAR is large, and most of its coefficients are zero or follow from a few."""
        sparse = self.prior.is_sparse(self.terms.shared) or not self.terms.is_plain
        return sparse and self.layout.series >= _ROUNDED_SERIES

    def smallest_parts(self) -> Float[np.ndarray, "series part"]:
        """Return the sizes below which what the sampler draws is rounded to zero."""
        terms, sizes = self.terms, np.full(self.terms.parts, np.inf)  # Only lags are rounded.
        modelled = np.where(terms.differenced, np.diff(self.filled, axis=0), self.filled[1:])
        sizes[: terms.shared.slopes] = np.tile(np.sqrt((modelled**2).mean(axis=0)), terms.lags)
        variances = (
            self.regression.variances if self.regression else ar_variances(self.values, terms.lags)
        )
        return NEGLIGIBLE * np.sqrt(variances)[:, None] / sizes

    @property
    def periods(self) -> int:
        return len(self.values) - self.layout.lags

    @property
    def log_jacobian(self) -> float:
        """What a log density of the data loses from the sampler's units to their own."""
        return float(self.periods * np.log(self.units.scale).sum())

    def design(self) -> Design:
        if self.regression is None:
            design = Design.of(self.filled, self.layout, self.extra, self.values, self.padding)
        else:
            by_cell = self.covariance.counts_cells
            design = self.regression.design(self.filled, self.extra[:-1], self.padding, by_cell)
        return (
            design if self.spreads is None else replace(design, spreads=jnp.asarray(self.spreads))
        )

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        own = {"coefficients": ("equation", "regressor"), "imputed": ("missing",)}
        return {**own, **self.prior.dims, **self.covariance.dims}

    def restore(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Check a batch of draws, and express it in the data's units."""
        for name, values in draws.items():
            self.check_finite(name, values)
        found = {**draws, **self.covariance.restore(draws, self.units.scale)}
        if "coefficients" in draws:
            found["coefficients"] = self.folding.whole(draws["coefficients"])
        if "imputed" in draws:
            columns = np.nonzero(np.isnan(self.values))[1]
            found["imputed"] = (
                self.units.centre[columns] + self.units.scale[columns] * draws["imputed"]
            )
        return found

    def check_finite(self, name: str, values: np.ndarray) -> None:
        if np.isfinite(values).all():
            return
        dims = self.dims.get(name, ())
        axes = [i + 1 for i, dim in enumerate(dims) if dim in ("equation", "series")]
        culprits = sorted(set(np.nonzero(~np.isfinite(values))[axes[0]])) if axes else []
        where = f" for {listing(self.names[int(i)] for i in culprits)}" if culprits else ""
        cause = (
            "; ".join(self.hazards) or "a series may be a copy or a sum of others and their lags"
        )
        remedy = "Drop or transform such series."
        if self.covariance.can_collapse:
            remedy = (
                "Give the covariance a floor, such as noise_floor=0.3, as `recommended` does. Or "
                "drop or transform such series."
            )
        raise SamplingError(
            f"A value of {name} is not finite{where}. This happens when the model can fit a series "
            f"exactly, so that its variance collapses: {cause}. {remedy}"
        )

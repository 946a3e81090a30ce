"""A model and its data, as the engines get them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bvarjax.checks import listing
from bvarjax.covariance.base import Covariance
from bvarjax.data.design import Layout, Units
from bvarjax.errors import SamplingError
from bvarjax.inference.memory import available_bytes, check_memory
from bvarjax.inference.settings import Settings
from bvarjax.priors.base import Design, Prior


@dataclass(frozen=True)
class Problem:
    """A model and its data. `values` are in the sampler's units, first lags included."""

    prior: Prior
    covariance: Covariance
    layout: Layout
    values: Float[np.ndarray, "period series"]
    units: Units
    names: Sequence[str]
    # The rows, after the lags, of the periods that the covariance names.
    named_rows: Mapping[str, int]

    def design(self) -> Design:
        return Design.of(self.values, self.layout)

    def check_room(self, settings: Settings) -> None:
        """Before a costly set-up, refuse a run whose coefficients alone cannot be held."""
        size = 8 * self.layout.regressors * self.layout.series
        if size * settings.chains * settings.draws > available_bytes():
            check_memory(settings, size + 8 * self.layout.series**2, 0, 0)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"coefficients": ("equation", "regressor")} | self.prior.dims | self.covariance.dims

    def restore(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Check a batch of draws, and express it in the data's units."""
        for name, values in draws.items():
            self.check_finite(name, values)
        coefficients = self.units.restore(draws["coefficients"], self.layout)
        restored = self.covariance.restore(draws, self.units.scale)
        return {**draws, **restored, "coefficients": coefficients}

    def check_finite(self, name: str, values: np.ndarray) -> None:
        if np.isfinite(values).all():
            return
        axes = [
            i + 1 for i, dim in enumerate(self.dims.get(name, ())) if dim in ("equation", "series")
        ]
        culprits = sorted(set(np.nonzero(~np.isfinite(values))[axes[0]])) if axes else []
        where = f" for {listing(self.names[i] for i in culprits)}" if len(culprits) else ""
        raise SamplingError(
            f"A value of {name} is not finite{where}. This happens when the model can fit a series "
            "exactly, so that its variance collapses: a copy or sum of other series, a trend, or a "
            "long run of one value. Drop or transform such series."
        )

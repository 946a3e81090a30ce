"""The Minnesota pattern of prior variances (Chan 2019, section 2.1)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from bvarjax.kernels.arrays import Grid, Numbers
from bvarjax.regression.design import Design

# The variances of the first own lag, the first cross lags and the intercept in Chan's chapter.
OWN, CROSS, INTERCEPT = 0.04, 0.01, 100.0
# Its exponential is exactly zero in any precision, and unlike -inf it can be added and subtracted.
_LOG_ZERO = -2000.0


def barring(log_variance: Grid, barred: Bool[Numbers, "regressor series"] | None) -> Grid:
    """Take all variance from the lags that an equation must not have."""
    return log_variance if barred is None else jnp.where(barred, _LOG_ZERO, log_variance)


def log_lag_pattern(design: Design, decay: float) -> Grid:
    """Return log(s_i^2 / (lag^decay s_j^2)) for series j in equation i, and log s_i^2 elsewhere."""
    layout, logs = design.layout, jnp.log(design.variances)
    source = jnp.pad(jnp.tile(logs, layout.lags), (0, layout.regressors - layout.slopes))
    return logs - source[:, None] - decay * np.log(np.maximum(layout.lag, 1)).astype(logs.dtype)

"""What the natural conjugate priors share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.errors import ConvergenceWarning, SamplingError
from bvarjax.core.warn import warn
from bvarjax.data.layout import Layout
from bvarjax.kernels.algebra.optimise import Maximum, Point
from bvarjax.kernels.arrays import Numbers, Scalar
from bvarjax.kernels.conjugate.posterior import NormalInverseWishart, Posterior
from bvarjax.kernels.variates.random import Key
from bvarjax.priors.prior import Prior
from bvarjax.regression.design import Design

# Labelled results that have no draw axis: name -> (axes, values).
Summaries = dict[str, tuple[tuple[str, ...], np.ndarray]]


class ConjugateData(eqx.Module):
    """The data, the covariance's own choices for its inverse-Wishart, and the prior's set-up."""

    design: Design
    wishart_df: float | None = None
    wishart_scale: float | None = None
    prepared: Any = None

    @property
    def leaves_wishart(self) -> bool:
        """Whether the covariance has no choices of its own, so that a prior may learn them."""
        return self.wishart_df is None and self.wishart_scale is None

    def wishart(self, df: float, scale: Float[Array, " series"]) -> tuple[float, Array]:
        """Return a prior's usual degrees of freedom and scales, unless the covariance has some."""
        chosen = scale if self.wishart_scale is None else jnp.full_like(scale, self.wishart_scale)
        return df if self.wishart_df is None else self.wishart_df, chosen


class Candidates(NamedTuple):
    """The hyperparameters' posterior with a constant covariance, as weighted points."""

    points: Float[np.ndarray, "point hyperparameter"]
    probabilities: Float[np.ndarray, " point"]
    log_marginal_likelihood: float | None
    summaries: Summaries


class ConjugatePrior(Prior):
    """Normal-inverse-Wishart given a vector of hyperparameters, which may be empty."""

    family: ClassVar[str] = "conjugate"
    scale_aware: ClassVar[bool] = True
    # Whether a point is the logs of what `record` returns, and not a place on a grid.
    is_continuous: ClassVar[bool] = True
    # Whether an exact fit also stores its posterior mean, which its draws only estimate.
    keeps_mean: ClassVar[bool] = False

    @property
    def needs_mcmc(self) -> bool:
        """Whether the hyperparameters are sampled even with a constant covariance."""
        return False

    def coords(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        return {}

    def prepare(self, design: Design) -> Any:
        """Return arrays that depend on the data alone."""
        return None

    @abstractmethod
    def given(self, point: Point, data: ConjugateData) -> NormalInverseWishart:
        """Return the prior at one value of the hyperparameters."""

    @eqx.filter_jit
    def posterior(self, point: Point, data: ConjugateData) -> Posterior:
        """Return the posterior at one value of the hyperparameters, with a constant covariance."""
        design = data.design
        return self.given(point, data).update(design.regressors, design.targets, design.periods)

    def explore(self, data: ConjugateData, names: Sequence[str]) -> Candidates:
        point = jnp.zeros(0, data.design.targets.dtype)
        return self.single(point, data)

    def first_guess(self) -> Float[np.ndarray, " hyperparameter"] | None:
        """Return where to look for the mode of a few hyperparameters, in place of `explore`."""
        return None

    def _start(self, data: ConjugateData) -> Float[np.ndarray, " hyperparameter"] | None:
        """`first_guess`, with any hyperparameters that only these data call for."""
        return self.first_guess()

    def single(self, point: Point, data: ConjugateData) -> Candidates:
        evidence = float(self.posterior(point, data).log_marginal_likelihood)
        return Candidates(np.asarray(point)[None], np.ones(1), evidence, {})

    def tune(self, point: Point, data: ConjugateData) -> Any:
        """Return what `propose` needs to take good steps from near `point`."""
        return None

    def propose(self, key: Key, point: Point, tuning: Any) -> Point:
        """Take a symmetric random step."""
        return point

    def log_hyperprior(self, point: Point, data: ConjugateData) -> Scalar:
        return jnp.zeros((), point.dtype)

    def log_density(self, point: Point, data: ConjugateData, posterior: Posterior) -> Scalar:
        """Return the log posterior of the hyperparameters themselves, and not of their logs."""
        return posterior.log_marginal_likelihood + self.log_hyperprior(point, data) - point.sum()

    def record(self, point: Point, data: ConjugateData) -> dict[str, Array]:
        return {}


def checked(maximum: Maximum) -> Point:
    """Return the point, and say so if the search did not reach a mode."""
    if not np.isfinite(maximum.point).all():
        raise SamplingError("The search for the hyperparameters' mode left the finite numbers.")
    if not maximum.slope < 0.1:
        message = (
            "The search for the hyperparameters' mode stopped where the log posterior's slope is "
            f"still {float(maximum.slope):.2g}. The fit uses the best values found."
        )
        warn(message, ConvergenceWarning)
    return jnp.asarray(maximum.point)


def weighted_wishart(
    series: int, weight: Numbers | float, level: Numbers | float
) -> tuple[Any, Any]:
    """Return the degrees of freedom of an inverse-Wishart that is worth `weight` x series more
    periods than the loosest with a mean, and the multiple of s^2 that puts its mean at level x s^2.

    The loosest one expects the errors of many series to be nearly collinear. The marginal
    likelihood makes up for that with loose coefficients, which overfit.
    """
    return series + 2 + weight * series, level * (1 + weight * series)


def lag_sds(
    layout: Layout,
    variances: Float[Array, " series"],
    tightness: Scalar | float,
    decay: float,
    intercept: float,
) -> Float[Array, " regressor"]:
    """Return tightness / (lag^(decay / 2) s_j) for the lags, then the intercept's SD."""
    lags = layout.lag[: layout.slopes, 0].astype(variances.dtype)
    slopes = tightness / jnp.sqrt(lags**decay * jnp.tile(variances, layout.lags))
    return jnp.pad(slopes, (0, layout.regressors - layout.slopes), constant_values=intercept**0.5)


def level_dummies(
    design: Design,
    levels: Float[Array, " series"],
    sum_of_coefficients: Scalar | float | None,
    initial_observation: Scalar | float | None,
) -> tuple[Float[Array, "dummy regressor"], Float[Array, "dummy series"]]:
    """Return the regressors and targets of observations that say series stay at `levels`.

    The sum-of-coefficients rows say so for each series alone, and the initial-observation row for
    all at once. A larger hyperparameter is looser.
    """
    layout = design.layout
    targets, constants = [levels[None][:0]], [levels[:0]]
    if sum_of_coefficients is not None:
        targets.append(jnp.diag(levels) / sum_of_coefficients)
        constants.append(jnp.zeros_like(levels))
    if initial_observation is not None:
        targets.append(levels[None] / initial_observation)
        constants.append(jnp.full_like(levels[:1], layout.intercept) / initial_observation)
    rows = jnp.vstack(targets)
    regressors = jnp.column_stack([jnp.tile(rows, layout.lags), jnp.concatenate(constants)])
    return jnp.pad(regressors, ((0, 0), (0, layout.regressors - layout.slopes - 1))), rows


def initial_levels(design: Design) -> Float[Array, " series"]:
    """Return each series' mean over the first lags."""
    first = design.regressors[0 if design.observed is None else design.observed.argmax()]
    return first[: design.layout.slopes].reshape(design.layout.lags, -1).mean(0)


def gamma_by_mode(mode: float, sd: float) -> tuple[float, float]:
    """Return the shape and the scale of the gamma with this mode and SD."""
    scale = ((mode * mode + 4 * sd * sd) ** 0.5 - mode) / 2
    return mode / scale + 1, scale

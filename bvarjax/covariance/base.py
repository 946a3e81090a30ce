"""What a covariance offers to the engines and to the analysis of a fit."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from bvarjax.core.errors import InputError
from bvarjax.core.spec import Spec
from bvarjax.covariance.approximation import Approximation
from bvarjax.covariance.structure import Serial, Structure
from bvarjax.kernels.factors.cluster import Cluster
from bvarjax.kernels.regression.weighted import Observed, Regressions
from bvarjax.kernels.variates.random import Key

# Recorded quantities by name. Their first axis counts draws, unless a method says otherwise.
Draws = Mapping[str, np.ndarray]
Residuals = Float[Array, "time series"]


class Facts(NamedTuple):
    """What a covariance may need to know of the data, beside the residuals."""

    # The robust SD of each series' surprises, if the covariance `needs_spreads`.
    spreads: Float[Array, " series"] | None
    # Which values have a likelihood, if the covariance `counts_cells` and some may have none.
    counted: Bool[Array, "time series"] | None


class Latent(NamedTuple):
    """Errors are factors @ loadings + noise, and the factors have these precisions a priori."""

    factors: Float[Array, "time factor"]
    loadings: Float[Array, "factor series"]
    precisions: Float[Array, "time factor"]


class Covariance(Spec):
    """A law for the errors. It works with priors of the `families` that it lists."""

    families: ClassVar[tuple[str, ...]]
    # Whether its priors adapt to the series' units, so that they need no standardising.
    scale_aware: ClassVar[bool] = False
    is_constant: ClassVar[bool] = False
    # Whether the sampler can draw missing values, and leave single values out of the likelihood.
    samples_missing: ClassVar[bool] = False
    counts_cells: ClassVar[bool] = False
    # The axes of each recorded quantity, after (chain, draw). Those with "time" are thinned more.
    dims: ClassVar[dict[str, tuple[str, ...]]]

    @property
    def named_periods(self) -> tuple[str, ...]:
        """The periods that the covariance treats apart."""
        return ()

    @property
    def can_collapse(self) -> bool:
        """Whether a series' variance can fall to zero."""
        return False

    @property
    def needs_spreads(self) -> bool:
        return False

    def works_with(self, family: str) -> bool:
        return family in self.families

    def for_series(self, series: int) -> "Covariance":
        """Settle the defaults that depend on the number of series, and refuse what cannot fit."""
        return self

    @abstractmethod
    def restore(self, draws: Draws, scale: Float[np.ndarray, " series"]) -> Draws:
        """Return the quantities that change when the errors are multiplied by `scale`."""

    def identify(self, draws: Draws, scale: Float[np.ndarray, " series"], stride: int) -> None:
        """Fix, in place, what the likelihood leaves open. The axes start with (chain, draw), and
        paths are there for every `stride`-th draw."""

    @abstractmethod
    def structure(self, draws: Draws, last: bool = False) -> Structure:
        """Return the errors' covariances over the paths in `draws`, or in the last period."""

    @abstractmethod
    def future(self, rng: np.random.Generator, draws: Draws, horizon: int) -> Structure:
        """Draw covariances for the periods after the sample, given which the errors are normal."""

    def serial_filter(self, draws: Draws, horizon: int) -> Serial:
        """Return how the shocks that `future` describes become the errors."""
        return Serial(np.eye(horizon)[None], np.zeros((1, horizon, 1)))


class GibbsCovariance(Covariance):
    """A covariance that is updated from residuals, and turns the VAR into regressions."""

    families: ClassVar[tuple[str, ...]] = ("independent",)

    @property
    def is_known(self) -> bool:
        """Whether the covariance is diagonal and never changes."""
        return False

    @property
    def factorises(self) -> bool:
        """Whether `update` or `regressions` calls LAPACK."""
        return True

    @abstractmethod
    def init(self, key: Key, residuals: Residuals, variances: Float[Array, " series"]) -> Any:
        """Return a starting state. `variances` are those of the series' own autoregressions."""

    def informed(self, state: Any, facts: Facts) -> Any:
        """Return the state with what it needs to know of a new sample."""
        return state

    @abstractmethod
    def update(self, key: Key, state: Any, residuals: Residuals, observed: Observed) -> Any:
        """Draw the state given the residuals."""

    def cluster(
        self, key: Key, state: Any, residuals: Residuals
    ) -> tuple[Cluster, Callable[[Float[Array, " time"]], Any]] | None:
        """Choose equations that a latent path ties together, if there is one. The second result
        returns the state once that path has risen."""
        return None

    def latent(self, state: Any) -> tuple[Latent, Callable[[Array], Any]] | None:
        """Return the factors behind the errors, if any, and a function that replaces them."""
        return None

    def moved_on(self, state: Any, steps: Array) -> Any:
        """Line the state's paths up with a sample that ends `steps` periods later."""
        return state

    @abstractmethod
    def regressions(self, state: Any, residuals: Residuals) -> Regressions:
        """Return the likelihood of the coefficients given the state."""

    @abstractmethod
    def record(self, state: Any) -> dict[str, Array]:
        """Return what a kept draw stores of the state."""

    def approximate(self, state: Any, targets: Residuals) -> Approximation:
        """Return variational factors that start at a state. `targets` give the data's scale."""
        raise InputError(f"{self!r} has no variational form. Fit it with method='gibbs'.")

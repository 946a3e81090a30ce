"""What a covariance offers to variational Bayes."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float

from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.cavi.sv import ObservedColumn
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key


class Errors(NamedTuple):
    """The VAR's errors under the coefficients' factors. They are independent across series."""

    mean: Panel
    variance: Panel
    observed: ObservedColumn


class Approximation(eqx.Module):
    """The factors of a covariance's unknowns."""

    @abstractmethod
    def ascend(self, errors: Errors) -> Self:
        """Update every factor once, without lowering the bound."""

    @abstractmethod
    def regressions(self, errors: Errors) -> Regressions:
        """Return the coefficients' expected log likelihood."""

    @abstractmethod
    def bound(self, errors: Errors) -> Float[Array, ""]:
        """Return the expected log likelihood, less the factors' divergence from their prior."""

    @abstractmethod
    def draw(self, key: Key, like: Any) -> Any:
        """Draw a state of the Gibbs sampler, which `like` is an example of."""

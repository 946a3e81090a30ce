"""How the data relate to the complete panel that the regression needs."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from bvarjax.covariance.base import (
    CovarianceState,
    Latent,
)
from bvarjax.data.design import Units
from bvarjax.kernels.arrays import Numbers
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key
from bvarjax.regression.design import Design

ObservationState = TypeVar("ObservationState")


class Equations(NamedTuple, Generic[CovarianceState]):
    """The model in its current state, as a draw of the panel needs it."""

    design: Design
    coefficients: Float[Array, "series part"]
    regressions: Regressions
    # The covariance's state, and what its `latent` returns.
    state: CovarianceState
    latent: tuple[Latent, Callable[[Array], CovarianceState]] | None = None
    # The shocks' precision over time, if they are serially correlated. The scores then include it.
    over_time: Float[Array, "time time"] | None = None


class Observation(eqx.Module, Generic[ObservationState]):
    """A kind of observation. Its state is whatever it samples of the complete panel."""

    # The axes of each recorded quantity, after (chain, draw).
    dims: ClassVar[dict[str, tuple[str, ...]]] = {}

    @property
    @abstractmethod
    def padding(self) -> int | None:
        """The rows that stand before the sample for no period, if there can be any."""

    @property
    def factorises(self) -> bool:
        """Whether `draw` calls LAPACK."""
        return False

    @abstractmethod
    def padded(self, rows: int) -> "Observation[Any]":
        """Return the same observation, after so many rows that stand for no period."""

    @abstractmethod
    def init(self) -> ObservationState:
        """Return a starting state."""

    @abstractmethod
    def complete(self, design: Design, state: ObservationState) -> Design:
        """Return the regression of the complete panel."""

    @abstractmethod
    def share(self, key: Key) -> Key:
        """Return the part of a sweep's key that `draw` leaves to the other updates."""

    @abstractmethod
    def draw(
        self, key: Key, state: ObservationState, equations: Equations[CovarianceState]
    ) -> tuple[ObservationState, CovarianceState]:
        """Draw the complete panel. A move may take the covariance's factors along."""

    @abstractmethod
    def record(self, state: ObservationState) -> dict[str, Array]:
        """Return what a kept draw stores of the state."""

    @abstractmethod
    def restore(self, draws: Mapping[str, np.ndarray], units: Units) -> dict[str, np.ndarray]:
        """Express draws of what `record` returns in the data's units."""


class _Known(Observation[Any]):
    """Nothing is left to sample, so any state passes through unchanged."""

    def padded(self, rows: int) -> "Padded":
        return Padded(rows)

    def init(self) -> None:
        return None

    def complete(self, design: Design, state: Any) -> Design:
        return design

    def share(self, key: Key) -> Key:
        return key

    def draw(
        self, key: Key, state: Any, equations: Equations[CovarianceState]
    ) -> tuple[Any, CovarianceState]:
        return state, equations.state

    def record(self, state: Any) -> dict[str, Array]:
        return {}

    def restore(self, draws: Mapping[str, np.ndarray], units: Units) -> dict[str, np.ndarray]:
        return {}


class Complete(_Known):
    """The data are the complete panel."""

    @property
    def padding(self) -> None:
        return None


class Padded(_Known):
    """The data are the last rows of a longer panel, whose first rows have no likelihood.

    So samples of different lengths have one shape, and share one compilation.
    """

    # An array, so that its value is no part of the compiled code.
    rows: Int[Numbers, ""] = eqx.field(converter=np.asarray)

    @property
    def padding(self) -> int:
        return int(self.rows)

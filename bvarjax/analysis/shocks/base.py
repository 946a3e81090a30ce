"""What every identification offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.analysis.responses import Columns
from bvarjax.analysis.shocks.reduced import Reduced, ReducedForm
from bvarjax.core.errors import ConvergenceWarning

# Gives the name that people read for a series.
Title = Callable[[str], str]


class Findings(NamedTuple):
    """What an identification has to tell of its work. `Structural` describes the fields."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    warning_kind: type[Warning] = ConvergenceWarning
    rotations_tried: int | None = None
    rotations_accepted: int | None = None
    effective_draws: float | None = None
    rhat: float | None = None
    first_stage: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Identified:
    """Equally weighted draws of the VAR, each with its shocks.

    Attributes:
        impacts: The errors that each shock causes. None leaves them to the `scheme`, which finds
            them batch by batch.
        whole: The draws before they were thinned, if they were.
    """

    scheme: "Identification"
    form: ReducedForm
    impacts: Float[np.ndarray, "chain draw series shock"] | None = None
    findings: Findings = Findings()  # noqa: RUF009
    whole: ReducedForm | None = None

    @property
    def centre(self) -> Reduced:
        return (self.whole or self.form).centre

    def impact(self, reduced: Reduced, chain: int, rows: slice, columns: list[int]) -> Columns:
        if self.impacts is None:
            return self.scheme.impact(reduced, columns)
        return self.impacts[chain, rows][..., columns]

    def batches(
        self, columns: list[int], width: int
    ) -> Iterator[tuple[int, slice, Reduced, Columns]]:
        for chain, rows, reduced in self.form.batches(width):
            yield chain, rows, reduced, self.impact(reduced, chain, rows, columns)

    def thinned(self, draws: Int[np.ndarray, " kept"]) -> "Identified":
        """Keep those draws of each chain."""
        chains, count = self.form.shape
        form = self.form.picked(count * np.arange(chains)[:, None] + draws)
        impacts = None if self.impacts is None else self.impacts[:, draws]
        return replace(self, form=form, impacts=impacts, whole=self.form)


class Identification(ABC):
    @property
    def orthogonal(self) -> bool:
        """Whether the shocks are uncorrelated, so that their contributions add up."""
        return True

    @property
    def on_factors(self) -> bool:
        """Whether the shocks are made of the sampled factors, and not of the errors."""
        return False

    @property
    def is_unique(self) -> bool:
        """Whether the VAR determines the shocks, and not only a set of them."""
        return True

    def shocks(self, names: list[str], factors: int) -> list[str]:
        """Return the names of the shocks."""
        return names

    @abstractmethod
    def describe(self, names: list[str], title: Title = str) -> list[str]:
        """Say in words what is assumed."""

    def check(self, names: list[str], periods: pd.Index) -> None:
        """Refuse what does not suit the fitted periods."""
        return

    def identify(self, form: ReducedForm) -> Identified:
        return Identified(self, form)

    @abstractmethod
    def impact(self, reduced: Reduced, columns: list[int]) -> Columns:
        """Return the errors that the chosen shocks cause, unless `identify` has them."""

    def central(self, centre: Reduced, columns: list[int], mean: Columns) -> Columns:
        """Return the impact at the posterior mean, given the `mean` of the draws' impacts."""
        return self.impact(centre, columns)

"""What every identification offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bvarjax.analysis.structural.reduced import Reduced, ReducedForm
from bvarjax.analysis.structural.responses import Columns, Stack
from bvarjax.core.errors import ConvergenceWarning
from bvarjax.data.series.source import Source

_CENTRAL_DRAWS = 500


class Impact(NamedTuple):
    matrix: Columns
    # The draws that could be identified, and the rotations tried for them all.
    found: Bool[np.ndarray, " draw"] | None = None
    tried: int = 0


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
            return self.scheme.impact(reduced, columns).matrix
        return self.impacts[chain, rows][..., columns]

    def batches(
        self, columns: list[int], width: int
    ) -> Iterator[tuple[int, slice, Reduced, Columns]]:
        for chain, rows, reduced in self.form.batches(width):
            yield chain, rows, reduced, self.impact(reduced, chain, rows, columns)

    def central(
        self, compute: Callable[[Reduced, Columns], Stack], columns: list[int], width: int
    ) -> Float[np.ndarray, "step row cause"]:
        """Return a result at the posterior mean of the VAR.

        Where that mean does not determine the shocks, it is a mean over those of the draws.
        """
        if self.scheme.is_unique and not self.scheme.on_factors:
            return compute(self.centre, self.scheme.impact(self.centre, columns).matrix)[0]
        chains, count = self.form.shape
        some = self.thinned(np.arange(0, count, max(1, chains * count // _CENTRAL_DRAWS)))
        sums = [
            compute(reduced.with_dynamics_of(self.centre), impact).sum(axis=0)
            for _, _, reduced, impact in some.batches(columns, width)
        ]
        return np.sum(sums, axis=0) / np.prod(some.form.shape)

    def thinned(self, draws: Int[np.ndarray, " kept"]) -> "Identified":
        """Keep those draws of each chain."""
        chains, count = self.form.shape
        form = self.form.picked(count * np.arange(chains)[:, None] + draws)
        impacts = None if self.impacts is None else self.impacts[:, draws]
        return replace(self, form=form, impacts=impacts, whole=self.form)


class Identification(ABC):
    # Whether the shocks are uncorrelated, so that their contributions add up.
    orthogonal: ClassVar[bool] = True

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
    def describe(self, names: list[str], source: Source) -> list[str]:
        """Say in words what is assumed."""

    def check(self, names: list[str], periods: pd.Index) -> None:
        """Refuse what does not suit the fitted periods."""
        return

    def identify(self, form: ReducedForm) -> Identified:
        return Identified(self, form)

    @abstractmethod
    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        """Return the errors that the chosen shocks cause, for each draw taken alone."""

    def sizes(
        self, reduced: Reduced, impact: Columns, columns: list[int]
    ) -> Float[np.ndarray, "draw time column"]:
        """Return the shocks of each fitted period."""
        if self.on_factors:
            mixture = np.linalg.pinv(reduced.factor_root) @ impact
            return reduced.draws["factors"] / np.sqrt(reduced.structure.common) @ mixture
        white = np.linalg.solve(reduced.root, impact)
        return reduced.innovations @ np.linalg.solve(reduced.root.swapaxes(1, 2), white)

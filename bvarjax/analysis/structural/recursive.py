"""The identifications that follow from each draw alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bvarjax.analysis.structural.identification import Identification, Impact
from bvarjax.analysis.structural.reduced import Reduced, Squares
from bvarjax.core.checks import chosen, listing
from bvarjax.core.errors import InputError
from bvarjax.covariance.structure import Structure
from bvarjax.data.series.source import Source


@dataclass(frozen=True)
class _Ordered(Identification):
    order: Sequence[str] | None = None

    def _ordered(self, names: list[str]) -> list[str]:
        return list(dict.fromkeys([*chosen(self.order, names), *names]))

    def _root(self, structure: Structure, names: list[str]) -> Squares:
        """Return the Cholesky factor in `order`, with rows and columns back in the data's order."""
        places = np.array([names.index(name) for name in self._ordered(names)])
        back = places.argsort()
        return structure.select(list(places)).roots()[:, 0, back][:, :, back]

    def _listed(self, names: list[str], source: Source) -> str:
        return f"The order is: {listing(map(source.title, self._ordered(names)), 12)}."


class Cholesky(_Ordered):
    """A series does not respond on impact to the shocks of later ones. Those in `order` come first,
    and the rest as they are in the data."""

    def describe(self, names: list[str], source: Source) -> list[str]:
        rule = "No series responds on impact to the shock of a later one."
        return [f"{rule} {self._listed(names, source)}"]

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        return Impact(self._root(reduced.structure, reduced.form.names)[..., columns])


class LongRun(_Ordered):
    """Like `Cholesky`, for the responses summed over all horizons (Blanchard and Quah).

    For a series in a model's `differences`, that is the sum of its changes: where its level ends.
    """

    def describe(self, names: list[str], source: Source) -> list[str]:
        rule = "Each series' responses to the shock of a later one add up to zero in the long run."
        return [f"{rule} {self._listed(names, source)}"]

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        effects = reduced.long_run(reduced.root)
        summed = Structure(effects, np.ones((len(effects), 1, effects.shape[1])))
        return Impact(reduced.long_run_gap @ self._root(summed, reduced.form.names)[..., columns])


@dataclass(frozen=True)
class Generalised(Identification):
    """One series' error moves the others as they are correlated with it (Pesaran and Shin)."""

    orthogonal: ClassVar[bool] = False

    def describe(self, names: list[str], source: Source) -> list[str]:
        return [
            "A shock is a surprise in one series, with the others moving as they usually do with "
            "it. That shows what goes together, and not what causes what."
        ]

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        unit = np.eye(len(reduced.form.names))[None, None][..., columns]
        found = reduced.structure.times(unit)[:, 0]
        return Impact(found / np.sqrt(found[:, columns, np.arange(len(columns))])[:, None])


def check_factors(factors: int) -> None:
    if not factors:
        raise InputError("Factor shocks need a fit with FactorSV and one factor or more.")


@dataclass(frozen=True)
class FactorShocks(Identification):
    """The factors of `FactorSV`, which their own volatilities identify."""

    @property
    def on_factors(self) -> bool:
        return True

    def shocks(self, names: list[str], factors: int) -> list[str]:
        check_factors(factors)
        return [f"factor {number + 1}" for number in range(factors)]

    def describe(self, names: list[str], source: Source) -> list[str]:
        return ["The shocks are the common factors, which their changing volatilities tell apart."]

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        return Impact(reduced.factor_root[..., columns])

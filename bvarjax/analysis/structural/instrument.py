"""Shocks that external series are correlated with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.analysis.structural.identification import Findings, Identification, Identified, Impact
from bvarjax.analysis.structural.reduced import Reduced, ReducedForm
from bvarjax.analysis.structural.responses import Columns
from bvarjax.core.checks import chosen, listing, refuse
from bvarjax.core.errors import DataError, DataWarning, naming
from bvarjax.covariance.structure import lower_root
from bvarjax.data.sample.regressors import as_exogenous
from bvarjax.data.series.source import Source

# For one instrument. Each further one needs a period more.
_FEWEST_PERIODS = 8
# Staiger and Stock's rule of thumb, and Montiel Olea and Pflueger's 5% test of a bias above 10%.
_WEAK = {"F": 10, "robust_F": 23.1}


class _Aligned(NamedTuple):
    """The periods that have every instrument, and an orthonormal basis of the centred values."""

    rows: Int[np.ndarray, " known"]
    basis: Float[np.ndarray, "known instrument"]

    def regress(
        self, reduced: Reduced
    ) -> tuple[Float[np.ndarray, "draw instrument series"], Float[np.ndarray, "draw known series"]]:
        """Return the errors' slopes on the basis, and what is left of the errors."""
        errors = reduced.innovations[:, self.rows]
        slopes = self.basis.T @ errors
        return slopes, errors - errors.mean(axis=1, keepdims=True) - self.basis @ slopes


@dataclass(frozen=True, eq=False)
class Instrument(Identification):
    """Shocks that external series are correlated with, while no other shock is.

    Each draw's errors are regressed on the instruments, over the periods that they all cover and
    the model has not set aside. The slopes are drawn from their sampling law.

    Args:
        values: One instrument, or a table of several.
        target: The series that the shock raises on impact. The shock has its name. A list gives
            as many shocks, and a target then does not respond on impact to those of later ones.
    """

    values: Any
    target: str | Sequence[str]

    def __post_init__(self) -> None:
        if isinstance(self.values, str):
            refuse("values", self.values, "the instrument's values, such as a column of a table")

    def shocks(self, names: list[str], factors: int) -> list[str]:
        return chosen(self.target, names)

    def describe(self, names: list[str], source: Source) -> list[str]:
        targets = list(map(source.title, self.shocks(names, 0)))
        if len(targets) == 1:
            return [
                f"The shock raises {targets[0]}, and is the only one that moves the instrument."
            ]
        return [
            f"Only the shocks to {listing(targets)} move the instruments. None of those series "
            "responds on impact to the shock of a later one."
        ]

    def _table(self, periods: pd.Index, lags: int) -> pd.DataFrame:
        values = self.values
        if not isinstance(values, pd.Series | pd.DataFrame):
            values = as_exogenous(values, periods).to_numpy()
            if len(values) not in (len(periods), len(periods) + lags):
                raise DataError(
                    "An instrument with no dates needs one value for each of the "
                    f"{len(periods) + lags} rows of `fit.data`, and has {len(values)}."
                )
            values = values[-len(periods) :]
        with naming("The instrument does not match the data"):
            return as_exogenous(values, periods).reindex(periods)

    def _aligned(self, table: pd.DataFrame, shocks: int) -> _Aligned:
        rows, count = np.flatnonzero(table.notna().all(axis=1)), table.shape[1]
        if count < shocks:
            raise DataError(f"{shocks} targets need as many instruments, and there are {count}.")
        z, fewest = table.to_numpy(float)[rows], _FEWEST_PERIODS + count - 1
        if len(z) < fewest:
            subject = "The instrument must vary" if count == 1 else "The instruments must all vary"
            raise DataError(
                f"{subject} over {fewest} or more of the periods {table.index[0]} to "
                f"{table.index[-1]}. {'It covers' if count == 1 else 'They share'} {len(z)}."
            )
        if not np.ptp(z, axis=0).all():
            raise DataError(f"An instrument is constant over the {len(z)} periods that it covers.")
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        if np.linalg.matrix_rank(z) < count:
            raise DataError("One instrument is a copy or a sum of the others. Drop it.")
        return _Aligned(rows, np.linalg.qr(z)[0])

    def check(self, names: list[str], periods: pd.Index) -> None:
        self._aligned(self._table(periods, 0), len(self.shocks(names, 0)))

    def _for(self, form: ReducedForm) -> tuple[_Aligned, list[int]]:
        """Return the instruments, and the places of the targets."""
        lags, treatment = form.origin.layout.lags, form.origin.treatment
        table, targets = self._table(form.periods, lags), self.shocks(form.names, 0)
        if treatment is not None:
            table.loc[treatment.periods_aside[lags:]] = np.nan
        return self._aligned(table, len(targets)), [form.names.index(x) for x in targets]

    def identify(self, form: ReducedForm) -> Identified:
        aligned, targets = self._for(form)
        impacts = np.empty((*form.shape, len(form.names), len(targets)))
        for chain, rows, reduced in form.batches(len(form.periods) * len(form.names)):
            slopes, rest = aligned.regress(reduced)
            # Normal multiples of each period's score allow for errors whose variance moves.
            multiples = form.rng.standard_normal((len(rest), 1, rest.shape[1]))
            slopes += (multiples * aligned.basis.T) @ rest
            impacts[chain, rows] = _impact(reduced, slopes, targets)
        stage, span = _first_stage(aligned, form.centre, targets), form.periods[aligned.rows]
        note = (
            f"First stage: F = {stage['F']:.2f} and robust F = {stage['robust_F']:.2f}, over "
            f"{len(span)} periods from {span[0]} to {span[-1]}."
        )
        weak = [
            f"its {name.replace('_', ' ')} of {stage[name]:.2f} is below {limit}"
            for name, limit in _WEAK.items()
            if stage[name] < limit
        ]
        warnings = (
            f"The instrument is weak: {', and '.join(weak)}. The responses may be biased, and "
            "their bands too narrow.",
        ) * bool(weak)
        findings = Findings((note,), warnings, DataWarning, first_stage=stage)
        return Identified(self, form, impacts, findings)

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        aligned, targets = self._for(reduced.form)
        return Impact(_impact(reduced, aligned.regress(reduced)[0], targets)[..., columns])


def _impact(
    reduced: Reduced, slopes: Float[np.ndarray, "draw instrument series"], targets: list[int]
) -> Columns:
    """Two-stage least squares spans the shocks, and the targets' order then separates them."""
    span = slopes.swapaxes(1, 2) @ slopes[..., targets]
    span = reduced.root @ np.linalg.qr(np.linalg.solve(reduced.root, span))[0]
    return span @ np.linalg.solve(span[:, targets], lower_root(span[:, targets]))


def _first_stage(aligned: _Aligned, centre: Reduced, targets: list[int]) -> dict[str, float]:
    """Test the mixture of the targets' errors that the instruments explain least.

    That makes F Cragg and Donald's, and the robust F is Montiel Olea and Pflueger's effective F.
    """
    slopes, rest = (x[0][:, targets] for x in aligned.regress(centre))
    (periods, count), root = aligned.basis.shape, lower_root(rest.T)
    weakest = np.linalg.svd(np.linalg.solve(root, slopes.T), full_matrices=False)[0][:, -1]
    weakest = np.linalg.solve(root.T, weakest)
    explained, squares = ((slopes @ weakest) ** 2).sum(), (rest @ weakest) ** 2
    return {
        "F": float(explained * (periods - count - 1) / (count * squares.sum())),
        "robust_F": float(explained / (squares @ aligned.basis**2).sum()),
        "periods": periods,
    }

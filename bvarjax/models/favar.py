"""The factor-augmented VAR that Huber and Koop use as a benchmark."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import check_integer, check_known, chosen, refuse
from bvarjax.core.errors import DataError
from bvarjax.covariance.covariance import Covariance
from bvarjax.data.frames import as_texts, on_calendar
from bvarjax.data.sample.sample import Sample
from bvarjax.models.model import Model
from bvarjax.priors.conjugate.subspace import Subspace
from bvarjax.priors.prior import Prior


def _projected(
    row: Float[np.ndarray, " series"], weights: Float[np.ndarray, "series factor"]
) -> Float[np.ndarray, " factor"]:
    """Fit the components to a ragged row, if its released series carry half of each direction."""
    known = ~np.isnan(row)
    gram = weights[known].T @ weights[known]
    if np.linalg.eigvalsh(gram)[0] < 0.5:
        return np.full(len(gram), np.nan)
    return np.linalg.solve(gram, row[known] @ weights[known])


class FAVAR(Model):
    """A VAR in the `focus` series and principal components of the rest, named PC1, PC2, ...

    Args:
        focus: The names of the series to forecast.
        lags: The number of lags.
        factors: The number of components. None keeps those of the standardised series whose
            standard deviation is above 1.
        prior: By default the paper's Minnesota prior, averaged over its grid of tightness.
        covariance, standardize: As for `VAR`.
    """

    focus: tuple[str, ...] = eqx.field(default=(), converter=as_texts)
    lags: int = 2
    factors: int | None = None
    prior: Prior = eqx.field(default_factory=lambda: Subspace("Minn0", omega=(0.0,)))
    covariance: Covariance = None  # type: ignore[assignment]
    standardize: bool | None = None

    def __check_init__(self) -> None:
        if not self.focus:
            refuse("focus", self.focus, "the names of one series or more")
        for argument, named in (("modelled", self.modelled), ("bounds", self.bounds)):
            check_known(f"focus series in `{argument}`", named or (), self.focus)
        if self.factors is not None:
            check_integer("factors", self.factors, 1)

    def sample(
        self,
        data: Any,
        start: Any = None,
        end: Any = None,
        missing: str = "auto",
        exogenous: Any = None,
    ) -> Sample:
        """Return the focus series and the components."""
        if missing == "sample" or self.aggregation:
            raise DataError("A FAVAR's components need complete data, so it samples no values.")
        sample = self.select(data, start, end, missing, exogenous, can_sample=False)
        for name in set(self.focus) & set(sample.dropped_series):
            raise DataError(
                f"The focus series {name!r} is incomplete, {sample.dropped_series[name]}."
            )
        return self._with_components(sample)

    def as_fitted(self, newer: Any, sample: Sample) -> Any:
        """The components are those of the fitted periods, as the newer data have them."""
        frame, rows = on_calendar(newer, sample.data.index), sample.data.index
        names = sample.data.columns.drop(list(self.focus))
        if names.isin(frame.columns).all():
            return newer
        rest = frame.drop(columns=[*sample.dropped_series, *sample.exogenous], errors="ignore")
        if rest.reindex(rows).isna().any(axis=None):
            raise DataError(
                "A FAVAR works its components out from every series, so the newer data must be "
                f"complete from {rows[0]} to {rows[-1]}. Give the whole table."
            )
        own = Sample(rest.loc[rows], ragged=rest[rest.index > rows[-1]])
        found = dataclasses.replace(self, factors=len(names))._with_components(own).history
        found[names] *= np.sign((found[names] * sample.data[names]).sum())
        found = found.join(frame.filter(list(sample.exogenous)), how="outer")
        found.attrs = dict(getattr(newer, "attrs", {}))
        return found

    def _with_components(self, sample: Sample) -> Sample:
        focus = sample.data[chosen(self.focus, sample.data.columns)]
        rest = sample.data.drop(columns=focus.columns)
        if rest.shape[1] < (self.factors or 1):
            refuse("factors", self.factors, f"at most {rest.shape[1]}, the series outside `focus`")
        left, values, right = np.linalg.svd((rest - rest.mean()) / rest.std(), full_matrices=False)
        count = self.factors or max(1, int((values > np.sqrt(len(rest) - 1)).sum()))
        signs = np.sign(right[np.arange(len(right)), np.abs(right).argmax(axis=1)])
        scores = (left * values * signs)[:, :count]
        names = [f"PC{number + 1}" for number in range(scores.shape[1])]
        for name in set(names) & set(self.focus):
            raise DataError(f"The focus series {name!r} has the name of a component. Rename it.")
        components = pd.DataFrame(scores, focus.index, names)
        fitted = pd.concat([focus, components], axis=1)
        ragged = sample.ragged[focus.columns].reindex(columns=fitted.columns)
        released = (sample.ragged[rest.columns] - rest.mean()) / rest.std()
        weights = (right.T * signs)[:, :count]
        for period, row in zip(released.index, released.to_numpy(), strict=True):
            ragged.loc[period, names] = _projected(row, weights)
        return dataclasses.replace(sample, data=fitted, ragged=ragged)

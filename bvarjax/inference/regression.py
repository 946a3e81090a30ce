"""From a treated sample to the regression that the sampler sees."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.data.design import Extra, Layout, Units, Values, ar_variances
from bvarjax.data.outliers import Cells
from bvarjax.data.treatment import Treatment
from bvarjax.kernels.regression.terms import Terms, principal_weights
from bvarjax.priors.base import Design


def units_of(treatment: Treatment, standardize: bool) -> Units:
    """Standardise on the ordinary values. A differenced series takes the scale of its changes."""
    centre, scale = dataclasses.astuple(Units.of(treatment.ordinary, standardize))
    return Units(np.where(treatment.differenced, 0, centre), scale)


@dataclass(frozen=True)
class Regression:
    """What a model adds to plain lags, in the sampler's units."""

    terms: Terms
    shifts: Values
    # Over the periods after the lags. None if the model never leaves a value out.
    counted: Cells | None
    own_sds: Float[np.ndarray, " own"]
    # The residual variance of each series' own autoregression, on its ordinary values.
    variances: Float[np.ndarray, " series"]

    @classmethod
    def of(
        cls,
        treatment: Treatment,
        units: Units,
        layout: Layout,
        *,
        lags: int,
        components: int,
        own_lag_sd: float,
        related: tuple[tuple[int, ...], ...],
        leaves_out: bool,
        standardize: bool,
    ) -> "Regression":
        differenced = treatment.differenced
        own_lags = layout.lags - int(differenced.any())
        means = np.nanmean(treatment.ordinary, axis=0) / units.scale
        drift = np.where(differenced & standardize, means, 0)
        offsets = units.centre / units.scale + drift
        ordinary = treatment.ordinary / units.scale - offsets
        shifts = treatment.shifts / units.scale
        centred = np.nan_to_num(ordinary + shifts - (means - offsets))
        weights = principal_weights(centred, components)
        centre = (means - offsets) @ weights
        loadings = (centred @ weights).T @ centred / len(centred)
        arrays = (1.0 * differenced, drift, weights, centre, loadings)
        return cls(
            Terms(layout, lags, own_lags, *arrays, related),
            shifts,
            treatment.counted[layout.lags :] if leaves_out else None,
            own_lag_sd / np.arange(lags + 1, own_lags + 1),
            ar_variances(ordinary, lags),
        )

    def filled(self, values: Values) -> Values:
        """Guess the missing levels of the differenced series from their neighbours."""
        between = pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()
        return np.where(self.terms.differenced > 0, between, values)

    def design(self, filled: Values, extra: Extra, padding: int | None, by_cell: bool) -> Design:
        """`extra` covers the periods after the lags. `by_cell` lets single values be left out."""

        def padded(rows: np.ndarray) -> jax.Array:
            return jnp.asarray(np.pad(rows, ((padding or 0, 0), (0, 0))))

        terms, shifts = jax.tree.map(jnp.asarray, self.terms), padded(self.shifts)
        others = padded(np.column_stack([np.ones(len(extra)), extra]))
        rows = terms.lay_out(padded(filled), shifts, others)
        counted = None if self.counted is None else padded(self.counted)
        return Design(
            rows.targets,
            rows.regressors,
            jnp.asarray(self.variances),
            terms.shared,
            padding=None if padding is None else jnp.asarray(padding, int),
            terms=terms,
            shifts=shifts,
            own_sds=jnp.asarray(self.own_sds),
            kept=None if by_cell or counted is None else counted.all(axis=1),
            counted=counted if by_cell else None,
        ).with_rows(rows)

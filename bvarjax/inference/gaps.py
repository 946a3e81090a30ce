"""The observation of a panel in which some values are missing."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bvarjax.core.errors import InputError
from bvarjax.covariance.base import (
    CovarianceState,
)
from bvarjax.data.design import Units, Values
from bvarjax.inference.observation import Equations, Observation
from bvarjax.kernels.algebra.linalg import in_widest
from bvarjax.kernels.arrays import Numbers
from bvarjax.kernels.regression.missing import draw_missing, shift_with_factors
from bvarjax.kernels.variates.random import Key, split
from bvarjax.priors.design import Design

# The complete panel, first lags included.
Filled = Float[Array, "period series"]
_MOST_CROWDED = 12


class Gaps(Observation[Filled]):
    """Missing values among the first lags are normal, with their series' mean and variance."""

    start: Float[Numbers, "period series"]
    cells: tuple[Int[Numbers, " missing"], Int[Numbers, " missing"]]
    columns: Int[Numbers, " incomplete"]
    # The first lags, and the periods that have a missing value or have one as a lag.
    near: Int[Numbers, " near"]
    missing: Bool[Numbers, "near incomplete"]
    mean: Float[Numbers, " incomplete"]
    variance: Float[Numbers, " incomplete"]
    # The newest periods that lack several values, and which they lack.
    crowded: Int[Numbers, " crowded"]
    lacking: Bool[Numbers, "crowded series"]
    # The rows before the first lags that stand for no period.
    skipped: Int[Numbers, ""] | None = None

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"imputed": ("missing",)}

    @classmethod
    def of(cls, values: Values, guess: Values, lags: int, plain: bool = False) -> "Gaps":
        """`values` are NaN where they are missing, and `guess` has a first value for each.

        `plain` visits every period and moves no factor, which keeps the seeded draws that an
        unpadded VAR with plain lags has always had.
        """
        gaps = np.isnan(values)
        columns, (rows, places) = np.flatnonzero(gaps.any(axis=0)), np.nonzero(gaps)
        near = np.union1d(np.arange(lags), np.unique(rows)[:, None] + np.arange(lags + 1))
        near = near[near < len(values)]
        crowded = (lags + np.flatnonzero(gaps[lags:].sum(axis=1) > 1))[-_MOST_CROWDED:]
        if plain:
            near, crowded = np.arange(len(values)), crowded[:0]
        mean, variance = (moment(values[:, columns], axis=0) for moment in (np.nanmean, np.nanvar))
        missing = gaps[near][:, columns]
        return cls(
            guess, (rows, places), columns, near, missing, mean, variance, crowded, gaps[crowded]
        )

    @property
    def padding(self) -> int | None:
        return None if self.skipped is None else int(self.skipped)

    def padded(self, rows: int) -> "Gaps":
        return dataclasses.replace(
            self,
            start=np.pad(self.start, ((rows, 0), (0, 0))),
            cells=(self.cells[0] + rows, self.cells[1]),
            near=self.near + rows,
            crowded=self.crowded + rows,
            skipped=np.asarray(rows),
        )

    def init(self) -> Filled:
        return jnp.asarray(self.start)

    def complete(self, design: Design, state: Filled) -> Design:
        return design.with_values(state)

    def share(self, key: Key) -> Key:
        return split(key, 3)[0]

    def draw(
        self, key: Key, state: Filled, equations: Equations[CovarianceState]
    ) -> tuple[Filled, CovarianceState]:
        design, coefficients, residuals, covariance, errors = equations
        keys, layout = split(key, 3), design.whole_layout
        slopes = design.whole(coefficients).T[: layout.slopes]
        slopes = slopes.reshape(layout.lags, layout.series, layout.series)
        weights, scores, root, _ = covariance.regressions(errors, residuals)
        if root is not None:
            raise InputError(
                f"{covariance!r} sets `samples_missing`, which needs `regressions` whose equations "
                "are independent."
            )
        # Periods far from every gap say nothing about the missing values, and are passed over.
        rows = self.near[layout.lags :] - layout.lags
        weights, scores = weights[rows], scores[rows]
        if len(self.crowded) and (found := covariance.latent(errors)):
            # The crowded periods' missing values move together with their factors.
            (factors, loadings, precisions), replaced = found
            times = self.crowded - layout.lags
            latent = factors[times], loadings, precisions[times]
            places = jnp.searchsorted(self.near, self.crowded) - layout.lags
            scores, rise, change = in_widest(
                shift_with_factors, keys[2], slopes, weights, scores, latent, places, self.lacking
            )
            errors, state = (
                replaced(factors.at[times].add(rise)),
                state.at[self.crowded].add(change),
            )
        gaps = state[self.near[: layout.lags, None], self.columns] - self.mean
        change = draw_missing(
            keys[1], slopes, weights, scores, self.columns, self.missing, 1 / self.variance, gaps
        )
        return state.at[self.near[:, None], self.columns].add(change), errors

    def record(self, state: Filled) -> dict[str, Array]:
        return {"imputed": state[self.cells]}

    def restore(self, draws: Mapping[str, np.ndarray], units: Units) -> dict[str, np.ndarray]:
        columns = self.cells[1]
        return {"imputed": units.centre[columns] + units.scale[columns] * draws["imputed"]}

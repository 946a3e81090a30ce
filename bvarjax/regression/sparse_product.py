"""Multiply by rounded coefficients, at the cost of their few entries."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from bvarjax.core.entries import Entries
from bvarjax.regression.sparse import Folding, as_parts

Regressors = Float[np.ndarray, "draw regressor column"]
Rows = Float[np.ndarray, "draw series column"]


@dataclass(frozen=True)
class SparseProduct:
    """Acts in `@` like some draws of the VAR's own coefficients, which it never builds.

    `Folding.whole` carries the parts to the VAR's regressors. This carries the regressors to the
    parts instead.
    """

    entries: Sequence[Entries]
    folding: Folding
    # SciPy's sparse matrix with one diagonal block per draw. A block's columns are the shared
    # regressors, and then every series at each further own lag.
    matrix: Any
    # Any later regressors are taken as zero.
    regressors: int

    @classmethod
    def of(cls, entries: Sequence[Entries], folding: Folding) -> Self:
        from scipy.sparse import csr_array

        terms, joined, count = folding.terms, np.concatenate(entries), len(entries)
        series, shared = terms.layout.series, terms.shared.regressors
        width = shared + series * terms.own_places
        draw = np.repeat(np.arange(count), [len(x) for x in entries])
        equation, part = np.divmod(joined["place"].astype(int), terms.parts)
        column = np.where(part < shared, part, shared + (part - shared) * series + equation)
        # A draw's entries are in the order of their places, so the rows are sorted.
        starts = np.searchsorted(draw * series + equation, np.arange(count * series + 1))
        stored = joined["value"].astype(float), draw * width + column, starts
        matrix = csr_array(stored, shape=(count * series, count * width))
        return cls(entries, folding, matrix, terms.layout.regressors)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.folding.terms.layout.series, self.regressors

    def __len__(self) -> int:
        return len(self.entries)

    def of_first(self, regressors: int | None) -> Self:
        return dataclasses.replace(self, regressors=regressors or self.regressors)

    def dense(self) -> Float[np.ndarray, "draw series regressor"]:
        return self.folding.whole(as_parts(self.entries, self.folding.terms))

    def __matmul__(self, regressors: Regressors) -> Rows:
        terms, units, extra_units = self.folding
        layout, (count, given, columns) = terms.layout, regressors.shape
        inner = units.of_regressors(layout, extra_units)
        scaled = np.zeros((count, layout.regressors, columns))
        np.divide(regressors, inner.scale[:given, None], out=scaled[:, :given])
        if given <= layout.slopes:
            return self._fitted(scaled) * units.scale[:, None]
        one = regressors[:, layout.slopes, None]
        scaled -= one * (inner.centre / inner.scale)[:, None]
        return self._fitted(scaled) * units.scale[:, None] + one * units.centre[:, None]

    def _fitted(self, regressors: Regressors) -> Rows:
        """The same product in the sampler's units."""
        terms, (count, _, columns) = self.folding.terms, regressors.shape
        layout, carried = terms.layout, 0.0
        if not terms.is_plain:
            lags = regressors[:, : layout.slopes].reshape(count, -1, layout.series, columns)
            others, one = regressors[:, layout.slopes :], regressors[:, layout.slopes, None]
            if layout.lags > terms.own_lags:
                base = terms.differenced[:, None] * lags + (one * terms.drift[:, None])[:, None]
                lags, carried = lags[:, :-1] - base[:, 1:], base[:, 0]
            # BLAS adds in an order that depends on the layout, which saving a fit may change.
            weights, loadings = (np.ascontiguousarray(x.T) for x in (terms.weights, terms.loadings))
            flat = terms.placed(list(lags.swapaxes(0, 1)), axis=-2)
            components = weights @ flat[0] - one * terms.centre[:, None]
            first = flat[0] - loadings @ components
            parts = [first, *flat[1 : terms.lags], others, components, *flat[terms.lags :]]
            regressors = np.concatenate(parts, axis=1)
        found = self.matrix @ regressors.reshape(-1, columns)
        return found.reshape(count, -1, columns) + carried

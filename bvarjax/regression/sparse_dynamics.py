"""Multiply by rounded coefficients, at the cost of their few entries."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bvarjax.core.entries import Entries
from bvarjax.regression.dynamics import Columns, ConstantDynamics, DenseDynamics
from bvarjax.regression.sparse import Folding, as_parts

Regressors = Float[np.ndarray, "#draw regressor column"]
Rows = Float[np.ndarray, "draw series column"]


class SparseDynamics(ConstantDynamics):
    """Some rounded draws, in NumPy. A step never builds the VAR's own coefficients.

    `Folding.whole` carries the parts to the VAR's regressors. A step carries the regressors to the
    parts instead.
    """

    def __init__(self, entries: Sequence[Entries], folding: Folding) -> None:
        from scipy.sparse import csr_array

        self.entries, self.folding, self.layout = entries, folding, folding.terms.layout
        self.regressor_units = folding.units.of_regressors(self.layout, folding.extra_units)
        terms, joined, count = folding.terms, np.concatenate(entries), len(entries)
        series, shared = terms.layout.series, terms.shared.regressors
        width = shared + series * terms.own_places
        draw = np.repeat(np.arange(count), [len(x) for x in entries])
        equation, part = np.divmod(joined["place"].astype(int), terms.parts)
        column = np.where(part < shared, part, shared + (part - shared) * series + equation)
        # A draw's entries are in the order of their places, so the rows are sorted.
        starts = np.searchsorted(draw * series + equation, np.arange(count * series + 1))
        stored = joined["value"].astype(float), draw * width + column, starts
        # Each draw has a diagonal block. Its columns are the shared regressors, and then every
        # series at each further own lag.
        self.matrix = csr_array(stored, shape=(count * series, count * width))

    @property
    def draws(self) -> tuple[int]:
        return (len(self.entries),)

    @cached_property
    def _dense(self) -> Float[np.ndarray, "draw series regressor"]:
        return self.folding.whole(as_parts(self.entries, self.folding.terms))

    def coefficients(self, t: int) -> Float[np.ndarray, "draw series regressor"]:
        return self._dense

    def responses(self, first: int, pushes: Iterable[Columns | float]) -> Iterator[Columns]:
        """Once the coefficients have been built, many small steps are faster with those."""
        if "_dense" in vars(self):
            return DenseDynamics(self.layout, self._dense).responses(first, pushes)
        return super().responses(first, pushes)

    def step(self, t: int, regressors: Regressors) -> Rows:
        units, inner = self.folding.units, self.regressor_units
        layout, (_, given, columns) = self.layout, regressors.shape
        scaled = np.zeros((*self.draws, layout.regressors, columns))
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
                base = (
                    terms.differenced[:, None] * lags + (one * terms.mean_change[:, None])[:, None]
                )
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

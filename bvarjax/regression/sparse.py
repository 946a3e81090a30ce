"""Draws of coefficients that are nearly all zero, kept as their few other entries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from xarray.backends import BackendArray
from xarray.core import indexing

from bvarjax.core.entries import ENTRY, Entries
from bvarjax.data.design import Units
from bvarjax.regression.terms import Terms

# A coefficient is rounded to zero if a typical value of its regressor moves the fitted value by
# less than this many SDs of the series' own autoregressive residuals.
NEGLIGIBLE = 1e-4
_BLOCK_NUMBERS = 1_000_000


class Folding(NamedTuple):
    """From what the sampler draws to the VAR's own coefficients, in the data's units."""

    terms: Terms
    units: Units
    extra_units: Units

    def whole(
        self,
        parts: Float[np.ndarray, "*draw equation part"],
        equations: Int[np.ndarray, " equation"] | None = None,
    ) -> Float[np.ndarray, "*draw equation regressor"]:
        folded = self.terms.whole(parts, equations)
        return self.units.restore(folded, self.terms.layout, self.extra_units, equations)


def as_entries(
    parts: Float[np.ndarray, "series part"], smallest: Float[np.ndarray, "series part"]
) -> Entries:
    """A place counts through the (equation, part) array, and values are in the sampler's units."""
    places = np.flatnonzero(np.abs(parts) >= smallest)
    entries = np.empty(len(places), ENTRY)
    entries["place"], entries["value"] = places, parts.ravel()[places]
    return entries


def as_parts(draws: Sequence[Entries], terms: Terms) -> Float[np.ndarray, "draw series part"]:
    parts = np.zeros((len(draws), terms.layout.series, terms.parts))
    for row, entries in zip(parts, draws, strict=True):
        np.put(row, entries["place"], entries["value"])
    return parts


class SparseCoefficients(BackendArray):
    """Reads like the array (chain, draw, equation, regressor), and builds only what is read."""

    def __init__(self, draws: Sequence[Sequence[Entries]], folding: Folding) -> None:
        self.draws, self.folding, layout = draws, folding, folding.terms.layout
        self.shape = (len(draws), len(draws[0]), layout.series, layout.regressors)
        self.dtype = np.dtype(float)

    @property
    def lazy(self) -> Any:
        """What an xarray variable takes as its data."""
        return indexing.LazilyIndexedArray(self)

    def is_behind(self, values: xr.DataArray) -> bool:
        """Return whether `values` are still these draws, and not a selection or an edit."""
        ends = (slice(None), np.array([0, self.shape[1] - 1]), slice(None), slice(None))
        return values.shape == self.shape and np.array_equal(values[ends], self._read(ends))

    def picked(self, places: Int[np.ndarray, "chain draw"]) -> "SparseCoefficients":
        """Return some draws. `places` count through all chains."""
        entries = [one for chain in self.draws for one in chain]
        return SparseCoefficients([[entries[x] for x in chain] for chain in places], self.folding)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        chains, draws, equations, regressors = (x.ravel() for x in wanted)
        shape = [len(x) for x in wanted if x.ndim]
        block = max(1, _BLOCK_NUMBERS // (self.shape[2] * self.shape[3]))
        columns = key[3] if isinstance(key[3], slice) else regressors
        if len(chains) == 1 and 0 < len(draws) <= block:
            return self._built(chains[0], draws, equations)[..., columns].reshape(shape)
        found = np.empty((len(chains), len(draws), len(equations), len(regressors)))
        for place, chain in enumerate(chains):
            for first in range(0, len(draws), block):
                rows = slice(first, first + block)
                found[place, rows] = self._built(chain, draws[rows], equations)[..., columns]
        return found.reshape(shape)

    def _built(
        self, chain: int, draws: Int[np.ndarray, " draw"], equations: Int[np.ndarray, " equation"]
    ) -> Float[np.ndarray, "draw equation regressor"]:
        parts = as_parts([self.draws[chain][draw] for draw in draws], self.folding.terms)
        is_whole = np.array_equal(equations, np.arange(self.shape[2]))
        return self.folding.whole(parts if is_whole else parts[:, equations], equations)

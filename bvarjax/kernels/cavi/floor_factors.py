"""The variational form of a noise whose variance is a constant floor plus a part that moves.

The noise is a sum of two normals. Given the noise, the best law of that split is normal too, and
follows from the expected precision of the moving part. So it is never stored.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bvarjax.kernels.arrays import Panel


class Split(NamedTuple):
    """`precision` is the moving part's. Without a `floor`, that part is the whole noise.

    Where a value is not `counted`, the moving part is unknown. Its best law has that precision.
    """

    precision: Panel
    floor: Float[Array, " series"] | None
    counted: Bool[Array, "time series"] | None = None

    @property
    def weights(self) -> Panel:
        """The weight of the noise's square in the bound."""
        return self.precision if self.floor is None else 1 / (1 / self.precision + self.floor)

    def moving(self, squares: Panel) -> Panel:
        """Return the expected squares of the moving part, given those of the noise."""
        if self.floor is not None:
            share = self.weights / self.precision
            squares = share * (share * squares + self.floor)
        return (
            squares
            if self.counted is None
            else jnp.where(self.counted, squares, 1 / self.precision)
        )

    def bound(self, squares: Panel) -> Panel:
        """Return the expected log density of the floor's part, plus the entropy of the split."""
        found = jnp.zeros_like(squares)
        if self.floor is not None:
            share = self.weights / self.precision
            found = (1 - share + jnp.log(share) - self.floor * self.weights**2 * squares) / 2
        if self.counted is None:
            return found
        return jnp.where(self.counted, found, jnp.log(2 * math.pi * math.e / self.precision) / 2)

"""Condition one series' normal values on ties: exact weighted sums of neighbouring values."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bvarjax.kernels.algebra.banded import banded_product, solve_symmetric
from bvarjax.kernels.arrays import Numbers

Bands = Float[Array, "period step"]
Path = Float[Array, " period"]


class Ties(eqx.Module):
    """The ties of one series, or of each along a first axis, in the order of their last rows.

    Attributes:
        rows, weights: Each tie's terms. One with fewer terms repeats its last row, with a weight
            of zero. Weights that are all zero are no tie.
        width: The bandwidth of `draw`'s system. None says that the ties are so few that a dense
            projection is cheaper.
    """

    rows: Int[Numbers, "*incomplete tie term"]
    weights: Float[Numbers, "*incomplete tie term"]
    width: int | None = eqx.field(static=True)

    def sums(self, values: Path) -> Float[Array, " tie"]:
        return (self.weights * values[self.rows]).sum(1)

    def as_columns(self, periods: int) -> Float[Array, "period tie"]:
        dense = jnp.zeros((periods, len(self.rows)), self.weights.dtype)
        return dense.at[self.rows, jnp.arange(len(self.rows))[:, None]].add(self.weights)

    def draw(
        self, bands: Bands, root: Bands, shift: Path, noise: Path, totals: Float[Array, " tie"]
    ) -> Path:
        """Draw from N(Q^-1 shift, Q^-1), given the sums. Q is in `bands`, and has this `root`.

        With noise of covariance Q added to the shift, the draw is the constrained mode. Its
        equations are banded if each tie's Lagrange multiplier follows the tie's last value.
        """
        assert self.width is not None
        periods, ends = jnp.arange(len(shift)), self.rows[:, -1]
        places = periods + jnp.cumsum(jnp.bincount(ends + 1, length=len(shift)))
        own = ends + 1 + jnp.arange(len(ends))
        earlier = places[jnp.maximum(periods[:, None] - jnp.arange(bands.shape[1]), 0)]
        system = (
            jnp.zeros((len(shift) + len(ends), self.width + 1), bands.dtype)
            .at[places[:, None], places[:, None] - earlier]
            .add(bands)
            .at[own[:, None], own[:, None] - places[self.rows]]
            .add(self.weights, mode="drop")
            .at[own, 0]
            .add(~self.weights.any(axis=1))
        )
        right = jnp.zeros_like(system[:, 0]).at[own].set(totals)
        right = right.at[places].set(shift + banded_product(root, noise))
        return solve_symmetric(system, right)[places]

"""The likelihood of a change in some equations' fitted values, with the factors integrated out."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bvarjax.kernels.algebra.linalg import inner, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.factors.updates import Factors, Loadings, factor_inverse_root

Rows = Float[Array, "time equation"]


class Evidence(NamedTuple):
    """The precision of a period is diag(weights) - reach' reach, and `scores` is that times the
    residuals. `taken` adds up reach @ change, from which the factors follow."""

    weights: Rows
    scores: Rows
    reach: Float[Array, "factor time equation"]
    root: Float[Array, "factor factor time"]
    taken: Float[Array, "factor time"]

    @classmethod
    def of(
        cls,
        weights: Panel,
        scores: Panel,
        latent: tuple[Factors, Loadings, Factors] | None,
        columns: Int[Array, " equation"] | slice = slice(None),
    ) -> Self:
        """Take the noise's precisions, those times the noise, and the factors with their loadings
        and precisions. Only the equations in `columns` will change."""
        own = weights[:, columns]
        if latent is None:
            none = jnp.zeros((0, *own.shape), own.dtype)
            return cls(own, scores[:, columns], none, none[:, :, :0].swapaxes(1, 2), none[..., 0])
        factors, loadings, precisions = latent
        root = factor_inverse_root(loadings, weights, precisions)
        flat = root.swapaxes(1, 2).reshape(-1, len(root))
        reach = matmul(flat, loadings[:, columns]).reshape(-1, *own.shape) * own
        pull = matmul(loadings, scores.T) - (precisions * factors).T
        left = inner(root.swapaxes(0, 1), pull[:, None])
        return cls(own, scores[:, columns] - inner(reach, left[..., None]), reach, root, 0 * left)

    def couplings(self, members: Int[Array, " member"]) -> Float[Array, "member member time"]:
        """Return each period's precision among some of the equations."""
        reach, own = self.reach[..., members].swapaxes(1, 2), self.weights[:, members].T
        alone = jnp.eye(len(own), dtype=own.dtype)[..., None] * own
        return alone - inner(reach[:, :, None], reach[:, None])

    def after(self, change: Rows) -> Self:
        taken = (self.reach * change).sum(2)
        scores = self.scores - self.weights * change + inner(self.reach, taken[..., None])
        return self._replace(scores=scores, taken=self.taken + taken)

    @property
    def factors_gain(self) -> Factors:
        """What keeps the factors as far from their conditional mean as they were."""
        return -inner(self.root, self.taken[:, None]).T

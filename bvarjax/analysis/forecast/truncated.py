"""Draw from a normal law that is cut to a box."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, "draw side"]
Rows = Float[np.ndarray, "side draw"]
_SWEEPS = 30
# Past so many SDs a probability is too small for a float.
_FAR = 30
# A shock that moves a side by fewer of its SDs is not held back by it.
_TINY = 1e-100
_SMALL = 8


def _between(
    rng: np.random.Generator, low: Float[np.ndarray, " draw"], high: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, " draw"]:
    """Draw standard normals between bounds. The lower tail, and logs, keep far bounds exact."""
    from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

    near, far, share = np.minimum(high, -low), np.minimum(low, -high), rng.random(len(low))
    if near.min() > -_FAR:
        top = ndtr(near)
        found = ndtri(top + share * (ndtr(far) - top))
    else:
        top = log_ndtr(near)
        found = ndtri_exp(top + np.log1p(share * np.expm1(log_ndtr(far) - top)))
    found = np.minimum(np.maximum(found, far), near)
    return np.where(low > -high, -found, found)


class _Shock(NamedTuple):
    """How one shock moves the sides from its own on, which are those that it reaches.

    A step along it may go from `least - inverse * values` to `most - inverse * values`.
    """

    direction: Rows
    inverse: Rows
    least: Rows
    most: Rows

    @classmethod
    def of(cls, direction: Rows, low: Rows, high: Rows) -> "_Shock":
        direction, moves = np.ascontiguousarray(direction), abs(direction) > _TINY
        inverse = 1 / np.where(moves, direction, 1)
        ends = low * inverse, high * inverse
        least = np.where(moves, np.minimum(*ends), -np.inf)
        return cls(direction, inverse, least, np.where(moves, np.maximum(*ends), np.inf))

    def room(self, values: Rows) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, " draw"]]:
        """Standing still is always allowed, whatever rounding says."""
        at = self.inverse * values
        least, most = (self.least - at).max(axis=0), (self.most - at).min(axis=0)
        return np.minimum(least, 0), np.maximum(most, 0)


def _inverse(root: Float[np.ndarray, "draw side side"]) -> Float[np.ndarray, "draw side side"]:
    """Invert lower triangles by halves, which is far less work than a general inverse."""
    if (half := root.shape[1] // 2) < _SMALL:
        return np.linalg.inv(root)
    found = np.zeros_like(root)
    upper, lower = _inverse(root[:, :half, :half]), _inverse(root[:, half:, half:])
    found[:, :half, :half], found[:, half:, half:] = upper, lower
    found[:, half:, :half] = -lower @ root[:, half:, :half] @ upper
    return found


def _gibbs(
    rng: np.random.Generator,
    values: Rows,
    correlations: Float[np.ndarray, "draw side side"],
    low: Rows,
    high: Rows,
) -> Rows:
    """Each step reads one row or column of a matrix. The law has means of 0 and SDs of 1."""
    count, root = len(low), np.linalg.cholesky(correlations)
    shocks = [_Shock.of(root[:, j:, j].T, low[j:], high[j:]) for j in range(count)]
    white = _inverse(root)
    precision = np.ascontiguousarray((white.swapaxes(1, 2) @ white).transpose(1, 2, 0))
    sds = np.diagonal(precision).T ** -0.5
    for _ in range(_SWEEPS if count > 1 else 1):
        sizes = (white @ values.T[..., None])[..., 0].T
        for j, (shock, size) in enumerate(zip(shocks, sizes, strict=True)):
            least, most = shock.room(values[j:])
            values[j:] += (_between(rng, size + least, size + most) - size) * shock.direction
        for j, sd in enumerate(sds):
            centre = values[j] - np.einsum("sd,sd->d", precision[j], values) * sd**2
            values[j] = centre + sd * _between(rng, (low[j] - centre) / sd, (high[j] - centre) / sd)
        values = values.clip(low, high)
    return values


def within_box(
    rng: np.random.Generator,
    start: Vectors,
    mean: Vectors,
    covariance: Float[np.ndarray, "draw side side"],
    low: Float[np.ndarray, " side"],
    high: Float[np.ndarray, " side"],
) -> Vectors:
    """Given draws of the uncut law, keep those in the box, and move the rest by Gibbs steps.

    Steps along the sides suit a narrow box, and steps along the shocks suit strong correlation.
    With one side, a single step is exact.
    """
    values = np.clip(start, low, high)
    if (outside := (values != start).any(axis=1)).any():
        centre, spread = mean[outside], covariance[outside]
        sds = np.sqrt(np.diagonal(spread, axis1=1, axis2=2))
        first, lows, highs = (((x - centre) / sds).T.copy() for x in (values[outside], low, high))
        moved = _gibbs(rng, first, spread / sds[..., None] / sds[:, None], lows, highs)
        values[outside] = np.clip(centre + sds * moved.T, low, high)
    return values


def shift_into_box(
    rng: np.random.Generator,
    values: Float[np.ndarray, "draw unknown"],
    mean: Float[np.ndarray, "draw unknown"],
    cross: Float[np.ndarray, "draw unknown side"],
    box: Float[np.ndarray, "2 unknown"],
) -> Float[np.ndarray, "draw unknown"]:
    """Draw the normal unknowns for which the box has an end, and condition `values` on those.

    `cross` is the covariance with them. Draws of the uncut law become draws of the cut one.
    """
    cut = np.isfinite(box).any(axis=0)
    own, centre = cross[:, cut], mean[:, cut]
    start = centre + (np.linalg.cholesky(own) @ rng.standard_normal((*centre.shape, 1)))[..., 0]
    inside = within_box(rng, start, centre, own, *box[:, cut])
    return values + (cross @ np.linalg.solve(own, (inside - values[:, cut])[..., None]))[..., 0]

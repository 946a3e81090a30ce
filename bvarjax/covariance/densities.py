"""The log density of each period's errors, of which only some may count."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bvarjax.covariance.structure import Structure, by_period

Residuals = Float[np.ndarray, "draw time series"]
Counted = Bool[np.ndarray, "time series"]
ByPeriod = Float[np.ndarray, "draw time"]


class Distances(NamedTuple):
    """All that an elliptical law needs of the counted errors e, whose scale matrix is S."""

    # e' inv(S) e
    squares: ByPeriod
    log_determinants: ByPeriod
    sizes: Int[np.ndarray, " time"]

    @classmethod
    def of(cls, structure: Structure, errors: Residuals, counted: Counted) -> "Distances":
        """The errors that do not count are integrated out."""
        errors = np.where(counted, errors, 0)
        if structure.own is None:
            return cls(*_of_shocks(structure, errors, counted), counted.sum(axis=1))
        return cls(*_of_factors(structure, structure.own, errors, counted), counted.sum(axis=1))

    def normal(self) -> ByPeriod:
        return -(self.sizes * np.log(2 * np.pi) + self.log_determinants + self.squares) / 2

    def student(self, df: Float[np.ndarray, "draw 1"]) -> ByPeriod:
        from scipy.special import gammaln

        power = (df + self.sizes) / 2
        volume = (self.sizes * np.log(df * np.pi) + self.log_determinants) / 2
        return gammaln(power) - gammaln(df / 2) - volume - power * np.log1p(self.squares / df)

    def laplace(self) -> ByPeriod:
        """A normal whose variance is multiplied by a standard exponential."""
        found = np.zeros_like(self.squares)
        for size in np.unique(self.sizes[self.sizes > 0]):
            rows, order = self.sizes == size, 1 - size / 2
            squares = self.squares[:, rows]
            radial = order / 2 * np.log(squares / 2) + _log_bessel(abs(order), np.sqrt(2 * squares))
            volume = (size * np.log(2 * np.pi) + self.log_determinants[:, rows]) / 2
            found[:, rows] = np.log(2) + radial - volume
        return found


def _log_bessel(order: float, x: ByPeriod) -> ByPeriod:
    """Return log K, by a recurrence in the order, since K itself overflows for many series."""
    from scipy.special import kve

    first = order % 1
    found, ratio = np.log(kve(first, x)) - x, kve(first + 1, x) / kve(first, x)
    for step in range(1, int(order) + 1):
        found, ratio = found + np.log(ratio), 1 / ratio + 2 * (first + step) / x
    return found


def _of_factors(
    structure: Structure,
    own: Float[np.ndarray, "draw #time series"],
    errors: Residuals,
    counted: Counted,
) -> tuple[ByPeriod, ByPeriod]:
    """Each period costs a system of the factors' size. The squares are a sum of positive terms."""
    weights = counted / own
    loadings = by_period(structure.loadings) * np.sqrt(structure.common)[:, :, None]
    weighted = (loadings * weights[..., None]).swapaxes(2, 3)
    precision = np.eye(loadings.shape[-1]) + weighted @ loadings
    factors = np.linalg.solve(precision, weighted @ errors[..., None])
    noise = errors - (loadings @ factors)[..., 0]
    squares = (weights * noise**2).sum(axis=2) + (factors**2).sum(axis=(2, 3))
    return squares, (counted * np.log(own)).sum(axis=2) + np.linalg.slogdet(precision)[1]


def _of_shocks(
    structure: Structure, errors: Residuals, counted: Counted
) -> tuple[ByPeriod, ByPeriod]:
    """With one shock for each series, a single system serves the periods that share loadings."""
    loadings = by_period(structure.loadings)
    grouped = errors.reshape(len(errors), loadings.shape[1], -1, errors.shape[2])
    shocks = np.linalg.solve(loadings, grouped.mT).mT.reshape(errors.shape)
    squares = (shocks**2 / structure.common).sum(axis=2)
    constant = 2 * np.linalg.slogdet(loadings)[1]
    logs = (constant + np.log(structure.common).sum(axis=2)) * counted.any(axis=1)
    for row in np.flatnonzero(counted.any(axis=1) & ~counted.all(axis=1)):
        series = np.flatnonzero(counted[row]).tolist()
        root = structure.during(slice(row, row + 1)).select(series).roots()[:, 0]
        white = np.linalg.solve(root, errors[:, row, series, None])
        squares[:, row] = (white**2).sum(axis=(1, 2))
        logs[:, row] = 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return squares, logs


def innovations(
    errors: Residuals, coefficients: Float[np.ndarray, "draw order"], moving_average: bool
) -> tuple[Residuals, ByPeriod]:
    """Undo serial correlation as `kernels.volatility.serial` does, for many draws.

    The second result multiplies the variances: the first stand for those before the sample too.
    """
    found, widths, order = errors.copy(), np.ones(errors.shape[:2]), coefficients.shape[1]
    if not moving_average:
        found[:, 1:] -= coefficients[..., None] * errors[:, :-1]
        widths[:, :1] = 1 / (1 - coefficients**2)
        return found, widths
    for row in range(1, errors.shape[1]):
        earlier = found[:, max(0, row - order) : row][:, ::-1]
        found[:, row] -= (coefficients[:, :row, None] * earlier).sum(axis=1)
    widths[:, :order] += np.cumsum(coefficients[:, ::-1] ** 2, axis=1)[:, ::-1]
    return found, widths

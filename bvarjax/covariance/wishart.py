"""What the covariances with an inverse-Wishart matrix share."""

from typing import ClassVar

import equinox as eqx

from bvarjax.core.checks import check_positive, refuse
from bvarjax.covariance.covariance import Covariance


class WishartCovariance(Covariance):
    """The covariance matrix is inverse-Wishart.

    Args:
        wishart_df: Its degrees of freedom. None leaves them to a conjugate prior, and is otherwise
            the number of series plus 3.
        wishart_scale: Its scale matrix, as a multiple of the identity. None likewise, and otherwise
            diag(s^2), the residual variances of the series' own autoregressions.
    """

    wishart_df: float | None = eqx.field(default=None, kw_only=True)
    wishart_scale: float | None = eqx.field(default=None, kw_only=True)

    traced: ClassVar[tuple[str, ...]] = ("wishart_df", "wishart_scale")
    scale_aware: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_positive("wishart_df", self.wishart_df, None)
        check_positive("wishart_scale", self.wishart_scale, None)

    def for_series(self, series: int) -> Covariance:
        if self.wishart_df is not None and self.wishart_df <= series - 1:
            refuse("wishart_df", self.wishart_df, f"above {series - 1}, the series less one")
        return self

"""Pure array functions. They follow their inputs' dtype and work under `jit` and `vmap`."""

from bvarjax.kernels.algebra.banded import banded_cholesky, banded_draw, banded_solve
from bvarjax.kernels.cavi.scan_factors import Marginals, Nodes, cavi_scan
from bvarjax.kernels.cavi.sv_factors import SVFactors
from bvarjax.kernels.regression.gaussian import (
    draw_observation_form,
    draw_precision_form,
    draw_regressions,
)
from bvarjax.kernels.regression.scan import Offer, ScanResult, collapsed_scan, correlated_orders
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.gamma import gamma, inverse_gaussian, log_gamma
from bvarjax.kernels.variates.gig import gig, log_gig
from bvarjax.kernels.variates.random import normal, split, uniform
from bvarjax.kernels.volatility.sv import SVPrior, SVState, sv_init, sv_update

__all__ = [
    "Marginals",
    "Nodes",
    "Offer",
    "Regressions",
    "SVFactors",
    "SVPrior",
    "SVState",
    "ScanResult",
    "banded_cholesky",
    "banded_draw",
    "banded_solve",
    "cavi_scan",
    "collapsed_scan",
    "correlated_orders",
    "draw_observation_form",
    "draw_precision_form",
    "draw_regressions",
    "gamma",
    "gig",
    "inverse_gaussian",
    "log_gamma",
    "log_gig",
    "normal",
    "split",
    "sv_init",
    "sv_update",
    "uniform",
]

"""Pure array functions. They follow their inputs' dtype and work under `jit` and `vmap`."""

from bvarjax.kernels.banded import banded_cholesky, banded_draw, banded_solve
from bvarjax.kernels.cavi_scan import Marginals, Nodes, cavi_scan
from bvarjax.kernels.cavi_sv import SVFactors
from bvarjax.kernels.gaussian import draw_observation_form, draw_precision_form, draw_regressions
from bvarjax.kernels.gig import gig, log_gig
from bvarjax.kernels.pairing import correlated_orders
from bvarjax.kernels.random import normal, split, uniform
from bvarjax.kernels.scan import Offer, ScanResult, collapsed_scan
from bvarjax.kernels.sv import SVPrior, SVState, sv_init, sv_update
from bvarjax.kernels.variates import gamma, inverse_gaussian, log_gamma

__all__ = [
    "Marginals",
    "Nodes",
    "Offer",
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

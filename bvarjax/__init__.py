"""Large Bayesian vector autoregressions in JAX."""

from bvarjax import datasets, kernels
from bvarjax.covariance.cholesky_sv import CholeskySV
from bvarjax.covariance.constant import Constant
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.reader import read
from bvarjax.errors import ConvergenceWarning, DataError, DataWarning, InputError, SamplingError
from bvarjax.fit import Fit, load
from bvarjax.forecast import Forecast
from bvarjax.model import VAR
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.priors.fixed import Fixed
from bvarjax.priors.horseshoe import Horseshoe
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.normal_gamma import NormalGamma
from bvarjax.priors.r2d2 import R2D2
from bvarjax.priors.ssvs import SSVS
from bvarjax.simulation import Simulation, simulate
from bvarjax.storage import package_version

__version__ = package_version()

__all__ = [
    "R2D2",
    "SSVS",
    "VAR",
    "CholeskySV",
    "Constant",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DirichletLaplace",
    "FactorSV",
    "Fit",
    "Fixed",
    "Forecast",
    "Horseshoe",
    "InputError",
    "Minnesota",
    "NormalGamma",
    "SamplingError",
    "Simulation",
    "datasets",
    "kernels",
    "load",
    "read",
    "simulate",
]

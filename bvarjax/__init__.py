"""Large Bayesian vector autoregressions in JAX."""

from bvarjax import datasets, kernels
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.reader import read
from bvarjax.errors import ConvergenceWarning, DataError, DataWarning, InputError, SamplingError
from bvarjax.fit import Fit, load
from bvarjax.forecast import Forecast
from bvarjax.model import VAR
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.storage import package_version

__version__ = package_version()

__all__ = [
    "VAR",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DirichletLaplace",
    "FactorSV",
    "Fit",
    "Forecast",
    "InputError",
    "SamplingError",
    "datasets",
    "kernels",
    "load",
    "read",
]

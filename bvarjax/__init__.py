"""Large Bayesian vector autoregressions in JAX."""

from bvarjax import datasets, kernels
from bvarjax.analysis.shocks.instrument import Instrument
from bvarjax.analysis.shocks.recursive import Cholesky, FactorShocks, Generalised, LongRun
from bvarjax.analysis.shocks.restrictions import SignRestrictions
from bvarjax.analysis.shocks.rules import Contribution, Elasticity, Ranking, ShockSign
from bvarjax.backtesting.nowcasts import NowcastBacktest, nowcast_backtest
from bvarjax.backtesting.publication import as_known
from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.run import backtest
from bvarjax.backtesting.scorecard import backtest_briefing
from bvarjax.briefing.briefing import Briefing
from bvarjax.core.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExplosiveWarning,
    InputError,
    SamplingError,
)
from bvarjax.core.version import package_version
from bvarjax.covariance.base import GibbsCovariance
from bvarjax.covariance.cholesky_sv import CholeskySV
from bvarjax.covariance.constant import Constant
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.covariance.kronecker import Kronecker
from bvarjax.covariance.structure import Structure
from bvarjax.data.declaring import declare
from bvarjax.data.files.reader import read
from bvarjax.data.files.vintages import read_vintages
from bvarjax.data.prepare import mixed, remove_outliers, to_frequency, to_quarterly, transform
from bvarjax.data.scenarios import Between
from bvarjax.data.simulation import Simulation, simulate
from bvarjax.inference.gibbs.moves.move import Move, TunedMove
from bvarjax.inference.gibbs.position import Position
from bvarjax.inference.methods import Exact, Gibbs, Variational
from bvarjax.models.batch import fit_batch
from bvarjax.models.favar import FAVAR
from bvarjax.models.fit import Fit
from bvarjax.models.kernel import Kernel, State
from bvarjax.models.model import VAR
from bvarjax.models.recommend import recommended
from bvarjax.models.runs import extend, load, resume
from bvarjax.models.selection import select_lags
from bvarjax.observation.steady_state import SteadyState
from bvarjax.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.priors.base import IndependentPrior
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.priors.fixed import Fixed
from bvarjax.priors.flat import Flat
from bvarjax.priors.hierarchical import Hierarchical
from bvarjax.priors.horseshoe import Horseshoe
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.natural_conjugate import NaturalConjugate
from bvarjax.priors.normal_gamma import NormalGamma
from bvarjax.priors.r2d2 import R2D2
from bvarjax.priors.ssvs import SSVS
from bvarjax.priors.subspace import Subspace
from bvarjax.regression.design import Design
from bvarjax.results.forecast import Forecast
from bvarjax.results.pooling import pool
from bvarjax.results.structural import Structural
from bvarjax.results.tracking import NowcastTrack, track_nowcast
from bvarjax.runtime.compilation import compiler_options

__version__ = package_version()

__all__ = [
    "FAVAR",
    "R2D2",
    "SSVS",
    "VAR",
    "AsymmetricConjugate",
    "Backtest",
    "Between",
    "Briefing",
    "Cholesky",
    "CholeskySV",
    "Constant",
    "Contribution",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Design",
    "DirichletLaplace",
    "Elasticity",
    "Exact",
    "ExplosiveWarning",
    "FactorSV",
    "FactorShocks",
    "Fit",
    "Fixed",
    "Flat",
    "Forecast",
    "Generalised",
    "Gibbs",
    "GibbsCovariance",
    "Hierarchical",
    "Horseshoe",
    "IndependentPrior",
    "InputError",
    "Instrument",
    "Kernel",
    "Kronecker",
    "LongRun",
    "Minnesota",
    "Move",
    "NaturalConjugate",
    "NormalGamma",
    "NowcastBacktest",
    "NowcastTrack",
    "Position",
    "Ranking",
    "SamplingError",
    "ShockSign",
    "SignRestrictions",
    "Simulation",
    "State",
    "SteadyState",
    "Structural",
    "Structure",
    "Subspace",
    "TunedMove",
    "Variational",
    "as_known",
    "backtest",
    "backtest_briefing",
    "compiler_options",
    "datasets",
    "declare",
    "extend",
    "fit_batch",
    "kernels",
    "load",
    "mixed",
    "nowcast_backtest",
    "pool",
    "read",
    "read_vintages",
    "recommended",
    "remove_outliers",
    "resume",
    "select_lags",
    "simulate",
    "to_frequency",
    "to_quarterly",
    "track_nowcast",
    "transform",
]

"""Every block of every independent prior and covariance, under every sampler."""

import pytest

import bvarjax as bv
from bvarjax.kernels.factors import cluster
from bvarjax.kernels.factors import moves as factor_moves
from tests.inference.geweke.harness import failures, z_scores

pytestmark = pytest.mark.usefixtures("x64")
# The default prior now and then gives a variance of e^-80, whose noise the data cannot hold.
TAME = {"mean_variance": 1.0, "persistence_prior": (8, 2), "innovation_scale": 0.2}
SHRUNK = {"loadings": "normal-gamma", "loading_a": 0.3, "loading_c": 3}
KNOWN = bv.Constant(fixed=True)
LEARNT = ("learnt",) * 3

CASES = [
    ("fast", bv.DirichletLaplace(0.1), bv.FactorSV(2, **TAME)),
    ("block", bv.DirichletLaplace(0.5, intercept_variance=2), bv.FactorSV(2, **SHRUNK, **TAME)),
    ("fast", bv.DirichletLaplace("learnt", groups="own_cross", own_mean=1), bv.FactorSV(0, **TAME)),
    ("fast", bv.NormalGamma("learnt", 3, 1, groups="equation", intercept_variance=2), KNOWN),
    ("block", bv.NormalGamma(1, 3, 1, groups=["lag", "own_cross"]), bv.Constant()),
    ("fast", bv.R2D2(0.3, 2, groups="equation"), bv.Constant()),
    ("block", bv.R2D2("learnt", 2, intercept_variance=2), KNOWN),
    ("fast", bv.Horseshoe(), bv.CholeskySV(**TAME)),
    ("block", bv.Horseshoe(groups="lag", intercept_variance=2), KNOWN),
    ("fast", bv.SSVS(0.01, 1.0, weight_prior=(2, 3)), bv.FactorSV(1, tails="student", **TAME)),
    ("block", bv.SSVS("minnesota", 1.0, 0.3), KNOWN),
    ("block", bv.Minnesota(*LEARNT, own_mean=0.8), bv.CholeskySV(shrinkage="horseshoe", **TAME)),
    ("fast", bv.Minnesota(*LEARNT), bv.FactorSV(1, series_volatility=False, **TAME)),
    ("fast", bv.Fixed(0.8), bv.FactorSV(2, factor_volatility=False, tails="student", df=4, **TAME)),
    ("focused", bv.DirichletLaplace(0.1), bv.FactorSV(2, **TAME)),
    ("focused", bv.Horseshoe(groups="own_cross", intercept_variance=2), bv.CholeskySV(**TAME)),
]
# `make test` takes the block sampler here, and the fast one against its reference posterior.
QUICK = (4,)
# A covariance hands the prior either separate regressions or coupled ones. With these, every prior
# meets both kinds.
CASES += [
    ("fast", bv.DirichletLaplace(0.2), bv.CholeskySV(**TAME)),
    ("fast", bv.SSVS("minnesota", 1.0), bv.Constant()),
    ("fast", bv.Fixed(1.0), bv.CholeskySV(**TAME)),
]


def name(value):
    return value if isinstance(value, str) else type(value).__name__


@pytest.mark.parametrize(
    ("sampler", "prior", "covariance"),
    [pytest.param(*x, marks=[pytest.mark.slow] * (i not in QUICK)) for i, x in enumerate(CASES)],
    ids=name,
)
def test_blocks(sampler, prior, covariance):
    assert not failures(z_scores(prior, covariance, sampler))


@pytest.mark.slow
def test_a_cluster_that_leaves_out_series_and_regressors(monkeypatch):
    monkeypatch.setattr(factor_moves, "_MEMBERS", 2)
    monkeypatch.setattr(cluster, "_PAIRS", 3)
    prior = bv.Horseshoe(groups="own_cross", intercept_variance=2)
    assert not failures(z_scores(prior, bv.FactorSV(2, **TAME), "fast"))

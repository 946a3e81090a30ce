"""The contract that every prior keeps with every covariance."""

import numpy as np
import pytest
import xarray as xr

import bvarjax as bv
from tests.support import panel, quick_fit

PRIORS = [
    bv.DirichletLaplace(),
    bv.NormalGamma("learnt", groups="own_cross"),
    bv.Horseshoe(groups=["equation", "lag"]),
    bv.R2D2(own_mean=[0.5, 0, 0]),
    bv.SSVS(),
    bv.Minnesota(),
    bv.Fixed(0.0),
]
COVARIANCES = [bv.FactorSV(1), bv.CholeskySV(), bv.Constant(), bv.Constant(fixed=True)]
CONJUGATE = [bv.NaturalConjugate(), bv.Hierarchical(own_mean=0), bv.Subspace("Minn0")]
KRONECKER = bv.Kronecker(True, "student", "ma", pandemic=["2001Q1", "2001Q2", "2030Q1"])
# Every prior and covariance is here at least once. `tests/combinations` fits the other pairs.
PAIRS = [
    *zip(PRIORS, 2 * COVARIANCES, strict=False),
    *((prior, bv.Constant()) for prior in CONJUGATE),
    (CONJUGATE[0], KRONECKER),
    *(
        pytest.param(*pair, marks=pytest.mark.slow)
        for pair in [
            (bv.Minnesota("learnt", "learnt"), bv.CholeskySV(shrinkage="horseshoe")),
            (bv.Fixed(0.8), bv.FactorSV(1, tails="student", factor_volatility=False)),
            *((prior, KRONECKER) for prior in CONJUGATE[1:]),
        ]
    ),
    (bv.Hierarchical(own_mean=0, integrate=True), bv.Constant()),
    (bv.Subspace("Flat0", focus=["gdp", "cpi"]), bv.Constant()),
    (bv.AsymmetricConjugate(), bv.Constant()),
    (bv.AsymmetricConjugate(subspace=True), bv.Constant()),
]
DATA = panel(120)


@pytest.mark.parametrize(("prior", "covariance"), PAIRS, ids=lambda x: type(x).__name__)
def test_fit_forecast_save_and_load(prior, covariance, tmp_path):
    fit = quick_fit(bv.VAR(2, prior, covariance), DATA, draws=150, warmup=150)
    coefficients = fit.posterior["coefficients"]
    assert coefficients.dims == ("chain", "draw", "equation", "regressor")
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    effect = coefficients.sel(equation="cpi", regressor="gdp.L1").mean()
    assert effect == 0 if isinstance(prior, bv.Fixed) else 50 < effect < 220

    # Everything is in the data's units, which differ by a factor of 20,000.
    forecast, sd = fit.forecast(3), DATA.std().to_numpy()
    assert forecast.draws.shape == (2, 150, 3, 3)
    low, middle, high = forecast.quantiles([0.16, 0.5, 0.84]).values[:, 0]
    assert (abs(middle - DATA.mean()) < 3 * sd).all()
    volatility = fit.volatility(time="2019Q4").median(("chain", "draw")).values
    assert (abs(np.log(volatility / sd)) < 1).all()
    assert (abs(np.log((high - low) / 2 / volatility)) < 0.4).all()

    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert loaded.model == fit.model and str(loaded) == str(fit)
    assert loaded.forecast(3).draws.equals(forecast.draws)

"""Log levels in wild units, with 13 monthly lags and more regressors than periods."""

import numpy as np
import pytest

import bvarjax as bv
from tests.support import quick_fit

NAMES = ["INDPRO", "IPFINAL", "PAYEMS", "USGOOD", "CPIAUCSL", "PCEPI", "M2SL", "RPI", "W875RX1"]
UNITS = np.logspace(-3, 9, len(NAMES))
DUMMIES = {"sum_of_coefficients": True, "initial_observation": True}
MODELS = {
    "natural": (
        bv.NaturalConjugate(own_mean=1, sum_of_coefficients=1e-3, initial_observation=1e-3),
        None,
    ),
    "hierarchical": (bv.Hierarchical(**DUMMIES), None),
    "subspace": (bv.Subspace("Minn0", own_mean=1), None),
    "flat": (bv.Subspace("Flat1"), None),
    "asymmetric": (bv.AsymmetricConjugate(own_mean=1), None),
    "asymmetric subspace": (bv.AsymmetricConjugate(own_mean=1, subspace=True), None),
    "minnesota": (bv.Minnesota(own_mean=1), bv.Constant(fixed=True)),
    "kronecker": (bv.NaturalConjugate(own_mean=1), bv.Kronecker(True, "student", "ma")),
}


@pytest.mark.filterwarnings("error::bvarjax.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.parametrize("start", ["2011-01", "1960-01"])
@pytest.mark.parametrize("name", MODELS)
def test_results_are_finite_and_follow_the_units(name, start):
    data = np.log(bv.datasets.us_monthly(transform=False).loc[start:"2019-12", NAMES])
    plain, wild = (quick_fit(bv.VAR(13, *MODELS[name]), x, draws=200) for x in (data, data * UNITS))
    low, middle, high = plain.forecast(1).quantiles([0.16, 0.5, 0.84]).values[:, 0]
    assert (abs(middle - data.iloc[-1]) < 0.05).all()
    found = wild.forecast(1).quantiles([0.5]).values[0, 0] / UNITS
    assert (abs(found - middle) < 0.3 * (high - low)).all()
    if plain.model.is_exact:
        expected = plain.log_marginal_likelihood - (len(data) - 13) * np.log(UNITS).sum()
        assert wild.log_marginal_likelihood == pytest.approx(expected, abs=1e-3)

"""Copies, sums, stuck rates, one series alone and wild units: a right answer, or a name."""

import warnings

import numpy as np
import pytest

import bvarjax as bv
from tests.support import panel, quick_fit

DATA = panel(120)
STUCK = DATA.assign(policy=np.where(np.arange(120) < 80, np.sin(np.arange(120.0) ** 2), 0))
AWKWARD = {
    "copy": (DATA.assign(twin=3 * DATA["gdp"]), "gdp, twin are exact copies"),
    "sum": (DATA.assign(total=200 * DATA["gdp"] - DATA["cpi"]), "gdp, cpi, total are exact"),
    "stuck": (STUCK, "policy from 2010Q1 to 2019Q4"),
}
FACTOR, CHOLESKY = (bv.VAR(1, covariance=x) for x in (bv.FactorSV(1), bv.CholeskySV()))


@pytest.mark.filterwarnings("error::bvarjax.DataWarning")
@pytest.mark.parametrize("model", [FACTOR, CHOLESKY], ids=["factor", "cholesky"])
@pytest.mark.parametrize("case", AWKWARD)
def test_models_whose_variances_can_collapse_name_the_series_before_sampling(case, model):
    data, message = AWKWARD[case]
    with pytest.raises(bv.DataWarning, match=f"(?s)(?=.*{message}).*noise_floor"):
        quick_fit(model, data)


@pytest.mark.slow
def test_a_collapse_names_its_cause():
    data, message = AWKWARD["copy"]
    with pytest.warns(bv.DataWarning), pytest.raises(bv.SamplingError, match=message):
        quick_fit(FACTOR, data, warmup=1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
@pytest.mark.parametrize(
    ("model", "case"), [(FACTOR, "sum"), (FACTOR, "stuck"), (CHOLESKY, "stuck")]
)
def test_where_nothing_overflows_the_other_series_keep_their_forecasts(model, case):
    found, plain = (
        quick_fit(*x, warmup=1000, draws=500).forecast(1).quantiles([0.16, 0.5, 0.84])[:, 0, :3]
        for x in [(model, AWKWARD[case][0]), (bv.VAR(1, bv.NaturalConjugate(1.0)), DATA)]
    )
    assert (abs(found - plain) < 0.35 * (plain.values[2] - plain.values[0])).all()


@pytest.mark.parametrize("case", AWKWARD)
def test_conjugate_models_give_the_right_answer(case):
    model = bv.VAR(1, bv.NaturalConjugate(1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", bv.DataWarning)
        law, plain = (quick_fit(model, data).predictive() for data in (AWKWARD[case][0], DATA))
    assert (abs(law.loc[:3] - plain.loc) < 0.2 * np.sqrt(plain.shape.diagonal())).all()
    expected = {"copy": 3 * law.loc[0], "sum": 200 * law.loc[0] - law.loc[1]}
    assert law.loc[3] == pytest.approx(expected.get(case, 0), abs=0.3 if case == "stuck" else 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        bv.VAR(),
        bv.VAR(1, bv.Minnesota("learnt", "learnt"), bv.CholeskySV(shrinkage="horseshoe")),
        bv.VAR(1, bv.Subspace("Minn0")),
        bv.VAR(1, bv.AsymmetricConjugate()),
    ],
    ids=lambda model: type(model.prior).__name__,
)
@pytest.mark.slow
def test_one_series_alone_in_any_units(model):
    series = panel(400)["gdp"]
    slope = np.polyfit(series[:-1], series[1:], 1)[0]
    fits = [quick_fit(model, factor * series, draws=1000, warmup=300) for factor in (1, 1e9, 1e-9)]
    bands = [fit.forecast(1).quantiles([0.16, 0.84]).values.ravel() for fit in fits]
    for fit, band, factor in zip(fits, bands, (1, 1e9, 1e-9), strict=True):
        assert fit.posterior["coefficients"][..., 0, 0].mean() == pytest.approx(slope, abs=0.04)
        np.testing.assert_allclose(band / factor, bands[0], atol=0.2)

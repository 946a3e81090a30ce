"""A backtest and a batch fit the sample that `fit` would."""

import numpy as np
import pytest

import bvarjax as bv
from tests.support import panel, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
DATA = panel()
DATA.loc["1997Q2", "rate"] = np.nan
RUN = {"draws": 20, "warmup": 20, "chains": 1, "progress": False}


@pytest.mark.slow
def test_a_backtest_samples_a_gap_where_a_fit_does():
    model = bv.VAR(1, covariance=bv.FactorSV(1))
    result = bv.backtest(model, DATA, "2004Q3", **RUN)
    assert list(result.outcomes) == list(model.sample(DATA).data) == ["gdp", "cpi", "rate"]


def test_a_backtest_says_what_it_leaves_out():
    with pytest.warns(bv.DataWarning, match=r"at 2 of 2 origins, as in a fit: rate \(with a gap"):
        bv.backtest({"flat": bv.VAR(1, bv.Flat())}, DATA, "2004Q3", **RUN)


def test_without_the_ragged_rows_the_horizons_keep_their_dates():
    ragged, model = panel().assign(rate=panel()["rate"][:"2004Q2"]), bv.VAR(1, bv.Flat())
    result = bv.backtest(model, ragged, "2004Q4", missing="drop", **RUN | {"draws": 4000})
    found = result.predictions.popitem()[1].popitem()[1].draws[:, 0].mean(axis=0)
    expected = quick_fit(model, ragged[:"2004Q2"], draws=2000).forecast(2).mean().loc["2004Q4"]
    assert (abs(found - expected) < 0.07 * ragged.std()).all()


@pytest.mark.slow
def test_a_batch_samples_gaps_under_an_exact_model():
    model, options = bv.VAR(1, bv.NaturalConjugate()), RUN | {"missing": "sample"}
    gaps, whole = bv.fit_batch(model, [DATA, panel()], **options)
    assert (gaps.settings.method, whole.settings.method) == ("gibbs", "exact")
    np.testing.assert_allclose(
        gaps.posterior["imputed"], model.fit(DATA, **options).posterior["imputed"]
    )
    assert "no marginal likelihood: missing values were sampled" in " ".join(str(gaps).split())

"""The model for policy questions."""

import numpy as np
import pytest

import bvarjax as bv
from benchmarks import policy
from tests import oracles
from tests.support import panel, quick_fit

FIVE = ["PAYEMS", "INDPRO", "CPIAUCSL", "UNRATE", "FEDFUNDS"]
DATA = bv.datasets.us_quarterly()[FIVE]
MODEL = bv.recommended(DATA, purpose="policy")
pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ExplosiveWarning")


def test_it_has_levels_and_a_year_of_lags():
    assert MODEL.modelled == dict.fromkeys(FIVE[:3], "log") | dict.fromkeys(FIVE[3:], "level")
    assert MODEL.lags == 5 and MODEL.is_exact and eval(repr(MODEL), vars(bv)) == MODEL
    assert bv.recommended(bv.datasets.us_monthly(), purpose="policy").lags == 13
    assert bv.recommended(bv.datasets.us_quarterly(), purpose="policy").prior.near_unit_roots == 1.4
    with pytest.raises(bv.InputError, match="purpose"):
        bv.recommended(DATA, purpose="policy", method="variational")


def test_a_rise_in_the_rate_costs_jobs_and_output_and_passes():
    found = policy.responses(DATA, policy.US)
    assert (found.loc[["jobs", "output"], "high"] < 0).all()
    assert abs(found.loc["rate", "median"]) < 0.5


def test_2020_teaches_it_nothing(tmp_path):
    worse = bv.datasets.us_quarterly(transform=False)[FIVE]
    worse.loc["2020Q2", ["PAYEMS", "INDPRO"]] *= 0.98
    fits = [quick_fit(MODEL, x) for x in (DATA, bv.transform(worse))]
    for name in ("tightness", "predictive_location", "predictive_shape"):
        np.testing.assert_allclose(*(x.posterior[name] for x in fits), 1e-3)
    assert all("Set aside as extreme: 2020Q2 to 2021Q4" in str(x) for x in fits)
    fits[0].save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fits[0]) and loaded.forecast(4).paths.equals(
        fits[0].forecast(4).paths
    )


def test_a_gap_costs_no_series_and_no_periods():
    levels = bv.datasets.us_quarterly(transform=False)[FIVE]
    levels.loc["1990Q2", "INDPRO"] = np.nan
    fit = quick_fit(MODEL, bv.transform(levels), draws=200, chains=1)
    whole = quick_fit(MODEL, DATA, draws=200, chains=1)
    assert fit.data.shape == whole.data.shape
    drawn = fit.completed("INDPRO").sel(time="1990Q2")
    assert abs(drawn.mean() - whole.data.loc["1990Q2", "INDPRO"]) < 3 * drawn.std() < 0.03
    found = [x.irf(8, shocks="FEDFUNDS", units="levels").draws[0, :, 8] for x in (fit, whole)]
    assert (abs(found[0].mean("draw") - found[1].mean("draw")) < 0.5 * found[1].std("draw")).all()


def test_a_large_panel_passes_over_its_gaps_and_stays_exact(tmp_path):
    levels = bv.datasets.us_quarterly(transform=False)
    levels.loc["1990Q2", ["INDPRO", "UNRATE"]] = levels.loc["1970":"1985":2, "HOUST"] = np.nan
    large = bv.recommended(bv.transform(levels), purpose="policy")
    sample = large.sample(bv.transform(levels))
    assert not sample.sampled.any(axis=None) and list(sample.dropped_series) == ["HOUST"]

    model, other = MODEL.with_values({"missing": "skip"}), levels[FIVE].copy()
    other.loc["1990Q2", "PAYEMS"] *= 1.002
    fits = [quick_fit(model, bv.transform(x)) for x in (levels[FIVE], other)]
    np.testing.assert_allclose(*(x.posterior["predictive_location"] for x in fits), 1e-5)
    assert "as extreme or incomplete: 1990Q2 to 1991Q3, 2020Q2" in " ".join(str(fits[0]).split())
    fits[0].save(tmp_path / "fit.nc")
    assert str(bv.load(tmp_path / "fit.nc")) == str(fits[0])
    assert np.isfinite(fits[0].historical_decomposition().central[8:]).all()


def test_only_persistent_series_are_shrunk_to_a_random_walk():
    data = panel().assign(gdp=lambda x: x.gdp.cumsum(), cpi=lambda x: x.cpi.diff().fillna(0))
    fits = [
        quick_fit(bv.VAR(1, prior), data).posterior["coefficients"]
        for prior in (bv.Hierarchical(by_persistence=True), bv.Hierarchical(own_mean=(1, 0, 0)))
    ]
    np.testing.assert_allclose(*fits, 1e-6)


def test_near_unit_roots_are_dummy_observations():
    data = panel().cumsum()
    prior = bv.Hierarchical(own_mean=(1, 1, 0), near_unit_roots=4)
    fit = quick_fit(bv.VAR(2, prior, standardize=False), data)
    y, x, _ = oracles.regression(data.to_numpy(), 2)
    pairs = [(own[:-1], own[1:]) for own in y.T]
    s2 = np.array([np.polyfit(*pair, 1, full=True)[1][0] for pair in pairs]) / (len(y) - 3)
    tightness, more = (fit.posterior[x].values.flat[0] for x in ("tightness", "root_looseness"))
    precision = np.diag(np.r_[s2, 4 * s2, 1e-7 * tightness**2] / tightness**2)
    rows = np.c_[np.tile(np.diag(np.sqrt(s2) * len(y) / (4 + more) * [1, 1, 0]), 2), np.zeros(3)]
    precision, mean = precision + rows.T @ rows, np.eye(7, 3) * [1, 1, 0]
    slopes = np.linalg.solve(precision + x.T @ x, precision @ mean + x.T @ y)
    expected = np.r_[y[-1], y[-2], 1] @ slopes
    np.testing.assert_allclose(fit.posterior["predictive_location"], expected, 1e-7)


@pytest.mark.slow
def test_its_bands_cover_known_responses():
    assert 0.6 < policy.coverage(policy.DESIGNS[1], 30) < 0.8


@pytest.mark.slow
def test_it_agrees_with_banbura_giannone_and_reichlin(real_data):
    data = bv.read(real_data / "fred_md_2024.csv").loc["1961":"2002", policy.MEDIUM]
    theirs = policy.responses(data, policy.US, policy.banbura_giannone_reichlin(data))[:2]
    ours = policy.responses(data, policy.US)["median"]
    assert ours[:2].between(theirs["low"], theirs["high"]).all() and abs(ours["rate"]) < 0.5

"""The convergence check at each origin, and exogenous series whose future is known."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.analysis.forecast.predictive import Mixture
from bvarjax.backtesting.tasks import Prediction
from bvarjax.cli.commands import app
from tests.support import panel, quick_fit

EXACT = bv.VAR(1, bv.NaturalConjugate(0.5))
DAYS = pd.Series(np.random.default_rng(1).normal(size=80), panel(80).index, name="days")
DATA = panel(80).assign(gdp=lambda x: x.gdp + 8 * DAYS, days=DAYS)


def scores(data=DATA, exogenous="days", **options):
    found = bv.backtest(
        EXACT, data, "2008Q1", (1, 4), exogenous=exogenous, progress=False, **options
    )
    return found.log_score(horizon=1)


def test_the_check_finds_the_origin_and_series_whose_chains_disagree():
    rng, names, origins = np.random.default_rng(0), ["gdp", "cpi"], DATA.index[-3:]
    means = rng.normal(size=(3, 2, 400, 2))
    means[1, 0, :, 1] += 1
    predictions = {
        origin: Prediction(np.zeros((800, 1, 2)), [Mixture(x.reshape(-1, 2).repeat(3, 0), None)])
        for origin, x in zip(origins, means, strict=True)
    }
    result = bv.Backtest({"a": predictions, "exact": predictions}, DATA[names], [1], {"a": 2})
    table = result.diagnostics().loc["a"]
    assert list(table.rhat > 1.05) == [False, True, False] and len(result.diagnostics()) == 3
    # Repeated simulations of one draw must not count as more draws, nor as a slower chain.
    assert 500 < table.ess.iloc[0] < 1000
    assert not result.converged and "1 of 3 fits: cpi at 2009Q3" in result.convergence


def test_short_chains_warn_and_exact_draws_do_not(recwarn):
    options = {"start": "2009Q1", "draws": 10, "warmup": 0, "progress": False}
    assert bv.backtest(EXACT, panel(80), **options).converged and not recwarn
    with pytest.warns(bv.ConvergenceWarning, match="R-hat above 1.05 in . of 4 fits"):
        result = bv.backtest(EXACT, panel(80), method="gibbs", **options)
    assert len(result.diagnostics()) == 4


def test_a_known_future_enters_the_forecast():
    found = scores(draws=4000)
    fit = quick_fit(EXACT, DATA.loc[:"2008Q4", :"rate"], exogenous=DAYS)
    expected = fit.predictive().logpdf(DATA.loc["2009Q1", :"rate"])
    assert found["2009Q1"] == pytest.approx(expected, abs=0.03)
    assert len(found) == 8 and found.mean() > scores(DATA.drop(columns="days"), None).mean() + 1


def test_names_tables_vintages_and_later_rows_agree():
    expected, modelled = scores(), DATA.drop(columns="days")
    vintages = {str(origin): DATA.loc[:origin] for origin in DATA.index[-9:]}
    later = DATA.reindex(panel(84).index).fillna({"days": 1.0})
    for found in (scores(modelled, DAYS), scores(vintages), scores(later)):
        np.testing.assert_allclose(found, expected)


def test_other_exogenous_values_never_take_a_kept_origin(tmp_path):
    first = scores(folder=tmp_path)
    moved = DATA.copy()
    moved.loc["2009Q4", "days"] += 3
    assert scores(moved, folder=tmp_path)["2009Q4"] < first["2009Q4"] - 10


def test_a_gap_in_the_known_future_is_refused_before_any_fit(tmp_path):
    with pytest.raises(bv.InputError, match=r"origin 2008Q3: .* 'days' has no value for 2009Q3"):
        scores(DATA.assign(days=DAYS.drop(DAYS.index[-2])), folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_command_takes_exogenous_series_and_writes_the_diagnostics(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    (tmp_path / "b.toml").write_text(
        '[data]\npath = "data.csv"\n[model]\nlags = 1\nprior = "NaturalConjugate"\n'
        '[backtest]\nstart = "2009Q1"\nexogenous = ["days"]\nmethod = "gibbs"\n'
    )
    arguments = ["backtest", str(tmp_path / "b.toml"), "--out", str(tmp_path / "out")]
    found = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert "3 series" in found.output and "converged at every origin" in found.output
    table = pd.read_csv(tmp_path / "out" / "diagnostics.csv")
    assert list(table.origin) == ["2008Q4", "2009Q1", "2009Q2", "2009Q3"]

"""Backtests: no look-ahead, padding, scores, vintages, resuming and Dask."""

import os
import pickle
import threading

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from statsmodels.api import OLS
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.analysis.forecast.predictive import Mixture
from bvarjax.backtesting.origins import complete_columns, information_sets
from bvarjax.backtesting.run import _as_of
from bvarjax.backtesting.scores import diebold_mariano
from bvarjax.backtesting.tasks import Prediction, Task
from bvarjax.cli.commands import app
from bvarjax.core.warn import warn
from bvarjax.covariance.structure import Structure
from bvarjax.runtime.settings import Settings
from tests.support import ROOT, compilations, panel, quick_fit

DATA = panel(120)
EXACT = bv.VAR(1, bv.NaturalConjugate(0.5))
FACTOR = bv.VAR(1, bv.DirichletLaplace(0.5), bv.FactorSV(1, tails="student"))
QUICK = {"draws": 100, "warmup": 100, "warm_warmup": 20, "progress": False}


@pytest.fixture(scope="module")
def result():
    models = {"var": EXACT, "mean": bv.VAR(1, bv.Fixed(), bv.Constant(fixed=True))}
    return bv.backtest(models, DATA, "2005Q1", (1, 4), draws=2000, progress=False)


def test_scores_match_the_exact_predictive_law(result):
    scores = result.log_score(["gdp", "rate"], model="var")
    assert list(scores.index[[0, -1]].astype(str)) == ["2005Q1", "2019Q4"]
    assert str(result.log_score(horizon=4).index[0]) == "2005Q4"
    law, outcome = quick_fit(EXACT, DATA.loc[:"2009Q4"]).predictive(), DATA.loc["2010Q1"].to_numpy()
    pair = stats.multivariate_t(law.loc[::2], law.shape[::2, ::2], law.df)
    assert scores["2010Q1"] == pytest.approx(pair.logpdf(outcome[::2]), abs=0.02)
    one = stats.t(law.df, law.loc[0], law.shape[0, 0] ** 0.5)
    assert result.errors("gdp").loc["2010Q1", "var"] == pytest.approx(
        outcome[0] - law.loc[0], abs=0.02
    )
    assert result.pit("gdp").loc["2010Q1", "var"] == pytest.approx(one.cdf(outcome[0]), abs=0.04)
    grid = np.linspace(-10, 20, 30_001)
    crps = ((one.cdf(grid) - (grid >= outcome[0])) ** 2).sum() / 1000
    assert result.crps("gdp").loc["2010Q1", "var"] == pytest.approx(crps, abs=0.05)
    np.testing.assert_allclose(
        result.between(end="2006Q1").energy_score("gdp"), result.crps("gdp")[:5]
    )


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    runs = [
        bv.backtest(EXACT, DATA, "2018Q1", draws=100, seed=seed, progress=False)
        for seed in range(24)
    ]
    spread = np.std([run.log_score().mean() for run in runs], ddof=1)
    assert np.mean([run.log_score_error() for run in runs]) == pytest.approx(spread, rel=0.4)


def test_tables_tests_and_plots(result, tmp_path):
    table, relative = result.summary(), result.summary(benchmark="mean")
    rmsfe = (result.errors("cpi") ** 2).mean() ** 0.5
    assert table.rmsfe["var", 1, "cpi"] == pytest.approx(rmsfe["var"])
    assert relative.rmsfe["var", 1, "cpi"] == pytest.approx(rmsfe["var"] / rmsfe["mean"])
    assert relative.log_score["var", 1, "cpi"] > 0.1 and relative.rmsfe_p["var", 1, "cpi"] < 0.01
    assert table.loc["var"].coverage_90.mean() == pytest.approx(0.9, abs=0.06)
    assert not relative.isna().any(axis=None)
    assert result.diebold_mariano("var", "mean", None, loss="log_score").statistic < -2
    figure = result.plot_log_scores(benchmark="mean")
    assert figure.axes[0].lines[1].get_ydata()[-1] == pytest.approx(
        result.log_score().sum() @ [1, -1]
    )
    figure.savefig(tmp_path / "scores.png")


def test_diebold_mariano_against_scipy_and_statsmodels():
    losses = np.convolve(np.random.default_rng(0).normal(0.1, 1, 80), [1, 0.8, 0.5], "valid")
    assert diebold_mariano(losses, 0) == pytest.approx(tuple(stats.ttest_1samp(losses, 0)))
    options = {"maxlags": 2, "kernel": "uniform", "use_correction": False}
    plain = OLS(losses, np.ones(78)).fit(cov_type="HAC", cov_kwds=options).tvalues[0]
    assert diebold_mariano(losses, 2).statistic == pytest.approx(
        plain * ((78 + 1 - 6 + 6 / 78) / 78) ** 0.5
    )


def forecasts(result):
    return {str(origin): x.draws for origin, x in result.predictions[result.models[0]].items()}


@pytest.mark.parametrize("model", [FACTOR, EXACT], ids=["gibbs", "exact"])
@pytest.mark.slow
def test_later_data_do_not_reach_an_origin_and_nothing_compiles_again(model):
    changed = DATA.copy()
    changed.loc["2019Q1":] = 5 * changed.loc["2019Q1":] + 1
    before = forecasts(bv.backtest(model, DATA, "2019Q1", **QUICK))
    with compilations() as compiled:
        after = forecasts(bv.backtest(model, changed, "2018Q3", **QUICK))
    assert not compiled
    same = forecasts(bv.backtest(model, DATA, "2018Q3", **QUICK))
    assert [np.array_equal(same[x], after[x]) for x in same] == [True] * 3 + [False] * 3
    assert list(before) == ["2018Q4", "2019Q1", "2019Q2", "2019Q3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        bv.NaturalConjugate(sum_of_coefficients=1, initial_observation=1, dummy_levels="sample"),
        bv.Hierarchical(initial_observation=True),
        bv.Subspace("Minn0"),
        bv.AsymmetricConjugate(subspace=True),
        bv.Minnesota(),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_padding_leaves_a_closed_form_unchanged(prior):
    model = bv.VAR(2, prior, bv.Constant(fixed=isinstance(prior, bv.Minnesota)))
    fits = [model.fit_padded(model.sample(DATA[:70]), Settings(1, 0, 1, 1, 0), 120, None)[0]]
    fits.append(quick_fit(model, DATA[:70], draws=1))
    assert fits[0].log_marginal_likelihood == pytest.approx(
        fits[1].log_marginal_likelihood, abs=1e-6
    )


@pytest.mark.parametrize(
    "model",
    [
        FACTOR,
        bv.VAR(1, bv.NaturalConjugate(0.5), bv.Kronecker(True, "student", "ar")),
        bv.VAR(1, bv.Horseshoe(), bv.CholeskySV()),
        bv.VAR(1, bv.Minnesota(), bv.Constant()),
        bv.VAR(1, bv.Fixed(), bv.FactorSV(1, factor_volatility=False, series_volatility=False)),
        bv.VAR(1, bv.NaturalConjugate(), bv.Kronecker(False, "laplace", "ma", pandemic="1999Q1")),
    ],
    ids=lambda model: type(model.covariance).__name__,
)
@pytest.mark.slow
def test_padding_leaves_a_sampled_posterior_unchanged(model):
    sample = model.sample(DATA[:40])
    padded = model.fit_padded(sample, Settings(2500, 500, 2, 4, 0), 119, None)[0]
    plain = quick_fit(model, DATA[:40], draws=2500, warmup=500, thin=4)
    for name, values in padded.posterior.items():
        if np.ptp(values.values, axis=(0, 1)).min() > 0:
            errors = (
                sum(1 / fit.diagnostics(name).ess_bulk.to_numpy() for fit in (padded, plain)) ** 0.5
            )
            # The bulk ESS is that of the ranks. Log-variances have tails too heavy for raw means.
            both = np.concatenate([values, plain.posterior[name]])
            ranks = stats.rankdata(both.reshape(2 * 2 * 2500, -1), axis=0).reshape(2, 5000, -1)
            gap = (ranks[0].mean(0) - ranks[1].mean(0)) / ranks.std((0, 1))
            assert (abs(gap) < 4.5 * errors).all(), name


def test_a_rolling_window_forgets_and_full_sample_standardising_is_explicit():
    changed = DATA.copy()
    changed.iloc[:70] *= 2
    options = {"start": "2019Q1", "progress": False}
    rolling = [bv.backtest(EXACT, x, window=40, **options).log_score() for x in (DATA, changed)]
    pd.testing.assert_series_equal(*rolling)
    plain, once = (bv.backtest(EXACT, DATA, standardize_once=x, **options) for x in (False, True))
    np.testing.assert_allclose(
        once.log_score() - plain.log_score(), np.log(DATA.std()).sum(), atol=0.05
    )


def test_a_model_in_the_datas_units_is_only_scored_in_standardised_ones():
    levels = np.exp(DATA.cumsum() / DATA.std() / 100)
    model = EXACT.with_values({"modelled": dict.fromkeys(levels, "log-diff")})
    plain, once = (
        bv.backtest(model, levels, "2019Q1", standardize_once=x, progress=False)
        for x in (False, True)
    )
    np.testing.assert_allclose(once.log_score() - plain.log_score(), np.log(levels.std()).sum())
    np.testing.assert_allclose(once.summary().rmsfe * levels.std().values, plain.summary().rmsfe)


def test_vintages(tmp_path):
    for number, last in enumerate(["2018Q4", "2019Q1", "2019Q2", "2019Q4"]):
        vintage = DATA.loc[:last] + np.array([number, 0, 0])
        vintage.iloc[-1, 1] = np.nan
        vintage.to_csv(tmp_path / f"v{number}.csv")
    result = bv.backtest(EXACT, tmp_path, "2019Q1", outcomes="v2", progress=False)
    assert list(map(str, result.origins)) == ["2018Q4", "2019Q1"]
    assert len(result.log_score()) == 1 and len(result.log_score("gdp")) == 2
    expected = (
        DATA.gdp["2019Q1"]
        + 2
        - quick_fit(EXACT, bv.read(tmp_path / "v0.csv"), draws=2000).forecast(1).mean().gdp.iloc[0]
    )
    assert result.errors("gdp")["2019Q1"] == pytest.approx(expected, abs=0.15)


def test_finished_origins_are_kept(tmp_path, monkeypatch):
    first = bv.backtest(EXACT, DATA, "2018Q1", folder=tmp_path, progress=False)
    min(tmp_path.iterdir()).unlink()
    ran, real = [], Task.run
    monkeypatch.setattr(
        Task, "run", lambda self, state: ran.append(str(self.origin)) or real(self, state)
    )
    second = bv.backtest(EXACT, DATA, "2018Q1", folder=tmp_path, progress=False)
    assert ran == ["2017Q4"] and second.log_score().equals(first.log_score())
    bv.backtest(EXACT, 2 * DATA, "2018Q1", folder=tmp_path, progress=False)
    assert len(ran) == 9


def test_any_object_with_fit():
    class Wrapped:
        def fit(self, data, **options):
            return EXACT.fit(data.iloc[-50:], **options)

    result = bv.backtest(Wrapped(), DATA, "2019Q1", progress=False)
    assert list(result.summary())[:3] == ["forecasts", "rmsfe", "crps"]
    with pytest.raises(bv.InputError, match="Log scores need"):
        result.log_score()


class Deadly:
    def fit(self, data, **options):
        if str(data.index[-1]) == "2019Q2":
            os._exit(1)
        warn("a series looks odd", bv.DataWarning)
        return EXACT.fit(data, **options)


@pytest.mark.slow
def test_what_goes_wrong_on_a_worker_reaches_the_user():
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(**options, threads_per_worker=1) as cluster,
        Client(cluster) as client,
    ):
        with pytest.warns(bv.DataWarning, match="At the origins 2018Q4, 2019Q1: a series looks"):
            bv.backtest(Deadly(), DATA, "2019Q1", end="2019Q2", client=client, progress=False)
        with pytest.raises(bv.SamplingError, match="At the origin 2019Q2: the fit killed"):
            bv.backtest(Deadly(), DATA, "2019Q1", client=client, progress=False)


@pytest.mark.slow
def test_an_unconverged_variational_fit_is_in_the_verdict_even_after_resuming(tmp_path):
    model, method = bv.VAR(1, bv.Minnesota(), bv.Constant()), bv.Variational(max_iterations=1)
    for _ in range(2):
        with pytest.warns(bv.ConvergenceWarning, match="1 of 1 fits.* At the origin 2019Q3"):
            result = bv.backtest(model, DATA, "2019Q4", method=method, folder=tmp_path)
        assert not pickle.loads(pickle.dumps(result)).converged


@pytest.mark.parametrize("case", ["uneven origins", "late publication"])
def test_diebold_mariano_keeps_its_size(case):
    """Each difference of losses sums the surprises that its forecast spans."""
    dates, rng = pd.period_range("2000-01", periods=260, freq="M"), np.random.default_rng(0)
    uneven = case == "uneven origins"
    rows, horizon, late = (np.r_[3, 15:250], 6, 0) if uneven else (np.arange(5, 250), 1, 3)
    released = {dates[row]: {"x": dates[row - late]} for row in rows}
    outcomes = pd.DataFrame({"x": 0.0}, dates)

    def forecasts(losses):
        draws = np.sqrt(losses).reshape(-1, 1, 1, 1)
        return {dates[row]: Prediction(x, []) for row, x in zip(rows, draws, strict=True)}

    def differences():
        totals = rng.normal(size=len(dates)).cumsum()
        return totals[rows + horizon] - totals[rows - late]

    first = differences()
    both = {"a": forecasts(100 + first), "b": forecasts(100 + 0 * first)}
    result = bv.Backtest(both, outcomes, [horizon], released=released)
    overlaps = result._overlaps(dates[rows + horizon], "x", horizon)
    expected = diebold_mariano(first, overlaps)
    assert result.diebold_mariano("a", "b", "x", horizon) == pytest.approx(expected)
    size = np.mean([diebold_mariano(differences(), overlaps).p_value < 0.05 for _ in range(1000)])
    assert 0.03 < size < 0.08


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(monkeypatch, tmp_path):
    local = bv.backtest(EXACT, DATA, "2005Q1", progress=False)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        saved, real, victim = [], Prediction.save, cluster.workers[0].process.process
        killed = threading.Event()

        def save(self, path):
            saved.append(real(self, path))
            if len(saved) == 5:
                cluster.loop.add_callback(victim.kill)
                killed.set()

        monkeypatch.setattr(Prediction, "save", save)
        address = client.scheduler.address
        remote = bv.backtest(EXACT, DATA, "2005Q1", client=address, folder=tmp_path, progress=False)
        assert killed.is_set() and victim.exitcode == -9
    pd.testing.assert_series_equal(remote.log_score(), local.log_score())


def test_the_command(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    (tmp_path / "b.toml").write_text(
        '[data]\npath = "data.csv"\n[model]\nlags = 1\n'
        '[models.loose]\nprior = { name = "NaturalConjugate", tightness = 0.5 }\n'
        '[models."=mean"]\nprior = "Fixed"\ncovariance = { name = "Constant", fixed = true }\n'
        '[backtest]\nstart = "2017Q1"\nbenchmark = "=mean"\n'
    )
    arguments = ["backtest", str(tmp_path / "b.toml"), "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    joint = pd.read_csv(tmp_path / "out" / "joint_log_scores.csv")
    assert list(joint) == ["horizon", "date", "loose", "'=mean"]
    np.testing.assert_allclose(
        joint.loose, bv.backtest(EXACT, DATA, "2017Q1", progress=False).log_score()
    )
    assert "--overwrite" in CliRunner().invoke(app, arguments).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030Q1"}, "No forecast from start='2030Q1'"),
        ({"start": "1990Q3"}, "At the origin 1990Q2: Too few rows"),
        ({"start": "2019Q1", "horizons": 0}, "horizons=0"),
        ({"start": "2019Q1", "variables": ["gpd"]}, "Unknown series 'gpd'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(bv.InputError, match=message):
        bv.backtest(EXACT, DATA, **options)


def test_a_density_survives_one_huge_variance():
    structure = Structure(np.ones((1, 2, 1)), np.full((1, 1, 1), 1e20), np.ones((1, 1, 2)))
    found = Mixture(np.zeros((1, 2)), structure).log_density(np.array([1.0, -1.0]), [0, 1])
    assert found == pytest.approx(-np.log(2 * np.pi) - np.log(2e20) / 2 - 1, abs=1e-4)


def test_complete_series_pass_over_the_rows_that_differencing_empties():
    data = DATA.assign(late=DATA["gdp"].shift(9))
    data.iloc[0, :2] = data.iloc[1, 0] = np.nan
    with pytest.warns(bv.DataWarning, match="incomplete: late"):
        assert list(complete_columns(data)) == list(DATA)


def test_the_last_vintage_by_name_is_used():
    vintages = {"b": DATA.iloc[:-1] + 1, "a": DATA.iloc[:-1], "c": DATA}
    known, _ = information_sets(vintages, "2019Q4", None, 1, None)
    np.testing.assert_array_equal(known[DATA.index[-2]], vintages["b"])


def test_a_rolling_window_leaves_pandemic_periods_behind():
    model = bv.VAR(1, bv.NaturalConjugate(), bv.Kronecker(pandemic=["1995Q1", "2015Q1"]))
    found = _as_of(model, model.sample(DATA.iloc[-40:]), set(DATA))
    assert found.covariance.pandemic == ("2015Q1",)


def test_other_models_are_told_apart_by_their_contents():
    def name(model):
        return Task(model, 1, DATA, 0, [1], ["gdp"], Settings(1, 0, 1, 1, 0), 0).file_name

    first, second = np.zeros(5000), np.zeros(5000)
    second[2500] = 1
    assert repr(first) == repr(second)
    assert name(first) == name(first.copy()) != name(second)


@pytest.mark.parametrize(
    "change",
    [
        {"model": bv.VAR},
        {"columns": ["a"]},
        {"horizons": [1, "4"]},
        {"data": {}},
        {"outcomes": DATA.reset_index(drop=True)},
        {"client": 2},
    ],
)
def test_arguments_of_the_wrong_kind_are_refused(change):
    with pytest.raises(bv.InputError):
        bv.backtest(**{"model": {"a": EXACT}, "data": DATA, "start": "2019Q1"} | change)


@pytest.mark.parametrize(
    ("setting", "message"), [("fit.draws=5", "takes no [fit]"), ("data.outliers=10", "look ahead")]
)
def test_the_command_refuses_keys_that_it_cannot_honour(tmp_path, setting, message):
    config = ROOT / "configs" / "backtests" / "families.toml"
    found = CliRunner().invoke(app, ["backtest", str(config), "--out", tmp_path, "--set", setting])
    assert found.exit_code == 2 and message in found.output


def test_a_warm_start_that_overflows_is_started_afresh(monkeypatch):
    fit_padded = bv.VAR.fit_padded

    def overflowing(self, sample, settings, rows, warm):
        if warm is not None:
            raise bv.SamplingError("not finite")
        return fit_padded(self, sample, settings, rows, None)

    monkeypatch.setattr(bv.VAR, "fit_padded", overflowing)
    known, settings = EXACT.sample(DATA), Settings(20, 0, 1, 1, 0, progress=False)
    task = Task(EXACT, DATA.index[-1], known, len(DATA), [1], ["gdp"], settings, 0)
    warm, cold = task.run((DATA.index[-2], "a state")), task.run(None)
    np.testing.assert_array_equal(warm[0].draws, cold[0].draws)

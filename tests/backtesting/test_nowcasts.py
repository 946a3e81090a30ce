"""The calendar's cut, backtests of nowcasts, and a nowcast's path over releases."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.backtesting import nowcasts
from bvarjax.data.series.source import Source
from bvarjax.report.charts.nowcast_charts import REST, releases_chart, stacked_impacts

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")

MODEL = bv.VAR(1, bv.Minnesota(), bv.Constant(), aggregation={"gdp": "growth"})
RUN = {"draws": 20, "warmup": 10, "chains": 1, "progress": False}
LAGS = {"jobs": 0, "sales": 2}


def levels():
    rng, months = np.random.default_rng(0), pd.period_range("2000-01", "2009-12", freq="M")
    changes = 0.01 * (rng.normal(size=(120, 1)) + 0.3 * rng.normal(size=(120, 3)))
    table = pd.DataFrame(100 * np.exp(changes.cumsum(0)), months, ["jobs", "sales", "gdp"])
    return table[["jobs", "sales"]].copy(), bv.to_quarterly(table[["gdp"]])


def joined(monthly, quarterly):
    return bv.mixed(bv.transform(monthly, "log-diff"), bv.transform(quarterly, "log-diff"))


DATA = joined(*levels())


def run(data=DATA, model=MODEL, **options):
    options = {"start": "2009Q1", "end": "2009Q3", "lags": LAGS, "refit": None} | RUN | options
    return bv.nowcast_backtest(model, data, options.pop("series", "gdp"), **options)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture(scope="module")
def fit():
    """The sample of `result`'s one fit, so that the sampler compiles once."""
    return MODEL.fit(bv.as_known(DATA, "2009-01", LAGS), **RUN)


def newest(table):
    return [str(table[name].last_valid_index()) for name in table]


@pytest.mark.parametrize(
    ("month", "lags", "expected"),
    [
        ("2009-03", None, ["2009-02", "2009-02", "2008-12"]),
        ("2009-04", None, ["2009-03", "2009-03", "2009-03"]),
        ("2009-03", 0, ["2009-03", "2009-03", "2009-03"]),
        ("2009-04", LAGS | {"gdp": 2}, ["2009-04", "2009-02", "2008-12"]),
    ],
)
def test_the_calendar_cuts_values_and_levels(month, lags, expected):
    known = bv.as_known(DATA, month, lags)
    assert newest(known) == newest(Source.of(known).levels) == expected
    assert str(known.index[-1]) == max(expected)
    assert known.equals(DATA.loc[known.index].where(known.notna()))
    assert newest(DATA) == newest(Source.of(DATA).levels) == ["2009-12"] * 3


def test_a_figure_in_its_quarters_first_month_waits_for_the_quarters_end():
    early = DATA.assign(gdp=DATA["gdp"].shift(-2))
    assert newest(bv.as_known(early, "2009-03"))[2] == "2008-10"


def test_later_outliers_are_not_listed():
    data = DATA.copy()
    data.attrs["outliers"] = {"sales": ["2009-01", "2009-02"]}
    assert bv.as_known(data, "2009-03", LAGS).attrs["outliers"] == {"sales": ["2009-01"]}


def test_later_values_leave_earlier_nowcasts_as_they_were(result):
    """Every level that is not out by the end of February changes."""
    monthly, quarterly = levels()
    monthly.loc["2009-03":, "jobs"] *= 1.05
    monthly.loc["2009-01":, "sales"] *= 0.9
    quarterly.loc["2009Q1":] *= 1.1
    same = (run(joined(monthly, quarterly)).draws == result.draws).all(axis=2)
    assert same.ravel().tolist() == [True] * 2 + [False] * 7


def with_all_levels(data, month, lags):
    known = bv.as_known(data, month, lags)
    known.attrs = data.attrs
    return known


@pytest.mark.parametrize("cut", [bv.as_known, with_all_levels])
def test_an_unpublished_level_ties_no_gap(cut, fit, monkeypatch):
    """February's level would tell the sum of two missing changes. A cut that keeps it fails."""
    monkeypatch.setattr(nowcasts, "as_known", cut)
    monkeypatch.setattr(bv.VAR, "fit", lambda *_, **__: fit)
    found = []
    for factor in (1.0, 1.2):
        monthly, quarterly = levels()
        monthly.loc["2009-01", "sales"] = np.nan
        monthly.loc["2009-02":, "sales"] *= factor
        found.append(run(joined(monthly, quarterly), end="2009Q1", months=(1, 2)).draws)
    assert np.array_equal(*found) == (cut is bv.as_known)


def test_refits_see_only_what_was_known_and_never_the_quarters_figure(fit, monkeypatch):
    chosen_on, fitted_on = [], []

    def refit(model, data, **_):
        fitted_on.append(newest(data))
        return fit.update(data)

    monkeypatch.setattr(bv.VAR, "fit", refit)
    found = run(model=lambda x: chosen_on.append(newest(x)) or MODEL, months=3, lags=0, refit=2)
    expected = [["2009-03", "2009-03", "2008-12"], ["2009-09", "2009-09", "2009-06"]]
    assert chosen_on == fitted_on == expected
    assert list(map(str, found.fits.index)) == ["2009-03", "2009-09"]
    assert (found.draws.std(axis=2) > 1e-4).all()


def test_a_nowcast_is_that_of_the_updated_fit(result, fit):
    newer = fit.update(bv.as_known(DATA, "2009-08", LAGS))
    expected = newer.forecast(1, seed=nowcasts._seed(0, pd.Period("2009-08")), warn=False)
    np.testing.assert_array_equal(result.draws[2, 1], expected.quarterly("gdp")[0, :, -1])


def test_scores_match_numpy(result):
    draws, outcomes = result.draws, DATA["gdp"].dropna().loc["2009-03":"2009-09"].to_numpy()
    gaps, count = outcomes[:, None, None] - draws, draws.shape[2]
    pairs = np.abs(draws[..., None] - draws[:, :, None]).sum(axis=(2, 3)) / count / (count - 1)
    width = 0.9 * np.minimum(draws.std(2, ddof=1), stats.iqr(draws, 2) / 1.34) / count**0.2
    below = (gaps >= 0).sum(axis=2)
    expected = {
        "nowcasts": 3,
        "rmse": np.sqrt((gaps.mean(2) ** 2).mean(0)),
        "mean_error": gaps.mean((0, 2)),
        "log_score": np.log(stats.norm.pdf(gaps, 0, width[..., None]).mean(2)).mean(0),
        "crps": (np.abs(gaps).mean(2) - pairs / 2).mean(0),
        "coverage_68": ((below >= 4) & (below <= 16)).mean(0),
        "coverage_90": ((below >= 1) & (below <= 19)).mean(0),
    }
    np.testing.assert_allclose(result.summary(), pd.DataFrame(expected))
    assert list(result.summary()) == list(expected)
    np.testing.assert_allclose(result.mean(), draws.mean(2))


def test_a_span_and_a_missing_outcome(result):
    assert result.between("2009Q2").errors().equals(result.errors().iloc[1:])
    lacking = dataclasses.replace(result, outcomes=result.outcomes * [1, np.nan, 100])
    assert lacking.summary()["nowcasts"].tolist() == [2, 2, 2]
    assert "beyond all the draws in" in repr(lacking)
    with pytest.raises(bv.DataError, match="No outcome lies between"):
        result.between("2015Q1")


def test_the_plot_has_a_panel_per_month(result):
    figure = result.plot()
    assert figure._repr_png_()
    assert [x.lines[-1].get_ydata().tolist() for x in figure.axes] == [list(result.outcomes)] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"months": 4}, "months=4"),
        ({"months": []}, r"months=\[\]"),
        ({"lags": {"job": 1}}, "Did you mean 'jobs'"),
        ({"lags": {"jobs": -1}}, r"lags\['jobs'\]=-1"),
        ({"refit": 0}, "refit=0"),
        ({"series": "jobs"}, "one value a quarter"),
        ({"end": "2010Q1"}, "a quarter from 2000Q3 to 2009Q4"),
        ({"start": "2009Q4"}, "Swap them"),
        ({"start": "2000Q4"}, "At the end of 2000-10"),
        ({"data": levels()[1]}, "no monthly dates"),
        ({"model": "recommended"}, "a function of the data"),
        ({"model": lambda data: None}, "gave a NoneType"),
        ({"model": bv.VAR(1)}, "how months make a quarter of gdp"),
        ({"exogenous": ["jobs"]}, "a table of its own"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(bv.InputError, match=message):
        run(**options)


def test_impacts_add_up_to_the_nowcasts_path(fit):
    months = ["2009-02", "2009-03", "2009-03", "2009-04"]
    releases = [bv.as_known(DATA, month, LAGS) for month in months]
    track = bv.track_nowcast(fit, releases, "gdp", "2009Q1")
    impacts = track.table.groupby("release")["impact"].sum()
    assert impacts.index.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(track.before + impacts.cumsum(), track.nowcasts)
    np.testing.assert_allclose(track.nowcasts[4], DATA.loc["2009-03", "gdp"])
    assert track.nowcasts[1] == fit.news(releases[0], "gdp", "2009Q1").attrs["after"]
    line, bars = track.plot({"both": ["jobs", "sales"]}).axes
    np.testing.assert_allclose(line.lines[0].get_ydata(), [track.before, *track.nowcasts])
    np.testing.assert_allclose(
        np.sum([x.datavalues for x in bars.containers], 0), impacts, atol=1e-12
    )
    assert "gdp in 2009Q1" in repr(track)
    with pytest.raises(bv.InputError, match="Did you mean 'jobs'"):
        track.plot({"work": "job"})


@pytest.mark.parametrize(
    ("releases", "message"),
    [(DATA, "a list or a dict"), ([], "is empty"), ({"May": DATA[["gdp"]]}, "At the release May")],
)
def test_bad_releases_are_named(fit, releases, message):
    with pytest.raises(bv.InputError, match=message):
        bv.track_nowcast(fit, releases, "gdp", "2009Q1")


def test_the_chart_takes_any_names_and_sums_the_smallest():
    rows = [("z $^$", "$a_$", 1.0, 2.5), ("z $^$", "_b", -0.5, 2.5), ("a", "c", 0.25, 2.75)]
    table = pd.DataFrame(rows, columns=["release", "series", "impact", "nowcast"])
    stacked = stacked_impacts(table, most=2)
    assert stacked.to_dict("list") == {"$a_$": [1, 0], "_b": [-0.5, 0], REST: [0, 0.25]}
    figure = releases_chart(table, "$^$")
    assert figure._repr_png_()
    assert [x.get_text() for x in figure.legends[0].get_texts()] == ["$a_$", "_b", "c"]
    with pytest.raises(bv.InputError, match="'c' is in both"):
        stacked_impacts(table, {"one": "c", "two": ["c"]})

"""The briefing's chapter on the long run."""

import numpy as np

import bvarjax as bv
from bvarjax.briefing.chapters import trend_rates

CODES = {"GDPC1": 5, "CPIAUCSL": 5, "UNRATE": 2, "TB3MS": 1}


def test_trends_are_in_per_cent_a_year_and_the_natural_rate_is_real():
    data = bv.transform(bv.datasets.us_quarterly(False).loc["1995":"2019", list(CODES)], CODES)
    means = bv.MovingMeans(trends={"inflation": {"CPIAUCSL": 1 / 400, "TB3MS": 1}})
    model = bv.VAR(1, bv.Minnesota(), bv.Constant(), means=means)
    fit = model.fit(data, 20, warmup=20, chains=1, progress=False)
    (section,) = trend_rates.chapter(fit, ["GDPC1"]).sections
    (table,) = section.tables
    assert list(map(str, table.columns)) == ["1999Q4", "2009Q4", "2019Q4"]
    titles = ["Trend growth", "Trend inflation", "Natural real rate"]
    assert [x.label for x in table.rows] == [x.title for x in section.charts] == titles
    growth, inflation, _, rate = fit.long_run().values[0, :, -1].T
    growth, inflation = (100 * (np.exp(x) ** 4 - 1) for x in (growth, inflation))
    expected = np.median([growth, inflation, rate - inflation], axis=1)
    np.testing.assert_allclose([x.cells[-1].value for x in table.rows], expected)

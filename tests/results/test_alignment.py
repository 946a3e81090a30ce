"""Rows are matched by date, or the table is refused: time never runs backwards or slips."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import panel, quick_fit

DATA = panel()
MODEL = bv.VAR(2, bv.NaturalConjugate())


def test_row_numbers_that_fall_are_refused():
    with pytest.raises(bv.DataError, match="do not rise"):
        MODEL.sample(DATA.reset_index(drop=True).iloc[::-1])


def test_dates_as_text_give_the_order():
    text = DATA.set_axis(DATA.index.to_timestamp().strftime("%m/%d/%Y")).iloc[::-1]
    pd.testing.assert_frame_equal(MODEL.sample(text).data, DATA, check_names=False)


def test_exogenous_series_are_matched_by_trading_day():
    days = pd.bdate_range("2020-01-01", periods=len(DATA) + 12)
    outside = pd.Series(np.arange(len(days)), days, name="x")
    sample = MODEL.sample(DATA.set_axis(days[10:-2]), exogenous=outside)
    np.testing.assert_array_equal(sample.exogenous["x"], np.arange(10, len(days)))
    with pytest.raises(bv.DataError, match="no regular calendar"):
        MODEL.sample(DATA.reset_index(drop=True), exogenous=outside)


@pytest.mark.parametrize(
    ("data", "exogenous", "message"),
    [
        (DATA.iloc[::-1], np.arange(len(DATA)), "not oldest first"),
        (DATA, DATA[["rate"]], "in both"),
        (DATA, [[1, 2], [3]], "rows of one length"),
    ],
)
def test_exogenous_values_that_cannot_be_matched_are_refused(data, exogenous, message):
    with pytest.raises(bv.InputError, match=message):
        MODEL.sample(data, exogenous=exogenous)


def test_an_instrument_with_no_dates_ends_with_the_data():
    fit, z = quick_fit(MODEL, DATA), DATA["rate"]

    def responses(values):
        return fit.irf(horizon=1, identification=bv.Instrument(values, "rate")).to_frame()

    for values in (z.to_numpy(), z.to_numpy()[2:]):
        pd.testing.assert_frame_equal(responses(values), responses(z))
    with pytest.raises(bv.DataError, match="one value for each"):
        responses(z.to_numpy()[5:])


def test_favar_fits_its_components_to_the_released_series():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=60)
    data = pd.DataFrame(factor[:, None] * rng.uniform(1, 2, 9), columns=list("abcdefghi"))
    data["a"] = rng.normal(size=60)
    ragged = data.copy()
    ragged.loc[59, ["a", "b", "c"]] = np.nan
    model = bv.FAVAR(["a"], 1, 1)
    sample = model.sample(ragged)
    line = np.polyfit(factor[:59], sample.data["PC1"], 1)
    assert sample.ragged.loc[59, "PC1"] == pytest.approx(np.polyval(line, factor[59]))

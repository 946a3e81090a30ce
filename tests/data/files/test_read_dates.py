import pandas as pd
import pytest

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.time.dates import parse_period


def table(dates):
    return "date,a\n" + "".join(f"{date},{n}.5\n" for n, date in enumerate(dates.split("|")))


@pytest.mark.parametrize(
    ("dates", "first", "freq"),
    [
        ("1990|1991", "1990", "Y"),
        ("12/31/1990|12/31/1991", "1990", "Y"),
        ("1990Q4|1991q1", "1990Q4", "Q"),
        ("1990-Q4|1991 Q1", "1990Q4", "Q"),
        ("Q4 1990|Q1 1991", "1990Q4", "Q"),
        ("1990:4|1991:1", "1990Q4", "Q"),
        ("1990-03|1990-06", "1990Q1", "Q"),
        ("9/1/1959|12/1/1959|3/1/1960", "1959Q3", "Q"),
        ("01/10/1959|01/01/1960|01/04/1960", "1959Q4", "Q"),
        ("01.03.1959|01.06.1959", "1959Q1", "Q"),
        ("1990-03-31 00:00:00|1990-06-30T00:00:00Z", "1990Q1", "Q"),
        ("1990:4|1990:5", "1990-04", "M"),
        ("1990M01|1990M02", "1990-01", "M"),
        ("1979m7|1979m8", "1979-07", "M"),
        ("199012|199101", "1990-12", "M"),
        ("Jan 1990|February 1990", "1990-01", "M"),
        ("1990-01-31|1990-02-28|1990-03-30", "1990-01", "M"),
        ("2020-01-03|2020-01-10", "2020-01-03", "W-FRI"),
        ("28 Feb 2020|29 Feb 2020", "2020-02-28", "D"),
        ("12/1/68|3/1/69", "1968Q4", "Q"),
        ("Jan-90|Feb-90", "1990-01", "M"),
        ("99-Dec|00-Jan", "1999-12", "M"),
        ("Q4 '99|Q1 '00", "1999Q4", "Q"),
        ("31.12.39|31.01.40|29.02.40", "1939-12", "M"),
        ("Feb-40|Jan-40|Dec-39", "1939-12", "M"),
        ("19-11-30|19-12-31|20-01-31", "2019-11", "M"),
        ("1990.4|1991.1", "1990Q4", "Q"),
        ("2010-11|2011-12|2012-13|2013-14", "2010", "Y"),
        ("19904|19911|19912", "1990Q4", "Q"),
        ("199003|199004|199101|199102", "1990Q3", "Q"),
        ("1990.9|1990.10|1990.11|1990.12|1991.1", "1990-09", "M"),
        ("1990.917|1991|1991.083", "1990-12", "M"),
        ("1990.042|1990.125|1990.208", "1990-01", "M"),
        ("11.1990|12.1990|01.1991", "1990-11", "M"),
        ("19901231|19910131", "1990-12", "M"),
        ("31121990|31011991|28021991", "1990-12", "M"),
        ("32874|32905", "1990-01", "M"),
        ("726834|726865", "1990-01", "M"),
        ("631152000|633830400", "1990-01", "M"),
        ("1990-T4|1991-T1", "1990Q4", "Q"),
        ("4. Quartal 1990|1. Quartal 1991", "1990Q4", "Q"),
        ("4e trimestre 1990|1er trimestre 1991", "1990Q4", "Q"),
        ("1990K4|1991K1", "1990Q4", "Q"),
        ("1990 IV|1991 I", "1990Q4", "Q"),
        ("Oct-Dec 1990|Jan-Mar 1991", "1990Q4", "Q"),
        ("Dez 1990|Jän 1991|Feb 1991|Mär 1991", "1990-12", "M"),
        ("juin 1990|juil. 1990|août 1990", "1990-06", "M"),
        ("diciembre de 1990|enero de 1991", "1990-12", "M"),
        ("декабрь 1990|январь 1991", "1990-12", "M"),
        ("1990年12月|1991年1月", "1990-12", "M"),
        ("1990 Nov|Dec|1991 Jan|Feb", "1990-11", "M"),
        ("1990Q4|1991Q1*|1991Q2 (p)", "1990Q4", "Q"),
        ("2020-W52|2020-W53|2021-W01", "2020-12-27", "W-SUN"),
        ("1/31/1990 4:00 PM|2/28/1990 4:00 PM", "1990-01", "M"),
        ("1990-01-01T01:00:00+01:00|1990-02-01T01:00:00+01:00", "1990-01", "M"),
    ],
)
def test_spellings(read_text, dates, first, freq):
    expected = pd.period_range(first, periods=dates.count("|") + 1, freq=freq, name="date")
    pd.testing.assert_index_equal(read_text(table(dates)).index, expected)


@pytest.mark.parametrize(
    ("dates", "option", "value", "first"),
    [
        ("1/2/1990|2/2/1990", "date_format", "%d/%m/%Y", "1990-02-01"),
        ("1/2/1990|2/2/1990", "date_format", "%m/%d/%Y", "1990-01"),
        ("1/2/90|2/2/90", "date_format", "%m/%d/%y", "1990-01"),
        ("1990~4|1991~1", "date_format", "%Y~%q", "1990Q4"),
        ("1990:1|1990:2", "frequency", "quarterly", "1990Q1"),
        ("1990:1|1990:2", "frequency", "monthly", "1990-01"),
    ],
)
def test_doubtful_dates_need_an_option(read_text, dates, option, value, first):
    with pytest.raises(DataError, match=f"line 2.*{option}="):
        read_text(table(dates))
    assert str(read_text(table(dates), **{option: value}).index[0]) == first


@pytest.mark.parametrize(
    ("dates", "doubt"),
    [
        ("1990-01-31T23:00:00Z|1990-02-28T23:00:00Z", "read as 1990-01. If it is midnight"),
        ("1990.25|1990.5|1990.75|1991|1991.25|1991.5|1991.75|1992", "1990Q2.*the period before"),
    ],
)
def test_dates_that_may_mean_a_neighbouring_period_are_pointed_out(read_text, dates, doubt):
    with pytest.warns(DataWarning, match=doubt):
        read_text(table(dates))


def test_year_and_month_columns(read_text):
    frame = read_text(";;prices\n1991;January;64.0\n1991;February;64.3\n")
    assert frame["prices"].to_dict() == {pd.Period("1991-01"): 64.0, pd.Period("1991-02"): 64.3}


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("2020-01-02|2020-01-03|2020-03-06", 'skip 2020-01-04.*to="monthly"'),
        ("2020-01-02 09:00|2020-01-02 17:00|2020-01-03 09:00", 'repeated.*to="daily"'),
        ("3/1/1959|6/1/1959|12/1/1959|3/1/1960", "skip 1959Q3"),
        ("13/1/1990|1/14/1990", "line 3 is not written like"),
    ],
)
def test_bad_dates(read_text, dates, message):
    with pytest.raises(DataError, match=message):
        read_text(table(dates))


@pytest.mark.parametrize(
    ("text", "freq", "expected"),
    [
        ("1990 q3", "Q", "1990Q3"),
        ("1990Q3", "Q-MAR", "1990Q3"),
        ("1990:3", "Q", "1990Q3"),
        ("1990:3", "M", "1990-03"),
        ("1990-08-15", pd.offsets.QuarterEnd(startingMonth=12), "1990Q3"),
        ("3/1/1959", "Q", "1959Q1"),
        ("1979m7", "M", "1979-07"),
        (1990, "Y", "1990"),
        (pd.Timestamp("2020-01-01"), "W-FRI", "2020-01-03"),
        (pd.Period("2020-01-03", "W-FRI"), "W-FRI", "2020-01-03"),
    ],
)
def test_parse_period(text, freq, expected):
    assert parse_period(text, freq) == pd.Period(expected, freq)


@pytest.mark.parametrize(
    ("text", "freq", "message"),
    [
        ("soon", "Q", "not a date.*1990Q3"),
        ("1990:5", "Q", "not a quarter"),
        ("1990", "Q", "several periods"),
        ("1990Q1", "M", "several periods"),
        ("3/1/1959", "M", "1959-01 or 1959-03"),
        ("1990Q1", "often", "not a frequency"),
    ],
)
def test_parse_period_refuses(text, freq, message):
    with pytest.raises(DataError, match=message):
        parse_period(text, freq)

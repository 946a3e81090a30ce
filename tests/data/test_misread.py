"""Kinds of file that are easily misread: a stored example of each, and others that differ."""

import warnings

import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.files.reader import read
from tests.support import FIXTURES

FOLDER, NAN = FIXTURES / "misread", np.nan


@pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
@pytest.mark.parametrize("name", sorted(x.name[:-13] for x in FOLDER.glob("*.expected.csv")))
def test_each_stored_file_gives_its_table(name):
    found = read(FOLDER / f"{name}.csv", **({"to": "monthly"} if "slower" in name else {}))
    expected = pd.read_csv(FOLDER / f"{name}.expected.csv", index_col=0)
    assert list(found) == list(expected) and list(map(str, found.index)) == list(expected.index)
    np.testing.assert_allclose(found, expected)


def assert_reads(read_text, text, first, series, note="", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_text(text.replace("|", "\n") + "\n", **options)
    assert (str(found.index[0]), list(found)) == (first, list(series))
    np.testing.assert_allclose(found, pd.DataFrame(series))
    assert [note in str(x.message) for x in caught] == [True] * bool(note)
    return found


# The file, with bars for the ends of lines, its first period, its series, and any warning.
FILES = {
    "own dates, under tickers, on other days": (
        "SPX Index;;;DAX Index;|Date;PX_LAST;;Date;PX_LAST|02.01.2020;1,5;;02.01.2020;5"
        "|03.01.2020;2;;06.01.2020;6|06.01.2020;3;;07.01.2020;7|07.01.2020;4;;;",
        "2020-01-02",
        {"SPX Index": [1.5, 2, 3, 4], "DAX Index": [5, NAN, 6, 7]},
    ),
    "own dates after the values, newest first": (
        "PIB,periodo,IPC,periodo|3.5,2020T1,7,2019T4|2.5,2019T4,6,2019T3|1.5,2019T3,5,2019T2",
        "2019Q2",
        {"PIB": [NAN, 1.5, 2.5, 3.5], "IPC": [5, 6, 7, NAN]},
    ),
    "own dates at two frequencies": (
        "q,gdp,m,cpi|2019Q4,1.5,2019-12,5|2020Q1,2.5,2020-01,6|,,2020-02,7|,,2020-03,8",
        "2019-12",
        {"gdp": [1.5, NAN, NAN, 2.5], "cpi": [5, 6, 7, 8]},
        "stand in the last row",
    ),
    "own dates as serial numbers": (
        "Date,a,Date,b|43861,1.5,43890,5|43890,2,43921,6|43921,3,43951,7",
        "2020-01",
        {"a": [1.5, 2, 3, NAN], "b": [NAN, 5, 6, 7]},
    ),
    "a release date under an unknown heading": (
        "Julkaistu;Kuukausi;Arvo|14.02.2020;2020M01;1,5|13.03.2020;2020M02;2|15.04.2020;2020M03;3",
        "2020-01",
        {"Arvo": [1.5, 2, 3]},
    ),
    "release dates that a spreadsheet made numbers": (
        "realtime_start,date,value|42487,42370,1.5|42579,42461,2|42672,42552,3",
        "2016Q1",
        {"value": [1.5, 2, 3]},
    ),
    "wide digits, and accents apart from their letters": (
        "date,Lo\u0308hne|2019,\uff11\uff0e\uff15|2020,2",
        "2019",
        {"L\u00f6hne": [1.5, 2]},
    ),
    "FRED's API, with every release": (
        "realtime_start,realtime_end,date,value|2020-03-06,9999-12-31,2020-01-01,1.5"
        "|2020-02-07,2020-03-05,2020-01-01,9|2020-03-06,9999-12-31,2020-02-01,2"
        "|2020-04-03,9999-12-31,2020-03-01,3",
        "2020-01",
        {"value": [1.5, 2, 3]},
        "the newest by 'realtime_start'",
    ),
    "releases of two series on different days": (
        "Jahr,Reihe,Wert,Stand|2018,BIP,9,15.01.2019|2018,BIP,1.5,02.02.2020|2019,BIP,2,02.02.2020"
        "|2018,VPI,5,10.01.2019|2019,VPI,9,10.01.2020|2019,VPI,6,09.03.2020",
        "2018",
        {"BIP": [1.5, 2], "VPI": [5, 6]},
        "the newest by 'Stand'",
    ),
    "releases that are named, of two series side by side": (
        "quarter,vintage,estimate,gdp,pce|2019Q3,2019-10,advance,9,5|2019Q3,2019-11,second,1.5,"
        "|2019Q4,2020-01,advance,2,6|2020Q1,2020-04,advance,3,7",
        "2019Q3",
        {"gdp": [1.5, 2, 3], "pce": [5, 6, 7]},
        "the newest by 'vintage'",
    ),
    "a row of release dates below the periods": (
        "series,2019Q3,2019Q4,2020Q1|released,2019-10-30,2020-01-30,2020-04-29|gdp,1.5,2,3",
        "2019Q3",
        {"gdp": [1.5, 2, 3]},
    ),
    "fiscal years from July, by month, newest first": (
        "FY;Month;Tax|2019/20;Jan;4|2019/20;Dec;3|2019/20;Nov;2|2019/20;Oct;1,5",
        "2019-10",
        {"Tax": [1.5, 2, 3, 4]},
    ),
    "a fiscal year and its quarter in one cell": (
        "Period,GVA|2018-19 Oct-Dec,1.5|2018-19 Jan-Mar,2|2019-20 Apr-Jun,3|2019-20 Jul-Sep,4",
        "2018Q4",
        {"GVA": [1.5, 2, 3, 4]},
    ),
    "fiscal years above their quarters": (
        "Item,2018-19,,2019-20,|,Oct-Dec,Jan-Mar,Apr-Jun,Jul-Sep|GVA,1.5,2,3,4|Tax,5,6,7,8",
        "2018Q4",
        {"GVA": [1.5, 2, 3, 4], "Tax": [5, 6, 7, 8]},
    ),
    "Japan's fiscal years": (
        "年度,期,GDP|2018年度,10-12月,1.5|2018年度,1-3月,2|2019年度,4-6月,3|2019年度,7-9月,4",
        "2018Q4",
        {"GDP": [1.5, 2, 3, 4]},
        "read as fiscal years",
    ),
    "fiscal years that end in their number": (
        "Year,Month,Outlays|2019,Sep,1.5|2020,Oct,2|2020,Nov,3|2020,Dec,4|2020,Jan,5",
        "2019-09",
        {"Outlays": [1.5, 2, 3, 4, 5]},
        "read as fiscal years",
    ),
    "Korean quarters across": (
        "항목\t2019. 3/4\t2019. 4/4\t2020. 1/4|생산\t1.5\t2\t3",
        "2019Q3",
        {"생산": [1.5, 2, 3]},
    ),
    "Japanese quarters across": (
        "項目,2019年7～9月期,2019年10～12月期,２０２０年１～３月期|生産,1.5,2,3|出荷,5,6,7",
        "2019Q3",
        {"生産": [1.5, 2, 3], "出荷": [5, 6, 7]},
    ),
    "Chinese quarters under their years": (
        "指标,2019年,,2020年,|,三季度,四季度,一季度,二季度|产量,1.5,2,3,4",
        "2019Q3",
        {"产量": [1.5, 2, 3, 4]},
    ),
    "a weekend of Friday and Saturday, with no values": (
        "date,rate|2021-03-03,1.5|2021-03-04,2|2021-03-05,|2021-03-06,|2021-03-07,3"
        "|2021-03-08,4|2021-03-09,5",
        "2021-03-03",
        {"rate": [1.5, 2, 3, 4, 5]},
    ),
    "Haver's metadata, with one column of dates": (
        ".NAME;GDP@DB;CPI@DB|.T1;19471;19591|.GEO1;111;111|.MAG;9;0|2019Q3;1,5;5|2019Q4;2;6",
        "2019Q3",
        {"GDP@DB": [1.5, 2], "CPI@DB": [5, 6]},
    ),
    "rows of codes and weights": (
        "Name,Food,Rent|Code,11,41|Weight,96.8,207.3|2019Q1,1.5,5|2019Q2,2,6",
        "2019Q1",
        {"Food": [1.5, 2], "Rent": [5, 6]},
    ),
    "a change of era": (
        "年月,指数|平成31年3月,1.5|平成31年4月,2|令和元年5月,3|令和元年6月,4",
        "2019-03",
        {"指数": [1.5, 2, 3, 4]},
    ),
    "eras by their initials": ("年月,a|H31.3,1.5|H31.4,2|R1.5,3", "2019-03", {"a": [1.5, 2, 3]}),
    "an era that is named once": (
        "年,a|平成28年,1.5|29,2|30,3|令和元年,4|2,5|3,6",
        "2016",
        {"a": [1.5, 2, 3, 4, 5, 6]},
    ),
    "Taiwan's years": (
        "期間,a|108年第4季,1.5|109年第1季,2|民國109年第2季,3",
        "2019Q4",
        {"a": [1.5, 2, 3]},
    ),
    "a year once, before months by number": (
        "Mois;a|2019 10;1,5|11;2|12;3|2020 1;4|2;5|3;6",
        "2019-10",
        {"a": [1.5, 2, 3, 4, 5, 6]},
    ),
    "a year once, newest first, beside January": (
        "a,Month|4,Feb|3,Jan 2020|2,Dec|1.5,Nov",
        "2019-11",
        {"a": [1.5, 2, 3, 4]},
    ),
    "a year once, before Roman quarters": (
        ",a|2019 III,1.5|IV,2|2020 I,3|II,4|III,5",
        "2019Q3",
        {"a": [1.5, 2, 3, 4, 5]},
    ),
    "other marks for missing values": (
        "year,a,b|2017,(NA),1.5|2018,---,(D)|2019,2,[x]|2020,……,***|2021,3,n.v.",
        "2017",
        {"a": [NAN, NAN, 2, NAN, 3], "b": [1.5, NAN, NAN, NAN, NAN]},
    ),
    "R's row numbers with gaps, and no corner": (
        '"quarter" "gdp"|"12" "2019Q3" 1.5|"9" "2019Q4" 2|"30" "2020Q1" 3',
        "2019Q3",
        {"gdp": [1.5, 2, 3]},
    ),
    "the row numbers of pandas, saved again": (
        "Unnamed: 0;rate;month|240;1,5;2020-01|241;2;2020-02|242;3;2020-03",
        "2020-01",
        {"rate": [1.5, 2, 3]},
    ),
    "a header twice, and again below with its codes": (
        "Datum;A;B|DATUM;a;b|transform;1;1|2018;1,5;5|2019;2;6|Datum;A;b|transform;1;1|2020;3;7",
        "2018",
        {"A": [1.5, 2, 3], "B": [5, 6, 7]},
    ),
    "two long files, one after the other": (
        "date,geo,value|2019,AT,1.5|2020,AT,2|date,geo,value|2019,BE,5|2020,BE,6",
        "2019",
        {"AT": [1.5, 2], "BE": [5, 6]},
    ),
    "dates across, again on a new page": (
        "item,2018,2019,2020|a,1.5,2,3|item,2018,2019,2020|b,5,6,7",
        "2018",
        {"a": [1.5, 2, 3], "b": [5, 6, 7]},
    ),
    "codes with points beside the names": (
        "Code;Poste;2018;2019;2020|01.1.1;Pain;1,5;2;3|01.1.2;Viande;5;6;7",
        "2018",
        {"Pain": [1.5, 2, 3], "Viande": [5, 6, 7]},
    ),
    "three-month averages under the year of their end": (
        "Period,Rate|Oct-Dec 2019,1.5|Nov-Jan 2020,2|Dec-Feb 2020,3|Jan-Mar 2020,4",
        "2019-12",
        {"Rate": [1.5, 2, 3, 4]},
    ),
    "three-month averages beside the year of their start, newest first": (
        "Ano;Trimestre;Taxa|2020;jan-fev-mar;4|2019;dez-jan-fev;3|2019;nov-dez-jan;2"
        "|2019;out-nov-dez;1,5",
        "2019-12",
        {"Taxa": [1.5, 2, 3, 4]},
    ),
    "three-month averages with both years, under a heading like a Roman number": (
        "X,Rate|Oct 2019-Dec 2019,1.5|Nov 2019-Jan 2020,2|Dec 2019-Feb 2020,3",
        "2019-12",
        {"Rate": [1.5, 2, 3]},
    ),
    "fiscal quarters with their months in brackets": (
        "Year,Quarter,a|2018-19,Q3 (Oct-Dec),1.5|2018-19,Q4 (Jan-Mar),2|2019-20,Q1 (Apr-Jun),3",
        "2018Q4",
        {"a": [1.5, 2, 3]},
    ),
    "eras by their initials, under the heading for years": (
        "年度,a|H29,1.5|H30,2|R1,3|R2,4",
        "2017",
        {"a": [1.5, 2, 3, 4]},
    ),
    "provisional Korean quarters": (
        "항목,2019.3/4,2019.4/4,2020.1/4 p)|a,1.5,2,3",
        "2019Q3",
        {"a": [1.5, 2, 3]},
    ),
    "metadata that are all numbers": (
        "Series,a|Magnitude,6|Start,199001|2019Q3,1.5|2019Q4,2",
        "2019Q3",
        {"a": [1.5, 2]},
    ),
    "one series in long format, with a number as its code": (
        "codigo,data,valor|4,2019Q3,1.5|4,2019Q4,2|4,2020Q1,3",
        "2019Q3",
        {"valor": [1.5, 2, 3]},
    ),
    "SDMX with multipliers that change, and labels": (
        "STRUCTURE;STRUCTURE_ID;ACTION;GEO: Area;TIME_PERIOD: Time;OBS_VALUE;UNIT_MULT: Multiplier"
        "|dataflow;A:B(1.0);I;AT;2019;1500,5;3: Thousands|dataflow;A:B(1.0);I;AT;2020;2;6: Millions"
        "|dataflow;A:B(1.0);I;BE;2019;5;0: Units|dataflow;A:B(1.0);I;BE;2020;6;",
        "2019",
        {"AT": [1500500, 2e6], "BE": [5, 6]},
    ),
    "SDMX that replaces, appends and deletes": (
        "ACTION,GEO,TIME_PERIOD,OBS_VALUE,OBS_STATUS|A,AT,2018,9,A|A,AT,2019,9,A|A,AT,2020,3,P"
        "|A,BE,2018,5,A|A,BE,2019,6,A|A,CZ,2018,9,A|R,AT,2018,1.5,A|D,AT,2019,-,|D,CZ,,,"
        "|D,AT,2020,,-|A,BE,2019,,E|D,BE,2021,9,A",
        "2018",
        {"AT": [1.5, NAN, 3], "BE": [5, 6, NAN]},
    ),
    "SDMX with a series' attributes in a row of their own": (
        "GEO,TIME_PERIOD,OBS_VALUE,UNIT_MULT|AT,,,3|AT,2019,1.5,|AT,2020,2,|BE,2019,5,|BE,2020,6,",
        "2019",
        {"AT": [1500, 2000], "BE": [5, 6]},
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_another_file_of_each_kind(read_text, kind):
    assert_reads(read_text, *FILES[kind])


@pytest.mark.parametrize(
    ("text", "first", "freq"),
    [
        ("date,a|2019H2,1.5|2020H1,2|2020H2,3", "2019-07", "6M"),
        ("date,a|2019-S2,1.5|2020-S1,2|2020-S2,3", "2019-07", "6M"),
        ("date,a|2019-12-31,1.5|2020-06-30,2|2020-12-31,3", "2019-07", "6M"),
        ("Jahr,Halbjahr,a|2019,2,1.5|2020,1,2|2020,2,3", "2019-07", "6M"),
        ("项目,2019年下半年,2020年上半年,2020年下半年|a,1.5,2,3", "2019-07", "6M"),
        ("date,a|6º bimestre 2019,1.5|1º bimestre 2020,2|2º bimestre 2020,3", "2019-11", "2M"),
        ("date,a|Nov-Dec 2019,1.5|Jan-Feb 2020,2|Mar-Apr 2020,3", "2019-11", "2M"),
        ("date,a|2019-12,1.5|2020-02,2|2020-04,3", "2019-11", "2M"),
        ("year,a|1990,1.5|1995,2|2000,3", "1990", "5Y"),
    ],
)
def test_periods_of_several_months_or_years(read_text, text, first, freq):
    found = assert_reads(read_text, text, first, {"a": [1.5, 2, 3]})
    assert found.index.equals(pd.period_range(first, periods=3, freq=freq))


def test_half_years_add_up_to_years_and_may_not_skip(read_text):
    text = "date,a|2018H2,9|2019H1,1|2019H2,2|2020H1,3|2020H2,4"
    assert_reads(read_text, text, "2019", {"a": [3, 7]}, to="annual", how="sum")
    with pytest.raises(DataError, match="half-yearly dates skip 2019-07"):
        read_text(text.replace("|2019H2,2", "").replace("|", "\n"))


@pytest.mark.parametrize("row", ["{}-{},Q{},1.5", "FY{}/{},{},1.5", "{}-{} Q{},1.5"])
def test_numbered_quarters_of_fiscal_years_are_refused(read_text, row):
    rows = [row.format(y, y - 1999, q) for y in (2017, 2018, 2019) for q in (1, 2, 3, 4)]
    with pytest.raises(DataError, match="fiscal years such as 2017-18"):
        read_text("\n".join(["Year," * (row.count(",") > 1) + "Quarter,Output", *rows]))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("gbk", ["日期", "货币供应", "存款"]),
        ("cp932", ["年月", "完全失業率", "ソフト"]),
        ("cp932", ["date", "鉱工業", "b"]),
        ("euc_jp", ["date", "完全失業率", "輸出の額"]),
        ("cp949", ["시점", "실업률", "수출"]),
        ("cp949", ["date", "환율", "b"]),
        ("big5", ["日期", "失業率", "外銷訂單"]),
        ("cp1251", ["ДАТА", "ЦЕНЫ", "ДОЛГ"]),
        ("cp1252", ["date", "Ärzte", "Öl"]),
    ],
)
def test_asian_code_pages_are_told_from_each_other_and_from_european_ones(read_text, page, names):
    with pytest.warns(DataWarning, match="not UTF-8"):
        found = read_text(f"{','.join(names)}\n2019,1.5,5\n2020,2,6\n".encode(page))
    assert list(found) == names[1:]


def test_weekly_and_quarterly_series_in_long_format(read_text):
    weeks = pd.date_range("2020-01-01", "2020-06-30", freq="W-WED")
    rows = [f"{day:%d.%m.%Y};Kredite;{day.month}" for day in weeks]
    text = "|".join(["Datum;Reihe;Wert", *rows, "31.03.2020;BIP;7", "30.06.2020;BIP;8"])
    series = {"Kredite": [1, 2, 3, 4, 5, 6], "BIP": [NAN, NAN, 7, NAN, NAN, 8]}
    assert_reads(read_text, text, "2020-01", series, to="monthly")


@pytest.mark.parametrize("options", [{"to": "monthly"}, {}])
@pytest.mark.parametrize(("row", "copy"), [("5.5,{:%Y-%m-%d} {}", 100), ("{:%d.%m.%Y} {};5", 7)])
def test_a_row_that_is_there_twice_is_the_one_named(read_text, row, copy, options):
    days = pd.bdate_range("2021-01-01", "2021-04-30")
    rows = [row.format(day, time) for day in days for time in ("10:15:00", "16:30:00")]
    rows.insert(copy + 1, rows[copy])
    with pytest.raises(DataError, match=f"line {copy + 2} and .* line {copy + 3}. Keep one"):
        read_text("\n".join(["Zeit;Kurs" if ";" in row else "bid,quoted_at", *rows]), **options)


def test_status_flags_are_no_part_of_a_title(read_text):
    header = "GEO,Area,TIME_PERIOD,Time,OBS_VALUE,Value,OBS_STATUS,Status,CONF_STATUS,Secrecy"
    rows = [
        f"{area},{year},,1.5,,{status},F,Free"
        for area, status in (("AT,Austria", "A,Normal value"), ("BE,Belgium", "E,Estimated value"))
        for year in (2019, 2020)
    ]
    found = read_text("\n".join([header, *rows]))
    assert found.attrs["descriptions"] == {"AT": "Austria", "BE": "Belgium"}

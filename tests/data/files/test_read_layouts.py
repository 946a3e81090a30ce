"""Each kind of layout: as one office writes it, and in another language, frequency and order."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import FIXTURES

FOLDER = FIXTURES / "layouts"
STORED = [path for path in sorted(FOLDER.iterdir()) if "expected" not in path.name]
OPTIONS = {"business_days_a": {"to": "monthly"}, "mixed_frequency_a": {"quarterly": True}}
NAN = np.nan


def read_noting(read, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **options), " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_each_stored_file_gives_its_table(path):
    name = path.name.partition(".")[0]
    expected = pd.read_csv(FOLDER / f"{name}.expected.csv", index_col=0, dtype={"period": str})
    found, said = read_noting(bv.read, path, **OPTIONS.get(name, {}))
    assert list(found.index.astype(str)) == list(expected.index)
    assert list(found) == list(expected) or list(expected) == ["y1"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert ("'Remarks' holds only text" in said) if path.name == "text_column_a.csv" else not said


# The file, its first period, its series, and what a warning says, if there is one.
KINDS = {
    "years by quarter, in French, with a mean": (
        "Moyenne annuelle;T1;T2;T3;T4;Année\n2,5;1;2;3;4,5;2018\n6;5;6,5;;;2019\n",
        ("2018Q1", {"table": [1, 2, 3, 4.5, 5, 6.5]}, "'Moyenne annuelle': no month"),
    ),
    "years by month, in Spanish, newest first, for two places": (
        "Región,Año,Ene,Feb,Mar,Abr,May,Jun,Jul,Ago,Sep,Oct,Nov,Dic,Anual\n"
        "Norte,2020,2.5,3.5,,,,,,,,,,,3\nNorte,2019,,,,,,,,,,,,1.5,1\n"
        "Sur,2020,7.5,,,,,,,,,,,,7\nSur,2019,,,,,,,,,,,,6.5,6\n",
        ("2019-12", {"Norte": [1.5, 2.5, 3.5], "Sur": [6.5, 7.5, NAN]}, ""),
    ),
    "quarters down and years across": (
        "Quartal;2017;2018;2019\n1. Quartal;;3,5;7\n2. Quartal;;4;\n"
        "3. Quartal;1;5;\n4. Quartal;2;6;\n",
        ("2017Q3", {"table": [1, 2, 3.5, 4, 5, 6, 7]}, ""),
    ),
    "a BLS workbook's heading": (
        "Series Id:,LNS14\nSeries title:,Unemployment\n\nYear,Qtr1,Qtr2,Qtr3,Qtr4,Annual\n"
        "2018,4.1,3.9,3.8,3.7,3.9\n2019,3.6,,,,\n",
        ("2018Q1", {"LNS14": [4.1, 3.9, 3.8, 3.7, 3.6]}, ""),
    ),
    "some months of years that a spreadsheet wrote as decimals": (
        "Year,Oct,Nov,Dec\n2018.0,,,1.5\n2019.0,2,,\n",
        ("2018-12", {"table": [1.5, *[NAN] * 9, 2]}, ""),
    ),
    "a fiscal year of months": (
        "Year,Nov,Dec,Jan,Feb\n2018,1.5,2,3,4\n",
        ("2018-11", {"table": [1.5, 2, 3, 4]}, "fiscal year"),
    ),
    "Croatian months, whose October is the Polish November": (
        "Godina,siječanj,veljača,ožujak,travanj,svibanj,lipanj,srpanj,kolovoz,rujan,listopad,"
        "studeni,prosinac\n2018,,,,,,,,,,1.5,2,3\n2019,4,,,,,,,,,,,\n",
        ("2018-10", {"table": [1.5, 2, 3, 4]}, ""),
    ),
    "months by their initials": (
        "Year,J,F,M,A,M,J,J,A,S,O,N,D\n2018,,,,,,,,,,,1.5,2\n2019,3,,,,,,,,,,,\n",
        ("2018-11", {"table": [1.5, 2, 3]}, ""),
    ),
    "years across, as R names columns": (
        "name,X2017,X2018,X2019\na,1.5,2,3\n",
        ("2017", {"a": [1.5, 2, 3]}, ""),
    ),
    "money in long format is no months": (
        "key,year,x\n"
        + "".join(f"M{n},{y},{n + y % 7}.5\n" for y in (2017, 2018, 2019) for n in (1, 2, 3, 4)),
        ("2017", {f"M{n}": [n + 1.5, n + 2.5, n + 3.5] for n in (1, 2, 3, 4)}, ""),
    ),
    "money is no months": (
        "year,M1,M2,M3\n2018,1.5,2,3\n2019,4.5,5,6\n",
        ("2018", {"M1": [1.5, 4.5], "M2": [2, 5], "M3": [3, 6]}, ""),
    ),
    "yyyyq in the last column, newest first": (
        "bbp;rente;kw\n4,5;1;20202\n3,5;3;20201\n2,5;2;20194\n1,5;7;20193\n",
        ("2019Q3", {"bbp": [1.5, 2.5, 3.5, 4.5], "rente": [7, 2, 3, 1]}, ""),
    ),
    "yyyymm for quarters, in the middle": (
        "pil,quando,tasso\n1.5,201909,7\n2.5,201912,2\n3.5,202003,3\n",
        ("2019Q3", {"pil": [1.5, 2.5, 3.5], "tasso": [7, 2, 3]}, ""),
    ),
    "decimal months with a decimal comma": (
        "prix;t\n1,5;2019,833\n2,5;2019,917\n3,1;2020\n4,9;2020,083\n",
        ("2019-11", {"prix": [1.5, 2.5, 3.1, 4.9]}, ""),
    ),
    "serial numbers of a spreadsheet under any heading": (
        "a,when\n1.5,43830\n2.7,43921\n3.1,44012\n",
        ("2019Q4", {"a": [1.5, 2.7, 3.1]}, ""),
    ),
    "a second date, after the series": (
        "Periodo,Deuda,Fecha\n2019T4,1.5,31/12/2019\n2020T1,2.5,31/03/2020\n2020T2,3,30/06/2020\n",
        ("2019Q4", {"Deuda": [1.5, 2.5, 3]}, ""),
    ),
    "a date with its year and its month again": (
        "Jahr,x,Monat,Datum\n2019,1.5,11,2019-11-01\n2019,2.5,12,2019-12-01\n2020,9,1,2020-01-01\n",
        ("2019-11", {"x": [1.5, 2.5, 9]}, ""),
    ),
    "the month before the year, and apart": (
        "miesiąc;ceny;rok\nlistopad;1,5;2019\ngrudzień;2,5;2019\nstyczeń;3;2020\n",
        ("2019-11", {"ceny": [1.5, 2.5, 3]}, ""),
    ),
    "a year that is written once": (
        "vuosi,osa,bkt\n2019,III,1.5\n,IV,2.5\n2020,I,3\n,II,4\n",
        ("2019Q3", {"bkt": [1.5, 2.5, 3, 4]}, ""),
    ),
    "a day, a month and a year": (
        "d,m,y,x\n30,12,2019,1.5\n31,12,2019,2.5\n1,1,2020,3\n2,1,2020,4\n",
        ("2019-12-30", {"x": [1.5, 2.5, 3, 4]}, ""),
    ),
    "small numbers beside years are a series": (
        "year,strikes\n2017,1\n2018,2\n2019,3\n",
        ("2017", {"strikes": [1, 2, 3]}, ""),
    ),
    "short rows, in German": (
        "Quartal;kurz;lang\n2019-Q1;1,5\n2019-Q2;2,5\n2019-Q3;3;4\n",
        ("2019Q1", {"kurz": [1.5, 2.5, 3], "lang": [NAN, NAN, 4]}, ""),
    ),
    "one short row": (
        "date,a,b\n2018,1.5,2\n2019,2.5",
        ("2018", {"a": [1.5, 2.5], "b": [2, NAN]}, "not cut short"),
    ),
    "metadata under the codes, in French": (
        "Code série;S2;S1\nTitre;Taux long;Taux court\nUnité;%;%\nDécimales;1;1\nSource;BX;BX\n"
        "2019;3,5;2,5\n2018;1,5;0,5\n",
        ("2018", {"S2": [1.5, 3.5], "S1": [0.5, 2.5]}, ""),
    ),
    "countries above their series": (
        ",Austria,,Belgium,\n,gdp,cpi,gdp,cpi\n2018,1.5,2,3,4\n2019,5.5,6,7,8\n",
        (
            "2018",
            {"Austria gdp": [1.5, 5.5], "Austria cpi": [2, 6]}
            | {"Belgium gdp": [3, 7], "Belgium cpi": [4, 8]},
            "",
        ),
    ),
    "a time of day, in the last column": (
        "indice,data\n1.5,31/03/2020 18:30\n2.5,30/06/2020 17:30\n3,30/09/2020 17:30\n",
        ("2020Q1", {"indice": [1.5, 2.5, 3]}, ""),
    ),
    "two-digit years, in Portuguese, across a century": (
        "juro;mês\n1,5;set/99\n2,5;dez/99\n3;mar/00\n",
        ("1999Q3", {"juro": [1.5, 2.5, 3]}, ""),
    ),
    "years across, as the World Bank has them": (
        '"Data Source","WDI",\n\n'
        '"Country Name","Country Code","Indicator Name","2017","2018","2019",\n'
        '"Aruba","ABW","Growth (%)","","2.5","3",\n"Chad","TCD","Growth (%)","4","5","6",\n',
        ("2017", {"Aruba": [NAN, 2.5, 3], "Chad": [4, 5, 6]}, ""),
    ),
    "years above quarters, as the BEA has them": (
        "Table 1\nLine,,2019,,2020\nLine,,Q3,Q4,Q1\n"
        "1,Output,1.5,2,3\n2,Goods,4,5,6\n3,Goods,7,8,9\n",
        (
            "2019Q3",
            {"Output": [1.5, 2, 3], "Goods (line 5)": [4, 5, 6], "Goods (line 6)": [7, 8, 9]},
            "",
        ),
    ),
    "dates across, newest first, with the names last": (
        "2. Quartal 2020;1. Quartal 2020;4. Quartal 2019;Reihe\n3,5;2;1;Konsum\n6;5;4;Bau\n",
        ("2019Q4", {"Konsum": [1, 2, 3.5], "Bau": [4, 5, 6]}, ""),
    ),
    "Eurostat's TSV, with flags": (
        "freq,unit,geo\\TIME_PERIOD\t2019-Q3 \t2019-Q4 \t2020-Q1 \n"
        "Q,PC,AT\t1.5 \t2 \t3 p\nQ,PC,BE\t: \t: c\t6.5 be\n",
        ("2019Q3", {"AT": [1.5, 2, 3], "BE": [NAN, NAN, 6.5]}, "without their flags"),
    ),
    "Eurostat's SDMX, with a date of the last update": (
        "DATAFLOW,LAST UPDATE,freq,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        + "".join(
            f"ESTAT:X(1.0),14/11/24 23:00:00,A,PC,{x}\n"
            for x in ("AT,2017,1.5,", "AT,2018,2,b", "AT,2019,3,p", "BE,2018,5,", "BE,2019,6,")
        ),
        ("2017", {"AT": [1.5, 2, 3], "BE": [NAN, 5, 6]}, ""),
    ),
    "the OECD's SDMX, with labels, in no order": (
        "REF_AREA,Reference area,MEASURE,Measure,TIME_PERIOD,Time period,OBS_VALUE,"
        "Observation value,OBS_STATUS,DECIMALS\n"
        "FRA,France,CPI,Prices,2020-02,,2.5,,A,1\nJPN,Japan,CPI,Prices,2020-01,,3,,A,1\n"
        "FRA,France,UR,Jobless,2020-01,,5,,E,2\nFRA,France,CPI,Prices,2020-01,,1,,A,1\n",
        ("2020-01", {"FRA, CPI": [1, 2.5], "JPN, CPI": [3, NAN], "FRA, UR": [5, NAN]}, ""),
    ),
    "the ECB's SDMX, with one series and a month left out": (
        "KEY,FREQ,CURRENCY,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS,TITLE,UNIT\n"
        + "".join(f"EXR.M.USD,M,USD,2020-0{n},1.{n},A,4,US dollar,USD\n" for n in (1, 2, 3, 5)),
        ("2020-01", {"EXR.M.USD": [1.1, 1.2, 1.3, NAN, 1.5]}, ""),
    ),
    "long format at two frequencies": (
        "FREQ,ITEM,TIME_PERIOD,OBS_VALUE\nM,cpi,2020-02,1.5\nM,cpi,2020-03,2\nQ,cpi,2020-Q1,9\n"
        "Q,gdp,2020-Q1,7\n",
        ("2020-02", {"cpi": [1.5, 2], "gdp": [NAN, 7]}, "stand in the last row"),
    ),
    "the BLS's flat file, with annual means": (
        "series_id\tyear\tperiod\tvalue\tfootnote_codes\n"
        + "".join(
            f"{name}\t{date}\t{n + k}.5\t\n"
            for k, name in enumerate(("A1", "B2"))
            for n, date in enumerate(("2019\tM11", "2019\tM12", "2019\tM13", "2020\tM01"))
        ),
        ("2019-11", {"A1": [0.5, 1.5, 3.5], "B2": [1.5, 2.5, 4.5]}, "annual rows were left out"),
    ),
    "a panel with numbered members and two variables": (
        "id,year,y,r\n1,2017,1.5,2\n1,2018,2.5,3\n1,2019,3.5,1\n2,2017,7,8\n2,2018,9,6\n2,2019,8,5\n",
        (
            "2017",
            {"id 1, y": [1.5, 2.5, 3.5], "id 1, r": [2, 3, 1]}
            | {"id 2, y": [7, 9, 8], "id 2, r": [8, 6, 5]},
            "",
        ),
    ),
    "flags before the dates, in Dutch": (
        "opmerking;maand;prijs\n;2019MM11;1,5\nv;2019MM12;2,5\nv;2020MM01;3\n",
        ("2019-11", {"prijs": [1.5, 2.5, 3]}, "'opmerking' holds only text"),
    ),
    "signs and brackets, as a spreadsheet shows them": (
        'date,rate,profit\n2018,1.5%,"$1,200.50"\n2019,-2%,($300.00)\n',
        ("2018", {"rate": [1.5, -2], "profit": [1200.5, -300]}, ""),
    ),
    "another table below": (
        "Datum;a\n2019Q4;1,5\n2020Q1;2\n2020Q2;4\n\nJahreswerte\nDatum;a\n2019;7\n2020;8\n",
        ("2019Q4", {"a": [1.5, 2, 4]}, "header=7"),
    ),
    "a FRED file without its dates": (
        "GDP,RATE\n0,1\n1,2\n3352.1,2.5\n3427.6,3\n3430.1,3.5\n3439.8,4.25\n",
        ("0", {"GDP": [3352.1, 3427.6, 3430.1, 3439.8], "RATE": [NAN, 0.5, 0.5, 0.75]}, "codes"),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_another_file_of_each_kind(read_text, kind):
    text, (first, series, warning) = KINDS[kind]
    found, said = read_noting(read_text, text)
    assert list(found) == list(series)
    np.testing.assert_array_equal(found.T, list(series.values()))
    assert [str(x) for x in found.index] == [str(found.index[0] + n) for n in range(len(found))]
    assert str(found.index[0]) == first
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("kind", "name", "description", "unit"),
    [
        ("a BLS workbook's heading", "LNS14", "Unemployment", None),
        ("metadata under the codes, in French", "S1", "Taux court", "%"),
        ("years across, as the World Bank has them", "Chad", "Growth (%)", None),
        ("the OECD's SDMX, with labels, in no order", "FRA, UR", "France, Jobless", None),
        ("the ECB's SDMX, with one series and a month left out", "EXR.M.USD", "US dollar", "USD"),
        ("signs and brackets, as a spreadsheet shows them", "rate", None, "%"),
    ],
)
def test_titles_and_units_are_kept_through_a_transformation(
    read_text, kind, name, description, unit
):
    attrs = read_text(KINDS[kind][0], codes="diff").attrs
    assert attrs.get("descriptions", {}).get(name) == description
    assert attrs.get("units", {}).get(name) == unit


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Löhne"),
        ("cp1252", "Dépôts à vue (€)"),
        ("cp1250", "Płace"),
        ("cp1251", "Выпуск"),
        ("cp850", "Löhne"),
    ],
)
def test_a_code_page_is_guessed_and_the_names_are_shown(read_text, encoding, name):
    raw = f"Datum;{name}\n2019;1,5\n2020;2,5\n".encode(encoding)
    found, said = read_noting(read_text, raw)
    assert list(found) == [name] and name in said and encoding in said
    assert read_noting(read_text, raw, encoding=encoding)[1] == ""


def test_a_layout_can_be_chosen(read_text):
    text = "year,1,2,3,4\n2018,1.5,2,3,4\n2019,5,6,7,8\n"
    with pytest.warns(bv.DataWarning, match='layout="wide"'):
        assert read_text(text).shape == (8, 1)
    assert list(read_text(text, layout="wide")) == ["1", "2", "3", "4"]


def test_a_column_that_restates_the_dates_can_be_asked_for(read_text):
    text = KINDS["a date with its year and its month again"][0]
    assert list(read_text(text, columns=["Monat"])["Monat"]) == [11, 12, 1]


@pytest.mark.parametrize(
    "headings",
    [("GDP99Q4", "GDP00Q1"), ("GDP_19991028", "GDP_20000128"), ("GDP99M11", "GDP00M2")],
)
def test_vintages_from_a_workbook(tmp_path, headings):
    old, new = headings
    dates = pd.Index(["1999:Q1", "1999:Q2", "1999:Q3", "1999:Q4"], name="DATE")
    table = pd.DataFrame({old: [1, 2, 4, NAN], new: [1, 3, 6, 10]}, dates)
    table.to_excel(tmp_path / "gdp.xlsx", na_rep="#N/A")
    table.rename(columns=lambda x: x.replace("GDP", "P")).to_csv(tmp_path / "p.csv")
    vintages = bv.read_vintages([tmp_path / "gdp.xlsx", tmp_path / "p.csv"], codes={"GDP": "diff"})
    first, second = (vintages[name] for name in sorted(vintages))
    np.testing.assert_array_equal(first.T, [[NAN, 1, 2], [1, 2, 4]])
    np.testing.assert_array_equal(second.T, [[NAN, 2, 3, 4], [1, 3, 6, 10]])
    assert list(first) == ["GDP", "P"] and str(first.index[-1]) == "1999Q3"
    with pytest.raises(bv.DataError, match="a column per vintage"):
        bv.read_vintages(FOLDER / "short_rows_a.csv")

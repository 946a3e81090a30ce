"""A file past a limit is refused from a glimpse. `benchmarks/reading.py` has the times."""

import gzip
import zipfile

import pandas as pd
import pytest

import bvarjax as bv
from benchmarks.reading import across, long, wide
from bvarjax.core import limits
from bvarjax.data.files.formats import sheets, sources


@pytest.mark.parametrize(
    ("layout", "periods", "series", "message"),
    [
        (wide, 60, 40_000, "40,000 series"),
        (wide, 200, 5001, "5,001 series"),
        (wide, 100_001, 5, "100,001 periods"),
        (wide, 4100, 4900, "20,099,001 cells"),
        (across, 100, 6000, "about 6,000 series"),
        (long, 40, 6000, "6,000 series"),
    ],
)
def test_a_large_text_is_refused_before_it_is_split(
    read_text, monkeypatch, layout, periods, series, message
):
    text, split, sizes = layout(periods, series), sources.split_rows, []
    monkeypatch.setattr(sources, "split_rows", lambda x, y: sizes.append(len(x)) or split(x, y))
    with pytest.raises(bv.DataError, match=f"has {message}, and the limit"):
        read_text(text)
    assert sum(sizes) < len(text) / 2


def test_a_few_series_of_a_file_with_too_many_can_be_read(read_text):
    for layout in (wide, across, long):
        assert read_text(layout(4, 5001), columns=["s5000", "s7"]).shape == (4, 2)


def test_separators_within_quotes_are_no_cells(read_text, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 6)
    assert list(read_text('date,a\n1990,"1,234.5"\n1991,"2,345.5"\n').a) == [1234.5, 2345.5]


def test_an_archive_is_unpacked_no_further_than_the_limit(read_text, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(bv.DataError, match="unpacked file has 1,001 bytes or more"):
        read_text(gzip.compress(b"1.5\n" * 10_000))


def test_a_sheet_with_one_far_cell_is_refused_and_one_that_only_claims_it_is_read(tmp_path):
    pd.DataFrame({"a": [1.5, 2.5]}).to_excel(tmp_path / "book.xlsx", index=False)

    def changed(old, new):
        with zipfile.ZipFile(tmp_path / "book.xlsx") as book:
            parts = {name: book.read(name).replace(old, new) for name in book.namelist()}
        with zipfile.ZipFile(tmp_path / "changed.xlsx", "w") as book:
            for name, part in parts.items():
                book.writestr(name, part)
        return tmp_path / "changed.xlsx"

    assert bv.read(changed(b'"A1:A3"', b'"A1:XFD1048576"')).shape == (2, 1)
    with pytest.raises(bv.DataError, match="a sheet has 17,179,869,184 cells"):
        bv.read(changed(b'r="A3"', b'r="XFD1048576"'))


def test_too_little_memory_gives_a_message(read_text, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(sheets, "find_tables", exhausted)
    with pytest.raises(bv.DataError, match="too little memory"):
        read_text("date,a\n1990,1\n")

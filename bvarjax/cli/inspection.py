"""`bvarjax inspect`: say what the reader understood of a file."""

import textwrap

import pandas as pd

from bvarjax.analysis.units import Converter
from bvarjax.cli.config import Table, load_data, without_excluded
from bvarjax.core.files import as_text
from bvarjax.data.files.formats.sheets import Found
from bvarjax.data.files.layouts.table import LAYOUTS
from bvarjax.data.files.reader import reading
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import APPLIED, NAMES
from bvarjax.data.time.business import without_holidays
from bvarjax.data.time.frequencies import at_own_frequency
from bvarjax.data.time.periods import describe_frequency

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}
_CODES = {code: f"{code} ({name})" for name, code in NAMES.items()}
_APPLIED = {code: name for name, code in APPLIED.items()}
_WIDTH, _LONGEST_TEXT = 100, 60


def values_as_csv(options: Table) -> str:
    """Return the table that a model would be given."""
    return load_data(options).rename(columns=as_text).to_csv(lineterminator="\n").rstrip("\n")


def _source(found: Found) -> list[str]:
    table, kind = found.table, found.kind
    if found.separator:
        kind += f", with {_SEPARATORS.get(found.separator, repr(found.separator))} between cells"
    dates = "none, so the rows are numbered"
    if table.labels:
        dates = f"in {table.dates_at}, such as {table.labels[0][1]!r}"
        dates += f" (date_format={table.date_format!r})" if table.date_format else ""
    return [
        f"File:      {found.path}{f', {found.sheet!r}' if found.sheet else ''} ({kind})",
        f"Layout:    {LAYOUTS[table.layout]}",
        f"Dates:     {dates}",
    ]


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."


def _applied(series: pd.Series, code: int | None, source: Source) -> str:
    """Say what was declared of a series, or else what it looks like."""
    name = str(series.name)
    if name in source.scales:
        scale = source.scales[name]
        return _APPLIED[source.codes[name]] + f" x {scale:g}" * (scale != 1)
    suspected = code is None and Converter(series, source).suspected
    return f"a {suspected}?" if suspected else ""


def _row(series: pd.Series, attrs: Table, source: Source) -> dict[str, str]:
    own, name = at_own_frequency(series), series.name
    known = own.loc[own.first_valid_index() : own.last_valid_index()]
    gaps, code = known.index[known.isna()], attrs["transform_codes"].get(name)
    row = {"series": name, "first": "no value", "last": "", "gaps": "", "last value": ""}
    if known.count():
        value = known.iloc[-1]
        row |= {"first": str(known.index[0]), "last": str(known.index[-1])}
        row["gaps"] = f"{len(gaps)} (from {gaps[0]})" if len(gaps) else "0"
        row["last value"] = f"{value:,.0f}" if 1e5 < abs(value) < 1e18 else f"{value:,.6g}"
    return row | {
        "frequency": "" if own is series else describe_frequency(own.index),
        "code": "" if code is None else _CODES.get(code, f"{code} (undefined)"),
        "applied": _applied(own, code, source),
        "unit": _shortened(attrs.get("units", {}).get(name, "")),
        "description": _shortened(attrs.get("descriptions", {}).get(name, "")),
    }


def _aligned(rows: list[dict[str, str]]) -> list[str]:
    """Lay out the columns that hold anything. Names stay whole, so that they can be copied."""
    shown = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [shown, *([row[key] for key in shown] for row in rows)]
    lines = [[text if text.isprintable() else repr(text) for text in cells] for cells in lines]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in lines]


def inspection(options: Table) -> str:
    """Describe the layout, the dates and each series' levels, with the reader's warnings."""
    lines, notes = list[str](), list[str]()
    if "path" in options:
        given = {k: x for k, x in options.items() if k not in ("start", "end", "exclude")}
        frame, tables, notes = reading(given.pop("path"), **given | {"transform": False})
        frame = without_excluded(frame, options)
        lines = [line for found in tables for line in _source(found)]
    else:
        frame = load_data(options | {"transform": False})
    source, attrs, frame.attrs = Source.of(frame), frame.attrs, {}
    rows, frequency = len(frame), describe_frequency(frame.index)
    frame = without_holidays(frame)
    holidays = f", of which {rows - len(frame):,} are holidays" if len(frame) < rows else ""
    span = f"{frame.index[0]} to {frame.index[-1]} ({rows:,} rows{holidays})"
    lines += [f"Frequency: {frequency}, {span}", f"Series:    {frame.shape[1]:,}", ""]
    lines += _aligned([_row(series, attrs, source) for _, series in frame.items()])
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)
    return "\n\n".join(["\n".join(lines), *(wrapper.fill(f"Warning: {note}") for note in notes)])

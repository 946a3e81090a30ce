"""Write a random table in a random layout, for the property tests and the fuzzer."""

import csv
import io

import numpy as np
import pandas as pd

MONTHS = {
    "en": "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
    "de": "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    "fr": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "es": "ene feb mar abr may jun jul ago sep oct nov dic",
}
QUARTERS = {"en": "Q{}", "de": "{}. Quartal", "fr": "T{}", "es": "Trim {}"}
NAMES = ["gdp", "Löhne", "rate (%)", "a, b", "=1+1", "M1", "x y", "Índice", "S&P 500"]
LAYOUTS = ("wide", "long", "across", "years")


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_table(rng):
    frequency = pick(rng, "YQM")
    rows = int(rng.integers(14, 40))
    index = pd.period_range(
        f"{rng.integers(1950, 1990)}-{rng.integers(1, 13):02}", periods=rows, freq=frequency
    )
    names = list(rng.permutation(NAMES)[: rng.integers(2, 5)])
    values = (rng.normal(size=(rows, len(names))) * 10.0 ** rng.integers(0, 5, len(names))).round(2)
    values[1:-1][rng.random(values[1:-1].shape) < 0.05] = np.nan
    return pd.DataFrame(values + 0.0, index.rename("date"), map(str, names))


def part(period, language):
    if period.freqstr[0] == "Q":
        return QUARTERS[language].format(period.quarter)
    return MONTHS[language].split()[period.month - 1]


def date_writer(rng, index, language, mark):
    """Return a function from a period to its one or two cells."""
    unit = index.freqstr[0]
    ways = [
        lambda x: [str(x)],
        lambda x: [f"{x.start_time:%Y-%m-%d} 01:00:00"],
        lambda x: [f"{x.end_time:%d.%m.%y}"],
        lambda x: [f"{x.end_time:%m/%d/%Y}"],
        lambda x: [f"{x.end_time:%Y%m%d}"],
        lambda x: [str((x.start_time - pd.Timestamp("1899-12-30")).days)],
    ]
    if unit != "Y":
        count = 4 if unit == "Q" else 12
        ways += [
            lambda x: [f"{part(x, language)} {x.year}"],
            lambda x: [f"{x.year}{x.month:02}"],
            lambda x: [f"{x.year + x.ordinal % count / count:.4f}".replace(".", mark)],
            lambda x: [str(x.year), part(x, language)],
            lambda x: [str(x.year), str(x.ordinal % count + 1)],
        ]
    return pick(rng, ways)


def written(rng, table, layout):
    """Return the bytes of a file that holds the table."""
    language, separator = pick(rng, list(MONTHS)), pick(rng, ",;\t")
    mark, gap = pick(rng, ".,") if separator != "," else ".", pick(rng, ["", "NA", "..", "#N/A"])
    cells = table.map(lambda x: gap if np.isnan(x) else f"{x:.2f}".replace(".", mark))
    dated = date_writer(rng, table.index, language, mark)
    periods, names = list(table.index[:: pick(rng, [1, -1])]), list(table)
    titles = [pick(rng, ["date", "when", "Zeit"]), "part"][: len(dated(periods[0]))]
    if layout == "wide":
        place = rng.integers(len(names) + 1)
        rows = [(titles, names), *((dated(x), list(cells.loc[x])) for x in periods)]
        rows = [[*own[:place], *date, *own[place:]] for date, own in rows]
    elif layout == "long":
        rows = [["series", *titles, pick(rng, ["OBS_VALUE", "Wert", "x"]), "source"]]
        pairs = [(name, x) for name in names for x in periods]
        pairs = sorted(pairs, key=lambda pair: pair[1]) if rng.random() < 0.5 else pairs
        rows += [[name, *dated(x), cells.loc[x, name], "office"] for name, x in pairs]
        order = rng.permutation(len(rows[0]))
        rows = [[row[i] for i in order] for row in rows]
    elif layout == "across":
        rows = [["", *dates] for dates in zip(*map(dated, periods), strict=True)]
        rows += [[name, *cells.loc[periods, name]] for name in names]
    else:
        first, last = (table.index[i].year for i in (0, -1))
        whole = pd.period_range(f"{first}-01", f"{last}-12", freq=table.index.freq)
        cells = cells.reindex(whole, fill_value=gap)
        rows = [["series", "year", *(part(x, language) for x in whole[whole.year == first])]]
        rows += [
            [name, str(year), *cells.loc[whole.year == year, name]]
            for name in names
            for year in range(first, last + 1)
        ]
    above = pick(rng, [[], [["Table 3: Accounts"], []]])
    below = pick(rng, [[], [[], ["Source: an office"]]])
    text = io.StringIO()
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = pick(rng, ["\n", "\r\n"])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows(above + rows + below)
    return text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def random_file(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng)
    layout = pick(rng, LAYOUTS[: 3 if table.index.freqstr[0] == "Y" else 4])
    return table, written(rng, table, layout)


def mutated(rng, raw):
    """Cut, repeat, swap or overwrite a few pieces of a file."""
    pieces = [b'"', b",", b";", b"\n", b"\0", b"\xff", b"1e999", b"-", b"9" * 30, b"Q", b" ", b"%"]
    for _ in range(rng.integers(1, 5)):
        a, b = np.sort(rng.integers(len(raw) + 1, size=2))
        b = min(b, a + pick(rng, [1, 4, 40, len(raw)]))
        lines = raw.split(b"\n")
        raw = pick(
            rng,
            [
                raw[:a] + raw[b:],
                raw[:b] + raw[a:],
                raw[:a] + pick(rng, pieces) + raw[b:],
                raw[:a] + rng.bytes(b - a) + raw[b:],
                b"\n".join(lines[i] for i in rng.integers(len(lines), size=len(lines))),
            ],
        )
    return raw

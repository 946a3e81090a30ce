"""The chapters on the links between series: connectedness, and what helps to predict what."""

from collections.abc import Mapping

import pandas as pd

from bvarjax.briefing.agenda import Agenda, Choices
from bvarjax.briefing.briefing import Chapter, Content, not_computed
from bvarjax.core import limits
from bvarjax.core.checks import check_integer, check_known, chosen, listing
from bvarjax.core.errors import InputError, SamplingError, naming
from bvarjax.data.frames import locate
from bvarjax.data.sample.sample import Sample
from bvarjax.report.numbers import quantile_name, wrapped
from bvarjax.report.page import Section, png
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.workbook import list_sheet, tables_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.structural.effect_units import read_units
from bvarjax.results.structural.links import causes_and_effects, members_of, scheme_for_all

CONNECTEDNESS_KEYS = ("horizon", "identification", "series", "time", "units")
FILES = ("connectedness.csv", "connectedness_over_time.csv", "granger.csv")
_SHARES_KEY = "Each row adds up to 100 over the series. The range under a figure holds 68%."
_GRANGER_KEY = (
    "The probability is that of the coefficients lying further from their centre than zero does, "
    "so a small one says that the lags help. Under 1% counts as strong evidence, and under 10% as "
    "some. A prior that shrinks makes this cautious. Helping to predict is not causing."
)
_SPARSE = (
    "This prior shrinks most effects across series to nearly zero, so it finds only strong ones. "
    'Compare with the model that is recommended for purpose="policy".'
)


def check_links(table: Choices, tests: Mapping[str, Choices], sample: Sample, lags: int) -> None:
    """Refuse the mistakes in [connectedness] and in each [granger.NAME] before sampling."""
    names, periods = list(sample.data.columns), sample.data.index[lags:]
    if table:
        with naming("[connectedness]"):
            check_integer("horizon", table.get("horizon", 10), 1, limits.HORIZON)
            scheme_for_all(table.get("identification", "generalised"), names)
            series = list(members_of(table.get("series"), names).index)
            read_units(sample, series, table.get("units", "fitted"), False)
            locate(periods, table.get("time", periods[-1]), "time")
    for name, test in tests.items():
        with naming(f"[granger.{name}]"):
            check_known("key", test, ["causes", "effects"])
            causes_and_effects(test.get("causes"), test.get("effects"), names)


def connectedness(fit: Estimates, agenda: Agenda) -> Chapter:
    title = "Connectedness"
    if not agenda.connectedness:
        return Chapter()
    try:
        found = fit.connectedness(**agenda.connectedness)
    except (InputError, SamplingError) as error:
        return not_computed(title, error)
    lines, table, frame = found.describe(), found._for_people(), found.to_frame(agenda.quantiles)
    files: dict[str, Content] = {FILES[0]: frame}
    sheets = [tables_sheet(title, lines, [table]), list_sheet("Connectedness shares", frame)]
    if found.over_time is not None:
        bands: pd.DataFrame = found.over_time.quantile(agenda.quantiles, "draw").to_pandas().T
        files[FILES[1]] = path = bands.rename(columns=quantile_name).reset_index()
        sheets.append(list_sheet("Connectedness over time", path))
    images = {"Who passes shocks to whom": png(found.plot())}
    section = Section(title, lines, tables=[table], images=images, notes=[_SHARES_KEY])
    return Chapter([section], sheets, files, wrapped(title, lines[0]))


def granger(fit: Estimates, agenda: Agenda) -> Chapter:
    title, called = "What helps to predict what", fit.sample.source.title
    try:
        frames = {name: fit.granger(**test) for name, test in agenda.granger.items()}
    except InputError as error:
        return not_computed(title, error)
    if not frames:
        return Chapter()
    lines, tables = [], []
    for name, frame in frames.items():
        causes = chosen(agenda.granger[name]["causes"], fit.data.columns)
        lines.append(f"{name}: do the lags of {listing(map(called, causes), 6)} help to predict?")
        rows = [
            Row(called(x.Index), [x.evidence, Cell(x.probability, None)])
            for x in frame.itertuples()
        ]
        tables.append(Table(name, ["evidence", "probability"], rows))
    lines += [_SPARSE] * fit.model.prior.selects
    return Chapter(
        [Section(title, lines, tables=tables, notes=[_GRANGER_KEY])],
        [tables_sheet("Granger", [*lines, _GRANGER_KEY], tables)],
        {FILES[2]: pd.concat(frames, names=["test"]).reset_index()},
        "\n\n".join([wrapped(title, *lines), *map(str, tables)]),
    )

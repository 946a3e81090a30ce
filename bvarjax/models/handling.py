"""How the recommended model takes each series: its transformation, its units and its bound."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import check_choice, check_known, refuse
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import silenced
from bvarjax.data.sample.hazards import MIN_PERIODS
from bvarjax.data.sample.sample import Sample, rows_a_year
from bvarjax.data.series import subjects as kinds
from bvarjax.data.series.bounds import lower_bound
from bvarjax.data.series.levels import Levels
from bvarjax.data.series.recoding import as_modelled, recoded
from bvarjax.data.series.source import Source
from bvarjax.data.series.subjects import Subject
from bvarjax.data.series.transforms import APPLIED, DIFFERENCES
from bvarjax.data.time.frequencies import at_own_frequency

# Dickey and Fuller's 5% limit for periods x (1 - slope), in an autoregression with an intercept.
_UNIT_ROOT = 14
# A trend's mean change is at least this many standard errors.
_TREND = 3
# A level has shifted if its newest values are all this many of its earlier SDs from where it was.
_SHIFT = 4
# Changes of growth add up twice, and so do their errors. Each such code has a gentler one.
_ONE_FEWER = {3: "diff", 6: "log-diff", 7: "pct-change"}
_RATES = (kinds.INTEREST, kinds.UNEMPLOYMENT)
_NO_AMOUNTS = (*_RATES, kinds.SPREAD, kinds.OTHER)
# An interest rate in per cent has been above this.
_FRACTION = 0.45
_LARGEST_LOG = 25
# Steps that are shares of the level grow with at least this power of it.
_ELASTICITY = 0.3


def _with_kinds(found: Mapping[str, Subject], given: Any, sample: Sample) -> dict[str, Subject]:
    """Put the user's `kinds` in place of our own."""
    if not isinstance(given, Mapping | None):
        refuse("kinds", given, 'what each series is, like {"HICP": "price"}')
    check_known("series in `kinds`", given or {}, [*found, *sample.dropped_series])
    for name, kind in (given or {}).items():
        check_choice(f"kinds[{name!r}]", kind, kinds.KINDS)
    return {k: x._replace(kind=(given or {}).get(k, x.kind)) for k, x in found.items()}


def _is_steady(subject: Subject) -> bool:
    """Whether it is a rate that wanders far, and yet returns to a trend."""
    return subject.kind in _RATES or (subject.is_nominal and subject.form == "change")


def _wandering(data: pd.DataFrame) -> pd.Series:
    """Whether each series may have a unit root."""
    slopes = 1 - (data.diff() ** 2).mean() / data.var() / 2
    return (slopes > 0.7) & (data.count() * (1 - slopes) < _UNIT_ROOT)


def _in_levels(data: pd.DataFrame) -> list[str]:
    """Return the series with a trend, and those that wander if most do."""
    changes, wanders = data.diff(), _wandering(data)
    trends = wanders & (changes.mean().abs() > _TREND * changes.sem())
    return list(data.columns[wanders if wanders.mean() > 0.5 else trends])


def _has_shifted(values: pd.Series, a_year: int) -> bool:
    """Whether a series has left its whole range within five years, and has stayed where it went."""
    known = values.dropna().to_numpy()
    for since in range(max(3, a_year // 2), min(5 * a_year, len(known) // 3) + 1):
        before, after = known[:-since], known[-since:]
        gaps = (after - before.mean()) * np.sign(after[0] - before.mean())
        if gaps.min() > _SHIFT * before.std() and gaps[-1] > 0.7 * gaps.max():
            return True
    return False


def to_difference(
    given: Sample, recoded: Sample, found: Mapping[str, Subject], chosen: Collection[str]
) -> list[str]:
    """Return `differences`, from the sample before and after the `chosen` series were recoded."""
    wander, known = _in_levels(given.known), recoded.known

    def has_no_mean(name: str) -> bool:
        subject = found[name]
        if name in wander or (subject.is_nominal and subject.form == "logarithm"):
            return True
        is_level = recoded.source.codes.get(name, 1) in (1, 4) and subject.form != "change"
        return is_level and _has_shifted(known[name], rows_a_year(known.index))

    return [x for x in known if x not in chosen and not _is_steady(found[x]) and has_no_mean(x)]


def _published(column: pd.Series, source: Source) -> pd.Series:
    """Return a column's levels, or nothing if they are not known."""
    name, levels = str(column.name), source.levels
    if name not in source.codes:
        return column
    if name in source.scales:
        return (
            column[:0] if DIFFERENCES[source.codes[name]] else Levels.of(column, source).published
        )
    is_stored = levels is not None and name in levels and levels.index.dtype == column.index.dtype
    return levels[name].reindex(column.index) if is_stored and levels is not None else column[:0]


def _moves_by_amounts(levels: pd.Series) -> bool:
    """Whether a series has grown by half or more, and its steps have hardly grown with it."""
    known = levels.dropna()
    ends = known.iloc[: len(known) // 3], known.iloc[-(len(known) // 3) :]
    (first, last), (early, late) = (x.mean() for x in ends), (x.diff().abs().median() for x in ends)
    return bool(last > 1.5 * first and late < early * (last / first) ** _ELASTICITY)


def _transformation(subject: Subject, code: int, levels: pd.Series) -> str | None:
    """Return what a series is better modelled as, if not as it came."""
    is_positive = bool(levels.min() > 0)
    if subject.kind in _RATES and subject.form == "level":
        has_log = subject.kind == kinds.UNEMPLOYMENT and is_positive
        return "log" if has_log or code > 3 else "level"
    if code in _ONE_FEWER:
        return _ONE_FEWER[code]
    if subject.form == "change":  # Such as the change in a rate of inflation.
        return "level" if code == 2 and subject.is_nominal else None
    if subject.form == "level" and is_positive and code in (1, 2, 4):
        own = np.log(at_own_frequency(levels)).to_frame()
        is_amount = subject.kind not in _NO_AMOUNTS and _wandering(own).item()
        if (is_amount and code == 1) or (subject.trends and (is_amount or code == 1)):
            is_unknown = subject.kind == kinds.OTHER or (
                subject.is_guess and not subject.is_nominal
            )
            return None if is_unknown and _moves_by_amounts(levels) else "log-diff"
    return None


def _transformations(
    frame: pd.DataFrame, source: Source, found: Mapping[str, Subject]
) -> dict[str, str]:
    """Return `modelled`. A series stays as it came if it cannot be recoded."""
    forms = [x.form for x in found.values() if x.trends]
    chosen, has_logs = {}, forms.count("logarithm") > len(forms) / 2
    for name, subject in found.items():
        code = source.codes.get(name, 1)
        kind = _transformation(subject, code, _published(frame[name], source))
        if kind == "log-diff" and code == 1 and has_logs and frame[name].max() < _LARGEST_LOG:
            continue  # Among logarithms, it is one too.
        if kind is not None and APPLIED[kind] != code:
            chosen[name] = kind
    return _possible(frame, source, chosen)


def _undifferenced(
    frame: pd.DataFrame, source: Source, found: Mapping[str, Subject], chosen: Mapping[str, str]
) -> dict[str, str]:
    """Return `modelled` with logs in place of growth rates, and levels in place of changes."""
    levels = {}
    for name, subject in found.items():
        code = source.codes.get(name, 1)
        has_log = (APPLIED[chosen[name]] if name in chosen else code) >= 4
        has_log &= (code >= 4 or subject.kind not in _RATES) and not (
            _published(frame[name], source).min() <= 0
        )
        if APPLIED[kind := "log" if has_log else "level"] != code:
            levels[name] = kind
    return _possible(frame, source, levels)


def _possible(frame: pd.DataFrame, source: Source, chosen: dict[str, str]) -> dict[str, str]:
    """Try them all at once, and then each half, since few fail."""
    try:
        recoded(frame, source, {name: APPLIED[kind] for name, kind in chosen.items()})
    except DataError:
        pairs = list(chosen.items())
        halves = (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]) if len(pairs) > 1 else ()
        return {k: x for half in halves for k, x in _possible(frame, source, dict(half)).items()}
    return chosen


def understood(
    table: pd.DataFrame,
    select: Callable[..., Sample],
    told: Any,
    modelled: Any,
    has_trends: bool,
    in_levels: bool,
    spared: Sequence[str] = (),
) -> tuple[pd.DataFrame, Sample, Sample, dict[str, Subject], dict[str, str]]:
    """Return the rows in use, the sample before and after recoding, its subjects, and `modelled`.

    Recoding moves the first row, which can let in a series that had just too few values, or leave
    one out. The first kind is `spared` in a second pass.
    """
    given = select(sparse=spared)
    frame = table.loc[given.history.index, given.data.columns]
    found = _with_kinds(kinds.subjects(frame, given.source), told, given)
    if not has_trends:  # With no trend to follow, a rate is better taken like any other series.
        rates = [name for name, x in found.items() if x.is_nominal and _is_steady(x)]
        found = {k: x._replace(kind=kinds.OTHER) if k in rates else x for k, x in found.items()}
    chosen = _transformations(frame, given.source, found)
    chosen = _undifferenced(frame, given.source, found, chosen) if in_levels else chosen
    chosen |= as_modelled(modelled) or {}
    with silenced(DataWarning):  # They were just given.
        selected = select({name: APPLIED[x] for name, x in chosen.items()})
        if new := [name for name in selected.data if name not in found and name not in spared]:
            return understood(table, select, told, modelled, has_trends, in_levels, [*spared, *new])
    return frame, given, selected, {name: found[name] for name in selected.data}, chosen


def is_fraction(rate: pd.Series) -> bool:
    return bool(rate.abs().max() < _FRACTION)


def _floor_of(rate: pd.Series, a_year: int, has_shadow: bool) -> Any:
    """Return the band that an interest rate has lain in, or zero if it was never below.

    With no shadow rate the bound is the bottom of that band, so that nothing is censored.
    """
    size = 400 if is_fraction(rate) else 1  # A fraction may be for a quarter, so ask more of it.
    found = lower_bound(size * rate, a_year)
    if found is None or (not has_shadow and rate.min() > 0):
        return 0.0 if rate.min() > 0 else None
    bottom, top = (round(x / size, 8) for x in found)
    return (bottom, top) if has_shadow and bottom < top else bottom


def floors(
    frame: pd.DataFrame,
    sample: Sample,
    found: Mapping[str, Subject],
    chosen: Mapping[str, Any],
    has_shadows: bool,
) -> dict[str, Any]:
    """Return the `bounds` of the rates that are modelled as levels, and seen in each row.

    Only short rates get shadow values, if any do.
    """
    bounds, a_year, source = {}, rows_a_year(frame.index), sample.source
    for name, subject in found.items():
        code = APPLIED[chosen[name]] if name in chosen else source.codes.get(name, 1)
        is_rate = subject.kind == kinds.INTEREST and subject.form == "level"
        if is_rate and code == 1 and name not in sample.aggregates:
            levels = _published(frame[name], source)
            is_long = subject.rank[0] == kinds.LONG_RATE
            floor = _floor_of(levels, a_year, has_shadows and not is_long)
            floor = None if is_long and levels.min() <= 0 else floor
            if floor is not None and (levels > np.max(floor)).sum() >= 2 * MIN_PERIODS + a_year:
                bounds[name] = (floor, None)
    return bounds


def sums_of_spreads(groups: Iterable[Sequence[str]], found: Mapping[str, Subject]) -> list[str]:
    """Return the interest rates that are the most quoted one plus spreads."""
    sums = []
    for group in groups:
        rates = [name for name in group if found[name].kind == kinds.INTEREST]
        if len(rates) < len(group):
            sums += sorted(rates, key=lambda name: found[name].rank)[1:]
    return sums

"""Rules of thumb, as the benchmark that a model has to beat."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.analysis.units import periods_a_year
from bvarjax.core import limits
from bvarjax.core.checks import by_name, check_choice, check_integer, check_known, listing, refuse
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.frames import as_frame, as_label
from bvarjax.data.series import subjects as kinds
from bvarjax.data.series.levels import Levels, coded
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import DIFFERENCES
from bvarjax.data.time.business import stepped
from bvarjax.data.time.frequencies import own_frequency
from bvarjax.models.choices import COUNTS, RunOptions
from bvarjax.results.forecast.forecast import Forecast

RULES = ("growth", "inflation", "autoregression", "no-change")
_YEARS, _INFLATION_YEARS = 20, 3
_FEWEST_VALUES, _FEWEST_ERRORS = 10, 40
# The periods whose middle lies between these days are left out of the regressions.
_PANDEMIC = pd.Period("2020-03-01", "D").ordinal, pd.Period("2021-03-31", "D").ordinal

Ahead = Float[np.ndarray, "origin step"]
# A rule's paths from some rows of its series, for so many steps.
Extrapolation = Callable[[Int[np.ndarray, " origin"], int], Ahead]


def _usual_rule(subject: kinds.Subject, code: int, usual: str | None) -> str:
    if subject.kind in (kinds.PRICE, kinds.WAGE):
        return "inflation"
    if subject.form == "change":
        return "growth"
    if subject.kind in (kinds.INTEREST, kinds.COMMODITY, kinds.EXCHANGE, kinds.ASSET):
        return "no-change"
    if subject.kind in (kinds.UNEMPLOYMENT, kinds.SPREAD):
        return "autoregression"
    is_amount = subject.kind in (kinds.ACTIVITY, kinds.TURNOVER, kinds.MONEY)
    if subject.trends or (is_amount and usual != "levels"):
        return "growth"
    return "no-change" if DIFFERENCES[code] else "autoregression"


def _autoregression(values: pd.Series, lags: int, rows: int) -> Extrapolation:
    x, index = values.to_numpy(), values.index
    used = np.arange(lags + int(np.isnan(x[0])), len(x))[-rows:]
    if isinstance(index, pd.PeriodIndex):
        days = sum(index[used].asfreq("D", side).asi8 for side in ("start", "end")) / 2
        calm = used[(days < _PANDEMIC[0]) | (days > _PANDEMIC[1])]
        used = calm if len(calm) > len(used) / 2 else used
    back = np.arange(lags)
    design = np.c_[x[used[:, None] - 1 - back], np.ones(len(used))]
    *slopes, intercept = np.linalg.lstsq(design, x[used], rcond=None)[0]

    def ahead(origins: Int[np.ndarray, " origin"], steps: int) -> Ahead:
        state, found = x[origins[:, None] - back], np.empty((len(origins), steps))
        for step in range(steps):
            found[:, step] = state @ slopes + intercept
            state = np.c_[found[:, step], state[:, :-1]]
        return found

    return ahead


def _extrapolation(rule: str, values: pd.Series, a_year: int) -> tuple[Extrapolation, int]:
    """Return a rule, and the first row that it can start from."""
    x = values.to_numpy()
    if rule == "autoregression":
        return _autoregression(values, 2, len(x)), 1
    if rule == "growth":
        changes = _autoregression(values.diff(), 1, _YEARS * a_year)
        return lambda at, steps: x[at, None] + changes(at, steps).cumsum(axis=1), 1
    if rule == "inflation":
        span = min(_INFLATION_YEARS * a_year, len(x) // 2)
        drift = (x - np.roll(x, span)) / span
        return lambda at, steps: x[at, None] + np.outer(drift[at], np.arange(1, steps + 1)), span
    return lambda at, steps: np.repeat(x[at, None], steps, axis=1), 0


def _paths(
    rule: str, values: pd.Series, a_year: int, steps: int, picks: Float[np.ndarray, "pair steps"]
) -> Float[np.ndarray, "draw step"]:
    """Return the rule's path, and then that path plus and minus runs of its own past errors.

    `picks` are shares of the way back through those, with a sign. A long path takes several runs.
    """
    x, (ahead, first) = values.to_numpy(), _extrapolation(rule, values, a_year)
    length = min(steps, (len(x) - first) // 2)
    origins = np.arange(first, len(x) - length)[::-1][: max(_YEARS * a_year, _FEWEST_ERRORS)]
    past = x[origins[:, None] + np.arange(1, length + 1)] - ahead(origins, length)
    picks = picks[:, : -(-steps // length)]
    runs = (
        np.diff(past, prepend=0)[(abs(picks) * len(past)).astype(int)] * np.sign(picks)[..., None]
    )
    errors = runs.reshape(len(picks), runs.shape[1] * length)[:, :steps].cumsum(axis=1)
    return ahead(np.array([len(x) - 1]), steps) + np.r_[np.zeros((1, steps)), errors, -errors]


@dataclass(frozen=True, eq=False, repr=False)
class NaiveFit:
    """What `Naive.fit` returns.

    Attributes:
        data: The series that have a rule.
        rules: The rule of each one.
    """

    data: pd.DataFrame
    rules: Mapping[str, str]
    _source: Source
    _forms: Mapping[str, str]
    _shape: tuple[int, int]
    _seed: int

    def _series(
        self, name: str, horizon: int, rows: int, picks: Float[np.ndarray, "pair steps"]
    ) -> Float[np.ndarray, "draw step"]:
        """Return the last `rows` of the series up to the horizon, in the units of the data."""
        known = Levels.of(self.data[name], self._source)
        rule, form = self.rules[name], self._forms[name]
        levels = known.filled.reindex(self.data.index)
        levels = levels.loc[levels.first_valid_index() : levels.last_valid_index()]
        steps = horizon + int((self.data.index > levels.index[-1]).sum())
        grows = rule in ("growth", "inflation")
        sums = grows and form == "change"
        logs = form == "level" and levels.min() > 0 and (grows or known.code >= 4)
        values = levels.cumsum() if sums else np.log(levels) if logs else levels
        paths = _paths(rule, values, periods_a_year(self.data.index) or 4, steps, picks)
        with np.errstate(all="ignore"):
            paths = np.diff(paths, prepend=values.iloc[-1]) if sums else paths
            paths = np.exp(paths) if logs else paths
            whole = np.c_[np.tile(levels.iloc[-rows - 2 :], (len(paths), 1)), paths]
            whole = np.pad(whole, ((0, 0), (rows, 0)), "edge")  # For a series that began late.
            return known.scale * coded(whole[:, -rows - 2 :], known.code)

    def forecast(self, horizon: int = 8, *, seed: int | None = None) -> Forecast:
        """Return draws whose median is each rule's path. Their spread is its past errors'."""
        check_integer("horizon", horizon, 1, limits.HORIZON)
        check_integer("seed", seed := self._seed if seed is None else seed, 0)
        rng, count = np.random.default_rng(seed), self._shape[0] * self._shape[1]
        pairs = (count - 1) // 2
        rows = int(np.logical_and.accumulate(self.data.isna().to_numpy()[::-1]).sum(axis=0).max())
        # Every past date gets its share of the draws, and all the series take the same dates.
        shares = np.tile((np.arange(pairs)[:, None] + 0.5) / max(pairs, 1), rows + horizon)
        picks = rng.permuted(shares, axis=0) * rng.choice([-1, 1], shares.shape)
        order = rng.permutation(np.arange(count) % (2 * pairs + 1))
        known = self.data.reindex(stepped(self.data.index, range(1 - rows, horizon + 1))).to_numpy()
        paths = np.tile(known, (count, 1, 1))
        for place, name in enumerate(self.data):
            own = self._series(name, horizon, len(known), picks)[order]
            paths[..., place] = np.where(np.isnan(known[:, place]), own, known[:, place])
        found = Forecast.of(paths.reshape(*self._shape, *known.shape), self.data, horizon)
        return replace(found, source=self._source)

    def __repr__(self) -> str:
        groups = {rule: [k for k, x in self.rules.items() if x == rule] for rule in RULES}
        lines = (f"  {rule}: {listing(names)}" for rule, names in groups.items() if names)
        return "\n".join([f"Rules of thumb, from data up to {self.data.index[-1]}", *lines])


def usable_series(frame: pd.DataFrame) -> list[str]:
    """Return the series that have enough values, at the frequency of the rows."""
    counts = frame.count()
    return [x for x in frame if counts[x] >= _FEWEST_VALUES and own_frequency(frame[x]) is None]


@dataclass(frozen=True)
class Naive:
    """A rule of thumb for each series, chosen by what it measures. It is a backtest's benchmark.

    Args:
        rules: Rules by series, in place of the usual ones. "growth" is an AR(1) of the last 20
            years' growth, "inflation" carries on the last 3 years' rate, "autoregression" is an
            AR(2) of the level, and "no-change" keeps the last value.
    """

    rules: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.rules, Mapping):
            refuse("rules", self.rules, 'rules by series, like {"UNRATE": "no-change"}')
        for rule in self.rules.values():
            check_choice("rules", rule, RULES)

    def fit(
        self,
        data: Any,
        draws: int = 1000,
        *,
        chains: int = 1,
        seed: int = 0,
        start: Any = None,
        end: Any = None,
        **options: Any,
    ) -> NaiveFit:
        """Choose the rules. The other arguments of `VAR.fit` for its sampler have no effect."""
        check_known("option", options, [*COUNTS, "method", "progress", *RunOptions.__annotations__])
        for name, value, least in (("draws", draws, 1), ("chains", chains, 1), ("seed", seed, 0)):
            check_integer(name, value, least)
        frame = as_frame(data)
        first, last = (x if x is None else as_label(frame.index, x) for x in (start, end))
        frame = frame.loc[first:last]
        given, names = by_name(self.rules, frame.columns), usable_series(frame)
        need = f"A rule of thumb needs {_FEWEST_VALUES} values, at the frequency of the rows"
        if not names:
            raise DataError(f"{need}, and no series has them.")
        if len(names) < frame.shape[1]:
            warn(f"{need}. Left out: {listing(frame.columns.drop(names))}.", DataWarning)
        frame = frame.loc[: frame[names].last_valid_index(), names]
        source = Source.of(data).cut(frame)
        found = kinds.subjects(frame, source)
        rules = {
            name: given.get(name) or _usual_rule(x, source.codes.get(name, 1), source.usual(name))
            for name, x in found.items()
        }
        forms = {name: x.form for name, x in found.items()}
        return NaiveFit(frame, rules, source, forms, (chains, draws), seed)

    def __repr__(self) -> str:
        return f"Naive({dict(self.rules) or ''})"

"""The law of a VAR's unknown values in its latest periods, given its parameters.

The errors are linear in those values, so they are normal, and ties cut that law to a plane. The
mean of any weighted sum of the values is then linear in the data, which gives the weights of news
(Bańbura and Modugno 2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.analysis.forecast.paths import Origin, Paths, errors_per_unit
from bvarjax.analysis.forecast.truncated import shift_into_box
from bvarjax.covariance.covariance import Covariance, Draws
from bvarjax.covariance.structure import Structure
from bvarjax.data.sample.ties import Tie

Items = Float[np.ndarray, "draw item"]


class Known(NamedTuple):
    """What is known of a window's rows. Ties count rows from the start of the data.

    Attributes:
        box: What the censored values lie between, if there are any. They are NaN in `values`.
        held: Those of them that stay as each draw has them.
    """

    values: Float[np.ndarray, "step series"]
    ties: Sequence[Tie]
    box: Float[np.ndarray, "2 step series"] | None = None
    held: Bool[np.ndarray, "step series"] | None = None


class Solved(NamedTuple):
    """The values of the rows before the window and in it, and the target's slope in the data."""

    values: Paths
    cell_weights: Float[np.ndarray, "draw step series"]
    tie_weights: Float[np.ndarray, "draw tie"]


@dataclass(frozen=True)
class Window:
    """The rows from `first` on, for one batch of draws.

    Attributes:
        origin: Its extra regressors are those of the window's rows.
        reach: So many rows before the window are taken as they were drawn.
        future: The errors' covariance after the fitted rows. Those rows all take the last one's.
        luck: Seeds the draw of censored values, so that the same data give the same answer.
    """

    draws: Draws
    origin: Origin
    first: int
    reach: int
    last: Structure
    future: Structure
    luck: int

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        draws: Draws,
        covariance: Covariance,
        origin: Origin,
        first: int,
    ) -> "Window":
        ahead = max(first + len(origin.extra) - len(origin.data), 1)
        laws = covariance.structure(draws, last=True), covariance.future(rng, draws, ahead)
        reach = max([origin.layout.lags, *(len(tie.rows) for tie in origin.ties)])
        return cls(
            draws, origin, first, min(reach, first), *laws, int(rng.spawn(1)[0].integers(2**63))
        )

    @property
    def fitted_rows(self) -> int:
        return len(self.origin.data) - self.first

    def before(self) -> Paths:
        return self.origin.recent(self.draws, self.fitted_rows + self.reach)[:, : self.reach]

    def _errors(self, values: Float[np.ndarray, "draw row series"], start: int, stop: int) -> Paths:
        """Return the errors of some steps, from the values of the rows before and in the window."""
        origin, first = self.origin, self.first + start
        own = values[:, self.reach + start - origin.layout.lags : self.reach + stop]
        errors = origin.errors(self.draws, first, own, origin.extra[start:stop])
        if origin.treatment is not None:
            excess = origin.treatment.excess[first : self.first + stop]
            errors[:, : len(excess)] -= excess
        return errors

    def _weighted(
        self, columns: Float[np.ndarray, "draw step series column"]
    ) -> Float[np.ndarray, "draw step series column"]:
        """Multiply by the errors' precision. Values with no likelihood have none."""
        steps, treatment = columns.shape[1], self.origin.treatment
        fitted = min(self.fitted_rows, steps)
        counted = None if treatment is None else treatment.counted[self.first :][:fitted]
        parts = [self.last.divide(columns[:, :fitted], counted)]
        if steps > fitted:
            parts.append(self.future.during(slice(steps - fitted)).divide(columns[:, fitted:]))
        return np.concatenate(parts, axis=1)

    def _on_lags(self, pulls: Float[np.ndarray, "draw series"], step: int, onto: Paths) -> None:
        """Add to the steps before `step` what a pull on its equations is worth in their values."""
        layout = self.origin.layout
        moved = self.origin.dynamics(self.draws).adjoint(self.first + step, pulls[..., None])
        by_lag = moved.reshape(-1, layout.lags, layout.series)[:, :step]
        onto[:, step - by_lag.shape[1] : step] += by_lag[:, ::-1]

    def solve(
        self,
        known: Known,
        before: Paths,
        target: Float[np.ndarray, "step series"] | None = None,
        rng: np.random.Generator | None = None,
    ) -> Solved:
        """Return the mean of the values, or with `rng` a draw of those up to the newest data.

        Censored values are drawn in either case. The slopes take them as missing.
        """
        count, (total, series) = len(before), known.values.shape
        told = [*np.flatnonzero(~np.isnan(known.values).all(axis=1)), self.fitted_rows - 1]
        censored = (
            np.zeros((total, series), bool)
            if known.box is None
            else np.isfinite(known.box).any(axis=0)
        )
        told += list(np.flatnonzero(censored.any(axis=1)))
        steps = 1 + max([*told, *(tie.rows[-1] - self.first for tie in known.ties)])
        values = np.concatenate([before, np.tile(np.nan_to_num(known.values), (count, 1, 1))], 1)
        slopes = np.tile(np.zeros((total, series)) if target is None else target, (count, 1, 1))
        for step in range(total - 1, steps - 1, -1) if target is not None else ():
            self._on_lags(slopes[:, step], step, slopes)

        is_open = np.isnan(known.values[:steps])
        if known.held is not None:
            fitted, held = self.fitted_rows, known.held[: self.fitted_rows]
            drawn = self.origin.recent(self.draws, fitted)
            values[:, self.reach : self.reach + fitted][:, held] = drawn[:, held]
            is_open &= ~known.held[:steps]
        effects = errors_per_unit(self.origin.dynamics(self.draws), self.first, is_open)
        shape = (count, steps * series, effects.shape[-1])
        weighted = self._weighted(effects).reshape(shape)
        precision = effects.reshape(shape).swapaxes(1, 2) @ weighted
        shift = -self._errors(values, 0, steps).reshape(count, 1, -1) @ weighted
        cut = censored[:steps][is_open]
        # These give the mean, and the covariance with the censored values.
        units = np.broadcast_to(np.eye(len(cut))[cut], (count, cut.sum(), len(cut)))
        further = [shift.copy(), units] if cut.any() else []
        if rng is not None:
            shift += rng.standard_normal(shift.shape) @ np.linalg.cholesky(precision).swapaxes(1, 2)
        ties, totals = self._plane(known.ties, values, is_open)
        right = [
            shift,
            slopes[:, :steps][:, is_open][:, None],
            *further,
            np.broadcast_to(ties, (count, *ties.shape)),
        ]
        found = np.linalg.solve(precision, np.concatenate(right, axis=1).swapaxes(1, 2))
        free, spread = np.split(found, [found.shape[2] - len(ties)], axis=2)
        misses = ties @ free - totals[..., None] * np.isin(np.arange(free.shape[2]), [0, 2])
        multipliers = np.linalg.solve(ties @ spread, misses)
        free = free - spread @ multipliers
        unknown, adjoint = free[..., 0], free[..., 1]
        if known.box is not None and cut.any():
            given = unknown, free[..., 2], free[..., 3:], known.box[:, :steps][:, is_open]
            unknown = shift_into_box(np.random.default_rng(self.luck), *given)

        values[:, self.reach : self.reach + steps][:, is_open] = unknown
        for step in range(steps, total):
            values[:, self.reach + step] = -self._errors(values, step, step + 1)[:, 0]
        if target is not None:
            pulls = (weighted @ adjoint[..., None]).reshape(count, steps, series)
            slopes[:, :steps] -= pulls
            for step in range(steps):
                self._on_lags(pulls[:, step], step, slopes)
        return Solved(values, slopes, multipliers[..., 1])

    def sums(self, ties: Sequence[Tie], values: Paths) -> Float[np.ndarray, "draw tie"]:
        found = [values[:, x.rows - self.first + self.reach, x.series] @ x.weights for x in ties]
        return np.array(found).reshape(len(ties), len(values)).T

    def _plane(
        self, ties: Sequence[Tie], values: Paths, is_open: Bool[np.ndarray, "step series"]
    ) -> tuple[Float[np.ndarray, "tie unknown"], Float[np.ndarray, "draw tie"]]:
        """Return the ties' weights on the unknown values, which are zero in `values`, and what
        those must add up to."""
        weights = np.zeros((len(ties), *is_open.shape))
        for place, tie in enumerate(ties):
            inside = tie.rows >= self.first
            weights[place, tie.rows[inside] - self.first, tie.series] = tie.weights[inside]
        return weights[:, is_open], np.array([tie.total for tie in ties]) - self.sums(ties, values)


class Item(NamedTuple):
    """A value that is new or revised. `row` counts from the start of the data."""

    series: int
    row: int
    # The period of a figure that ties several rows, which is otherwise that of the row.
    date: str | None
    value: float
    is_new: bool


class News(NamedTuple):
    """For each draw: the nowcast before and after, and each item's expected value and weight."""

    items: list[Item]
    before: Float[np.ndarray, " draw"]
    after: Float[np.ndarray, " draw"]
    expected: Items
    weights: Items


def explain(
    windows: tuple[Window, Window],
    old: Known,
    new: Known,
    earlier: tuple[Paths, Paths],
    target: Float[np.ndarray, "row series"],
) -> News:
    """Apply the revisions to the old data, and then the new values, as surprises given those.

    The two `windows` differ in how the rows after the fit are clipped: as they were, and as they
    are. `earlier` likewise holds the rows before the window. `target` has weights on those rows and
    on the window's.
    """
    window, newer = windows
    olds, news = ({(x.series, x.date, len(x.rows)): x for x in known.ties} for known in (old, new))
    shared = [key for key in olds if key in news]
    values = np.where(np.isnan(old.values), np.nan, new.values)
    revised = old._replace(values=values, ties=[news[x] for x in shared])
    own = target[window.reach :]
    middle, last = window.solve(revised, earlier[1], own), newer.solve(new, earlier[1], own)
    items, expected, weights = [], [], []
    for step, series in np.argwhere((old.values != new.values) & ~np.isnan(new.values)):
        is_new = bool(np.isnan(old.values[step, series]))
        items.append(Item(series, window.first + step, None, new.values[step, series], is_new))
        guess = middle.values[:, window.reach + step, series]
        expected.append(guess if is_new else np.full_like(guess, old.values[step, series]))
        weights.append((last if is_new else middle).cell_weights[:, step, series])
    sums = window.sums(new.ties, middle.values)
    for place, (key, tie) in enumerate(news.items()):
        if key not in olds or olds[key].total != tie.total:
            items.append(Item(tie.series, tie.rows[-1], tie.date, tie.total, key not in olds))
            was = olds[key].total if key in olds else sums[:, place]
            expected.append(np.broadcast_to(was, len(sums)))
            weights.append(
                middle.tie_weights[:, shared.index(key)]
                if key in olds
                else last.tie_weights[:, place]
            )

    def nowcast(solved: Solved) -> Float[np.ndarray, " draw"]:
        return np.einsum("dsn,sn->d", solved.values, target)

    found = (np.array(x).reshape(len(items), len(sums)).T for x in (expected, weights))
    return News(items, nowcast(window.solve(old, earlier[0])), nowcast(last), *found)

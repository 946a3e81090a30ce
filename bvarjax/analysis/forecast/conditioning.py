"""Move simulated paths so that they meet conditions, jointly over all periods.

This is Matheron's rule. Its one system has a row for each condition, whatever the VAR's size. A
condition that is not linear in the paths is linearised again until it holds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bvarjax.analysis.forecast.paths import Plane
from bvarjax.analysis.forecast.truncated import within_box
from bvarjax.analysis.structural.responses import responses_of
from bvarjax.core.errors import InputError
from bvarjax.covariance.structure import Serial
from bvarjax.regression.dynamics import Dynamics

Paths = Float[np.ndarray, "draw row series"]
Loads = Float[np.ndarray, "draw step series cell"]
Flat = Float[np.ndarray, "draw shock cell"]
Sides = Float[np.ndarray, " condition"]
Values = Float[np.ndarray, "draw condition"]
Square = Float[np.ndarray, "draw condition condition"]
# Conditions hold once they miss by this many of their SDs. Derivatives take steps of so many.
_EXACT, _CLOSE_ENOUGH, _STEP, _MOST_ROUNDS = 1e-11, 1e-7, 1e-3, 60
# Conditions that so many draws of a batch can meet are not tried on the others.
_JUDGES = 5


class Measure(NamedTuple):
    """Conditions on one series. Rows count back from the end of the paths, so they are negative.

    Attributes:
        rows: The rows of the series that the conditions depend on, and that can move.
        ends: The last row of each condition.
        value: Returns the quantities from the series' paths, whose last axis is the rows.
        low, high: Equal, unless a condition is a range.
        sds: Of the normal noise up to which a condition holds.
        is_plain: Whether the quantities are just the values in `rows`.
    """

    series: int
    rows: Int[np.ndarray, " row"]
    ends: Int[np.ndarray, " condition"]
    value: Callable[[Float[np.ndarray, "*draw row"]], Float[np.ndarray, "*draw condition"]]
    low: Sides
    high: Sides
    sds: Sides
    is_plain: bool = False


class Law(NamedTuple):
    """How the last periods of a batch of paths came about.

    Attributes:
        first: The first of those periods, as a row of the data.
        shocks: What was drawn for those periods.
        times: Multiplies by each period's covariance of the shocks.
        movable: Does so by the covariance of only the shocks that may move, if not all may.
    """

    dynamics: Dynamics
    first: int
    serial: Serial
    shocks: Float[np.ndarray, "draw step series"]
    times: Callable[[Loads], Loads]
    movable: Callable[[Loads], Loads] | None = None

    def loads(self, steps: Int[np.ndarray, " cell"], columns: Int[np.ndarray, " cell"]) -> Loads:
        """Return the effect of each period's shocks on some cells of the paths."""
        series, places = np.unique(columns, return_inverse=True)
        ends, dates = np.unique(self.first + steps, return_inverse=True)
        rows = responses_of(self.dynamics, self.serial, list(series), list(ends))
        loads = np.zeros((len(self.shocks), len(steps), *self.shocks.shape[1:]))
        for cell, (step, date, place) in enumerate(zip(steps, dates, places, strict=True)):
            loads[:, cell, : step + 1] = rows[date][:, step::-1, :, place]
        return np.ascontiguousarray(np.moveaxis(loads, 1, 3))

    def effect(self, shocks: Float[np.ndarray, "draw step series"]) -> Paths:
        pushes = self.serial.filtered(shocks).swapaxes(0, 1)[..., None]
        return np.stack([x[..., 0] for x in self.dynamics.responses(self.first, pushes)], axis=1)


class _System:
    """All conditions as one function of the cells that they depend on, in the order of time."""

    def __init__(self, measures: Sequence[Measure], paths: Paths) -> None:
        self.measures, self.paths = measures, paths
        cells = sorted({(int(row), x.series) for x in measures for row in x.rows})
        self.rows, self.columns = np.array(cells).T
        places = {cell: place for place, cell in enumerate(cells)}
        self.places = [[places[row, x.series] for row in x.rows] for x in measures]
        series = np.concatenate([np.full(len(x.ends), x.series) for x in measures])
        self.order = np.lexsort((series, np.concatenate([x.ends for x in measures])))
        self.low, self.high, self.sds = (
            np.concatenate([getattr(x, name) for x in measures])[self.order]
            for name in ("low", "high", "sds")
        )
        # Each condition is then the cell in the same place.
        self.is_plain = len(cells) == len(self.order) and all(
            x.is_plain and np.array_equal(x.rows, x.ends) for x in measures
        )

    def covariance(
        self,
        slopes: Float[np.ndarray, "draw condition cell"],
        cells: Float[np.ndarray, "draw cell cell"],
    ) -> Square:
        """Return the covariance of the conditions, given that of the cells."""
        found = cells if self.is_plain else slopes @ cells @ slopes.swapaxes(1, 2)
        return found + np.diag(self.sds**2)

    def at(
        self, cells: Float[np.ndarray, "draw cell"], sds: Float[np.ndarray, "draw cell"]
    ) -> tuple[Values, Float[np.ndarray, "draw condition cell"]]:
        """Return the quantities, and their derivatives by central differences."""
        if self.is_plain:
            return cells, np.broadcast_to(np.eye(cells.shape[1]), (*cells.shape, cells.shape[1]))
        values, slopes = [], []
        for measure, places in zip(self.measures, self.places, strict=True):
            count, own = len(places), self.paths[..., measure.series].copy()
            own[:, measure.rows] = cells[:, places]
            step = _STEP * np.where(sds > 0, sds, 1)[:, places].T
            moves = np.zeros((count, *own.shape))
            moves[np.arange(count), :, measure.rows] = step
            found = measure.value(own + np.concatenate([0 * moves[:1], moves, -moves]))
            slope = np.zeros((*found.shape[1:], cells.shape[1]))
            change = (found[1 : count + 1] - found[count + 1 :]) / (2 * step[..., None])
            slope[..., places] = np.moveaxis(change, 0, 2)
            values.append(found[0])
            slopes.append(slope)
        return np.hstack(values)[:, self.order], np.concatenate(slopes, axis=1)[:, self.order]


def _times(
    matrix: Float[np.ndarray, "draw a b"], vector: Float[np.ndarray, "draw b"]
) -> Float[np.ndarray, "draw a"]:
    return (matrix @ vector[..., None])[..., 0]


def _solved_for(
    system: Square, right: Float[np.ndarray, "draw condition column"]
) -> Float[np.ndarray, "draw condition column"]:
    """Solve with the system scaled to correlations, since conditions come in any units."""
    scale = np.sqrt(np.diagonal(system, axis1=1, axis2=2))[..., None]
    return np.linalg.solve(system / scale / scale.swapaxes(1, 2), right / scale) / scale


def _solved(system: Square, right: Values) -> Values:
    return _solved_for(system, right[..., None])[..., 0]


def _check_free(system: Square, everything: Square, by_chosen_shocks: bool) -> None:
    """Refuse conditions that repeat one another, or that the shocks cannot move."""
    with np.errstate(invalid="ignore"):
        scale = np.sqrt(np.diagonal(everything, axis1=1, axis2=2))
        scaled = np.nan_to_num(system / scale[..., None] / scale[:, None])
    if all(np.median(np.linalg.eigvalsh(x)[:, 0]) < 1e-14 for x in (scaled[:_JUDGES], scaled)):
        raise InputError(
            "The chosen `shocks` cannot bring about these conditions. Each period needs as many "
            "shocks as it has conditions, and they must move those series by then."
            if by_chosen_shocks
            else "One condition is already settled by the others or by released values. Drop it."
        )


def _block(
    matrix: Square, rows: Bool[np.ndarray, " condition"], columns: Bool[np.ndarray, " condition"]
) -> Float[np.ndarray, "draw row column"]:
    return matrix[:, rows][:, :, columns]


def _in_ranges(
    rng: np.random.Generator,
    system: _System,
    targets: Values,
    drawn: Values,
    mean: Values,
    covariance: Square,
) -> tuple[Float[np.ndarray, "draw side"], Float[np.ndarray, "draw side"]]:
    """Draw the quantities that have a range, given the other conditions, and return their mean."""
    cut, fixed = system.low < system.high, system.low == system.high
    if not fixed.any():
        return within_box(rng, drawn, mean, covariance, system.low, system.high), mean
    cross = _block(covariance, fixed, cut)
    gain = np.linalg.solve(_block(covariance, fixed, fixed), cross).swapaxes(1, 2)
    centre = mean[:, cut] + _times(gain, system.low[fixed] - mean[:, fixed])
    start = drawn[:, cut] + _times(gain, (targets - drawn)[:, fixed])
    rest = _block(covariance, cut, cut) - gain @ cross
    return within_box(rng, start, centre, rest, system.low[cut], system.high[cut]), centre


def _surprise(
    gaps: Values, covariance: Square, count: Int[np.ndarray, " draw"]
) -> Float[np.ndarray, "draw 2"]:
    """Of the least shocks that close the gaps, return the chance of larger ones, and their size in
    SDs for each condition."""
    from scipy.special import chdtrc

    distance, free = (gaps * _solved(covariance, gaps)).sum(axis=1), np.maximum(count, 1)
    found = np.c_[chdtrc(free, distance), np.sqrt(np.abs(distance) / free)]
    return np.where(count[:, None] > 0, found, [1.0, 0.0])


def _flat(loads: Loads) -> Flat:
    return loads.reshape(len(loads), -1, loads.shape[-1])


def _given_released(
    law: Law, paths: Paths, released: Float[np.ndarray, "ragged series"], plane: Plane, loads: Loads
) -> tuple[Paths, Loads]:
    """Condition the paths on released values and ties, and take from `loads` what those explain."""
    is_known, count = ~np.isnan(released), law.shocks.shape[1]
    cells = is_known | plane.weights.any(axis=0)
    if not cells.any():
        return paths, loads
    (steps, columns), own = np.nonzero(cells), np.eye(cells.sum())[is_known[cells]]
    sums = np.vstack([own, plane.weights[:, cells]]).T
    totals = np.hstack([np.tile(released[is_known], (len(paths), 1)), plane.totals])
    known = law.loads(steps, columns)
    known = known @ sums if len(plane.weights) else known
    spread = _flat(law.times(known))
    gaps = totals - paths[:, steps - count, columns] @ sums
    right = np.concatenate([gaps[..., None], spread.swapaxes(1, 2) @ _flat(loads)], axis=2)
    weights = _solved_for(_flat(known).swapaxes(1, 2) @ spread, right)
    paths[:, -count:] += law.effect(_times(spread, weights[..., 0]).reshape(law.shocks.shape))
    return paths, loads - (_flat(known) @ weights[..., 1:]).reshape(loads.shape)


def _pushes(
    system: _System,
    moving: Float[np.ndarray, "draw cell cell"],
    sds: Float[np.ndarray, "draw cell"],
    targets: Values,
    everything: Square,
    values: Values,
    slopes: Float[np.ndarray, "draw condition cell"],
) -> Float[np.ndarray, "draw cell"]:
    """Return the weights on the cells' covariances that bring the `values` to their targets."""
    cells = first = system.paths[:, system.rows, system.columns]
    size = np.sqrt(np.diagonal(everything, axis1=1, axis2=2))
    for _ in range(_MOST_ROUNDS):
        gaps = targets - values - _times(slopes, first - cells)
        weights = _solved(system.covariance(slopes, moving), gaps)
        pushes = _times(slopes.swapaxes(1, 2), weights)
        cells = first + _times(moving, pushes)
        values, slopes = system.at(cells, sds)
        missed = np.abs(targets - weights * system.sds**2 - values) / size
        if not (missed > _EXACT).any():
            break
    if not (missed[np.isfinite(first).all(axis=1)] <= _CLOSE_ENOUGH).all():
        raise InputError(
            "Some draws cannot be brought to meet these conditions. Check their units, impose "
            "fewer of them, or allow more shocks."
        )
    return pushes


def impose(
    rng: np.random.Generator,
    law: Law,
    paths: Paths,
    released: Float[np.ndarray, "ragged series"],
    plane: Plane,
    measures: Sequence[Measure],
) -> tuple[Paths, Float[np.ndarray, "draw 2"]]:
    """Return the paths as draws given the conditions, and each one's `_surprise` at those.

    `released` and `plane` concern the first periods of `law`. They hold too, but are no part of the
    scenario.
    """
    system, steps = _System(measures, paths.copy()), law.shocks.shape[1]
    loads = law.loads(system.rows + steps, system.columns)
    paths, loads = _given_released(law, system.paths, released, plane, loads)
    flat, spread = _flat(loads).swapaxes(1, 2), _flat(law.times(loads))
    whole = moving = flat @ spread
    if law.movable is not None:
        spread = _flat(law.movable(loads))
        moving = flat @ spread
    sds = np.sqrt(np.diagonal(whole, axis1=1, axis2=2))
    cut = system.low < system.high

    values, slopes = system.at(paths[:, system.rows, system.columns], sds)
    everything = system.covariance(slopes, whole)
    own = everything if moving is whole else system.covariance(slopes, moving)
    _check_free(own, everything, law.movable is not None)
    mean = values - _times(slopes, _times(flat, law.shocks.reshape(len(loads), -1)))
    nearest = np.tile(np.where(cut, 0, system.low), (len(loads), 1))
    targets = nearest + system.sds * rng.standard_normal(values.shape)
    count = np.full(len(loads), (~cut).sum())
    if cut.any():
        targets[:, cut], centre = _in_ranges(rng, system, targets, values, mean, everything)
        nearest[:, cut] = np.clip(centre, system.low[cut], system.high[cut])
        count += (nearest[:, cut] != centre).sum(axis=1)
    pushes = _pushes(system, moving, sds, targets, everything, values, slopes)
    paths[:, -steps:] += law.effect(_times(spread, pushes).reshape(law.shocks.shape))
    return paths, _surprise(nearest - mean, own, count)


def shift(
    law: Law,
    paths: Paths,
    released: Float[np.ndarray, "ragged series"],
    plane: Plane,
    measures: Sequence[Measure],
    gaps: Values,
) -> tuple[Paths, Float[np.ndarray, "draw 2"]]:
    """Like `impose`, but add `gaps` to each draw's own quantities, by the likeliest shocks.

    The measures' ends and SDs play no part, and the paths meet `released` and `plane` already.
    """
    system = _System([x._replace(sds=0 * x.sds) for x in measures], paths.copy())
    steps, gaps, paths = law.shocks.shape[1], gaps[:, system.order], system.paths
    loads = law.loads(system.rows + steps, system.columns)
    loads = _given_released(law, paths.copy(), released, plane, loads)[1]
    spread = _flat(law.times(loads))
    moving = _flat(loads).swapaxes(1, 2) @ spread
    sds = np.sqrt(np.diagonal(moving, axis1=1, axis2=2))
    values, slopes = system.at(paths[:, system.rows, system.columns], sds)
    everything = system.covariance(slopes, moving)
    _check_free(everything, everything, False)
    pushes = _pushes(system, moving, sds, values + gaps, everything, values, slopes)
    paths[:, -steps:] += law.effect(_times(spread, pushes).reshape(law.shocks.shape))
    return paths, _surprise(gaps, everything, (gaps != 0).sum(axis=1))

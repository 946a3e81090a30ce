"""Independent draws of rotations that meet restrictions, many for each draw of the VAR.

Columns are drawn one after another, each uniform among the unit vectors that meet its zeros and are
orthogonal to the earlier ones. Plain tries are then tested. Guided tries are drawn inside their
restrictions one row at a time (the GHK simulator), and resampled before the next column. Either
way, a draw's weights add up to an unbiased estimate of the chance that a try meets them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bvarjax.analysis.structural.cones import Cones, Rows, apart, dot, extended, unit

Column = Float[np.ndarray, "draw #try axis"]
Weights = Float[np.ndarray, "draw try"]
_NUMBERS_AT_ONCE = 400_000
# A row guides the tries only if this share of its length is new. The others are tested afterwards.
_DISTINCT = 1e-3


class Rotations(NamedTuple):
    """Some rotations for each draw. One whose log weight is minus infinity is none.

    Attributes:
        coordinates: As `Cones.test` returned them.
        accepted: How many tries met the restrictions.
        first: The place of the first of those among plain tries.
        noise: Roughly the variance of the log of a draw's total weight.
    """

    columns: Float[np.ndarray, "draw kept axis shock"]
    log_weights: Float[np.ndarray, "draw kept"]
    coordinates: Float[np.ndarray, "draw kept vector column"]
    accepted: Int[np.ndarray, " draw"]
    first: Int[np.ndarray, " draw"]
    noise: Float[np.ndarray, " draw"]


def resample(rng: np.random.Generator, weights: Weights, count: int) -> Int[np.ndarray, "draw new"]:
    """Resample each row systematically. A row with no weight picks its last place."""
    edges = weights.cumsum(axis=1)
    edges /= np.where(edges[:, -1:] > 0, edges[:, -1:], 1)
    edges[:, -1] = 1
    ends = np.ceil(edges * count - rng.random((len(edges), 1))).astype(int)
    copies = np.diff(ends, axis=1, prepend=0).ravel()
    return np.repeat(np.arange(edges.size), copies).reshape(-1, count) % edges.shape[1]


def _guides(positive: Rows, zero: Rows, most: int) -> Rows:
    """Choose the rows that differ most from the zeros and from each other."""
    scaled = unit(positive)
    rest = apart(scaled, extended([], zero.swapaxes(0, 1)[:, :, None]))
    draws, found = np.arange(len(rest)), [scaled[:, :0]]
    for _ in range(min(most, positive.shape[1])):
        squares = dot(rest, rest)[..., 0]
        if not squares.max(axis=1).min() > _DISTINCT**2:
            break
        best = squares.argmax(axis=1)
        found.append(scaled[draws, best, None])
        rest = apart(rest, [unit(rest[draws, best, None])])
    return np.concatenate(found, axis=1)


def _guided(
    rng: np.random.Generator, normal: Column, rows: Rows, blocked: Sequence[Column]
) -> tuple[Column, Weights]:
    """Move normal vectors to where the rows are positive, and return their weights.

    The arrays have the tries last, where NumPy is fastest.
    """
    from scipy.special import ndtr, ndtri

    count, skip = rows.shape[1], len(blocked)

    def times_rows(vectors: Column) -> Float[np.ndarray, "row draw #try"]:
        return (rows @ vectors.swapaxes(1, 2)).swapaxes(0, 1)

    gram, values = (rows @ rows.swapaxes(1, 2)).T[..., None], times_rows(normal)
    # The blocked directions' parts of the rows, and then the Cholesky factor of what is left.
    factor = np.empty((skip + count, *values.shape))
    for place, direction in enumerate(blocked):
        factor[place] = times_rows(direction)
    root, weights = factor[skip:], np.ones(normal.shape[:2])
    old, new = np.empty_like(values), np.empty_like(values)
    for i in range(count):
        done = factor[: skip + i]
        rest = gram[i, i:] - np.einsum("kjdt,kdt->jdt", done[:, i:], done[:, i])
        root[i, i:] = rest / np.sqrt(rest[0])
        old[i] = (values[i] - np.einsum("kdt,kdt->dt", root[:i, i], old[:i])) / root[i, i]
        chance = ndtr(np.einsum("kdt,kdt->dt", root[:i, i], new[:i]) / root[i, i])
        new[i], weights = -ndtri(chance * rng.random(chance.shape)), weights * chance
    move = new - old
    for i in reversed(range(count)):
        move[i] -= np.einsum("kdt,kdt->dt", root[i, i + 1 :], move[i + 1 :])
        move[i] /= root[i, i]
    return apart(normal + np.moveaxis(move, 0, 2) @ rows, blocked), weights


def _column(
    rng: np.random.Generator,
    positive: Rows,
    zero: Rows,
    earlier: list[Column],
    tries: int,
    guide: bool,
) -> tuple[Column, Weights]:
    count, _, axes = positive.shape
    blocked = extended(earlier, zero.swapaxes(0, 1)[:, :, None])
    column = apart(rng.standard_normal((count, tries, axes)), blocked)
    if guide:
        column, weights = _guided(
            rng, column, _guides(positive, zero, axes - len(blocked)), blocked
        )
        met = (positive @ column.swapaxes(1, 2) > 0).all(axis=1)
        return unit(column), np.where(met, weights, 0)
    values = positive @ column.swapaxes(1, 2)
    # A column that has every sign wrong is turned round, which doubles every draw's chance.
    right, wrong = values.min(axis=1, initial=np.inf) > 0, values.max(axis=1, initial=-np.inf) < 0
    column *= np.where(right, 1, -1)[..., None] / np.sqrt(dot(column, column))
    return column, 1.0 * (right | wrong)


def _noise(weights: Weights) -> Float[np.ndarray, " draw"]:
    total = weights.sum(axis=1, keepdims=True)
    return np.nan_to_num(((weights / total) ** 2).sum(axis=1), nan=1) - 1 / weights.shape[1]


def _rotations(
    rng: np.random.Generator, cones: Cones, tries: int, keep: int, guide: bool
) -> Rotations:
    draws, columns = np.arange(len(cones))[:, None], list[Column]()
    weights, logs, noise = np.ones((len(cones), tries)), np.zeros(len(cones)), np.zeros(len(cones))
    for positive, zero in zip(cones.positive, cones.zero, strict=True):
        if guide and columns:
            logs, noise = logs + np.log(weights.mean(axis=1)), noise + _noise(weights)
            picks = resample(rng, weights, tries)
            columns, weights = [x[draws, picks] for x in columns], np.ones_like(weights)
        column, own = _column(rng, positive, zero, columns, tries, guide)
        columns, weights = [*columns, column], weights * own
    weights[np.isinf(logs)] = 0
    met, places = np.nonzero(weights), np.zeros(weights.shape, int)
    coordinates = np.zeros((1, 0, 0))
    if cones.has_tests:
        holds, found = cones.test(rng, met[0], [x[met] for x in columns])
        weights[met] *= holds
        places[met] = 1 + np.arange(len(found))
        coordinates = np.pad(found, ((1, 0), (0, 0), (0, 0)))
    picks = resample(rng, weights, keep)
    # Copies stand side by side, and the first of them takes the weight of all.
    copies = (picks[:, :, None] == picks[:, None]).sum(axis=2)
    copies[:, 1:] *= picks[:, 1:] != picks[:, :-1]
    return Rotations(
        np.stack([x[draws, picks] for x in columns], axis=-1),
        logs[:, None] + np.log(weights.mean(axis=1, keepdims=True) * copies / keep),
        coordinates[places[draws, picks]],
        (weights > 0).sum(axis=1),
        (weights > 0).argmax(axis=1),
        noise + _noise(weights),
    )


def draw_rotations(
    rng: np.random.Generator, cones: Cones, tries: int, keep: int, guide: bool
) -> Rotations:
    """Make so many tries for each draw, and `keep` a few in proportion to their weights."""
    width = max(cones.axes, *(rows.shape[1] for rows in cones.positive))
    size = max(1, _NUMBERS_AT_ONCE // (tries * width))
    # A try that has no way on turns to NaN, and then fails its test.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        parts = [
            _rotations(rng, cones[first : first + size], tries, keep, guide)
            for first in range(0, len(cones), size)
        ]
    return Rotations(*map(np.concatenate, zip(*parts, strict=True)))

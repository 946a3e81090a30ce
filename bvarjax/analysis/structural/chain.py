"""A Markov chain over the rotations that meet restrictions, for many draws of the VAR at once.

Each step turns a column towards a random direction, or turns two columns in their plane. A row
times the turned column is y cos(angle) + u sin(angle), so the angles that keep every row positive
form one arc, and the step draws uniformly from it. Other restrictions accept or refuse the step.
Each sweep also offers a fresh plain try, which can reach a separate region.

The chain keeps the law of the plain tries that meet the restrictions. That is uniform, unless
several shocks have zeros. Then each step is accepted by the ratio of the tries' densities.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.analysis.structural.cones import Cones, Rows, apart, extended, unit
from bvarjax.analysis.structural.weights import log_proposal

Columns = Float[np.ndarray, "shock draw axis"]
Flags = Bool[np.ndarray, " draw"]
Values = Float[np.ndarray, "row draw"]
_STEPS, _TESTED_STEPS = 16, 2
# The search for a start makes so many fresh attempts, of so many sweeps.
_ATTEMPTS, _PATIENCE = 6, 24
# The trial runs so many chains for each of its draws.
_CHAINS = 4
_FIRST_LENGTH, _MOST_SWEEPS = 32, 2048
RHAT_LIMIT = 1.05


def _times(rows: Rows, vectors: Float[np.ndarray, "draw axis"]) -> Values:
    return np.einsum("dra,da->rd", rows, vectors)


def _angles(
    rng: np.random.Generator, values: Values, slopes: Values, climb: bool
) -> Float[np.ndarray, " draw"]:
    """Rows that are not yet positive set no limit. To `climb` is to turn only the way they rise."""
    ratios, met = slopes / values, values > 0
    high = np.arctan2(1, -ratios.min(axis=0, where=met, initial=np.inf))
    low = -np.arctan2(1, ratios.max(axis=0, where=met, initial=-np.inf))
    if climb:
        rise = slopes.sum(axis=0, where=~met)
        low, high = np.where(rise > 0, 0, low), np.where(rise < 0, 0, high)
    return low + (high - low) * rng.random(len(low))


class RotationChains:
    """One chain for each draw. They start anywhere, and keep each restriction once they meet it."""

    def __init__(self, rng: np.random.Generator, cones: Cones) -> None:
        self.rng, self.cones, self.positive = rng, cones, [unit(x) for x in cones.positive]
        columns: list[np.ndarray] = []
        for positive, zero in zip(self.positive, cones.zero, strict=True):
            normal = rng.standard_normal((len(cones), cones.axes))
            column = unit(apart(normal, extended(columns, zero.swapaxes(0, 1))))
            columns.append(
                column * np.where(_times(positive, column).sum(axis=0) < 0, -1, 1)[:, None]
            )
        self.columns, self.passed = np.stack(columns), np.full(len(cones), not cones.has_tests)

    @property
    def has_signs(self) -> Flags:
        values = np.concatenate(list(map(_times, self.positive, self.columns)))
        return values.min(axis=0, initial=np.inf) > 0

    @property
    def met(self) -> Flags:
        return self.passed & self.has_signs

    def _offer(
        self,
        places: list[int],
        new: Float[np.ndarray, "turned draw axis"],
        fit: Flags | None = None,
    ) -> None:
        """Take the new columns where they are `fit`, and pass the other restrictions."""
        if fit is not None:
            new = np.where(fit[:, None], new, self.columns[places])
        if self.cones.has_tests:
            columns = self.columns.copy()
            columns[places] = new
            holds = self.cones.test(self.rng, slice(None), list(columns))[0]
            new = np.where((holds | ~self.passed)[:, None], new, self.columns[places])
            self.passed |= holds
        self.columns[places] = new

    def _step(self, places: list[int], new: Float[np.ndarray, "turned draw axis"]) -> None:
        """Offer a move that would keep the uniform law."""
        if sum(rows.size > 0 for rows in self.cones.zero) < 2:
            return self._offer(places, new)
        both = np.stack([self.columns] * 2)
        both[1, places] = new
        logs = log_proposal(self.cones, both.transpose(2, 0, 3, 1))
        return self._offer(
            places, new, np.log(self.rng.random(len(logs))) < logs[:, 1] - logs[:, 0]
        )

    def _turn_one(self, place: int, climb: bool) -> None:
        """Stretched by a chi variate, the column is a normal vector, and moves along ellipses."""
        rng, rows, (count, axes) = self.rng, self.positive[place], self.columns.shape[1:]
        others = list(np.delete(self.columns, place, axis=0))
        blocked = extended(others, self.cones.zero[place].swapaxes(0, 1))
        if axes - len(blocked) < 2:
            return
        steps = _TESTED_STEPS if self.cones.has_tests else _STEPS
        basis = np.stack(blocked, axis=1) if blocked else np.empty((count, 0, axes))
        free = rows - rows @ basis.swapaxes(1, 2) @ basis
        start = self.columns[place] * np.sqrt(rng.chisquare(axes - len(blocked), (count, 1)))
        directions = rng.standard_normal((count, steps, axes))
        slopes = np.ascontiguousarray((free @ directions.swapaxes(1, 2)).T)
        values, shares = _times(rows, start), np.ones((steps + 1, count))
        for step, slope in enumerate(slopes):
            angles = _angles(rng, values, slope, climb)
            cos, sin = np.cos(angles), np.sin(angles)
            values, shares[step + 1] = values * cos + slope * sin, sin
            shares[: step + 1] *= cos
        end = start * shares[0, :, None] + (shares[1:].T[:, None] @ directions)[:, 0]
        self._step([place], unit(apart(end, blocked))[None])

    def _turn_two(self, i: int, j: int, climb: bool) -> None:
        (one, other), rows, other_rows = self.columns[[i, j]], self.positive[i], self.positive[j]
        values = np.concatenate([_times(rows, one), _times(other_rows, other)])
        slopes = np.concatenate([_times(rows, other), -_times(other_rows, one)])
        angles = _angles(self.rng, values, slopes, climb)[:, None]
        cos, sin = np.cos(angles), np.sin(angles)
        self._step([i, j], np.stack([one * cos + other * sin, other * cos - one * sin]))

    def sweep(self, climb: bool = False) -> None:
        zeros = self.cones.zero
        for place in range(len(zeros)):
            self._turn_one(place, climb)
        for i, j in itertools.combinations(range(len(zeros)), 2):
            if np.array_equal(zeros[i], zeros[j]):
                self._turn_two(i, j, climb)
        fresh = RotationChains(self.rng, self.cones)
        self._offer(list(range(len(zeros))), fresh.columns, fresh.has_signs)


def started(rng: np.random.Generator, cones: Cones) -> tuple[RotationChains, Flags]:
    """Return chains, and which of them have found a rotation that meets the restrictions."""
    chains, found = RotationChains(rng, cones), np.zeros(len(cones), bool)
    for _ in range(_ATTEMPTS):
        rows = np.flatnonzero(~found)
        search = RotationChains(rng, cones[rows])
        for sweep in range(_PATIENCE):
            search.sweep(climb=sweep % 4 < 3)
            if search.met.all():
                break
        chains.columns[:, rows], chains.passed[rows] = search.columns, search.passed
        found[rows] = search.met
        if found.all():
            break
    return chains, found


class Trial(NamedTuple):
    """How well chains from different starts agree, and the sweeps in which they forget them."""

    rhat: float
    sweeps: int


def run_trial(rng: np.random.Generator, cones: Cones) -> Trial | None:
    """Run several chains for each draw, until they agree. None says that none found a start.

    R-hat is the largest over the rotation's entries, with variances averaged over the draws.
    """
    chains, found = started(rng, cones[np.repeat(np.arange(len(cones)), _CHAINS)])
    if not found.any():
        return None
    whole = found.reshape(-1, _CHAINS).all(axis=1)
    if not whole.any():
        return Trial(np.inf, _MOST_SWEEPS // 8)
    length = _FIRST_LENGTH
    while True:
        sums = np.zeros((2, *chains.columns.shape))
        for _ in range(length):
            chains.sweep()
            sums += chains.columns, chains.columns**2
        means, squares = (
            sums.reshape(2, len(sums[0]), -1, _CHAINS, cones.axes)[:, :, whole] / length
        )
        within = (squares - means**2).mean(axis=(1, 2))
        between = means.var(axis=2, ddof=1).mean(axis=1)
        varies = within + between > 1e-12
        ratio = (between[varies] / np.maximum(within[varies], 0)).max(initial=0)
        if 1 + ratio <= RHAT_LIMIT**2 or length >= _MOST_SWEEPS:
            # Length x ratio estimates the autocorrelation time.
            sweeps = min(8 + 3 * length * ratio, _MOST_SWEEPS // 4)
            return Trial(float(np.sqrt(1 + ratio)), int(sweeps))
        length *= 2

"""Restrictions as conditions on the columns of a rotation, draw by draw.

A shock's impact is root @ q, for a unit vector q. So every response to it, and its size in every
period, is some row times q.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.analysis.structural import rules
from bvarjax.analysis.structural.reduced import Reduced
from bvarjax.analysis.structural.responses import responses_of

Rows = Float[np.ndarray, "draw _row axis"]
Vectors = Float[np.ndarray, "... axis"]
# Each of a `Cones`' vectors times each column of a whole rotation.
Coordinates = Float[np.ndarray, "try vector column"]


def dot(left: Vectors, right: Vectors) -> Float[np.ndarray, "... 1"]:
    return np.einsum("...i,...i->...", left, right)[..., None]


def apart(vectors: Vectors, basis: Sequence[Vectors]) -> Vectors:
    """Return what is orthogonal to an orthonormal basis."""
    for direction in basis:
        vectors = vectors - dot(vectors, direction) * direction
    return vectors


def unit(vectors: Vectors) -> Vectors:
    return vectors / np.sqrt(dot(vectors, vectors))


def extended(basis: Sequence[Vectors], more: Any) -> list[Vectors]:
    """Add vectors to an orthonormal basis, by Gram and Schmidt's steps."""
    found = list(basis)
    for vectors in more:
        found.append(unit(apart(vectors, found)))
    return found


class SizeOrder(NamedTuple):
    """A sum over several shocks that must be positive, by (vector, column)."""

    cells: tuple[tuple[int, int], ...]

    def holds(self, coordinates: Coordinates) -> Bool[np.ndarray, " try"]:
        vectors, columns = zip(*self.cells, strict=True)
        return coordinates[:, vectors, columns].sum(axis=1) > 0


class Surprise(NamedTuple):
    """A `Contribution`. Each of the `periods` has the vector of its effect, and of its errors."""

    column: int
    role: str
    periods: range
    effects: list[int]
    errors: list[int]

    def holds(self, coordinates: Coordinates) -> Bool[np.ndarray, " try"]:
        return self.holds_for(coordinates[:, self.effects], coordinates[:, self.errors])

    def holds_for(
        self,
        effects: Float[np.ndarray, "*#batch period column"],
        shocks: Float[np.ndarray, "*batch period column"],
    ) -> Bool[np.ndarray, "*batch"]:
        parts = abs(np.einsum("...pc,...pc->c...", effects, shocks))
        own, others = parts[self.column], np.delete(parts, self.column, axis=0)
        if self.role == "least":
            return own < others.min(axis=0, initial=np.inf)
        limit = others.max(axis=0, initial=0) if self.role == "most" else others.sum(axis=0)
        return own < limit if self.role == "negligible" else own > limit


@dataclass(frozen=True)
class Cones:
    """For each column, the rows that must be positive and zero. The rest concerns several."""

    positive: tuple[Rows, ...]
    zero: tuple[Rows, ...]
    vectors: Rows
    comparisons: tuple[SizeOrder, ...]
    surprises: tuple[Surprise, ...]

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def axes(self) -> int:
        return self.vectors.shape[2]

    @property
    def has_tests(self) -> bool:
        return bool(self.comparisons or self.surprises)

    def __getitem__(self, draws: Any) -> "Cones":
        positive, zero = (tuple(x[draws] for x in rows) for rows in (self.positive, self.zero))
        return replace(self, positive=positive, zero=zero, vectors=self.vectors[draws])

    @classmethod
    def joined(cls, parts: Sequence["Cones"]) -> "Cones":
        positive, zero = (
            tuple(map(np.concatenate, zip(*(getattr(x, name) for x in parts), strict=True)))
            for name in ("positive", "zero")
        )
        vectors = np.concatenate([x.vectors for x in parts])
        return replace(parts[0], positive=positive, zero=zero, vectors=vectors)

    def test(
        self, rng: np.random.Generator, draws: Any, columns: Sequence[Vectors]
    ) -> tuple[Bool[np.ndarray, " try"], Coordinates]:
        """Test the rest, for columns of those draws. The shocks with no name are random."""
        if self.surprises:
            shape = (self.axes - len(columns), *columns[0].shape)
            columns = extended(columns, rng.standard_normal(shape))
        coordinates = self.vectors[draws] @ np.stack(columns, axis=-1)
        met = np.ones(len(coordinates), bool)
        tests: list[SizeOrder | Surprise] = [*self.comparisons, *self.surprises]
        for test in tests:
            met &= test.holds(coordinates)
        return met, coordinates


class Responses(NamedTuple):
    """Some series' responses to the columns of a root. Any long run is the last step."""

    rows: Float[np.ndarray, "draw step series axis"]
    series: list[str]
    summed: Mapping[str, int]

    def weights(self, term: rules.Term) -> Float[np.ndarray, " step"]:
        """Return how much of each step the term takes."""
        weights = np.zeros(self.rows.shape[1])
        if isinstance(term.horizon, str):
            weights[-1] = term.factor
        else:
            weights[term.horizon] = term.factor
            for _ in range(self.summed.get(term.series, 0)):
                weights = weights[::-1].cumsum()[::-1]
        return weights

    def of(self, series: str) -> Rows:
        return self.rows[:, :, self.series.index(series)]

    def row(self, term: rules.Term) -> Float[np.ndarray, "draw axis"]:
        weights = self.weights(term)
        return weights[weights != 0] @ self.of(term.series)[:, weights != 0]


@dataclass(frozen=True)
class Rules:
    """All that is asked of the shocks, which are in the order that their columns are drawn."""

    shocks: list[str]
    sums: list[rules.Sum]
    zeros: list[rules.Term]
    signs: list[rules.ShockSign]
    contributions: list[rules.Contribution]
    # How many times a series' responses are summed before they are restricted.
    summed: Mapping[str, int]
    on_factors: bool

    @property
    def terms(self) -> list[rules.Term]:
        return [*(term for terms in self.sums for term in terms), *self.zeros]

    @property
    def series(self) -> list[str]:
        named = [*(x.series for x in self.terms), *(x.series for x in self.contributions)]
        return list(dict.fromkeys(named))

    @property
    def steps(self) -> int:
        return 1 + max((x.horizon for x in self.terms if not isinstance(x.horizon, str)), default=0)

    def root(self, reduced: Reduced) -> Float[np.ndarray, "draw series axis"]:
        return reduced.factor_root if self.on_factors else reduced.root

    def responses(self, reduced: Reduced) -> Responses:
        form, root = reduced.form, self.root(reduced)
        places = [form.names.index(name) for name in self.series]
        steps = max(
            [self.steps, *(len(rules.rows_of(x.period, form.periods)) for x in self.contributions)]
        )
        rows = root[:, None, places]
        if steps > 1:
            serial = form.covariance.serial_filter(reduced.draws, steps)
            (found,) = responses_of(reduced.dynamics, serial, places)
            rows = found.swapaxes(2, 3) @ root[:, None]
        if any(term.horizon == rules.LONG_RUN for term in self.terms):
            rows = np.concatenate([rows, reduced.long_run(root)[:, None, places]], axis=1)
        return Responses(rows, self.series, self.summed)

    def cones(self, reduced: Reduced, responses: Responses) -> Cones:
        count, axes, periods = *responses.rows.shape[::3], reduced.form.periods
        positive: dict[str, list[np.ndarray]] = {shock: [] for shock in self.shocks}
        vectors: list[np.ndarray] = []

        def placed(rows: Sequence[np.ndarray]) -> list[int]:
            vectors.extend(rows)
            return list(range(len(vectors) - len(rows), len(vectors)))

        def errors(rows: range) -> list[np.ndarray]:
            white = np.linalg.solve(reduced.root, reduced.innovations[:, rows].swapaxes(1, 2))
            return list(np.moveaxis(white, 2, 0))

        def stacked(rows: Sequence[np.ndarray]) -> Rows:
            return np.stack(rows, axis=1) if rows else np.empty((count, 0, axes))

        comparisons, surprises = [], []
        for terms in self.sums:
            rows, columns = list(map(responses.row, terms)), [x.shock for x in terms]
            if len(set(columns)) == 1:
                positive[columns[0]].append(np.sum(rows, axis=0))
            else:
                cells = zip(placed(rows), map(self.shocks.index, columns), strict=True)
                comparisons.append(SizeOrder(tuple(cells)))
        for sign in self.signs:
            rows = errors(rules.rows_of(sign.period, periods))
            positive[sign.shock] += [rules.SIGNS[sign.sign] * row for row in rows]
        for x in self.contributions:
            span = rules.rows_of(x.period, periods)
            effects = placed([responses.of(x.series)[:, span[-1] - row] for row in span])
            column = self.shocks.index(x.shock)
            surprises.append(Surprise(column, x.role, span, effects, placed(errors(span))))
        zeros = ([responses.row(x) for x in self.zeros if x.shock == k] for k in self.shocks)
        return Cones(
            tuple(map(stacked, positive.values())),
            tuple(map(stacked, zeros)),
            stacked(vectors),
            tuple(comparisons),
            tuple(surprises),
        )

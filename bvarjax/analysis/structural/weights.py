"""The importance weights of zero restrictions and of narrative restrictions."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from bvarjax.analysis.structural.cones import (
    Cones,
    Coordinates,
    Responses,
    Rules,
    Surprise,
    apart,
    dot,
    unit,
)
from bvarjax.analysis.structural.reduced import Reduced
from bvarjax.analysis.structural.rules import LONG_RUN, SIGNS, rows_of

Kept = Float[np.ndarray, "draw kept axis shock"]
Logs = Float[np.ndarray, "draw kept"]
# Histories are simulated until so many have met a narrative. Their count, over this, is an unbiased
# estimate of one over its chance.
_SUCCESSES = 12
# After so many histories, the successes so far must do.
_MOST_HISTORIES = 20_000
_NUMBERS_AT_ONCE = 2_000_000


def log_proposal(cones: Cones, columns: Kept) -> Logs:
    """Columns drawn in turn are denser, the longer their zero rows are beside earlier columns."""
    logs = np.zeros(columns.shape[:2])
    for place, zero in enumerate(cones.zero):
        basis = list(np.moveaxis(columns[..., :place], -1, 0))
        for row in zero.swapaxes(0, 1):
            rest = apart(row[:, None], basis)
            logs += np.log(dot(rest, rest)[..., 0]) / 2
            basis.append(unit(rest))
    return logs


def _log_volume(rules: Rules, reduced: Reduced, responses: Responses, columns: Kept) -> Logs:
    """Return log det(D D') / 2, where D is the derivative of the responses that must be zero.

    It is taken in the structural coefficients C_l of sum C_l y_(t-l) = shocks. With responses R_a,
    the derivative of R_h[i, j] in C_l is minus the sum of R_a[i]' R_b[:, j]' over a + l + b = h.
    """
    count, kept, _, shocks = columns.shape
    layout, steps = reduced.form.origin.layout, responses.rows.shape[1]
    is_long = any(term.horizon == LONG_RUN for term in rules.terms)
    impact = reduced.root @ columns.swapaxes(1, 2).reshape(count, -1, kept * shocks)
    paths = [*reduced.dynamics.responses(0, [impact, *[0.0] * (steps - is_long - 1)])]
    paths += [reduced.long_run(impact)] if is_long else []
    right = np.stack(paths).reshape(steps, count, -1, kept, shocks).transpose(4, 1, 3, 0, 2)
    sums = np.add.outer(np.arange(layout.lags + 1), np.add.outer(*[np.arange(steps)] * 2))
    parts = []
    for term in rules.zeros:
        pairs = np.append(responses.weights(term)[: steps - is_long], 0)[
            np.minimum(sums, steps - is_long)
        ]
        pairs[:, -1, -1] += term.horizon == LONG_RUN
        pairs = pairs[pairs.any(axis=(1, 2))]
        parts.append((pairs, responses.of(term.series), right[rules.shocks.index(term.shock)]))
    gram = np.empty((count, kept, len(parts), len(parts)))
    for i, (pairs, left, right) in enumerate(parts):
        for j, (other_pairs, other_left, other_right) in enumerate(parts[: i + 1]):
            overlap = left @ other_left.swapaxes(1, 2)
            both = sum(x.T @ overlap @ y for x, y in zip(pairs, other_pairs, strict=False))
            products = right @ other_right.swapaxes(2, 3)
            gram[..., i, j] = gram[..., j, i] = np.einsum("dab,dkab->dk", both, products)
    return np.linalg.slogdet(gram)[1] / 2


def log_zero_weights(
    rules: Rules, reduced: Reduced, responses: Responses, cones: Cones, columns: Kept
) -> Logs:
    """Return the weights of Arias, Rubio-Ramírez and Waggoner (2018), by the co-area formula.

    Factors have no structural coefficients. Their zeros are the limit of ever narrower bounds.
    """
    volume = 0 if rules.on_factors else _log_volume(rules, reduced, responses, columns)
    return volume - log_proposal(cones, columns)


def _episodes(surprises: Sequence[Surprise]) -> Iterator[list[Surprise]]:
    """Group the restrictions whose periods overlap. The groups are independent."""
    group: list[Surprise] = []
    for surprise in sorted(surprises, key=lambda x: x.periods.start):
        if group and surprise.periods.start >= max(x.periods.stop for x in group):
            yield group
            group = []
        group.append(surprise)
    yield group


def _waits(
    rng: np.random.Generator,
    episode: Sequence[Surprise],
    signs: Float[np.ndarray, "period column"],
    coordinates: Coordinates,
) -> tuple[Float[np.ndarray, " try"], Int[np.ndarray, " try"]]:
    """Count simulated histories until enough meet the restrictions. Return both counts."""
    first, waits = episode[0].periods.start, np.zeros(len(coordinates))
    needed, length = np.full(len(coordinates), _SUCCESSES), 2 * _SUCCESSES
    while len(waiting := np.flatnonzero(needed * (waits < _MOST_HISTORIES))):
        length = min(2 * length, _NUMBERS_AT_ONCE // signs.size + 1)
        for rows in np.array_split(
            waiting, 1 + len(waiting) * length * signs.size // _NUMBERS_AT_ONCE
        ):
            shocks = rng.standard_normal((len(rows), length, *signs.shape))
            shocks[..., signs != 0] = abs(shocks[..., signs != 0]) * signs[signs != 0]
            met = np.ones((len(rows), length), bool)
            for x in episode:
                own = shocks[:, :, x.periods.start - first : x.periods.stop - first]
                met &= x.holds_for(coordinates[rows][:, None, x.effects], own)
            counts = met.cumsum(axis=1)
            waits[rows] += np.minimum((counts < needed[rows, None]).sum(axis=1) + 1, length)
            needed[rows] = np.maximum(needed[rows] - counts[:, -1], 0)
    return waits, _SUCCESSES - needed


def log_narrative_weights(
    rules: Rules, reduced: Reduced, cones: Cones, coordinates: Coordinates
) -> tuple[Float[np.ndarray, " try"], int]:
    """Return the weights of Antolín-Díaz and Rubio-Ramírez (2018): one over the chance that normal
    shocks would meet the narrative. A shock's sign halves every such chance, so it is imposed.

    Also count the tries for which no simulated history met it.
    """
    form, logs = reduced.form, np.zeros(len(coordinates))
    unmet = np.zeros(len(coordinates), bool)
    signs = np.zeros((len(form.periods), cones.axes))
    for x in rules.signs:
        signs[rows_of(x.period, form.periods), rules.shocks.index(x.shock)] = SIGNS[x.sign]
    for episode in _episodes(cones.surprises):
        own = signs[episode[0].periods.start : max(x.periods.stop for x in episode)]
        waits, successes = _waits(form.rng, episode, own, coordinates)
        logs, unmet = logs + np.log(waits / np.maximum(successes, 1)), unmet | (successes == 0)
    return logs, int(unmet.sum())

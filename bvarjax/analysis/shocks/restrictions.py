"""Sign and zero restrictions (Arias, Rubio-Ramírez and Waggoner 2018)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.identification import Identification, Impact, Reduced
from bvarjax.analysis.responses import responses_of
from bvarjax.core.checks import check_integer, check_known, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import as_listed

_SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
_AT_ONCE = 50


class _Rule(NamedTuple):
    series: str
    horizon: int
    sign: int


@dataclass(frozen=True, eq=False)
class SignRestrictions(Identification):
    """Shocks defined by the signs of their responses, and by responses that are zero.

    Args:
        restrictions: By shock and then by series, "+", "-" or 0, or a pair of that and its own
            horizons: {"policy": {"FEDFUNDS": "+", "CPIAUCSL": ("-", [2, 3]), "GDPC1": 0}}.
        horizons: Where signs hold unless they have their own. Zeros hold on impact.
        tries: The random rotations tried for each draw before it is given up.
    """

    restrictions: Mapping[str, Mapping[str, Any]]
    horizons: Sequence[int] | int = 0
    tries: int = 1000

    def __post_init__(self) -> None:
        check_integer("tries", self.tries, 1)
        self._rules()

    def _rules(self) -> list[list[_Rule]]:
        given = self.restrictions
        if not (
            isinstance(given, Mapping)
            and given
            and all(isinstance(x, Mapping) and x for x in given.values())
        ):
            refuse("restrictions", given, 'like {"policy": {"FEDFUNDS": "+"}}')
        rules: list[list[_Rule]] = []
        for signs in given.values():
            rules.append([])
            for series, rule in signs.items():
                sign, *own = rule if isinstance(rule, tuple | list) else [rule]
                if not isinstance(sign, str | int) or sign not in _SIGNS:
                    refuse(f"the sign of {series}", sign, '"+", "-" or 0')
                horizons = as_listed(own[0] if own else self.horizons if _SIGNS[sign] else 0)
                if not horizons:
                    refuse("horizons", horizons, "one horizon or more")
                for horizon in horizons:
                    check_integer("horizons", horizon, 0, 1000)
                    rules[-1].append(_Rule(series, horizon, _SIGNS[sign]))
        return rules

    def shocks(self, names: list[str], factors: int) -> list[str]:
        rules = self._rules()
        check_known("series", [rule.series for each in rules for rule in each], names)
        zeros = sorted((sum(not rule.sign for rule in each) for each in rules), reverse=True)
        if any(count + place >= len(names) for place, count in enumerate(zeros)):
            raise InputError(
                f"{len(names)} series cannot meet these restrictions. Use fewer shocks or zeros."
            )
        return list(self.restrictions)

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        rules, root = self._rules(), reduced.root
        series = list(dict.fromkeys(rule.series for each in rules for rule in each))
        steps = 1 + max(rule.horizon for each in rules for rule in each)
        serial = reduced.covariance.serial_filter(reduced.draws, steps)
        places = [reduced.names.index(name) for name in series]
        rows = responses_of(reduced.draws["coefficients"], reduced.origin.layout, serial, places)
        rows = rows.swapaxes(2, 3) @ root[:, None]
        signs = [np.array([rule.sign for rule in each]) for each in rules]
        rotations = np.zeros((*root.shape[:2], len(rules)))
        found, tried = np.zeros(len(root), bool), 0
        for draw, all_rows in enumerate(rows):
            own = [
                np.array([all_rows[r.horizon, series.index(r.series)] for r in each])
                for each in rules
            ]
            for done in range(0, self.tries, _AT_ONCE):
                candidates, met = _rotate(reduced.rng, own, signs, min(_AT_ONCE, self.tries - done))
                tried += int(met.argmax()) + 1 if met.any() else len(met)
                if met.any():
                    rotations[draw], found[draw] = candidates[met.argmax()], True
                    break
        return Impact(root @ rotations[..., columns], found, tried)


def _rotate(
    rng: np.random.Generator,
    rows: list[Float[np.ndarray, "rule series"]],
    signs: list[np.ndarray],
    count: int,
) -> tuple[Float[np.ndarray, "try series shock"], np.ndarray]:
    """Draw orthonormal columns that meet the zeros, most restricted first, and test their signs."""
    series, met = rows[0].shape[1], np.ones(count, bool)
    columns: dict[int, np.ndarray] = {}
    for shock in sorted(range(len(rows)), key=lambda shock: -(signs[shock] == 0).sum()):
        zero, column = signs[shock] == 0, rng.standard_normal((count, series, 1))
        blocked = np.concatenate(
            [np.tile(rows[shock][zero].T, (count, 1, 1)), *columns.values()], 2
        )
        basis = np.linalg.qr(blocked)[0]
        column -= basis @ (basis.swapaxes(1, 2) @ column)
        agreement = (rows[shock] @ column)[:, ~zero, 0] * signs[shock][~zero]
        flip = np.where((agreement > 0).all(axis=1), 1, -1)
        met &= (flip[:, None] * agreement > 0).all(axis=1)
        columns[shock] = (
            column * flip[:, None, None] / np.linalg.norm(column, axis=1, keepdims=True)
        )
    return np.concatenate([columns[shock] for shock in range(len(rows))], axis=2), met

"""Shocks that are known by the signs of their effects, by zeros, and by events in history."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.structural import rules
from bvarjax.analysis.structural.cones import Rules
from bvarjax.analysis.structural.identification import Identification, Identified, Impact
from bvarjax.analysis.structural.recursive import check_factors
from bvarjax.analysis.structural.reduced import Reduced, ReducedForm
from bvarjax.analysis.structural.sampling import first_accepted, sample
from bvarjax.core.checks import check_choice, check_integer, check_known, listing, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import as_listed
from bvarjax.data.frames import as_texts
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import SUMS

_VERBS = {1: "raises", -1: "lowers", 0: "does not move"}


def _quantity(source: Source, name: str, summed: int) -> str:
    """Say what is restricted, which for a series with a code need not be its level."""
    code = source.codes.get(name, 1)
    change = "the growth of " if code >= 4 else "the change in "
    words = {-1: "the sum of ", 0: "", 1: change, 2: f"the change in {change}"}
    return words[SUMS[code] - summed] + source.title(name)


@dataclass(frozen=True, eq=False)
class SignRestrictions(Identification):
    """Shocks defined by the signs of their responses, and by responses that are zero.

    Args:
        restrictions: By shock and then by series, "+", "-" or 0, or a pair of that and its own
            horizons: {"policy": {"FEDFUNDS": "+", "CPIAUCSL": ("-", [2, 3]), "GDPC1": 0}}.
        horizons: Where signs hold unless they have their own. A number is that horizon alone,
            "0..5" is a span, and "long-run" is the sum over all. Zeros hold on impact.
        tries: The most random rotations that are tried for each draw.
        narrative: `ShockSign`s and `Contribution`s.
        bounds: `Ranking`s and `Elasticity`s.
        units: "fitted" restricts the series as they were fitted. "levels" undoes the differences
            of their codes first.
        cumulative: The series whose responses are summed once instead, up to each horizon.
        on: "errors", or "factors" for shocks that are mixtures of the factors of `FactorSV`.
        posterior: "joint" is that of Arias, Rubio-Ramírez and Waggoner (2018). "conditional" gives
            every draw of the VAR the same weight, and uses no importance weights.
        method: "reject" tries random rotations, and "guided" draws them inside the restrictions.
            "chain" is a Markov chain, for the conditional posterior. "auto" chooses.
    """

    restrictions: Mapping[str, Mapping[str, Any]]
    horizons: rules.Horizons = 0
    tries: int = 1000
    _: KW_ONLY
    narrative: Sequence[rules.ShockSign | rules.Contribution] = ()
    bounds: Sequence[rules.Bound] = ()
    units: str = "fitted"
    cumulative: Sequence[str] = ()
    on: str = "errors"
    posterior: str = "joint"
    method: str = "auto"

    def __post_init__(self) -> None:
        check_integer("tries", self.tries, 1)
        check_choice("units", self.units, ["fitted", "levels"])
        check_choice("on", self.on, ["errors", "factors"])
        check_choice("posterior", self.posterior, ["joint", "conditional"])
        others = {"joint": "guided", "conditional": "chain"}[self.posterior]
        if self.method not in ("auto", "reject", others):
            allowed = f"'auto', 'reject' or {others!r} with posterior={self.posterior!r}"
            refuse("method", self.method, allowed)
        for name, kinds, words in [
            (
                "narrative",
                rules.ShockSign | rules.Contribution,
                "ShockSign(...) and Contribution(...)",
            ),
            ("bounds", rules.Bound, "Ranking(...) and Elasticity(...)"),
            ("cumulative", str | Real, "series"),
        ]:
            given = getattr(self, name)
            listed = (given,) if isinstance(given, kinds) else as_listed(given)
            if not all(isinstance(x, kinds) for x in listed):
                refuse(name, given, f"a list of {words}")
            object.__setattr__(self, name, as_texts(listed) if name == "cumulative" else listed)
        if self.on_factors and self.narrative:
            raise InputError("A narrative is about the errors, so it needs on='errors'.")
        self._rules()

    @property
    def on_factors(self) -> bool:
        return self.on == "factors"

    @property
    def is_unique(self) -> bool:
        return False

    def _signs(self) -> dict[tuple[str, str, rules.Horizon], int]:
        given, found = self.restrictions, dict[tuple[str, str, rules.Horizon], int]()
        if not (
            isinstance(given, Mapping)
            and given
            and all(isinstance(x, Mapping) for x in given.values())
        ):
            refuse(
                "restrictions",
                given,
                'signs by shock and series, like {"policy": {"FEDFUNDS": "+"}}',
            )
        for shock, signs in given.items():
            for label, rule in signs.items():
                series = str(label)
                written, *own = rule if isinstance(rule, tuple | list) and rule else [rule]
                if len(own) > 1:
                    refuse(
                        f"the sign of {series}", rule, 'a sign and its horizons, like ("+", [0, 1])'
                    )
                sign = rules.read_sign(f"the sign of {series}", written)
                horizons = rules.read_horizons(own[0] if own else self.horizons if sign else 0)
                found |= {(shock, series, horizon): sign for horizon in horizons}
        return found

    def _summed(self, source: Source) -> dict[str, int]:
        undone = {name: SUMS[code] for name, code in source.codes.items()}
        return (undone if self.units == "levels" else {}) | dict.fromkeys(self.cumulative, 1)

    def _rules(self, source: Source | None = None) -> Rules:
        signs = self._signs()
        sums: list[rules.Sum] = [(rules.Term(*key, sign),) for key, sign in signs.items() if sign]
        sums += [terms for bound in self.bounds for terms in bound.sums(signs)]
        zeros = [rules.Term(*key) for key, sign in signs.items() if not sign]
        named = {x.shock for part in (*sums, zeros, self.narrative) for x in part}
        check_known("shock", sorted(named, key=str), self.restrictions)
        for shock in self.restrictions.keys() - named:
            raise InputError(f"Nothing restricts the shock {shock!r}. Give it signs, or drop it.")
        return Rules(
            sorted(self.restrictions, key=lambda shock: -sum(x.shock == shock for x in zeros)),
            sums,
            zeros,
            [x for x in self.narrative if isinstance(x, rules.ShockSign)],
            [x for x in self.narrative if isinstance(x, rules.Contribution)],
            self._summed(source or Source()),
            self.on_factors,
        )

    def shocks(self, names: list[str], factors: int) -> list[str]:
        rules, axes = self._rules(), len(names)
        check_known("series", [*rules.series, *self.cumulative], names)
        if self.on_factors:
            check_factors(axes := factors)
        for place, shock in enumerate(rules.shocks):
            if place + sum(x.shock == shock for x in rules.zeros) >= axes:
                raise InputError(
                    f"{axes} {'factors' if self.on_factors else 'series'} cannot meet these "
                    "restrictions. Use fewer shocks or zeros."
                )
        return list(self.restrictions)

    def check(self, names: list[str], periods: pd.Index) -> None:
        for rule in self.narrative:
            rules.rows_of(rule.period, periods)

    def describe(self, names: list[str], source: Source) -> list[str]:
        def title(name: str) -> str:
            return _quantity(source, name, self._summed(source).get(name, 0))

        horizons: dict[tuple[str, str, int], list[rules.Horizon]] = {}
        for (shock, series, horizon), sign in self._signs().items():
            horizons.setdefault((shock, series, sign), []).append(horizon)
        groups: dict[str, dict[tuple[str, int], list[str]]] = {}
        for (shock, series, sign), own in horizons.items():
            group = groups.setdefault(shock, {}).setdefault((rules.spell_horizons(own), sign), [])
            group.append(title(series))
        lines = [
            f"The shock {shock!r} "
            + "; ".join(f"{_VERBS[sign]} {listing(x)} {when}" for (when, sign), x in parts.items())
            + "."
            for shock, parts in groups.items()
        ]
        lines += [bound.describe(title) for bound in self.bounds]
        lines += [rule.describe(source.title) for rule in self.narrative]
        return lines + ["The shocks are mixtures of the common factors."] * self.on_factors

    def identify(self, form: ReducedForm) -> Identified:
        rules, (chains, draws) = self._rules(form.source), form.shape
        places, impacts, findings = sample(rules, form, self.tries, self.posterior, self.method)
        shape = (chains, draws) if len(places) == chains * draws else (1, len(places))
        impacts = impacts[..., [rules.shocks.index(shock) for shock in self.restrictions]]
        impacts = impacts.reshape(*shape, *impacts.shape[1:])
        return Identified(self, form.picked(places.reshape(shape)), impacts, findings)

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        """A draw taken alone has no weight, so this is of the conditional posterior."""
        rules = self._rules(reduced.form.source)
        cones = rules.cones(reduced, rules.responses(reduced))
        found, tried = first_accepted(reduced.form.rng, cones, self.tries)
        places = [rules.shocks.index(list(self.restrictions)[column]) for column in columns]
        impact = rules.root(reduced) @ found[..., places]
        return Impact(np.nan_to_num(impact), np.isfinite(impact).all(axis=(1, 2)), tried)

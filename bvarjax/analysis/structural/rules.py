"""Restrictions beyond the signs of responses: on history, on rankings and on elasticities."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core.checks import check_choice, check_integer, check_number, check_positive, refuse
from bvarjax.core.errors import InputError, naming
from bvarjax.core.spec import as_listed
from bvarjax.data.frames import locate

LONG_RUN = "long-run"
# Gives the words for a series, as it is restricted.
Title = Callable[[str], str]
Horizon = int | str
Horizons = Sequence[Horizon] | Horizon
SIGNS: dict[Any, int] = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
# How a shock's part in a surprise compares with those of the other shocks.
ROLES = {
    "overwhelming": "more than all other shocks together",
    "most": "more than any other shock",
    "least": "less than any other shock",
    "negligible": "less than all other shocks together",
}


class Term(NamedTuple):
    """A multiple of one response."""

    shock: str
    series: str
    horizon: Horizon
    factor: float = 1.0


# A sum that must be positive.
Sum = tuple[Term, ...]


def read_sign(name: str, sign: Any, allowed: Sequence[int] = (1, -1, 0)) -> int:
    if not isinstance(sign, str | Integral) or SIGNS.get(sign) not in allowed:
        refuse(name, sign, '"+", "-" or 0' if 0 in allowed else '"+" or "-"')
    return SIGNS[sign]


def _check_names(rule: Any, *fields: str) -> None:
    for field in fields:
        if not isinstance(getattr(rule, field), Hashable):
            refuse(field, getattr(rule, field), "one name")
        if "shock" not in field:  # A series' label that is not text stands for its text.
            object.__setattr__(rule, field, str(getattr(rule, field)))


def read_horizons(given: Horizons) -> tuple[Horizon, ...]:
    span = re.fullmatch(r"(\d{1,4}) *\.\. *(\d{1,4})", given) if isinstance(given, str) else None
    horizons = as_listed(range(int(span[1]), int(span[2]) + 1) if span else given)
    if not horizons or any(isinstance(x, str) and x != LONG_RUN for x in horizons):
        refuse("horizons", given, f'a number, a list, a rising span like "0..5", or "{LONG_RUN}"')
    for horizon in horizons:
        if not isinstance(horizon, str):
            check_integer("horizons", horizon, 0, 1000)
    return tuple(dict.fromkeys(x if isinstance(x, str) else int(x) for x in horizons))


def spell_horizons(horizons: Iterable[Horizon]) -> str:
    steps = sorted(x for x in horizons if not isinstance(x, str))
    if len(steps) == 1:
        parts = [f"at horizon {steps[0]} only" if steps[0] else "on impact"]
    elif len(steps) > 2 and steps[-1] - steps[0] == len(steps) - 1:
        parts = [f"at horizons {steps[0]} to {steps[-1]}"]
    else:
        parts = [f"at horizons {', '.join(map(str, steps))}"] * bool(steps)
    if LONG_RUN in horizons:
        parts = [*(x.removesuffix(" only") for x in parts), "in the long run"]
    return " and ".join(parts)


class Bound(ABC):
    """A restriction on how responses compare."""

    @abstractmethod
    def sums(self, signs: dict[tuple[str, str, Horizon], int]) -> list[Sum]:
        """Return what must be positive, given the signs by (shock, series, horizon)."""

    @abstractmethod
    def describe(self, title: Title) -> str:
        """Say it in words."""


@dataclass(frozen=True)
class Ranking(Bound):
    """The response of `larger` to the shock is above `times` that of `smaller`.

    Responses count with their signs, in the units of the restrictions. With `other_shock`, the
    response of `smaller` is the one to that shock.
    """

    shock: str
    larger: str
    smaller: str
    horizons: Horizons = 0
    times: float = 1.0
    other_shock: str | None = None

    def __post_init__(self) -> None:
        read_horizons(self.horizons)
        _check_names(self, "shock", "larger", "smaller", "other_shock")
        check_number("times", self.times)
        if (self.larger, self.shock) == (self.smaller, self.other_shock or self.shock):
            raise InputError(f"{self!r} compares a response with itself.")

    def sums(self, signs: dict[tuple[str, str, Horizon], int]) -> list[Sum]:
        other = self.other_shock or self.shock
        return [
            (Term(self.shock, self.larger, x), Term(other, self.smaller, x, -self.times))
            for x in read_horizons(self.horizons)
        ]

    def describe(self, title: Title) -> str:
        times = "" if self.times == 1 else f"{self.times:g} times "
        other = f" to {self.other_shock}" if self.other_shock else ""
        return (
            f"The response of {title(self.larger)} to {self.shock} is above {times}that of "
            f"{title(self.smaller)}{other} {spell_horizons(read_horizons(self.horizons))}."
        )


@dataclass(frozen=True)
class Elasticity(Bound):
    """The response of `quantity` to the shock, over that of `price`, lies from `low` to `high`.

    One bound may be left out. The response of `price` needs a sign at those horizons.
    """

    shock: str
    quantity: str
    price: str
    low: float | None = None
    high: float | None = None
    horizons: Horizons = 0

    def __post_init__(self) -> None:
        read_horizons(self.horizons)
        _check_names(self, "shock", "quantity", "price")
        if not self._limits:
            raise InputError(f"{self!r} needs `low` or `high`.")
        for side, limit in self._limits.items():
            check_number("low" if side > 0 else "high", limit)
        if self.low is not None and self.high is not None:
            check_positive("high - low", self.high - self.low)

    @property
    def _limits(self) -> dict[int, float]:
        return {side: x for side, x in ((1, self.low), (-1, self.high)) if x is not None}

    def sums(self, signs: dict[tuple[str, str, Horizon], int]) -> list[Sum]:
        found: list[Sum] = []
        for horizon in read_horizons(self.horizons):
            if not (sign := signs.get((self.shock, self.price, horizon))):
                raise InputError(
                    f"An elasticity divides by the response of {self.price!r} to {self.shock!r}. "
                    f"Give that response a sign {spell_horizons([horizon]).removesuffix(' only')}."
                )
            found += [
                (
                    Term(self.shock, self.quantity, horizon, sign * side),
                    Term(self.shock, self.price, horizon, -sign * side * limit),
                )
                for side, limit in self._limits.items()
            ]
        return found

    def describe(self, title: Title) -> str:
        limits = (f"{'above' if k > 0 else 'below'} {x:g}" for k, x in self._limits.items())
        return (
            f"After {self.shock}, the response of {title(self.quantity)} over that of "
            f"{title(self.price)} is {' and '.join(limits)} "
            f"{spell_horizons(read_horizons(self.horizons))}."
        )


def rows_of(period: Any, periods: pd.Index) -> range:
    """Return the fitted rows of a period, or of a span such as "1990-08..1990-10"."""
    ends = period.split("..", 1) if isinstance(period, str) else [period]
    with naming("A narrative needs a period after the first lags"):
        first, last = (locate(periods, x, "period") for x in (ends[0], ends[-1]))
    if last < first:
        refuse("period", period, "a span that starts before it ends")
    return range(first, last + 1)


@dataclass(frozen=True)
class ShockSign:
    """The shock was positive ("+") or negative ("-") in a period, or in each one of a span."""

    shock: str
    period: Any
    sign: str | int = "+"

    def __post_init__(self) -> None:
        _check_names(self, "shock")
        read_sign("sign", self.sign, (1, -1))

    def describe(self, title: Title) -> str:
        sign = "positive" if SIGNS[self.sign] > 0 else "negative"
        return f"In {self.period}, {self.shock} was {sign}."


@dataclass(frozen=True)
class Contribution:
    """How much the shock added to a series' surprise in a period, beside the other shocks.

    Args:
        period: A period, or a span such as "1990-08..1990-10". Over a span, the surprise is the
            error of a forecast of its last period, made just before its first.
        role: In absolute size, it was "overwhelming" (above all the others together), "most"
            (above each other), "least" (below each other) or "negligible" (below them together).
    """

    shock: str
    series: str
    period: Any
    role: str = "overwhelming"

    def __post_init__(self) -> None:
        _check_names(self, "shock", "series")
        check_choice("role", self.role, ROLES)

    def describe(self, title: Title) -> str:
        surprise = f"the surprise in {title(self.series)}"
        return f"In {self.period}, {self.shock} added to {surprise} {ROLES[self.role]}."

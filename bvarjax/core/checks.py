"""Checks of arguments, with one template for their messages."""

import difflib
import fnmatch
import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NoReturn

from bvarjax.core.errors import InputError


def refuse(name: str, value: Any, requirement: str) -> NoReturn:
    raise InputError(f"{name}={value!r} is not allowed: it must be {requirement}.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        refuse(name, value, f"a whole number {span}")


def check_number(name: str, value: Any) -> None:
    if not is_number(value):
        refuse(name, value, "a finite number")


def check_positive(name: str, value: Any, *others: str | None) -> None:
    """Accept a positive number, or one of `others`."""
    if is_number(value) and value > 0:
        return
    if not (isinstance(value, str | None) and value in others):
        refuse(name, value, " or ".join(["a positive number", *map(repr, others)]))


def check_positive_pair(name: str, value: Any) -> None:
    pair = isinstance(value, tuple) and len(value) == 2
    if not (pair and all(is_number(item) and item > 0 for item in value)):
        refuse(name, value, "two positive numbers")


def check_df(df: Any, tails: str) -> None:
    if df is not None and not (tails == "student" and is_number(df) and df > 2):
        refuse("df", df, "None, or a number above 2 together with tails='student'")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        refuse(name, value, "True or False")


def check_choice(name: str, value: Any, choices: Iterable[str | None]) -> None:
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        refuse(name, value, "one of " + ", ".join(map(repr, choices)))


def listing(names: Iterable[Any], most: int = 6) -> str:
    """Join names, and count those past the first few."""
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_known(what: str, given: Iterable[Any], known: Iterable[str]) -> None:
    """Refuse the first name that is not known, and suggest the nearest that is."""
    known = list(known)
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Choose from: {listing(known, 20)}."
            raise InputError(f"Unknown {what} {name!r}. {hint if known else 'There are none.'}")


def check_quantiles(levels: Any) -> list[float]:
    listed = list(levels) if isinstance(levels, Iterable) else [levels]
    if not listed or not all(is_number(level) and 0 <= level <= 1 for level in listed):
        refuse("quantiles", levels, "numbers from 0 to 1")
    return [float(level) for level in listed]


def _matches(text: str, names: list[str]) -> list[str]:
    if text in names or not {"*", "?"} & set(text):
        return [text]
    pattern = text.replace("[", "[[]")
    return [name for name in names if fnmatch.fnmatchcase(str(name), pattern)] or [text]


def chosen(given: Any, names: Iterable[str], default: int | None = None) -> list[str]:
    """Return the series asked for: one name, several, or with None the first `default`.

    A text such as "*.y" that is no name stands for all those that match it.
    """
    if given is None:
        return list(names)[:default]
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not listed:
        refuse("the list of series", given, "one name or more")
    known = list(names)
    found = (name for text in map(str, listed) for name in _matches(text, known))
    return list(by_name(dict.fromkeys(found), known))


def by_name(given: Mapping[Any, Any], names: Iterable[str], what: str = "series") -> dict[str, Any]:
    """Return values by the names of series. A label that is not text, such as 5, is its text."""
    found = {str(label): value for label, value in given.items()}
    check_known(what, found, names)
    return found


def one_series(label: Any, names: Iterable[str]) -> str:
    return next(iter(by_name({label: None}, names)))

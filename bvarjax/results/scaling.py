"""Resize shocks, so that each has a given impact on one series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.core.checks import check_known, is_number, refuse
from bvarjax.core.errors import InputError

Scale = Mapping[str, float | Mapping[str, float]]


class Size(NamedTuple):
    series: str
    impact: float

    def factors(
        self, shock: str, impacts: Float[np.ndarray, " draw"], usual: float, by_draw: bool
    ) -> Float[np.ndarray, " draw"]:
        """`usual` is about the size of the series' surprises."""
        divisors = impacts if by_draw else np.full_like(impacts, np.median(impacts))
        if (abs(divisors) <= 1e-10 * usual).any():
            raise InputError(
                f"The shock {shock!r} does not move {self.series!r} on impact, so that series "
                "cannot set its size. Scale it by another, or leave it out of `shocks`."
            )
        return self.impact / divisors


def read_scale(scale: Any, shocks: list[str], names: list[str]) -> dict[str, Size]:
    """Return the size of each shock that has one.

    A series sizes the shock of its own name. If there is none, it sizes them all.
    """
    example = 'like {"FEDFUNDS": 0.25}, or by shock like {"policy": {"FEDFUNDS": 0.25}}'
    if scale is None:
        return {}
    if not isinstance(scale, Mapping) or not scale:
        refuse("scale", scale, example)
    found: dict[str, Size] = {}
    for label, value in scale.items():
        key = str(label)
        if isinstance(value, Mapping):
            check_known("shock", [key], shocks)
            targets, pairs = [key], [(str(name), x) for name, x in value.items()]
        else:
            targets, pairs = [key] if key in shocks else shocks, [(key, value)]
        check_known("series", (name for name, _ in pairs), names)
        is_clear = len(pairs) == 1 and (len(scale) == 1 or targets == [key])
        if not (is_clear and is_number(pairs[0][1]) and pairs[0][1]):
            refuse("scale", scale, f"one impact other than zero for each shock, {example}")
        found |= dict.fromkeys(targets, Size(*pairs[0]))
    return found

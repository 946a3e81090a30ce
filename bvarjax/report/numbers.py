"""Numbers and lines as a person would write them: few digits, no exponents, and wrapped."""

import math
import textwrap

import numpy as np
from jaxtyping import Float

MINUS = "\N{MINUS SIGN}"
NOTHING = "\N{EN DASH}"
_MOST_DECIMALS = 15
# Only explosive draws reach this, and their digits mean nothing.
_HUGE = 1e18


def wrapped(*lines: str) -> str:
    """Join lines for a terminal. What runs over is indented."""
    return "\n".join(textwrap.fill(x, 100, subsequent_indent="  ") for x in lines)


def quantile_name(level: float) -> str:
    """Return a column's name, such as "q05"."""
    return f"q{100 * level:02g}"


def decimals_for(spread: float, size: float) -> int:
    """Return the decimals that suit numbers of about this size, uncertain by about `spread`."""
    spread = spread if spread > 1e-9 * size else size / 20
    if not 0 < spread < math.inf:
        return 1
    steps = 2.5 if size >= 1 else 10  # The least that the last digit moves over the spread.
    return int(np.clip(math.ceil(math.log10(steps / spread)), size < 100, _MOST_DECIMALS))


def decimals_of(values: Float[np.ndarray, " value"]) -> int:
    """Return the decimals that give a typical one of the values about three digits."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return 0
    return int(np.clip(2 - math.floor(math.log10(np.median(sizes) * 2)), 0, _MOST_DECIMALS))


def rounded(value: float, decimals: int) -> str:
    if math.isnan(value):
        return NOTHING
    text = "huge" if abs(value) >= _HUGE else f"{abs(value):,.{decimals}f}"
    return MINUS + text if value < 0 and text.strip("0.") else text


def chance(share: float) -> str:
    """Draws cannot show that something is impossible or certain, so the ends stay open."""
    if math.isnan(share):
        return NOTHING
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def ticks(low: float, high: float) -> dict[float, str]:
    """Return three to six round values between the limits, with their labels."""
    power = math.floor(math.log10((high - low) / 6))
    factor = next(x for x in (1, 2, 5, 10) if x * 10.0**power >= (high - low) / 6)
    step, decimals = factor * 10.0**power, max(0, -power - (factor == 10))
    steps = range(math.ceil(low / step), math.floor(high / step) + 1)
    return {x * step: rounded(x * step, decimals) for x in steps}

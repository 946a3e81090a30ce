"""Small charts as inline SVG, which the page's style sheet colours."""

from html import escape

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.report.numbers import ticks
from bvarjax.report.outlook import Outlook

_WIDTH, _HEIGHT, _TOP, _BOTTOM, _RIGHT = 300, 180, 6, 160, 290
_LETTER = 6.4
Values = Float[np.ndarray, " date"]


def _svg(description: str, parts: list[str], height: int = _HEIGHT) -> str:
    opening = f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(description)}">'
    return f"{opening}{''.join(parts)}</svg>"


def _date_labels(dates: pd.Index) -> dict[int, str]:
    """Name the starts of up to four years, or else a few evenly spaced rows."""
    if isinstance(dates, pd.PeriodIndex) and dates[-1].year - dates[0].year > 1:
        starts = np.flatnonzero(np.diff(dates.year)) + 1
        return {int(x): str(dates[x].year) for x in starts[:: len(starts) // -4]}
    if pd.api.types.is_integer_dtype(dates) and len(dates) > 1 and dates[0] == 0:
        return {int(x): str(int(x)) for x in ticks(0, len(dates) - 1) if x.is_integer()}
    return {int(x): str(dates[x]) for x in (np.array([0.15, 0.5, 0.85]) * len(dates)).astype(int)}


def _line(x: Values, y: Values) -> str:
    """Return a path that breaks at gaps. A value between two gaps becomes a dot."""
    joined = np.r_[False, np.isfinite(y[:-1])]
    return "".join(
        f"L{a:.1f} {b:.1f}" if goes_on else f"M{a:.1f} {b:.1f}h0"
        for a, b, goes_on in zip(x, y, joined, strict=True)
        if np.isfinite(b)
    )


def _area(x: Values, low: Values, high: Values) -> str:
    kept = np.isfinite(low)
    return _line(np.r_[x[kept], x[kept][::-1]], np.r_[low[kept], high[kept][::-1]]) + "z"


def fan(outlook: Outlook) -> str:
    (low, high), marks = outlook.limits, ticks(*outlook.limits)
    left = round(8 + _LETTER * max(map(len, marks.values()), default=1))
    x = np.linspace(left, _RIGHT, len(outlook.dates))

    def y(values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - low) / (high - low)
        return _BOTTOM - (_BOTTOM - _TOP) * np.clip(share, -50, 50)

    parts = []
    for value, label in marks.items():
        kind = "grid" if value else "zero"
        parts.append(f'<path class="{kind}" d="M{left} {y(value):.1f}H{_RIGHT}"/>')
        parts.append(f'<text class="y" x="{left - 4}" y="{y(value) + 4:.0f}">{label}</text>')
    for place, label in _date_labels(outlook.dates).items():
        parts.append(f'<path class="zero" d="M{x[place]:.1f} {_BOTTOM}v4"/>')
        parts.append(f'<text x="{min(x[place], _WIDTH - 14):.0f}" y="176">{escape(label)}</text>')
    # An inner picture clips the lines and the bands to the scale.
    box = f"0 {_TOP} {_WIDTH} {_BOTTOM - _TOP}"
    parts.append(f'<svg y="{_TOP}" width="{_WIDTH}" height="{_BOTTOM - _TOP}" viewBox="{box}">')
    bands = y(outlook.bands)
    parts += [f'<path class="band" d="{_area(x, bands[i], bands[4 - i])}"/>' for i in (0, 1)]
    if outlook.baseline is not None:
        parts.append(f'<path class="baseline" d="{_line(x, y(outlook.baseline[2]))}"/>')
    parts.append(f'<path class="median" d="{_line(x, bands[2])}"/>')
    parts.append(f'<path class="past" d="{_line(x, y(outlook.past))}"/></svg>')
    for place in outlook.off_scale:
        edge, tip = (_TOP, -5) if outlook.past[place] > high else (_BOTTOM, 5)
        parts.append(f'<path class="off" d="M{x[place] - 3:.1f} {edge}h6l-3 {tip}z"/>')
    return _svg(f"Fan chart of {outlook.title}, {outlook.unit}", parts)


def histogram(shares: Float[np.ndarray, " bin"], description: str) -> str:
    """Draw the shares of equal bins from 0 to 1, with a line where they would all be equal."""
    width, scale = 280 / len(shares), 90 / max(shares.max(), 2.5 / len(shares))
    bars = "".join(
        f"M{11 + place * width:.1f} 96v{-scale * share:.1f}h{width - 2:.1f}V96z"
        for place, share in enumerate(shares)
    )
    parts = [
        f'<path class="bar" d="{bars}"/><path class="zero" d="M10 96h280"/>',
        f'<path class="baseline" d="M10 {96 - scale / len(shares):.1f}h280"/>',
        '<text x="50" y="112">outcome low</text><text x="248" y="112">outcome high</text>',
    ]
    return _svg(description, parts, 118)

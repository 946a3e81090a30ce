"""What a table knows of its series beyond their values: their levels, codes, names and units."""

import functools
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import silenced, warn
from bvarjax.data.frames import as_frame
from bvarjax.data.series.packing import unpacked
from bvarjax.data.series.transforms import transformed

_PER_CENT = re.compile(r"%|per ?cent|prozent|pour ?cent|\bpc\b", re.IGNORECASE)
# Up to this share of a series may have been edited after it was transformed.
_EDITED = 0.1


class FredSeries(NamedTuple):
    """A series of FRED. `usual` is the unit in which it is published, or "rates"."""

    name: str
    unit: str
    usual: str


@functools.cache
def _fred() -> dict[str, FredSeries]:
    tables = tomllib.loads((files("bvarjax.data") / "fred_names.toml").read_text("utf-8"))
    return {
        code: FredSeries(x[0], x[1], k) for k, table in tables.items() for code, x in table.items()
    }


@dataclass(frozen=True)
class Source:
    """It is read from a table's `attrs`, and saved with a fit.

    Attributes:
        levels: The data before they were transformed, if they were.
        codes: The transformations that were applied.
        outliers: The periods whose values `remove_outliers` took out, by series.
        scales: For each declared series, the number that it was multiplied by after its code.
            Such a series has no `levels`: they follow from its values.
        given: For each series that a model recoded, the code and the scale of the user's column,
            and whether that was "raw", "coded" or "declared".
        bounds: The lower and the upper bound that a model gave a series' level, or None for each.
            A third number is the bottom of the band in which values at the lower bound lie.
    """

    levels: pd.DataFrame | None = None
    codes: Mapping[str, int] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    outliers: Mapping[str, list[str]] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)
    given: Mapping[str, list[Any]] = field(default_factory=dict)
    bounds: Mapping[str, list[float | None]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any) -> "Source":
        attrs = getattr(data, "attrs", {})

        def table(key: str, kind: type) -> dict[str, Any]:
            """Other programs use `attrs` too, and may mean something else by a key."""
            found = attrs.get(key)
            pairs = found.items() if isinstance(found, Mapping) else ()
            return {str(name): x for name, x in pairs if isinstance(x, kind)}

        text, is_transformed = attrs.get("published_levels"), attrs.get("transformed")
        levels = unpacked(text) if is_transformed and isinstance(text, str) else None
        codes = table("transform_codes", int) if is_transformed else {}
        applied = table("applied", int)
        scales = _present_scales(data, table("scale", float)) if applied else {}
        return cls(
            levels if levels is None or not applied else _among(levels, {*levels} - {*applied}),
            {k: x for k, x in codes.items() if k not in applied} | {k: applied[k] for k in scales},
            table("descriptions", str),
            table("units", str),
            table("outliers", list),
            scales,
        )

    @property
    def _tables(self) -> list[Mapping[str, Any]]:
        return [table for name, table in vars(self).items() if name != "levels"]

    def cut(self, history: pd.DataFrame, others: Collection[str] = ()) -> "Source":
        """Keep what concerns these series and the `others`, up to the history's last row."""
        levels, names = self.levels, {*history.columns, *others}
        if levels is not None and levels.index.dtype == history.index.dtype:
            levels = _among(levels.loc[: history.index[-1]], names)
        return Source(levels, *({k: x for k, x in t.items() if k in names} for t in self._tables))

    def overlaid(self, newer: "Source") -> "Source":
        """Take what the other source says, and keep the rest."""
        levels = newer.levels
        if levels is None:
            levels = self.levels
        elif self.levels is not None and levels.index.dtype == self.levels.index.dtype:
            levels = levels.combine_first(self.levels)
        pairs = zip(self._tables, newer._tables, strict=True)
        return Source(levels, *({**old, **new} for old, new in pairs))

    def title(self, name: str) -> str:
        """Return the file's description, or else a plain name for a FRED code."""
        return self.descriptions.get(name) or (_fred()[name].name if name in _fred() else name)

    def unit(self, name: str, is_level: bool) -> str:
        """Return the file's unit, or else FRED's if the values are known to be its levels."""
        is_level = is_level and name not in self.scales
        return self.units.get(name) or (_fred()[name].unit if is_level and name in _fred() else "")

    def usual(self, name: str) -> str | None:
        """Return how the series is usually published, if its name or its unit tells."""
        if _PER_CENT.search(self.units.get(name, "")):
            return "rates"
        return _fred()[name].usual if name in _fred() else None


def _among(levels: pd.DataFrame, names: Collection[str]) -> pd.DataFrame | None:
    kept = levels.loc[:, levels.columns.isin(list(names))]
    return kept if kept.size else None


def _present_scales(data: Any, scales: Mapping[str, float]) -> dict[str, float]:
    """Follow a declared series that was multiplied since, and give up on one that was changed."""
    if not isinstance(text := data.attrs.get("as_declared"), str):
        return {}
    with silenced(DataWarning):
        frame, declared = as_frame(data, may_skip=True), unpacked(text)
    found = {name: scale for name, scale in scales.items() if name in frame and name in declared}
    is_comparable, changed = frame.index.dtype == declared.index.dtype, []
    for name in list(found) if is_comparable else ():
        was = declared[name].reindex(frame.index)
        if ((frame[name] - was).abs() > 0).any():
            try:
                found[name] *= matching(frame[name], was, 1)[0]
            except DataError:
                changed.append(name)
                del found[name]
    if changed:
        message = f"{listing(changed)} changed after they were declared, so that no longer holds."
        warn(f"{message} Declare what they are now.", DataWarning)
    return found


def matching(
    fitted: pd.Series, levels: pd.Series, code: int
) -> tuple[float, Bool[np.ndarray, " period"], Bool[np.ndarray, " period"]]:
    """Return the number, such as 100, that turns the transformed levels into the fitted series.

    The flags are the fitted periods whose value has been changed, and those where it was removed.
    """
    try:
        expected = (
            pd.Series(transformed(levels, code), levels.index).reindex(fitted.index).to_numpy()
        )
    except DataError:
        expected = np.full(len(fitted), np.nan)
    values = fitted.to_numpy()
    both = ~np.isnan(expected + values)
    if (useful := both & (expected != 0)).any():
        factor = float(np.median(values[useful] / expected[useful]))
        edited = np.abs(factor * expected - values) > 1e-6 * np.abs(values[both]).max()
        if factor and edited.sum() <= _EDITED * both.sum():
            return factor, edited, np.isnan(values) & ~np.isnan(expected)
    raise DataError(
        f"The levels of {levels.name!r} under code {code} do not give the series that was fitted, "
        "nor a multiple of it. Give the levels that it came from, and its code in `codes`."
    )

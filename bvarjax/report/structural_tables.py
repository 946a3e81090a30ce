"""Responses and decompositions as tables and small charts, with plain names and units."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.report.numbers import decimals_of
from bvarjax.report.outlook import BANDS, Outlook
from bvarjax.report.tables import Cell, Row, Table

_MOST_DECIMALS = 6


class Effects(Protocol):
    """What is read of a `Structural`."""

    @property
    def draws(self) -> xr.DataArray: ...
    @property
    def unreliable(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def titles(self) -> Mapping[str, str]: ...
    def to_frame(self, levels: Sequence[float]) -> pd.DataFrame: ...


def named_frame(result: Effects, levels: Sequence[float]) -> pd.DataFrame:
    table = result.to_frame(levels)
    table.insert(2, "name", [result.titles.get(x, x) for x in table["variable"]])
    table.insert(3, "unit", [result.units.get(x, "") for x in table["variable"]])
    return table


def shock_name(result: Effects, shock: str) -> str:
    """A shock that has a series' name is called after that series' plain one."""
    return f"{result.titles[shock]} shock" if shock in result.titles else shock


def paths_of(result: Effects, shock: str) -> list[Outlook]:
    """Return each series' bands for one shock, with zero as their baseline."""
    draws = result.draws.sel(shock=shock)
    bands, steps = np.quantile(draws.values, BANDS, axis=(0, 1)), draws.indexes[draws.dims[2]]
    return [
        Outlook(
            name,
            result.titles.get(name, name),
            result.units.get(name, ""),
            steps,
            0,
            np.full(len(steps), np.nan),
            bands[..., place],
            np.zeros(bands.shape[:2]),
            name in result.unreliable,
        )
        for place, name in enumerate(map(str, draws["variable"].values))
    ]


def horizon_table(
    heading: str, paths: Sequence[Outlook], a_year: int | None, shares: bool = False
) -> Table:
    """Tabulate the first horizon, some whole years and the last. Shares are in per cent."""
    steps = paths[0].dates
    years = [(a_year if a_year in (4, 12) else 4) * x for x in (1, 2, 3)]
    shown = list(dict.fromkeys(x for x in (steps[0], *years, steps[-1]) if x in steps))
    rows = []
    for path in paths:
        _, low, middle, high, _ = path.bands[:, steps.get_indexer(shown)] * (100 if shares else 1)
        size = float(np.maximum(abs(low), abs(high)).max())
        decimals = 0 if shares else min(decimals_of(np.array([size])), _MOST_DECIMALS)
        cells = [Cell(x, decimals, a, b) for a, x, b in zip(low, middle, high, strict=True)]
        unit = path.unit.replace("share", "%", 1) if shares else path.unit
        rows.append(Row(path.title, cells, unit, path.unreliable))
    period = {1: "year", 4: "quarter", 12: "month"}.get(a_year or 0, "period")
    columns = [f"{x} {period}{'s' * int(x > 1)}" if x else "on impact" for x in shown]
    return Table(heading, columns, rows)

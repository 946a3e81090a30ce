"""The recommended model against Kastner and Huber's, in backtests on the bundled data.

    python -m benchmarks.recommended

Both are scored on the series that they share. The paper's model is spared the oil price, and gets
another seed wherever it overflows. The recommended model gets no such help.
"""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, show
from bvarjax.cli.config import load_config

FAMILIES = Path(__file__).parent.parent / "configs" / "backtests" / "families.toml"
SPANS = {"1995-2019": ("1995", "2019"), "from 2021": ("2021", "2100")}
HORIZONS = (1, 4)
OVERFLOWS: list[Any] = []


class Retried(bv.VAR):
    """Tries up to ten seeds at an origin."""

    def fit_padded(self, sample: Any, settings: Any, rows: int, warm: Any) -> Any:
        for _ in range(9):
            try:
                return super().fit_padded(sample, settings, rows, warm)
            except bv.SamplingError:
                OVERFLOWS.append(sample.data.index[-1])
                settings, warm = dataclasses.replace(settings, seed=settings.seed + 1), None
        return super().fit_padded(sample, settings, rows, warm)


def cases() -> dict[str, tuple[pd.DataFrame, str, int]]:
    """Return each case's data, its first target and the step between its origins."""
    quarterly, twenty = bv.datasets.us_quarterly(), load_config(FAMILIES, {}).data["columns"]
    return {
        "quarterly": (quarterly, "1995Q1", 1),
        "3": (quarterly[["GDPC1", "CPIAUCSL", "FEDFUNDS"]], "1995Q1", 1),
        "20": (quarterly[twenty], "1995Q1", 1),
        "monthly": (bv.datasets.us_monthly(), "1995-01", 7),
    }


def compare(result: bv.Backtest, sds: pd.Series, horizon: int, years: tuple[str, str]) -> pd.Series:
    """Average over the forecasts that were both made and aimed within those years."""

    def table(score: Any, model: str) -> pd.DataFrame:
        found = pd.DataFrame({name: score(name, horizon, model) for name in result.outcomes})
        made, aimed = (found.index - horizon + 1).year, found.index.year
        return found[(made >= int(years[0])) & (aimed <= int(years[1]))]

    ours, theirs = (
        table(result.crps, model) / sds[result.outcomes.columns] for model in result.models
    )
    pit = table(result.pit, "recommended").to_numpy()
    return pd.Series(
        {
            "origins": len(ours),
            "CRPS": ours.mean().mean(),
            "paper's CRPS": theirs.mean().mean(),
            "ratio": ours.mean().mean() / theirs.mean().mean(),
            "median series' ratio": (ours.mean() / theirs.mean()).median(),
            "coverage of 90%": (np.abs(pit[~np.isnan(pit)] - 0.5) <= 0.45).mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(cases()), choices=list(cases()))
    parser.add_argument("--folder", type=Path, help="keeps finished origins")
    arguments = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore", bv.DataWarning)
    for name in arguments.cases:
        data, start, step = cases()[name]
        OVERFLOWS.clear()
        models = {"recommended": bv.recommended(data.loc[:"1994"]), "paper": Retried()}
        result = bv.backtest(
            *(models, data, start, HORIZONS),
            step=step,
            columns={"paper": list(data.columns.drop("OILPRICEx", errors="ignore"))},
            missing="nowcast",
            draws=300,
            folder=arguments.folder and arguments.folder / name,
            progress=False,
        )
        rows = {
            (span, horizon): compare(result, data.loc[:"2019"].std(), horizon, years)
            for span, years in SPANS.items()
            for horizon in HORIZONS
        }
        title = f"{name}: {result}\n{models['recommended']!r}\n"
        title += f"The paper's model overflowed at {len(set(OVERFLOWS))} origins."
        show(title, pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()

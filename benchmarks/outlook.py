"""How good the recommended model is one and two years ahead, against rules of thumb.

Growth and inflation are over the year to the date that is forecast, and the data are revised ones.
Each origin gets the model that is recommended from its own rows. Chronos-2 runs beside it if the
package `chronos-forecasting` is installed. That model may have been trained on the outcomes.

Usage: python -m benchmarks.outlook [--all] [--model conjugate] [--folder ORIGINS]
"""

import argparse
import importlib.util
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, show

HORIZONS = (4, 8)
TARGETS = ["GDPC1", "CPIAUCSL", "UNRATE", "TB3MS"]
UNITS = dict(zip(TARGETS, ["year-on-year", "year-on-year", "levels", "levels"], strict=True))
TWENTY = [
    *TARGETS,
    *("PAYEMS", "INDPRO", "RPI", "DPCERA3M086SBEA", "RETAILx", "CUMFNS", "AWHMAN", "HOUST"),
    *("CLAIMSx", "PCEPI", "WPSFD49207", "PPICMM", "CES0600000008", "M2SL", "GS10", "EXUSUKx"),
]
# The first and last dates that are forecast, and the step between origins.
SPANS = [("1995Q1", "2019Q4", 2), ("2021Q2", "2026Q2", 1)]
MODELS = {"recommended": bv.recommended, "conjugate": bv.VAR(2, bv.NaturalConjugate())}


def ours(model: Any, data: pd.DataFrame, span: tuple[str, str, int], folder: Any) -> bv.Backtest:
    start, end, step = span
    options = {"end": end, "step": step, "variables": TARGETS, "units": UNITS, "folder": folder}
    models = {"ours": model, "naive": bv.Naive()}
    return bv.backtest(models, data, start, HORIZONS, draws=200, warmup=400, chains=2, **options)


def chronos(pipeline: Any, levels: pd.DataFrame, origins: list[pd.Period]) -> pd.DataFrame:
    """Return its 5%, 50% and 95% quantiles by series, horizon and date.

    It gives no paths to convert, so it forecasts every series in the unit that is scored.
    """
    codes, rows = levels.attrs["transform_codes"], {}
    grows = [name for name in levels if codes[name] >= 5 and UNITS.get(name) != "levels"]
    table = levels.assign(**{x: 100 * levels[x].pct_change(4) for x in grows}).iloc[4:]
    for origin in origins:
        known = table.loc[:origin].to_numpy(np.float32).T[None]
        found = pipeline.predict_quantiles(
            known, prediction_length=max(HORIZONS), quantile_levels=[0.05, 0.5, 0.95]
        )[0][0]
        for name in TARGETS:
            own = np.asarray(found[table.columns.get_loc(name)])
            rows |= {(name, h, origin + h): own[h - 1] for h in HORIZONS}
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), ["q05", "q50", "q95"])


def accuracy(result: bv.Backtest, others: pd.DataFrame | None = None) -> pd.DataFrame:
    """Tabulate our forecasts, or those of `others`, by series and horizon."""
    rows = {}
    for name in TARGETS:
        for h in HORIZONS:
            own = result.forecasts(name, h, "ours")
            outcome = own["outcome"]
            own = own if others is None else others.loc[name].loc[h].loc[own.index]
            rows[name, h] = {
                "RMSE": np.sqrt(((outcome - own["q50"]) ** 2).mean()),
                "rule": np.sqrt((result.errors(name, h, "naive") ** 2).mean()),
                "cover": outcome.between(own["q05"], own["q95"]).mean(),
            }
    table = pd.DataFrame(rows).T.rename_axis(["series", "horizon"])
    return table.assign(ratio=table["RMSE"] / table["rule"])


def report(heading: str, table: pd.DataFrame) -> None:
    show(heading, table, 2)
    ratios, cover = table["ratio"], table["cover"].mean()
    mean = np.exp(np.log(ratios).mean())
    print(f"geometric mean {mean:.2f}, worst {ratios.max():.2f}, cover {cover:.0%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="all 113 series, and not 20")
    parser.add_argument("--model", choices=list(MODELS), default="recommended")
    parser.add_argument("--folder", help="keeps finished origins, so that a run can resume")
    given = parser.parse_args()
    print(hardware(), flush=True)
    levels = bv.datasets.us_quarterly(transform=False)
    levels, pipeline = levels if given.all else levels[TWENTY], None
    if importlib.util.find_spec("chronos"):
        peer = importlib.import_module("chronos").Chronos2Pipeline
        pipeline = peer.from_pretrained("amazon/chronos-2", device_map="cpu")
    else:
        print("Chronos-2 is not installed, and is left out.")
    for span in SPANS:
        with warnings.catch_warnings(action="ignore"):
            result = ours(MODELS[given.model], bv.transform(levels), span, given.folder)
        heading = f"{levels.shape[1]} series, forecasts of {span[0]} to {span[1]}"
        report(f"{given.model}: {heading}", accuracy(result))
        if pipeline is not None:
            theirs = chronos(pipeline, levels, result.origins)
            report(f"Chronos-2: {heading}", accuracy(result, theirs))


if __name__ == "__main__":
    main()

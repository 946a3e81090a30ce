"""How good the recommended model is a step, a year and two years ahead, against rules of thumb.

Growth and inflation are over the year to the date that is forecast, and the data are revised ones.
Each origin gets the model that is recommended from its own rows. Chronos-2 runs beside it if the
package `chronos-forecasting` is installed. That model may have been trained on the outcomes.

Usage: python -m benchmarks.outlook [twenty | all | monthly | AWM.csv] [--folder ORIGINS]

AWM.csv is the euro area's Area Wide Model database, in its raw levels.
"""

import argparse
import importlib.util
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, show

TARGETS = ["GDPC1", "CPIAUCSL", "UNRATE", "TB3MS"]
UNITS = ["year-on-year", "year-on-year", "levels", "levels"]
TWENTY = [
    *TARGETS,
    *("PAYEMS", "INDPRO", "RPI", "DPCERA3M086SBEA", "RETAILx", "CUMFNS", "AWHMAN", "HOUST"),
    *("CLAIMSx", "PCEPI", "WPSFD49207", "PPICMM", "CES0600000008", "M2SL", "GS10", "EXUSUKx"),
]


class Case(NamedTuple):
    """The targets are activity, prices, unemployment and an interest rate."""

    levels: pd.DataFrame
    targets: list[str]
    horizons: tuple[int, int, int]
    # The first and last dates that are forecast, and the step between origins.
    spans: list[tuple[str, str | None, int]]

    @property
    def data(self) -> pd.DataFrame:
        has_codes = "transform_codes" in self.levels.attrs
        return bv.transform(self.levels) if has_codes else self.levels


def case_of(name: str) -> Case:
    if name == "monthly":
        levels = bv.datasets.us_monthly(transform=False)[TWENTY[1:]]
        return Case(levels, ["INDPRO", *TARGETS[1:]], (1, 12, 24), [("1995-01", "2019-12", 7)])
    if name not in ("twenty", "all"):
        return Case(bv.read(name), ["YER", "PCD", "URX", "STN"], (1, 4, 8), [("1992Q2", None, 2)])
    levels = bv.datasets.us_quarterly(transform=False)
    spans = [("1995Q1", "2019Q4", 2), ("2021Q2", "2026Q2", 1)]
    return Case(levels if name == "all" else levels[TWENTY], TARGETS, (1, 4, 8), [*spans])


def ours(model: Any, case: Case, span: tuple[str, str | None, int], folder: Any) -> bv.Backtest:
    (start, end, step), units = span, dict(zip(case.targets, UNITS, strict=True))
    options = {"end": end, "step": step, "variables": case.targets, "units": units}
    counts = {"draws": 200, "warmup": 400, "warm_warmup": 40, "chains": 2}
    models = {"ours": model, "naive": bv.Naive()}
    return bv.backtest(models, case.data, start, case.horizons, folder=folder, **options, **counts)


def chronos(pipeline: Any, case: Case, origins: list[pd.Period]) -> pd.DataFrame:
    """Return its 5%, 50% and 95% quantiles by series, horizon and date.

    It gives no paths to convert, so it forecasts every series in the unit that is scored.
    """
    levels, a_year, rows = case.levels, case.horizons[1], {}
    codes = levels.attrs.get("transform_codes", {})
    grows = {*case.targets[:2], *(x for x in levels if codes.get(x, 1) >= 5)}
    table = levels.assign(**{x: 100 * levels[x].pct_change(a_year) for x in grows}).iloc[a_year:]
    for origin in origins:
        known = table.loc[:origin].to_numpy(np.float32).T[None]
        found = pipeline.predict_quantiles(
            known, prediction_length=max(case.horizons), quantile_levels=[0.05, 0.5, 0.95]
        )[0][0]
        for name in case.targets:
            own = np.asarray(found[table.columns.get_loc(name)])
            rows |= {(name, h, origin + h): own[h - 1] for h in case.horizons}
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), ["q05", "q50", "q95"])


def accuracy(case: Case, result: bv.Backtest, others: pd.DataFrame | None = None) -> pd.DataFrame:
    """Tabulate our forecasts, or those of `others`, by series and horizon."""
    rows = {}
    for name in case.targets:
        for h in case.horizons:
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
    for label, rows in (("one step", "horizon == 1"), ("one and two years", "horizon > 1")):
        ratios, cover = (table.query(rows)[x] for x in ("ratio", "cover"))
        mean = np.exp(np.log(ratios).mean())
        print(f"{label}: geometric mean {mean:.3f}, worst {ratios.max():.2f}, ", end="")
        print(f"cover {cover.mean():.0%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="twenty")
    parser.add_argument("--folder", help="keeps finished origins, so that a run can resume")
    given = parser.parse_args()
    print(hardware(), flush=True)
    case, pipeline = case_of(given.case), None
    if importlib.util.find_spec("chronos"):
        peer = importlib.import_module("chronos").Chronos2Pipeline
        pipeline = peer.from_pretrained("amazon/chronos-2", device_map="cpu")
    else:
        print("Chronos-2 is not installed, and is left out.")
    for span in case.spans:
        with warnings.catch_warnings(action="ignore"):
            result = ours(bv.recommended, case, span, given.folder)
        heading = f"{case.levels.shape[1]} series, forecasts from {span[0]}"
        report(f"recommended: {heading}", accuracy(case, result))
        if pipeline is not None:
            theirs = chronos(pipeline, case, result.origins)
            report(f"Chronos-2: {heading}", accuracy(case, result, theirs))


if __name__ == "__main__":
    main()

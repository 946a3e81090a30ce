"""Five published structural VARs, beside figures from independent calculations.

python -m benchmarks.structural FOLDER [--draws 20000] [--seeds 5]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import show

# Our figure, and the reference as it is printed.
Figures = dict[str, tuple[float, str]]
Fitter = Callable[..., bv.Fit]
SIGNS = {"policy": {"fedfunds": "+", "gdpdef": "-", "cprindex": "-", "bognonbr": "-"}}
NARRATIVE = [
    bv.ShockSign("policy", "1979-10", "+"),
    bv.Contribution("policy", "fedfunds", "1979-10", "overwhelming"),
]


def paired(labels: list[str], found: np.ndarray, references: str) -> Figures:
    pairs = zip(np.ravel(found).tolist(), references.split(), strict=True)
    return dict(zip(labels, pairs, strict=True))


def optimism(folder: Path, fitter: Fitter) -> Figures:
    data = 100 * bv.read(folder / "arw2018_optimism.csv")
    fit, signs = fitter(data, 4), {"optimism": {"productivity": 0, "stock_prices": "+"}}
    figures: Figures = {}
    for posterior, references in [
        ("joint", ".099 .269 .162 .188 .180"),
        ("conditional", ".088 .160 .155 .190 .167"),
    ]:
        # Their horizon 40 comes after horizon 0, so it is the 41st step.
        shares = fit.variance_decomposition(41, bv.SignRestrictions(signs, posterior=posterior))
        labels = [f"{posterior}: share in {name}" for name in data]
        figures |= paired(labels, shares.median().sel(horizon=41), references)
    return figures


def monetary_data(folder: Path) -> pd.DataFrame:
    data = bv.read(folder / "adrr2018_monetary.csv")
    return data * np.where(data.columns == "fedfunds", 1, 100)


def monetary(folder: Path, fitter: Fitter) -> Figures:
    fit, figures, rates = fitter(monetary_data(folder), 12, intercept=False), {}, []
    for name, narrative, references in [
        ("signs", [], "-.100 .081 .254 -.128 .069 .265"),
        ("narrative", NARRATIVE, "-.144 -.086 -.025 -.163 -.093 -.020"),
    ]:
        scheme = bv.SignRestrictions(SIGNS, range(6), narrative=narrative, method="reject")
        found = fit.irf(36, scheme, series="gdpc1", scale={"fedfunds": 0.25})
        bands = found.quantiles([0.16, 0.5, 0.84]).sel(horizon=[24, 36]).squeeze().T
        labels = [f"{name}: GDP after {x} months, q{q}" for x in (24, 36) for q in (16, 50, 84)]
        figures |= paired(labels, bands, references)
        rates.append(found.rotations_accepted / found.rotations_tried)
    return figures | {"% that also meet the narrative": (100 * rates[1] / rates[0], "9.5")}


def long_run(folder: Path, fitter: Fitter) -> Figures:
    fit, steps = fitter(bv.read(folder / "bq1989.csv"), 8), [1, 4, 8, 40]
    shares = fit.variance_decomposition(40, "long-run", shocks="u", series="dy", cumulative=["dy"])
    labels = [f"demand's % of output's variance, step {step}" for step in steps]
    return paired(labels, 100 * shares.central.sel(horizon=steps), "99.36 98.91 82.53 43.28")


def instrument(folder: Path, fitter: Fitter) -> Figures:
    data = bv.read(folder / "gk2015.csv")
    scheme = bv.Instrument(data.pop("ff4_tc").loc["1991-01":], "gs1")
    data[["logcpi", "logip"]] *= 100
    names = ["logcpi", "logip", "ebp"]
    found = fitter(data, 12).irf(0, scheme, series=names, scale={"gs1": 1})
    stage = [found.first_stage[name] for name in ("F", "robust_F")]
    impacts = paired([f"impact on {x}" for x in names], found.central, "-.1676 .1476 .5779")
    return paired(["F", "robust F"], stage, "21.55 17.64") | impacts


def oil(folder: Path, fitter: Fitter) -> Figures:
    fit = fitter(bv.read(folder / "kilian2009_oil.csv"), 24)
    parts = fit.historical_decomposition(series="rpoil").central.sel(time="2007-12").squeeze()
    names = {"dprod": "supply", "rea": "aggregate demand", "rpoil": "oil demand"}
    found = [*parts.sel(shock=[*names, "baseline"]).values, float(parts.sum())]
    return paired(
        [*names.values(), "baseline", "price"], found, "1.561 43.927 -4.297 36.924 78.115"
    )


CASES = {
    "Arias, Rubio-Ramírez and Waggoner (2018)": optimism,
    "Antolín-Díaz and Rubio-Ramírez (2018)": monetary,
    "Blanchard and Quah (1989)": long_run,
    "Gertler and Karadi (2015)": instrument,
    "Kilian (2009), the oil price in 2007-12": oil,
}


def replicate(case: Callable[..., Figures], folder: Path, draws: int, seeds: int) -> pd.DataFrame:
    """Return the mean over the seeds, and the SD of one seed's figure."""

    def run(seed: int) -> Figures:
        def fitter(data: pd.DataFrame, lags: int, **options: bool) -> bv.Fit:
            model = bv.VAR(lags, bv.Flat(), **options)
            return model.fit(data, draws // 2, seed=seed, progress=False)

        return case(folder, fitter)

    runs = [run(seed) for seed in range(seeds)]
    found = pd.DataFrame([{name: x[0] for name, x in figures.items()} for figures in runs])
    references = {name: float(x[1]) for name, x in runs[0].items()}
    columns = {"reference": references, "bvarjax": found.mean(), "SD of a run": found.std()}
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the five papers' CSV files")
    parser.add_argument("--draws", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    for title, case in CASES.items():
        show(title, replicate(case, options.folder, options.draws, options.seeds), 4)


if __name__ == "__main__":
    main()

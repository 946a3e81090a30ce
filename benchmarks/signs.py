"""The speed of sign restrictions: many of them on 35 series, and the monetary case beside a peer.

python -m benchmarks.signs FOLDER [--only many|monetary]
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks import peer
from benchmarks.common import ONE_THREAD, hardware, show, timed, worker
from benchmarks.structural import NARRATIVE, SIGNS, monetary_data


def many_signs(
    series: int = 35, shocks: int = 8, signs: int = 100, periods: int = 200, seed: int = 0
) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """Simulate a VAR, and take the true signs of randomly chosen impacts."""
    rng, names = np.random.default_rng(seed), [f"y{i + 1}" for i in range(series)]
    impact = rng.normal(size=(series, series)) * np.where(np.arange(series) < shocks, 1, 0.3)
    impact += np.eye(series)
    values = rng.normal(size=(periods, series)) @ impact.T
    for period in range(1, periods):
        values[period] += 0.5 * values[period - 1]
    found = {}
    for shock, own in enumerate(np.array_split(np.arange(signs), shocks)):
        rows = rng.choice(series, len(own), replace=False)
        found[f"shock {shock + 1}"] = {names[i]: "-+"[int(impact[i, shock] > 0)] for i in rows}
    return pd.DataFrame(values, columns=names), found


def many() -> pd.DataFrame:
    rows = {}
    for seed in range(3):
        data, signs = many_signs(seed=seed)
        for posterior, count in (("joint", 3000), ("conditional", 1000)):
            model = bv.VAR(2, bv.NaturalConjugate())
            fitting, fit = timed(model.fit, data, count // 2, progress=False)
            seconds, found = timed(fit.irf, 20, bv.SignRestrictions(signs, posterior=posterior))
            rows[seed, posterior] = {
                "draws": count,
                "effective": found.effective_draws,
                "R-hat": found.rhat,
                "seconds": fitting + seconds,
            }
    return pd.DataFrame(rows).T.astype(float)


def _peer(data: pd.DataFrame, draws: int, narrative: bool, cores: int) -> tuple[float, float]:
    """Every draw counts as effective, which flatters the peer where it has weights."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(source := Path(folder, "data.csv"), index=False)
        arguments = [Path(__file__).with_suffix(".R"), source, draws, narrative, cores]
        command = ["Rscript", *map(str, arguments)]
        printed = subprocess.check_output(command, text=True, env=os.environ | ONE_THREAD)
    return float(printed.split()[-1]), draws


def _ours(data: pd.DataFrame, draws: int, narrative: bool) -> tuple[float, float]:
    def run() -> bv.Structural:
        fit = bv.VAR(12, bv.Flat(), intercept=False).fit(data, draws // 2, progress=False)
        return fit.irf(60, bv.SignRestrictions(SIGNS, range(6), narrative=NARRATIVE * narrative))

    seconds, found = timed(run)
    return seconds, found.effective_draws


def monetary(folder: Path) -> pd.DataFrame:
    """Our time includes the fit, its compilation and the responses, and the peer's only its fit."""
    data, rows, version = monetary_data(folder), {}, peer.version("bsvarSIGNs")
    for narrative, case in enumerate(["signs", "signs and narrative"]):
        for draws in (10_000, 50_000):
            with worker(2) as fresh:
                found = fresh.submit(_ours, data, draws, bool(narrative)).result()
            rows[case, f"bvarjax, {draws:,} draws"] = found
        for cores in (1, 2) if version else ():
            count = 50 if narrative else 2000
            name = f"bsvarSIGNs {version}, {cores} of 2 cores"
            rows[case, name] = _peer(data, count, bool(narrative), cores)
    table = pd.DataFrame(rows, ["seconds", "effective"]).T
    return table.assign(**{"per second": table["effective"] / table["seconds"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds adrr2018_monetary.csv")
    parser.add_argument("--only", choices=["many", "monetary"])
    options = parser.parse_args()
    os.environ["BVARJAX_CACHE"] = ""  # Every process compiles for itself.
    print(hardware())
    if options.only != "monetary":
        show("35 series, 8 shocks and 100 signs on impact", many(), 2)
    if options.only != "many":
        show("The monetary case", monetary(options.folder))


if __name__ == "__main__":
    main()

"""How the time of forecasts and scenarios grows with the horizon.

Usage: python -m benchmarks.horizons
"""

import argparse

import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, peak_gb, show, timed

CASES = {
    "a plain forecast": (None, (120, 1000)),
    "a range in the first 8 periods": (lambda _: bv.Between([-0.5] * 8, [0.5] * 8), (12, 120)),
    "a value in every period": (lambda horizon: [0.0] * horizon, (12, 120)),
    "a range in every period": (lambda _: bv.Between(-0.5, 0.5), (12, 120)),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware(), flush=True)
    data = bv.datasets.us_quarterly().loc[:"2019Q4", ["GDPC1", "CPIAUCSL", "FEDFUNDS"]]
    fit, rows = bv.VAR(2, bv.NaturalConjugate()).fit(data, 1000, progress=False), {}
    fit.forecast(2, conditions={"FEDFUNDS": bv.Between(-0.5, 0.5)})  # Imports what it needs.
    for name, (path, horizons) in CASES.items():
        short, long = (
            timed(fit.forecast, x, conditions=path and {"FEDFUNDS": path(x)}, warn=False)[0]
            for x in horizons
        )
        rows[name] = (horizons[0], short, horizons[1], long, long / short)
    columns = ["horizon", "seconds", "longer horizon", "its seconds", "ratio"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    show("Three series and 2,000 draws", table, 2)
    print(f"Memory peaked at {peak_gb():.1f} GB.")


if __name__ == "__main__":
    main()

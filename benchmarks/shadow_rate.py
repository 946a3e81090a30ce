"""Compare a shadow funds rate with those of Carriero, Clark, Marcellino and Mertens.

python benchmarks/shadow_rate.py FOLDER [PLOT]

The folder holds ccmm_shadow_data.csv and ccmm_shadow_rates.csv, from their replication files.
"""

import sys
from pathlib import Path

import pandas as pd

import bvarjax as bv

SERIES = ["FEDFUNDS", "INDPRO", "CUMFNS", "UNRATE", "PAYEMS", "PCEPI", "HOUST"]


def main(folder: str, plot: str | None = None) -> None:
    data = bv.read(Path(folder) / "ccmm_shadow_data.csv")[SERIES]
    model = bv.VAR(
        6,
        bv.Minnesota(own_mean=0.8),
        bv.FactorSV(2, noise_floor=0.1),
        outliers="auto",
        bounds={"FEDFUNDS": (0.25, None)},
    )
    fit = model.fit(data, draws=1000, warmup=500, progress=False)
    ours = fit.completed("FEDFUNDS").median(("chain", "draw")).to_series()
    table = pd.read_csv(Path(folder) / "ccmm_shadow_rates.csv", index_col=0).filter(like="Median")
    table.insert(0, "bvarjax", ours)
    censored = table[table["bvarjax"] < 0.25]
    for name, rate in censored.items():
        troughs = (f"{x.min():.1f} in {x.idxmin()}" for x in (rate[:"2016"], rate["2019":]))
        print(f"{name}: correlation {rate.corr(censored['bvarjax']):.2f}, troughs", *troughs)
    print(fit.diagnostics("imputed").median())
    if plot:
        table.plot(figsize=(11, 6)).figure.savefig(plot)


if __name__ == "__main__":
    main(*sys.argv[1:])

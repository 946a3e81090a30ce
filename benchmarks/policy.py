"""The model for policy questions: its responses to a rise in the rate, and its bands' coverage.

Usage: python -m benchmarks.policy [FRED-MD.csv AWM.csv]

Without the files it gives only the bundled data's responses, and the coverage on simulated data.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import show
from bvarjax.data.series import subjects as kinds
from bvarjax.data.series.source import Source

# Slow series come before the funds rate, and fast ones after it.
MEDIUM = [
    *("PAYEMS", "CPIAUCSL", "PPICMM", "W875RX1", "DPCERA3M086SBEA", "INDPRO", "CUMFNS", "UNRATE"),
    *("HOUST", "WPSFD49207", "PCEPI", "CES3000000008", "FEDFUNDS", "M1SL", "M2SL", "TOTRESNS"),
    *("S&P 500", "GS10", "EXUSUKx"),
]
SLOW = (kinds.ACTIVITY, kinds.PRICE, kinds.WAGE, kinds.UNEMPLOYMENT)
US, EURO = ("PAYEMS", "INDPRO", "FEDFUNDS"), ("LNN", "YER", "STN")


def banbura_giannone_reichlin(data: pd.DataFrame) -> bv.VAR:
    prior = bv.NaturalConjugate(0.108, own_mean=1, sum_of_coefficients=1.08, dummy_levels="sample")
    return bv.VAR(13, prior, modelled=bv.recommended(data, purpose="policy").modelled)


def responses(
    data: pd.DataFrame, names: tuple[str, str, str], model: bv.VAR | None = None
) -> pd.DataFrame:
    """Return the 68% bands of jobs and output after two years, and of the rate after five."""
    fit = (model or bv.recommended(data, purpose="policy")).fit(data, draws=500, progress=False)
    a_year, rate = 12 if data.index.freqstr == "M" else 4, names[2]
    found = fit.irf(5 * a_year, shocks=rate, series=names, units="levels", scale={rate: 1})
    bands = found.quantiles([0.16, 0.5, 0.84]).sel(shock=rate)
    rows = [bands.sel(variable=x, horizon=a_year * (5 if x == rate else 2)).values for x in names]
    return pd.DataFrame(rows, ["jobs", "output", "rate"], ["low", "median", "high"])


class Design(NamedTuple):
    """Each series has the roots `slow` and `fast`, and the series are then mixed."""

    series: int
    periods: int
    frequency: str
    slow: float
    fast: float


DESIGNS = [
    Design(3, 200, "Q", 0.9, 0.5),
    Design(7, 200, "Q", 0.95, 0.4),
    Design(20, 240, "Q", 0.95, 0.4),
    Design(7, 480, "M", 0.98, 0.5),
]


def simulated(design: Design, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return data from a VAR(2), and the responses to its first shock for two years."""
    rng, n = np.random.default_rng(seed), design.series
    slow, fast = 1 - (1 - design.slow) * rng.uniform(0.5, 1.5, n), rng.uniform(0, design.fast, n)
    mixing = np.eye(n) + 0.5 * rng.normal(size=(n, n)) / np.sqrt(n)
    lags = [mixing @ np.diag(x) @ np.linalg.inv(mixing) for x in (slow + fast, -slow * fast)]
    impact = np.eye(n) + np.tril(rng.normal(size=(n, n)), -1) * 0.5 / np.sqrt(n)

    def run(shocks: np.ndarray) -> np.ndarray:
        values = np.vstack([np.zeros((2, n)), shocks @ impact.T])
        for t in range(2, len(values)):
            values[t] += lags[0] @ values[t - 1] + lags[1] @ values[t - 2]
        return values[2:]

    pulse = np.zeros((25 if design.frequency == "M" else 9, n))
    pulse[0, 0] = 1
    index = pd.period_range("1960", periods=design.periods, freq=design.frequency)
    values = run(rng.normal(size=(design.periods + 100, n)))[100:]
    return pd.DataFrame(values, index, [f"x{i}" for i in range(n)]), run(pulse)


def coverage(design: Design, sets: int) -> float:
    """Return the share of true responses inside the 68% bands, over series, horizons and sets."""
    inside = []
    for seed in range(sets):
        data, truth = simulated(design, seed)
        fit = bv.recommended(data, purpose="policy").fit(data, draws=300, chains=1, progress=False)
        low, high = fit.irf(len(truth) - 1, shocks="x0").quantiles([0.16, 0.84]).values[..., 0]
        inside.append(((low < truth) & (truth < high)).mean())
    return float(np.mean(inside))


def cases(files: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    quarterly = bv.datasets.us_quarterly()
    own = quarterly[[name for name in MEDIUM if name in quarterly]]
    yield f"{own.shape[1]} quarterly series", responses(own, US)
    found = kinds.subjects(quarterly, Source.of(quarterly))
    slow = [name for name, x in found.items() if x.kind in SLOW]
    order = list(dict.fromkeys([*slow, "FEDFUNDS", *quarterly]))
    yield f"{len(order)} quarterly series", responses(quarterly[order], US)
    if files:
        monthly = bv.read(files[0])[MEDIUM]
        theirs = monthly["1961":"2002"]
        yield "1961-2002, their set-up", responses(theirs, US, banbura_giannone_reichlin(theirs))
        yield "1961-2002", responses(theirs, US)
        yield "the same series, whole sample", responses(monthly, US)
        euro = bv.read(files[1])[["YER", "LNN", "URX", "PCD", "COMPR", "STN", "LTN", "EEN"]]
        yield "euro area", responses(euro, EURO)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    with warnings.catch_warnings(action="ignore"):
        table = pd.concat(dict(cases(parser.parse_args().files)))
        show("A rise of one point: jobs and output after two years, the rate after five", table, 2)
        shares = [coverage(design, 40) for design in DESIGNS]
        show("Coverage of 68% bands", pd.DataFrame(DESIGNS).assign(coverage=shares), 2)


if __name__ == "__main__":
    main()

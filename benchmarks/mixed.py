"""All of FRED-MD with quarterly GDP: a sweep's cost, convergence, and an update with its news.

python -m benchmarks.mixed FOLDER [--max-seconds 600]

With `--only length`, and no folder: how the time of a small fit grows from 200 to 2,000 months.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import timed
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime.machine.threads import one_blas_thread
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.sweeps import advance, start_chain

_SWEEPS, _ROUNDS = 20, 5


def _sweeper(data: pd.DataFrame) -> Callable[[], Any]:
    """Return a compiled call that runs some sweeps of the recommended model."""
    model = bv.recommended(data)
    problem = model.problem(model.sample(data))
    sweep = engine_of(problem).chains(problem, Settings(1, 0, 1, 1, 0)).build()
    counts = [np.asarray(x, np.int64) for x in (0, 1, _SWEEPS)]
    key, state = start_chain(sweep, counts[0], counts[0])
    state = advance(sweep, key, state, *counts, 1)[0]
    return lambda: jax.block_until_ready(advance(sweep, key, state, *counts, 1))


def sweeps(months: pd.DataFrame, gdp: pd.DataFrame) -> None:
    complete = months.loc["1960":"2023"].dropna(axis=1)
    panels = {
        "the complete series": complete,
        "those and GDP": bv.mixed(complete, gdp.loc["1960":]),
        "all series and GDP": bv.mixed(months, gdp),
    }
    with jax.enable_x64(True), one_blas_thread():
        calls = [_sweeper(data) for data in panels.values()]
        times = np.median([[timed(call)[0] for call in calls] for _ in range(_ROUNDS)], axis=0)
    for (name, data), seconds in zip(panels.items(), times, strict=True):
        each, ratio = 1000 * seconds / _SWEEPS, seconds / times[0]
        print(
            f"{name}, {data.shape}: {each:.1f} ms a sweep, {ratio:.2f} times the first", flush=True
        )


def fit_and_update(months: pd.DataFrame, gdp: pd.DataFrame, max_seconds: float) -> None:
    """The update brings the file's last two months, and the last quarter's GDP."""
    old, new = bv.mixed(months.iloc[:-2], gdp.iloc[:-1]), bv.mixed(months, gdp)
    options = {"until": "converged", "max_seconds": max_seconds, "progress": False}
    fitting, fit = timed(lambda: bv.recommended(old).fit(old, **options))
    print(f"{fit}\n{fit.diagnostics().nsmallest(6, 'ess_bulk')}", flush=True)
    updating, _ = timed(lambda: fit.update(new))
    explaining, news = timed(lambda: fit.news(new, "GDPC1", "2024Q1", units="published"))
    print(news.attrs, news.loc[news["impact"].abs().nlargest(5).index], sep="\n")
    share = (updating + explaining) / fitting
    print(f"fit {fitting:.0f} s, update {updating:.1f} s, news {explaining:.1f} s: {share:.3f}")


def simulated(months: int) -> pd.DataFrame:
    """Return four monthly series, and a fifth that is seen only in its quarters' growth."""
    data = bv.simulate("intermediate", 5, months, seed=1).data
    data.index = pd.period_range("1850-01", periods=months, freq="M")
    growth = data.pop("y5").rolling(3).sum().rolling(3).mean()
    return bv.mixed(data, growth.iloc[5::3].to_timestamp().to_period("Q").to_frame())


def lengths() -> None:
    """The first fit of each length also compiles, or loads its code from the cache."""
    models = {"Minnesota": lambda _: bv.VAR(4, bv.Minnesota()), "recommended": bv.recommended}
    for name, make in models.items():
        seconds = {}
        for months in (200, 2000):
            data = simulated(months)
            model = dataclasses.replace(make(data), aggregation={"y5": "growth"})
            options = {"draws": 500, "warmup": 500, "thin": 1, "chains": 1, "progress": False}
            seconds[months] = [timed(model.fit, data, **options)[0] for _ in range(2)]
        for which, short, long in zip(("first", "second"), *seconds.values(), strict=True):
            print(
                f"{name}, {which} fit: {short:.2f} s for 200 months and {long:.2f} s for 2,000, "
                f"{long / short:.1f} times as long",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="holds fred_md_2024.csv and fred_qd_2024.csv"
    )
    parser.add_argument("--max-seconds", type=float, default=600)
    parser.add_argument("--only", choices=["sweeps", "fit", "length"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only == "length":
        return lengths()
    if options.folder is None:
        parser.error("the folder is needed, except with --only length")
    months = bv.read(options.folder / "fred_md_2024.csv")
    gdp = bv.read(options.folder / "fred_qd_2024.csv", columns=["GDPC1"]).loc[:"2023Q4"]
    if options.only != "fit":
        sweeps(months, gdp)
    if options.only != "sweeps":
        fit_and_update(months, gdp, options.max_seconds)


if __name__ == "__main__":
    main()

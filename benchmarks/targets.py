"""Every headline figure of docs/methods/performance.md, beside its target.

Usage: python -m benchmarks.targets FOLDER [--release CHECKOUT] [--only PART ...]

FOLDER holds fred_qd_2015.csv and fred_qd_2024.csv. CHECKOUT is a copy of the repository at release
9cc7660; without it, the two comparisons with that release give only our own time. JAX takes a GPU
wherever it finds one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import scale, speed, startup
from benchmarks.common import hardware, load_panel, show, timed, worker
from benchmarks.simulated import sparse_var

ROOT = Path(__file__).parent.parent
# What was measured, its value, and the target.
Rows = Iterator[tuple[str, float, str]]
# These programs use only what both releases offer, and print their result last.
SWEEP = """
import os, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, bvarjax as bv
model, data, times = bv.VAR(1, bv.DirichletLaplace("1/k"), bv.FactorSV(4)), np.load(sys.argv[1]), []
for sweeps in (1, 1, 101):
    began = time.perf_counter()
    model.fit(data, draws=1, warmup=sweeps, chains=1, progress=False)
    times.append(time.perf_counter() - began)
print(10 * (times[2] - times[1]))
"""
SAMPLING = """
import atexit, time
from bvarjax.cli import app
from bvarjax.runtime import until
spent, advance = [], until.advance_chains
def timed(*arguments):
    began, chains = time.perf_counter(), advance(*arguments)
    spent.append(time.perf_counter() - began)
    return chains
until.advance_chains = timed
atexit.register(lambda: print(sum(spent)))
app()
"""


def python(checkout: Path, cache: str, *arguments: object) -> tuple[float, str]:
    """Run Python with the bvarjax in `checkout`. Return the seconds, and what it printed."""
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout), "BVARJAX_CACHE": cache}
    return timed(subprocess.check_output, command, cwd=checkout, env=environment, text=True)


def checkouts(options: argparse.Namespace) -> dict[str, Path]:
    return {"now": ROOT} | ({"9cc7660": options.release.resolve()} if options.release else {})


def sweeps(options: argparse.Namespace) -> Rows:
    table = speed.sweep_table(load_panel(options.folder / "fred_qd_2015.csv"), options)
    yield "sweep at 1 lag, times as fast as bayesianVARs", table.ratio.iloc[0], "28 or more"
    yield "the same at 5 lags", table.ratio.iloc[1], "35 or more"


def mixing(options: argparse.Namespace) -> Rows:
    table = speed.mixing_of_both(load_panel(options.folder / "fred_qd_2015.csv"), options)
    ratio = table.ratio.xs("bvarjax", level=1).median()
    yield "median ESS a second, times bayesianVARs'", ratio, "250 or more"


def start(options: argparse.Namespace) -> Rows:
    table = startup.waits(options.rounds)
    show("A new process", table, 2)
    for when, most in [("first time ever", 5), ("again", 2), ("with one more row", 2)]:
        yield f"VAR(2), {when}, in units", table.units[f"VAR(2), {when}"], f"{most} or less"
    peer = table.s.get("PyPI's bvar, first time ever", np.nan)
    ratio = table.s["Hierarchical, first time ever"] / peer
    yield "a first hierarchical fit, times bvar's time", ratio, "below 1"


def command(options: argparse.Namespace) -> Rows:
    """A short run first fills the cache."""
    with tempfile.TemporaryDirectory() as folder:
        source = options.folder.resolve() / "fred_qd_2024.csv"
        run = ["-c", SAMPLING, "run", source, "--out", f"{folder}/out", "--overwrite"]
        python(ROOT, folder, *run, "--warmup", 20, "--max-seconds", 1)
        seconds, printed = python(ROOT, folder, *run, "--max-seconds", options.seconds)
    yield "bvarjax run on FRED-QD, seconds", seconds, ""
    yield "the share that is not sampling", 1 - float(printed.split()[-1]) / seconds, "0.2 or less"


def wide(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/data.npy", sparse_var(1000, 250).data.to_numpy())
        found = {
            k: float(python(x, "", "-c", SWEEP, path)[1]) for k, x in checkouts(options).items()
        }
    yield from ((f"ms a sweep at 1,000 series, {name}", ms, "") for name, ms in found.items())
    yield "times as fast as then", found.get("9cc7660", np.nan) / found["now"], "2.5 or more"


def thousands(options: argparse.Namespace) -> Rows:
    with worker(os.cpu_count() or 1) as fresh:
        seconds, gigabytes = fresh.submit(scale.measure, 5000).result()
    yield "5,000 series fitted and forecast, minutes", seconds / 60, "30 or less"
    yield "their peak memory, GB", gigabytes, "16 or less"


def backtest(options: argparse.Namespace) -> Rows:
    """Each release runs its own config, and starts with no compiled code."""
    seconds, source = {}, options.folder.resolve() / "fred_qd_2015.csv"
    for name, checkout in checkouts(options).items():
        with tempfile.TemporaryDirectory() as folder:
            run = ["-m", "bvarjax", "backtest", "configs/backtests/kastner_huber.toml"]
            run += ["--data", str(source), "--out", f"{folder}/out"]
            seconds[name], printed = python(checkout, folder, *run)
        print(f"\nThe paper's backtest, {name}\n{printed}", flush=True)
        yield f"the paper's backtest, {name}, seconds", seconds[name], ""
    yield (
        "its share of the time then",
        seconds["now"] / seconds.get("9cc7660", np.nan),
        "0.5 or less",
    )


def main() -> None:
    parts = {x.__name__: x for x in (sweeps, mixing, start, command, wide, thousands, backtest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--release", type=Path, help="a checkout of 9cc7660")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", default=270, help="the command's cap on sampling")
    speed.add_options(parser)
    options = parser.parse_args()
    with worker(1) as fresh:  # This process leaves a GPU to the others.
        print(fresh.submit(hardware).result(), flush=True)
    rows = []
    for name in options.only:
        for row in parts[name](options):
            print(f"{row[0]}: {row[1]:.2f}", flush=True)
            rows.append(row)
    show("Summary", pd.DataFrame(rows, columns=["", "measured", "target"]).set_index(""), 2)


if __name__ == "__main__":
    main()

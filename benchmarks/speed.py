"""Sweep times and effective draws a second on FRED-QD, beside bayesianVARs and SciPy.

Usage: python -m benchmarks.speed FRED_QD.csv. docs/methods/performance.md explains the method.
"""

import argparse
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack

import bvarjax as bv
from benchmarks import peer
from benchmarks.common import hardware, load_panel, peak_gb, show, sweep_ms, timed, worker
from bvarjax.analysis.diagnostics.verdicts import mixing_table

WARMUP, DRAWS = 1000, 2000
# Where bayesianVARs is absent: its sweep in yardsticks and its mixing, from 0.1.8.9000.
PEER_YARDSTICKS = {1: 2.0, 5: 2.5}
PEER_MIXING = {"median ESS": 64.0, "10th percentile": 11.0, "% R-hat > 1.05": 40.0}
# The exact posterior at this `a` has as many active coefficients as the peer's chain at 1/k.
MATCHING_A = 0.028


def model(lags: int, a: float | str = "1/k") -> bv.VAR:
    return bv.VAR(lags, bv.DirichletLaplace(a), bv.FactorSV(4))


def yardstick_ms(data: pd.DataFrame, lags: int) -> float:
    """Time one time x time cross product and Cholesky factorisation for each series."""
    periods, series = len(data) - lags, data.shape[1]
    x = np.asfortranarray(np.random.default_rng(0).normal(size=(periods, series * lags + 1)))
    start = time.perf_counter()
    for _ in range(5 * series):
        system = blas.dsyrk(1.0, x)
        system.flat[:: periods + 1] += 1
        lapack.dpotrf(system, overwrite_a=True)
    return 1000 * (time.perf_counter() - start) / 5


def sweep_round(data: pd.DataFrame, lags: int, with_peer: bool, dtype: str) -> dict[str, float]:
    ours = sweep_ms(model(lags), data, 600 // lags, dtype=dtype)
    full = sweep_ms(model(lags), data, 200 // lags, dtype=dtype, sampler="fast")
    row = {"bvarjax": ours, "with the full scan": full, "SciPy": yardstick_ms(data, lags)}
    if with_peer:
        # Past one lag its regressor x regressor path is several times slower than the other.
        paths = (False, True) if lags == 1 else (True,)
        times = [peer.sweep_ms(data, lags, "factor", huge, 4 + 12 // lags) for huge in paths]
        return row | {"bayesianVARs": min(times)}
    return row | {"bayesianVARs": PEER_YARDSTICKS[lags] * row["SciPy"]}


def mixing_row(seconds: float, table: pd.DataFrame) -> dict[str, float]:
    return {
        "ms a sweep": 1000 * seconds / (WARMUP + DRAWS),
        "median ESS": table.ess_bulk.median(),
        "10th percentile": table.ess_bulk.quantile(0.1),
        "% R-hat > 1.05": 100 * (table.rhat > 1.05).mean(),
    }


def our_mixing(data: pd.DataFrame, seed: int, dtype: str) -> dict[str, float]:
    options = {"progress": False, "seed": seed, "dtype": dtype}
    timed(model(1, MATCHING_A).fit, data, draws=1, warmup=0, **options)
    seconds, fit = timed(model(1, MATCHING_A).fit, data, DRAWS, WARMUP, **options)
    # The time holds the diagnostics, which `fit` computes to judge convergence.
    return mixing_row(seconds, fit.diagnostics().loc["forecast mean"]) | {"peak GB": peak_gb()}


def faster_path(data: pd.DataFrame) -> bool:
    return peer.sweep_ms(data, 1, "factor", True, 8) < peer.sweep_ms(data, 1, "factor", False, 8)


def peer_side_by_side_ms(data: pd.DataFrame, huge: bool) -> float:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: peer.sweep_ms(data, 1, "factor", huge, 40), (1, 2)))


def peer_mixing(data: pd.DataFrame, huge: bool) -> dict[str, float]:
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda s: peer.run(data, 1, "factor", huge, WARMUP, DRAWS, s), (1, 2)))
    seconds, means = zip(*runs, strict=True)
    return mixing_row(max(seconds), mixing_table(np.stack(means), data.columns))


def sweep_table(data: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    found, rows = peer.version(), {}
    print(f"bayesianVARs {found or 'is not installed: its times are inferred from the yardstick'}")
    with worker(1) as one_core:
        for lags in (1, 5):
            task = (sweep_round, data, lags, bool(found), options.dtype)
            jobs = [one_core.submit(*task) for _ in range(options.rounds)]
            rows[f"lags={lags}"] = pd.DataFrame([job.result() for job in jobs]).median()
    sweeps = pd.DataFrame(rows).T.eval("ratio = bayesianVARs / bvarjax")
    show("Milliseconds a sweep, on one core", sweeps)
    return sweeps


def mixing_of_both(data: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    found = peer.version()
    huge, rounds = bool(found) and faster_path(data), {}
    whole = peer_mixing(data, huge) if found and not options.quick else None
    if whole is None:
        print("\nThe peer's ESS below is an earlier measurement, at its sweep time now.")
    with worker(2) as two_cores:
        for seed in range(options.rounds):
            rounds[seed, "bvarjax"] = two_cores.submit(
                our_mixing, data, seed, options.dtype
            ).result()
            if found:
                pace = peer_side_by_side_ms(data, huge)
            else:
                pace = PEER_YARDSTICKS[1] * two_cores.submit(yardstick_ms, data, 1).result()
            rounds[seed, "bayesianVARs"] = whole or {"ms a sweep": pace, **PEER_MIXING}
    mixing = pd.DataFrame(rounds).T.rename_axis(["seed", ""])
    rate = 1000 * mixing["median ESS"] / mixing["ms a sweep"] / (WARMUP + DRAWS)
    mixing["ESS a second"], mixing["ratio"] = rate, rate / rate.groupby("seed").transform("last")
    show("One-step forecast means, two chains side by side", mixing, 3)
    return mixing


def scans_table(data: pd.DataFrame) -> pd.DataFrame:
    """Compare the effective draws of the focused scan and the full one."""
    rows = {}
    for lags, sampler in itertools.product((1, 5), ("focused", "fast")):
        fit = partial(model(lags).fit, data, sampler=sampler, progress=False)
        timed(fit, 1, 0)
        seconds, found = timed(fit, 1000, 500)
        ess = found.diagnostics().loc["forecast mean"].ess_bulk.median()
        rows[lags, sampler] = {"s": seconds, "median ESS": ess, "ESS a second": ess / seconds}
    return pd.DataFrame(rows).T.rename_axis(["lags", "sampler"])


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rounds", type=int, default=3, help="alternating rounds, and seeds")
    parser.add_argument("--dtype", default="float64", help="our precision beside bayesianVARs")
    parser.add_argument("--quick", action="store_true", help="skip the peer's 15-minute chains")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a FRED-QD file")
    parser.add_argument("--no-mixing", action="store_true", help="stop after the sweep times")
    parser.add_argument("--scans", action="store_true", help="compare our two scans instead")
    add_options(parser)
    options = parser.parse_args()
    data = load_panel(options.data)
    print(f"{hardware()}; {data.shape[1]} series, {len(data)} periods")
    if options.scans:
        show("One-step forecast means", scans_table(data))
        return
    sweep_table(data, options)
    if not options.no_mixing:
        mixing_of_both(data, options)


if __name__ == "__main__":
    main()

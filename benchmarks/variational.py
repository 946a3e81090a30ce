"""Variational Bayes beside the Gibbs sampler: time, forecasts, size and coverage.

Usage: python -m benchmarks.variational FRED_QD.csv [--only speed recommended size coverage].
docs/methods/variational.md explains the method.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, load_panel, peak_gb, show, timed, worker
from benchmarks.simulated import INNOVATION_SD, PERSISTENCE, Truth, sparse_var

QUIET = {"progress": False}
VARIATIONAL = {"method": "variational", **QUIET}


def speed(path: Path) -> None:
    data, model = load_panel(path), bv.VAR(1, bv.DirichletLaplace("1/k"), bv.FactorSV(4))
    first = timed(model.fit, data, **VARIATIONAL)[0]
    timed(model.fit, data, 1, 0, **QUIET)
    before, fit = timed(model.fit, data, **VARIATIONAL)
    longer, gibbs = timed(model.fit, data, 2000, 1000, **QUIET)
    seconds = (before + timed(model.fit, data, **VARIATIONAL)[0]) / 2
    latest = np.r_[data.to_numpy()[-1], 1]
    means = [(x.posterior["coefficients"].values @ latest).mean((0, 1)) for x in (fit, gibbs)]
    gaps = abs(means[0] - means[1]) / gibbs.forecast(1).draws.std(("chain", "draw")).values[0]
    print(
        f"\n{data.shape[1]} series: {len(fit.elbo)} iterations and 2 x {fit.settings.draws} draws "
        f"take {seconds:.2f} s ({first:.1f} s with compilation); two Gibbs chains of 3,000 sweeps "
        f"side by side {longer:.1f} s; ratio {longer / seconds:.1f}.\nThe forecast means differ by "
        f"{np.median(gaps):.3f} predictive SDs (median), {np.quantile(gaps, 0.9):.3f} (90th "
        "percentile).",
        flush=True,
    )


def recommended(path: Path) -> None:
    """The medians' distances are in SDs of the chains' forecasts, from their 68% intervals."""
    data = bv.read(path)
    model, until = bv.recommended(data), {"until": "converged", **QUIET}
    first = timed(model.fit, data, **VARIATIONAL)[0]
    seconds, fit = timed(model.fit, data, seed=1, **VARIATIONAL)
    compiling = timed(model.fit, data, max_seconds=1, **until)[0]
    longer, gibbs = timed(model.fit, data, **until)
    ours, theirs = (
        x.forecast(8, warn=False).draws.quantile([0.16, 0.5, 0.84], ("chain", "draw")).values
        for x in (fit, gibbs)
    )
    gaps = (2 * abs(ours[1] - theirs[1]) / (theirs[2] - theirs[0]))[[0, 7]]
    print(
        f"\nThe recommended model: {len(fit.elbo)} iterations and 2 x {fit.settings.draws} draws "
        f"take {seconds:.1f} s ({first:.1f} s with compilation); {gibbs.settings.sweeps} sweeps "
        f"{longer:.0f} s (and {compiling:.0f} s to compile). {gibbs.convergence}\nOne and eight "
        f"periods ahead, the median series differs by {np.median(gaps, axis=1).round(2)} SDs, and "
        f"the 90th percentile by {np.quantile(gaps, 0.9, axis=1).round(2)}.",
        flush=True,
    )


def size(_: Path) -> None:
    truth = sparse_var(1000, 250, lags=2)
    seconds, fit = timed(bv.VAR(2).fit, truth.data, **VARIATIONAL)
    mean = fit.posterior["coefficients"].values.mean((0, 1))
    error = ((mean - truth.coefficients)[:, :-1] ** 2).sum() / (truth.coefficients**2).sum()
    print(
        f"\n1,000 series, 2 lags, T = 250: {fit.convergence}\n{seconds:.0f} s with compilation and "
        f"2 x {fit.settings.draws} draws; peak {peak_gb():.1f} GB. The slopes' squared error is "
        f"{error:.0%} of their sum of squares.",
        flush=True,
    )


def intervals(fit: bv.Fit, truth: Truth) -> pd.DataFrame:
    """Return whether each 90% interval holds the truth, and its width."""
    draws = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in fit.posterior.items()}
    slopes, active = draws["coefficients"], truth.coefficients != 0
    own = np.eye(*active.shape, dtype=bool)
    cases = {
        "own first lags": (slopes[:, own], truth.coefficients[own]),
        "other slopes that are not zero": (
            slopes[:, active & ~own],
            truth.coefficients[active & ~own],
        ),
        "one-step forecast means": (slopes @ np.r_[truth.data.to_numpy()[-1], 1], truth.next_mean),
        "last log-variances": (draws["last_log_variance"], truth.last_log_variance),
        "persistence": (draws["persistence"], PERSISTENCE),
        "innovation SD": (draws["innovation_sd"], INNOVATION_SD),
        "next observation": (
            fit.forecast(1).draws.values.reshape(len(slopes), -1),
            truth.next_value,
        ),
    }
    tables = {}
    for name, (values, true) in cases.items():
        low, high = np.quantile(values, [0.05, 0.95], axis=0)
        tables[name] = pd.DataFrame(
            {"covered": (low <= true) & (true <= high), "width": high - low}
        )
    return pd.concat(tables, names=["quantity", "element"])


def coverage(_: Path) -> None:
    model, rows = bv.VAR(1, bv.DirichletLaplace(0.1), bv.FactorSV(2)), []
    for seed in range(20):
        truth = sparse_var(20, 200, factors=2, seed=seed)
        ours = intervals(timed(model.fit, truth.data, **VARIATIONAL)[1], truth)
        gibbs = intervals(timed(model.fit, truth.data, 1000, 500, **QUIET)[1], truth)
        columns = {"variational": ours.covered, "Gibbs": gibbs.covered}
        rows.append(pd.DataFrame(columns | {"ratio of widths": ours.width / gibbs.width}))
    by_quantity = pd.concat(rows).groupby("quantity", sort=False)
    table = by_quantity.agg({"variational": "mean", "Gibbs": "mean", "ratio of widths": "median"})
    show("Coverage of 90% intervals: 20 panels of 20 series and 200 periods", table, 2)


def main() -> None:
    parts = {part.__name__: part for part in (speed, recommended, size, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a FRED-QD file")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    print(hardware(), flush=True)
    for name in options.only:
        with worker(2) as two_cores:
            two_cores.submit(parts[name], options.data).result()


if __name__ == "__main__":
    main()

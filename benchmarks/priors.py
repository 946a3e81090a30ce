"""Sweep times of the priors and of CholeskySV on FRED-QD, on one core.

Usage: python -m benchmarks.priors FRED_QD.csv
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack

import bvarjax as bv
from benchmarks import peer
from benchmarks.common import hardware, load_panel, show, sweep_ms, worker

PRIORS = [bv.DirichletLaplace(), bv.NormalGamma(), bv.Horseshoe(), bv.R2D2(), bv.SSVS()]


def prior_round(data: pd.DataFrame) -> dict[str, float]:
    models = {repr(prior): bv.VAR(1, prior, bv.FactorSV(4)) for prior in PRIORS}
    return {name: sweep_ms(model, data, 200, sampler="fast") for name, model in models.items()}


def triangular_floor_ms(data: pd.DataFrame) -> float:
    """Time only the factorisations of the corrected triangular algorithm, in SciPy."""
    periods, series = data.shape
    x = np.asfortranarray(np.random.default_rng(0).normal(size=(periods - 1, series + 1)))
    start = time.perf_counter()
    for equation in range(series):
        for size in (series + 1, equation + 1):
            lapack.dpotrf(blas.dsyrk(1.0, x[:, :size], trans=1) + np.eye(size))
    return 1000 * (time.perf_counter() - start)


def cholesky_round(data: pd.DataFrame, with_peer: bool) -> dict[str, float]:
    model = bv.VAR(1, bv.DirichletLaplace(), bv.CholeskySV())
    row = {
        f"bvarjax, {name}": sweep_ms(model, data, 50, sampler=name) for name in ("fast", "block")
    }
    row["SciPy, factorisations alone"] = triangular_floor_ms(data)
    if with_peer:
        row["bayesianVARs"] = peer.sweep_ms(data, 1, "cholesky", False, 6)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a FRED-QD file")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    data, found = load_panel(options.data), peer.version()
    print(f"{hardware()}; bayesianVARs {found or 'is not installed'}")
    with worker(1) as one_core:
        for title, *task in [
            ("215 series, 4 factors, 1 lag", prior_round, data),
            ("CholeskySV, 100 series, 1 lag", cholesky_round, data.iloc[:, :100], bool(found)),
        ]:
            rounds = pd.DataFrame([one_core.submit(*task).result() for _ in range(options.rounds)])
            ratios = rounds.div(rounds.iloc[:, 0], axis=0).median()
            show(title, pd.DataFrame({"ms a sweep": rounds.median(), "to the first": ratios}), 2)


if __name__ == "__main__":
    main()

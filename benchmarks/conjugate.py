"""The subspace grid, CSV-t-MA and the hierarchical prior beside baselines, on one core.

Usage: python -m benchmarks.conjugate
"""

import argparse
import importlib.util

import jax
import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks import baselines
from benchmarks.common import hardware, log_levels, show, sweep_ms, timed, worker
from bvarjax.data.layout import Layout
from bvarjax.priors.conjugate.conjugate import ConjugateData
from bvarjax.regression.design import Design


def grid_round() -> dict[str, float]:
    data = bv.simulate("factor", 166, 242, factors=4).data
    values = ((data - data.mean()) / data.std()).to_numpy()
    prior = bv.Subspace("Minn0", learn_wishart=False)

    def ours() -> np.ndarray:
        with jax.enable_x64(True):
            design = Design.of(values, Layout(166, 2))
            return np.asarray(
                prior.grid_scores(ConjugateData(design, prepared=prior.prepare(design)), [])
            )

    ours()
    (seconds, found), (slow, expected) = timed(ours), timed(baselines.subspace_grid, values, 2)
    gap = np.ptp(found - expected)  # The baseline leaves out a constant.
    return {"bvarjax": seconds, "SciPy": slow, "ratio": slow / seconds, "largest gap": gap}


def kronecker_round() -> dict[str, float]:
    data = bv.datasets.us_quarterly().iloc[:218, :100:5]
    model = bv.VAR(4, bv.NaturalConjugate(), bv.Kronecker(True, "student", "ma"))
    row = {"bvarjax": 1000 / sweep_ms(model, data, 6000)}
    for label, walk in [("SciPy, Chan's steps", False), ("SciPy, our steps", True)]:
        seconds, draws = timed(baselines.csv_t_ma, data.to_numpy(), 4, 1500, walk)
        row[label] = 1500 / seconds
    ours = timed(model.fit, data, progress=False)[1].posterior["serial"].mean()
    return row | {"gap in MA": float(ours) - np.mean([draw["psi"] for draw in draws[500:]])}


def hierarchical_round(series: int) -> dict[str, float]:
    data = log_levels(series)
    model = bv.VAR(5, bv.Hierarchical(sum_of_coefficients=True, initial_observation=True))
    times = [timed(model.fit, data, 2000, chains=1, progress=False)[0] for _ in range(2)]
    row = {"bvarjax, first fit": times[0], "bvarjax": times[1]}
    if importlib.util.find_spec("bvar"):
        for label in ("bvar, first fit", "bvar"):
            row[label] = timed(baselines.pypi_bvar, data, 5, 2000)[0]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = range(parser.parse_args().rounds)
    print(hardware())
    with worker(1) as one_core:
        for title, task in [
            ("Seconds for 2,600 grid points: 166 series, 2 lags, T = 240", grid_round),
            ("CSV-t-MA draws a second: 20 series, 4 lags, T = 214", kronecker_round),
        ]:
            table = pd.DataFrame([one_core.submit(task).result() for _ in rounds])
            show(title, table.median().to_frame("median").T, 4)
        rows = {f"{n} series": one_core.submit(hierarchical_round, n).result() for n in (7, 20)}
        show("Seconds for the mode and 2,000 draws, 5 lags", pd.DataFrame(rows).T, 2)


if __name__ == "__main__":
    main()

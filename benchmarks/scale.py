"""A variational fit and a forecast of thousands of simulated series.

Usage: python -m benchmarks.scale [--series 5000]
"""

import argparse

import numpy as np

import bvarjax as bv
from benchmarks.common import hardware, peak_gb, timed
from benchmarks.simulated import sparse_var


def measure(series: int) -> tuple[float, float]:
    """Return the seconds and the peak memory."""
    truth = sparse_var(series, 250)
    fitting, fit = timed(bv.VAR(1).fit, truth.data, method="variational", progress=False)
    print(f"{fit.convergence}\nThe fit took {fitting:.0f} s, with 2 x {fit.settings.draws} draws.")
    forecasting, forecast = timed(fit.forecast, 8)
    mean = forecast.draws.values[:, :, 0].mean(axis=(0, 1))
    error, naive = (np.mean((truth.next_mean - x) ** 2) for x in (mean, truth.data.mean()))
    print(
        f"The forecast took {forecasting:.0f} s. Memory peaked at {peak_gb():.1f} GB.\n"
        f"Its mean squared distance from the true one-step mean is {error:.2f}, and that of the "
        f"series' averages is {naive:.2f}."
    )
    return fitting + forecasting, peak_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=5000)
    print(hardware(), flush=True)
    measure(parser.parse_args().series)


if __name__ == "__main__":
    main()

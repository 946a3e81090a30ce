"""The wait for a small fit in a new process, in units of the time to start JAX.

Usage: python -m benchmarks.startup
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile

import pandas as pd

from benchmarks.common import hardware, log_levels, show, timed

UNIT = "import jax, pandas, xarray; jax.numpy.zeros(1).block_until_ready()"
FIT = """
import bvarjax as bv
data = bv.datasets.us_quarterly()[["GDPC1", "CPIAUCSL", "FEDFUNDS"]].iloc[:{rows}]
bv.VAR(2).fit(data, progress=False).forecast(8)
"""
# Where Dask is installed, xarray imports it with its first array.
NO_DASK = "import sys; sys.modules['dask'] = None"
# Seven series in logs. Both packages find the mode, with both dummy priors, and draw 2,000 times.
LEVELS = """
import pandas as pd
data = pd.read_pickle({path!r})
"""
HIERARCHICAL = """
import bvarjax as bv
prior = bv.Hierarchical(sum_of_coefficients=True, initial_observation=True)
bv.VAR(5, prior).fit(data, 2000, chains=1, progress=False)
"""
PYPI_BVAR = """
import bvar
model = bvar.BVAR(5, bvar.NaturalConjugate(), stationary=False, random_state=0)
model.optimise_hyperparameters(data)
model.sample(data, N_draws=2000, progressbar=False)
"""


def one_round() -> dict[str, float]:
    """Time the processes in turn, with caches that start empty."""
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "levels.pickle")
        log_levels(7).to_pickle(path)
        processes = {
            "unit": UNIT,
            "VAR(2), first time ever": FIT.format(rows=230),
            "VAR(2), again": FIT.format(rows=230),
            "VAR(2), with one more row": FIT.format(rows=231),
        }
        if importlib.util.find_spec("dask"):
            processes["VAR(2), again, without Dask"] = NO_DASK + FIT.format(rows=231)
        fits = {"Hierarchical": HIERARCHICAL}
        fits |= {"PyPI's bvar": PYPI_BVAR} if importlib.util.find_spec("bvar") else {}
        for name, code in fits.items():
            for when in ("first time ever", "again"):
                processes[f"{name}, {when}"] = LEVELS.format(path=path) + code
        caches = {"BVARJAX_CACHE": folder, "NUMBA_CACHE_DIR": folder}
        options = {"env": os.environ | caches, "check": True, "stdout": subprocess.DEVNULL}
        return {
            name: timed(subprocess.run, [sys.executable, "-W", "ignore", "-c", code], **options)[0]
            for name, code in processes.items()
        }


def waits(rounds: int) -> pd.DataFrame:
    seconds = pd.DataFrame([one_round() for _ in range(rounds)]).median()
    return pd.DataFrame({"s": seconds, "units": seconds / seconds["unit"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    print(hardware())
    show("A new process", waits(parser.parse_args().rounds), 2)


if __name__ == "__main__":
    main()

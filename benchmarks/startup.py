"""The wait for a small fit in a new process, in units of the time to start JAX.

Usage: python -m benchmarks.startup
"""

import argparse
import os
import subprocess
import sys
import tempfile

import pandas as pd

from benchmarks.common import hardware, show, timed

UNIT = "import jax, pandas, xarray; jax.numpy.zeros(1).block_until_ready()"
FIT = """
import bvarjax as bv
data = bv.datasets.us_quarterly()[["GDPC1", "CPIAUCSL", "FEDFUNDS"]].iloc[:{rows}]
bv.VAR(2).fit(data, progress=False).forecast(8)
"""
# In this order, with one cache that starts empty.
PROCESSES = {
    "unit": UNIT,
    "first time ever": FIT.format(rows=230),
    "again": FIT.format(rows=230),
    "with one more row": FIT.format(rows=231),
}


def one_round() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"BVARJAX_CACHE": cache}, "check": True}
        return {
            name: timed(subprocess.run, [sys.executable, "-W", "ignore", "-c", code], **options)[0]
            for name, code in PROCESSES.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    print(hardware())
    seconds = pd.DataFrame([one_round() for _ in range(parser.parse_args().rounds)]).median()
    show("VAR(2) on three series", pd.DataFrame({"s": seconds, "units": seconds / seconds["unit"]}))


if __name__ == "__main__":
    main()

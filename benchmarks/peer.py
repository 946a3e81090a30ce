"""Call the R package bayesianVARs, where it is installed."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ONE_THREAD


def version(package: str = "bayesianVARs") -> str | None:
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    found = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if found.returncode else found.stdout.strip()


def run(
    data: pd.DataFrame, lags: int, covariance: str, huge: bool, warmup: int, draws: int, seed: int
) -> tuple[float, np.ndarray]:
    """Return one chain's seconds, and its one-step forecast means by draw and series."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "data.csv"), Path(folder, "means.csv")
        data.to_csv(source, index=False)
        script = Path(__file__).with_suffix(".R")
        arguments = [script, source, lags, covariance, huge, warmup, draws, seed, output]
        command = ["Rscript", *map(str, arguments)]
        printed = subprocess.check_output(command, text=True, env=os.environ | ONE_THREAD)
        return float(printed.split()[-1]), pd.read_csv(output).to_numpy()


def sweep_ms(data: pd.DataFrame, lags: int, covariance: str, huge: bool, sweeps: int) -> float:
    short, long = (run(data, lags, covariance, huge, n, 2, 1)[0] for n in (1, 1 + sweeps))
    return 1000 * (long - short) / sweeps

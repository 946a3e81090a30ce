"""What the benchmarks share: the 215-series panel, pinned processes and sweep times."""

import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bvarjax as bv

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# The benchmarks start several processes, and on a GPU the first would reserve most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def load_panel(path: Path) -> pd.DataFrame:
    """Return FRED-QD's complete series over 1959Q3-2015Q2, standardised."""
    data = bv.read(path).loc["1959Q3":"2015Q2"].dropna(axis=1)
    return (data - data.mean()) / data.std()


def log_levels(series: int) -> pd.DataFrame:
    """Return the logs of some bundled series that are always positive, up to 2019."""
    levels = bv.datasets.us_quarterly(transform=False).loc[:"2019Q4"]
    return np.log(levels.loc[:, levels.min() > 0].iloc[:, : 4 * series : 4])


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return (
        f"{name}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )


def worker(cores: int) -> ProcessPoolExecutor:
    """Start a fresh process that is held to the first `cores` cores, where the system can."""
    os.environ.update(ONE_THREAD)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if allowed:
        os.sched_setaffinity(0, sorted(allowed)[:cores])
    pool.submit(int).result()  # The child inherits the affinity before it starts any thread.
    if allowed:
        os.sched_setaffinity(0, allowed)
    return pool


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bv.ConvergenceWarning)
        result = function(*arguments, **options)
    return time.perf_counter() - start, result


def sweep_ms(model: bv.VAR, data: pd.DataFrame, sweeps: int, **options: Any) -> float:
    """Time one chain's sweeps as the difference of a long fit and a short one, both compiled."""
    options = {"draws": 1, "chains": 1, "progress": False} | options
    times = [timed(model.fit, data, warmup=n, **options)[0] for n in (1, 1, 1 + sweeps)]
    return 1000 * (times[2] - times[1]) / sweeps


def peak_gb() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def show(title: str, table: pd.DataFrame, digits: int = 1) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)

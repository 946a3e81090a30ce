"""Small data and fits that several test files use."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bvarjax as bv

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"


def panel(periods=60, seed=0):
    """Three series in very different units. The second follows the first."""
    rng = np.random.default_rng(seed)
    slopes = np.array([[0.6, 0, 0], [0.7, 0.2, 0], [0, 0, -0.4]])
    values = rng.normal(size=(periods, 3)) + 0.6 * rng.normal(size=(periods, 1))
    for t in range(1, periods):
        values[t] += slopes @ values[t - 1]
    index = pd.period_range("1990Q1", periods=periods, freq="Q", name="date")
    return pd.DataFrame(values * [1, 200, 0.01] + [5, -300, 0], index, ["gdp", "cpi", "rate"])


def awkward_panel(periods=120, series=12):
    """A panel with a crash, an outlier, a late start, a gap, a ragged end and a trend."""
    rng = np.random.default_rng(5)
    values = rng.normal(size=(periods, series)) + rng.normal(size=(periods, 1))
    for t in range(1, periods):
        values[t] += 0.4 * values[t - 1]
    values[90] -= 40
    values[50, 1] += 60
    values[:30, 2] = values[70, 3] = values[-1, 3:6] = np.nan
    values[:, 0] = 100 + (2 + values[:, 0]).cumsum()
    names = ["trend", "spike", "late", "gap", *(f"x{i}" for i in range(4, series))]
    index = pd.period_range("1990Q1", periods=periods, freq="Q", name="date")
    return pd.DataFrame(values * np.geomspace(1, 1e3, series), index, names)


@contextmanager
def compilations():
    """Yield a list that grows by one for each program that XLA compiles."""
    found = []

    def listener(name, *_, **details):
        if "backend_compile" in name:
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def quick_fit(model, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bv.ConvergenceWarning)
        return model.fit(data, **({"draws": 60, "warmup": 40, "progress": False} | options))

"""Small data and fits that several test files use."""

import inspect
import re
import textwrap
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bvarjax as bv
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime.settings import Settings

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


def blocks(page, language):
    """Return a Markdown page's examples."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def arrays_of(posterior):
    return {name: values.values for name, values in posterior.items()}


def engine_and_problem(model, data):
    problem = model.problem(model.sample(data))
    return engine_of(problem), problem


def sweep_of(model, data, **options):
    engine, problem = engine_and_problem(model, data)
    return engine.chains(problem, Settings(1, 0, 1, 1, 0, **options)).build()


def plant(monkeypatch, function, right, wrong):
    """Replace some of a function's source, for whoever calls it."""
    source, names = textwrap.dedent(inspect.getsource(function)), dict(function.__globals__)
    assert source.count(right) == 1
    exec(source.replace(right, wrong), names)
    monkeypatch.setattr(function, "__code__", names[function.__name__].__code__)


def quick_fit(model, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bv.ConvergenceWarning)
        return model.fit(data, **({"draws": 60, "warmup": 40, "progress": False} | options))


def flat_fit(data, **options):
    """The cheapest fit: least squares with one lag."""
    return bv.VAR(1, bv.Flat()).fit(data, draws=300, chains=1, progress=False, **options)

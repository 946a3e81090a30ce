"""The benchmarks still fit the package. Nothing here is timed."""

import importlib

import pytest

from tests.support import ROOT, panel


@pytest.mark.parametrize("name", sorted(x.stem for x in (ROOT / "benchmarks").glob("[a-z]*.py")))
def test_a_benchmark_can_be_imported(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_moves_of_a_sweep_can_be_called_one_by_one(monkeypatch, x64):
    import equinox as eqx
    import pandas as pd

    from benchmarks import sweep

    monkeypatch.setattr(sweep, "compile_call", lambda *call: (eqx.filter_eval_shape(*call), 0))
    monkeypatch.setattr(sweep, "median_ms", lambda calls, rounds: pd.Series(1.0, list(calls)))
    times = sweep.move_ms(*sweep.started(panel().assign(other=lambda x: x.gdp**2)))
    assert list(times.index) == ["draw_covariance", "scan_cluster", "scan", "draw_shrinkage"]

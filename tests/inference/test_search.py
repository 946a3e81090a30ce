"""Several starts for each chain."""

import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.inference.gibbs import search
from bvarjax.kernels.factors.updates import integrated_log_likelihood
from bvarjax.models.plan import FitPlan
from bvarjax.runtime import progress
from tests.support import awkward_panel, compilations, panel, quick_fit

MODEL = bv.VAR(1, bv.DirichletLaplace(0.5), bv.FactorSV(1, noise_floor=0.3))


def test_the_fit_of_a_start_is_the_dense_log_density(x64):
    rng = np.random.default_rng(0)
    residuals, loadings = rng.normal(size=(6, 4)), rng.normal(size=(2, 4))
    weights, precisions = rng.gamma(2, size=(6, 4)), rng.gamma(2, size=(6, 2))
    weights[2, 1], expected = 0, 23 * np.log(2 * np.pi) / 2
    for row, weight, precision in zip(residuals, weights, precisions, strict=True):
        seen = loadings[:, weight > 0]
        covariance = seen.T / precision @ seen + np.diag(1 / weight[weight > 0])
        expected += stats.multivariate_normal(cov=covariance).logpdf(row[weight > 0])
    assert integrated_log_likelihood(residuals, weights, loadings, precisions) == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_each_chain_goes_on_from_its_own_best_start(monkeypatch, tmp_path):
    quick_fit(MODEL, panel())
    seen, chosen, fit, best = [], [], search._fit, search.best_start
    monkeypatch.setattr(search, "_fit", lambda *x: (seen.append((fit(*x), x[1])), seen[-1][0])[1])
    monkeypatch.setattr(
        "bvarjax.inference.independent.best_start",
        lambda *x: (chosen.append(best(*x)), chosen[-1])[1],
    )
    with compilations() as compiled:
        whole = quick_fit(MODEL, panel(), starts=3, chain_method="sequential")
    assert not any("advance" in x["fun_name"] for x in compiled)
    totals = np.reshape([float(value) for value, _ in seen], (2, 3, -1)).sum(2)
    assert len(np.unique(totals)) == 6
    for chain, start in enumerate(totals.argmax(1)):
        assert chosen[chain] is seen[10 * (3 * chain + start) + 9][1]

    extended = quick_fit(MODEL, panel(), starts=3, draws=20, folder=tmp_path).extend(
        40, progress=False
    )
    assert extended.posterior["coefficients"].equals(whole.posterior["coefficients"])


@pytest.mark.slow
def test_the_search_shows_its_progress(monkeypatch, capsys):
    for name in ("_FIRST_LINE_SECONDS", "_LOG_SECONDS"):
        monkeypatch.setattr(progress, name, 0)
    quick_fit(MODEL, panel(), starts=3, progress=True)
    shown = capsys.readouterr().err
    assert "Trying start 1 of 3 (0%)" in shown and "Trying start 3 of 3 (67%)" in shown


def test_only_a_large_run_until_convergence_searches_by_default(monkeypatch):
    monkeypatch.setattr(FitPlan, "fit", lambda plan, resume: plan.settings.starts)
    large, until = awkward_panel(series=45), {"until": "converged"}
    assert MODEL.fit(large, **until) == 3
    assert MODEL.fit(large) == MODEL.fit(panel(), **until) == bv.VAR().fit(large, **until) == 1
    assert MODEL.fit(awkward_panel(401, 45), **until) == 1
    assert MODEL.fit(large, method=bv.Gibbs(starts=1, **until)) == 1


def test_mistakes_are_named():
    with pytest.raises(bv.InputError, match="unless the covariance has factors"):
        bv.VAR(1, bv.Minnesota(), bv.Constant()).fit(panel(), starts=2)
    with pytest.raises(bv.InputError, match="which set the start"):
        bv.Gibbs(starts=2, init="variational")

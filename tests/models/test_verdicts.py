"""What a fit says of itself does not depend on how it was asked for, and gives its reasons."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import bvarjax as bv
from tests.support import flat_fit, panel, quick_fit


@pytest.mark.parametrize(("slope", "converged"), [(0.0, True), (0.8, False)])
def test_one_rule_judges_a_run_with_and_without_until(slope, converged):
    """Chains that agree, of which the slow ones have under 100 effective draws."""
    fit = quick_fit(bv.VAR(1, bv.Flat()), panel(), draws=400, chains=2)
    posterior, noise = fit.posterior.copy(deep=True), np.random.default_rng(3).normal(size=(2, 400))
    posterior["coefficients"][..., 0, -1] += 100 * signal.lfilter([1], [1, -slope], noise)
    for until in (None, "converged"):
        settings = dataclasses.replace(fit.settings, method="gibbs", until=until)
        run = dataclasses.replace(fit, posterior=posterior, settings=settings)
        assert run.diagnostics()["rhat"].max() < 1.05
        assert (run.converged, run.unreliable) == (converged, [] if converged else ["gdp"])


def test_a_fit_with_no_marginal_likelihood_says_why():
    updated = quick_fit(bv.VAR(1, bv.NaturalConjugate()), panel()[:-1]).update(panel())
    for fit, reason in [(flat_fit(panel()), "flat prior"), (updated, "changed after the fit")]:
        assert fit.log_marginal_likelihood is None
        assert (
            fit.describe()[-1].startswith("There is no marginal") and reason in fit.describe()[-1]
        )


@pytest.mark.slow
def test_the_variational_recommended_model_holds_a_series_that_was_flat_for_years():
    data = panel(160)
    data.loc["1995":"2020", "rate"] = 0.01
    fit = bv.recommended(data, method="variational").fit(data, method="variational", progress=False)
    assert fit.converged
    assert (
        fit.volatility("rate").min("time") >= fit.posterior["floor_sd"].sel(series="rate")
    ).all()
    assert 0.5 < fit.forecast(1).draws.sel(variable="rate").std() / data["rate"]["2021":].std() < 2


def test_a_warning_names_the_users_own_line():
    data = (
        np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0) * 1.2 ** np.arange(40)[:, None]
    )
    with pytest.warns(bv.ExplosiveWarning) as caught:
        bv.VAR(1, bv.Flat()).fit(data, 50, progress=False)
    assert {warning.filename for warning in caught} == {__file__}

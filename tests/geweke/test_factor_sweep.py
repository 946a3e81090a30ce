"""Dirichlet-Laplace with factor volatility passes, and planted errors are caught."""

import math

import jax.numpy as jnp
import pytest

import bvarjax as bv
from bvarjax.covariance import factor_sv
from bvarjax.kernels import inverse_gaussian, log_gig
from bvarjax.kernels.random import split
from tests.geweke.harness import failures, z_scores
from tests.geweke.laws import DirichletLaplaceLaw, FactorLaw

pytestmark = pytest.mark.usefixtures("x64")
TAME = {"mean_variance": 1.0, "persistence_prior": (8, 2), "innovation_scale": 0.2}


def check(prior, covariance, sampler):
    return failures(z_scores(DirichletLaplaceLaw(prior), FactorLaw(covariance), sampler))


def test_fast_sampler():
    assert not check(bv.DirichletLaplace(0.1), bv.FactorSV(2, **TAME), "fast")


def test_block_sampler_with_shrunk_loadings():
    covariance = bv.FactorSV(2, loadings="normal-gamma", loading_a=0.3, loading_c=3, **TAME)
    assert not check(bv.DirichletLaplace(0.5, intercept_variance=2), covariance, "block")


def test_no_factors_and_the_default_volatility_prior():
    assert not check(bv.DirichletLaplace(2.0, intercept_variance=2), bv.FactorSV(0), "fast")


class PapersOrder(bv.DirichletLaplace):
    """Draws the mixing variable first, and then the scale with it integrated out."""

    def update(self, key, state, log_size, design):
        first, second = split(key)
        mixing = 1 / inverse_gaussian(first, 2 * jnp.exp(state.log_local - log_size), 1.0)
        log_local = log_gig(second, self.a - 1, math.log(2), log_size)
        return self._scales(log_local, mixing, design.layout)


def test_the_papers_order_of_updates_fails():
    found = check(PapersOrder(0.5), bv.FactorSV(0, **TAME), "block")
    assert any("coefficient" in name and "variance" in name for name in found)


class HalvedRatio(bv.DirichletLaplace):
    def offer(self, *arguments):
        offer, proposal = super().offer(*arguments)
        return offer._replace(log_ratio=offer.log_ratio / 2), proposal


def test_a_wrong_proposal_ratio_and_a_wrong_interweaving_step_fail(monkeypatch):
    right = factor_sv.draw_level_shift
    monkeypatch.setattr(
        factor_sv, "draw_level_shift", lambda key, unit, *rest: right(key, 2 * unit, *rest)
    )
    found = check(HalvedRatio(0.1), bv.FactorSV(1, **TAME), "fast")
    assert any(name.startswith("prior variance") for name in found)
    assert any(name.startswith("loadings") for name in found)

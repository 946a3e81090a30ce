"""A user's own prior or covariance gets its own posterior, or a clear refusal."""

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core import spec
from tests.support import ROOT, blocks, panel, quick_fit

DATA = panel(120)


@pytest.fixture(autouse=True)
def forget_classes(monkeypatch):
    monkeypatch.setattr(spec, "_CLASSES", dict(spec._CLASSES))


def from_manual(page, name):
    """Return the class that a page defines, without running its fit."""
    names = {}
    exec(blocks(ROOT / "docs" / "how-to" / page, "python")[0].partition("\ndata = ")[0], names)
    return names[name]


def with_methods(*methods):
    """Return a prior with some of the methods of the manual's Student-t prior."""
    student = from_manual("new-prior.md", "StudentT")
    fields = {"df": 3.0, "scale": 0.02, "own_mean": 0.0}
    body = {name: vars(student)[name] for name in ("init", *methods)} | fields
    body |= {"__annotations__": dict.fromkeys(fields, float), "__module__": __name__}
    return type(student)("Partial", (bv.IndependentPrior,), body)


def draws_of(prior, covariance, **options):
    fit = quick_fit(bv.VAR(1, prior, covariance), DATA, draws=6000, warmup=300, **options)
    return fit.posterior["coefficients"].values


def assert_same_posterior(found, expected):
    sd = expected.std((0, 1))
    assert (abs(found.mean((0, 1)) - expected.mean((0, 1))) < 0.15 * sd).all()
    np.testing.assert_allclose(found.std((0, 1)), sd, rtol=0.12)


@pytest.mark.parametrize(
    ("methods", "sampler"),
    [
        (["draw_local"], "auto"),
        (["offer", "after_scan"], "block"),
        pytest.param(["offer", "after_scan"], "fast", marks=pytest.mark.slow),
        pytest.param(["offer", "draw_local"], "fast", marks=pytest.mark.slow),
    ],
)
def test_either_way_of_updating_serves_both_samplers(methods, sampler):
    known = bv.Constant(fixed=True)
    expected = draws_of(from_manual("new-prior.md", "StudentT")(scale=0.02), known, sampler="block")
    assert expected[..., 0, 0].mean() > 0.3  # With the starting variances it would be near 0.
    thin = 15 if "offer" in methods else 1  # The prior seldom offers a large variance.
    found = draws_of(with_methods(*methods)(), known, sampler=sampler, thin=thin)
    assert_same_posterior(found, expected)


@pytest.mark.parametrize("method", ["offer", "after_scan"])
def test_half_an_offer_is_refused(method):
    with pytest.raises(bv.InputError, match="only one of `offer` and `after_scan`"):
        draws_of(with_methods(method)(), bv.Constant())


def test_a_subclass_with_its_own_law_gets_none_of_its_parents_shortcuts():
    class Wider(bv.Minnesota):
        def draw_local(self, key, state, log_size, design):
            return state

    class Scaled(bv.Constant):
        def update(self, key, state, residuals, observed):
            return super().update(key, state, 2 * residuals, observed)

    assert not bv.VAR(1, Wider(), bv.Constant(fixed=True)).is_exact
    assert not bv.VAR(1, bv.Minnesota(), Scaled(fixed=True)).is_exact
    for model in (bv.VAR(1, Wider()), bv.VAR(1, bv.Minnesota(), Scaled())):
        with pytest.raises(bv.InputError, match="no variational form"):
            model.fit(DATA, method="variational")
    for prior in (bv.NaturalConjugate(), bv.AsymmetricConjugate()):
        with pytest.raises(bv.InputError, match="cannot be paired with Scaled"):
            bv.VAR(1, prior, Scaled())


def test_a_users_covariance_is_never_replaced_by_a_constant_one():
    class Claims(from_manual("new-covariance.md", "Diagonal")):
        families = ("conjugate",)
        is_constant = True

    with pytest.raises(
        bv.InputError, match=r"cannot be paired with Claims.*Constant\(\), Kronecker"
    ):
        bv.VAR(1, bv.NaturalConjugate(), Claims())


def test_the_manuals_covariance_has_its_closed_form():
    """With no coefficients to learn, each variance is inverse-gamma."""
    covariance = from_manual("new-covariance.md", "Diagonal")(shape=3.0)
    fit = quick_fit(bv.VAR(1, bv.Fixed(), covariance, standardize=False), DATA, draws=4000)
    prior = 3.0 * np.asarray(
        fit.model.problem(fit.sample).regression.residual_variances(DATA.values)
    )
    expected = (prior + (DATA.iloc[1:] ** 2).sum() / 2) / (3 + 119 / 2 - 1)
    np.testing.assert_allclose(
        fit.posterior["variance"].mean(("chain", "draw")), expected, rtol=0.01
    )


def test_a_covariance_that_cannot_skip_periods_is_given_none():
    class Strict(from_manual("new-covariance.md", "Diagonal")):
        def update(self, key, state, residuals, observed):
            assert observed is None
            return super().update(key, state, residuals, observed)

    model = bv.VAR(1, bv.Fixed(), Strict())
    result = bv.backtest(model, DATA, "2019Q3", draws=20, warmup=5, progress=False)
    assert np.isfinite(result.log_score()).all()
    with pytest.raises(bv.InputError, match="cannot pass over periods"):
        bv.VAR(1, bv.Fixed(), Strict(), outliers="auto")


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "returns 'size' with 2 axes"),
        ({"size": ("series",)}, "as many names"),
        ({"error_sd": ()}, "as another part does"),
    ],
)
def test_what_is_recorded_must_be_named(axes, message):
    class Recorded(bv.Minnesota):
        dims = axes

        def record(self, state, design):
            return {"size": state.log_variance}

    with pytest.raises(bv.InputError, match=message):
        quick_fit(bv.VAR(1, Recorded(), bv.Constant()), DATA)


def namesake(name, module):
    return type(bv.NaturalConjugate)(name, (bv.NaturalConjugate,), {"__module__": module})


def test_a_class_with_a_built_in_name_replaces_nothing(tmp_path):
    priors = [bv.NaturalConjugate(), namesake("NaturalConjugate", "theirs")()]
    for place, prior in enumerate(priors):
        quick_fit(bv.VAR(1, prior), DATA).save(tmp_path / f"{place}.nc")
        assert type(bv.load(tmp_path / f"{place}.nc").model.prior) is type(prior)


def test_two_classes_with_one_name_are_never_confused():
    first = namesake("Mine", "first")
    stored = first().to_dict()
    second = namesake("Mine", "second")
    assert [type(spec.from_dict(kind().to_dict())) for kind in (first, second)] == [first, second]
    with pytest.raises(bv.InputError, match="first and second each define a class Mine"):
        spec.from_dict(stored)

"""Each way to meet restrictions, and each kind of weight, against plain NumPy."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import ortho_group

import bvarjax as bv
from bvarjax.analysis.structural import chain, rotations, weights
from bvarjax.data.series.source import Source
from tests.oracles import stacked
from tests.support import panel, plant, quick_fit

# The sample is short, so that draws differ in how easily they meet restrictions.
DATA = panel(11) / [1, 100, 0.01]
SIGNS = {"demand": {"gdp": "+", "cpi": ("+", [0, 1])}, "supply": {"gdp": "+", "cpi": "-"}}
BOUNDS = [
    bv.Elasticity("supply", "gdp", "cpi", low=-1.5),
    bv.Ranking("demand", "rate", "rate", other_shock="supply"),
]
LIMIT = 4


@pytest.fixture(scope="module")
def fit():
    return quick_fit(bv.VAR(1, bv.Flat()), DATA, draws=1500)


@pytest.fixture(scope="module")
def tries(fit):
    """Uniform rotations for each draw: the impacts, the next responses, and the shocks."""
    roots, beta = stacked(fit, "covariance_root"), stacked(fit, "coefficients")
    turns = ortho_group.rvs(3, 20_000, random_state=0)
    impact = roots[:, None] @ turns[np.random.default_rng(0).integers(20_000, size=(3000, 300))]
    errors = DATA.to_numpy()[1:] - np.c_[DATA[:-1], np.ones(len(DATA) - 1)] @ beta.swapaxes(1, 2)
    shocks = np.linalg.solve(impact, errors[:, None, 5:7].swapaxes(2, 3))
    return impact, beta[:, None, :, :3] @ impact, shocks


def distance(result, impact, weight):
    """Return the largest z-score between the mean impacts, and between their mean sizes."""
    found = result.draws.values[:, :, 0].reshape(-1, *result.draws.shape[3:])
    expected, weight = impact[weight > 0][..., : found.shape[2]], weight[weight > 0]
    scores = []
    for moment in (np.arctan, lambda x: np.arctan(x) ** 2):
        gap = moment(found).mean(0) - np.average(moment(expected), 0, weight)
        error = np.sqrt(1 / result.effective_draws + (weight**2).sum() / weight.sum() ** 2)
        scores.append(abs(gap) / (moment(found).std(0) + 1e-9) / error)
    return np.max(scores)


def meets(impact, later):
    demand, supply = impact[..., 0], impact[..., 1]
    signs = [demand[..., 0], demand[..., 1], later[..., 1, 0], supply[..., 0], -supply[..., 1]]
    bounds = [supply[..., 0] / supply[..., 1] + 1.5, demand[..., 2] - supply[..., 2]]
    return np.min([*signs, *bounds], axis=0) > 0


def compared(fit, tries, posterior, method, seed=0):
    """Return the result, and its distances from the oracle's joint and conditional posteriors.

    Those differ most in how easily their draws of the VAR meet the restrictions.
    """
    scheme = bv.SignRestrictions(SIGNS, bounds=BOUNDS, posterior=posterior, method=method)
    result, turned = fit.irf(1, scheme, seed=seed), np.sign(tries[0][:, :, :1])
    met = meets(tries[0] * turned, tries[1] * turned)
    first, second = met[:, ::2].mean(1), met[:, 1::2].mean(1)
    own = first[fit._identify(scheme, None, seed).form.draws["coefficients"].places.ravel()]
    distances = {}
    for name, share in [("joint", second), ("conditional", np.ones(3000))]:
        weight = met / (1 if name == "joint" else np.maximum(met.sum(1, keepdims=True), 1))
        gap = abs(own.mean() - np.average(first, weights=share)) / own.std()
        ease = gap * np.sqrt(result.effective_draws / 2)
        distances[name] = max(ease, distance(result, tries[0] * turned, weight))
    return result, distances


@pytest.mark.filterwarnings("ignore:Too few rotations")
@pytest.mark.parametrize(
    ("posterior", "method"),
    [("joint", "reject"), ("joint", "guided"), ("conditional", "reject"), ("conditional", "chain")],
)
def test_each_method_samples_its_posterior(fit, tries, posterior, method):
    result, distances = compared(fit, tries, posterior, method)
    assert meets(*np.moveaxis(result.draws.values, 2, 0)).all()
    assert f"is the {posterior} one" in " ".join(result.notes) and result.effective_draws > 1500
    assert (result.rhat is not None and result.rhat <= 1.05) == (method == "chain")
    assert distances.pop(posterior) < LIMIT < distances.popitem()[1]


@pytest.mark.filterwarnings("ignore:Too few rotations")
@pytest.mark.parametrize(
    ("posterior", "method", "error"),
    [
        ("joint", "guided", (rotations._guided, "weights * chance", "weights")),
        ("conditional", "chain", (chain._angles, "random(len(low))", "random(len(low)) ** 3")),
    ],
)
def test_planted_errors_show(fit, tries, posterior, method, error, monkeypatch):
    plant(monkeypatch, *error)
    assert compared(fit, tries, posterior, method, seed=1)[1][posterior] > LIMIT


def test_guided_tries_estimate_the_chance_of_many_signs():
    """Positive rows with a correlation of 1/2 are all positive with the chance 1 / (rows + 1)."""
    rows = np.hstack([np.ones((12, 1)), np.eye(12), np.zeros((12, 5))])[None].repeat(200, 0)
    cones = rotations.Cones((rows,), (rows[:, :0],), rows[:, :0], (), ())
    found = rotations.draw_rotations(np.random.default_rng(0), cones, 100, 1, guide=True)
    assert np.exp(found.log_weights).mean() == pytest.approx(1 / 13, rel=0.02)


@pytest.mark.parametrize("method", ["reject", "guided"])
def test_one_zero_on_impact_is_weighted_by_the_length_of_the_impact(fit, method):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False) + np.linspace(0, 1, 3000)[:, None]
    columns = np.stack([0 * angles, np.cos(angles), np.sin(angles)], axis=-1)[..., None]
    impact = stacked(fit, "covariance_root")[:, None] @ columns
    met = 1.0 * (impact[..., 1, 0] > 0)
    result = fit.irf(0, bv.SignRestrictions({"s": {"gdp": 0, "cpi": "+"}}, method=method))
    weight = met * np.linalg.norm(impact[..., 0], axis=2)
    assert distance(result, impact, weight) < LIMIT < distance(result, impact, met)


@pytest.mark.filterwarnings("ignore:Too few rotations")
def test_the_chain_agrees_with_plain_tries_where_several_shocks_have_zeros():
    data = panel(40).assign(extra=panel(40, 1)["gdp"]) / [1, 100, 0.01, 1]
    fit = quick_fit(bv.VAR(1, bv.Flat()), data, draws=1500)
    signs = {
        "a": {"gdp": 0, "rate": "+"},
        "b": {"cpi": 0, "extra": 0, "gdp": "+"},
        "c": {"rate": 0},
    }
    plain, chained = (
        fit.irf(0, bv.SignRestrictions(signs, posterior="conditional", method=method))
        for method in ("reject", "chain")
    )
    impacts = plain.draws.values[:, :, 0]
    assert chained.rhat <= 1.05 and distance(chained, impacts, np.ones(impacts.shape[:2])) < LIMIT


def test_a_narrative_too_unlikely_to_weigh_is_named(fit, monkeypatch):
    monkeypatch.setattr(weights, "_MOST_HISTORIES", 1)
    events = [bv.Contribution("s", "gdp", "1991Q3"), bv.Contribution("s", "rate", "1991Q3")]
    with pytest.warns(bv.ConvergenceWarning, match="narrative is so unlikely"):
        fit.irf(0, bv.SignRestrictions({"s": {"gdp": "+"}}, 0, 30, narrative=events))


def test_the_central_result_keeps_zeros_and_is_typical(fit):
    scheme = bv.SignRestrictions({"a": {"rate": "+", "gdp": 0}, "b": {"gdp": "+"}})
    both, one = fit.irf(0, scheme), fit.irf(0, scheme, shocks="a")
    np.testing.assert_allclose(both.central[..., :1], one.central, atol=1e-12)
    assert abs(one.central[0, 0]) < 1e-12
    shares = fit.variance_decomposition(1, scheme)
    np.testing.assert_allclose(shares.central, shares.draws.mean(("chain", "draw")), atol=0.04)


def test_resampled_draws_name_their_sources(fit):
    scheme = bv.SignRestrictions({name: {name: "+"} for name in DATA})
    shocks, impact = fit.shocks(scheme), fit.irf(0, scheme).draws[:, :, 0].values
    errors = fit.residuals().values[shocks["fit_chain"], shocks["fit_draw"]]
    np.testing.assert_allclose(shocks.values @ impact.swapaxes(2, 3), errors, atol=1e-9)


def derivative(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.stack([function(point + x) - function(point - x) for x in steps], axis=1) / 2e-6


def test_the_weights_of_zeros_are_the_papers_volume_element():
    """Algorithm 3 of Arias, Rubio-Ramírez and Waggoner, with numerical derivatives."""
    data = panel(40).assign(extra=panel(40, 1)["gdp"]) / [1, 100, 0.01, 1]
    fit, size, rng = quick_fit(bv.VAR(2, bv.Flat()), data, draws=3), 4, np.random.default_rng(0)
    zeros = {"a": {"gdp": (0, [0, 3]), "cpi": (0, "long-run")}, "b": {"rate": (0, 2)}}
    rules = bv.SignRestrictions(zeros, cumulative="rate")._rules()
    reduced = next(fit._form(None, 0).batches())[2]
    responses = rules.responses(reduced)
    cones = rules.cones(reduced, responses)
    columns = rotations.draw_rotations(rng, cones, 1, 1, False).columns
    found = weights.log_zero_weights(rules, reduced, responses, cones, columns)[:, 0]
    fillers = rng.normal(size=(size, size, size))

    def parts(point):
        a0, plus = np.split(point.reshape(-1, size), [size])
        sigma, beta = np.linalg.inv(a0 @ a0.T), plus @ np.linalg.inv(a0)
        root, first, second = np.linalg.cholesky(sigma), beta[:4].T, beta[4:8].T
        paths = [root, first @ root]
        paths += [first @ paths[-1] + second @ paths[-2]]
        paths += [first @ paths[-1] + second @ paths[-2]]
        total = np.linalg.solve(np.eye(size) - first - second, root)
        rows = [[paths[0][0], paths[3][0], total[1]], [sum(paths[:3])[2]], [], []]
        return beta, sigma, root.T @ a0, rows

    def restrictions(point):
        _, _, turn, rows = parts(point)
        return np.array([row @ turn[:, j] for j in range(size) for row in rows[j]])

    def on_spheres(point):
        beta, sigma, turn, rows = parts(point)
        found = [beta.ravel(), sigma.ravel()]
        for j in range(size):
            blocked = [*turn.T[:j], *rows[j]]
            basis, upper = np.linalg.qr(np.array([*blocked, *fillers[j, len(blocked) :]]).T)
            found.append(turn[:, j] @ (basis * np.sign(np.diag(upper)))[:, len(blocked) :])
        return np.concatenate(found)

    expected = []
    for root, beta, own in zip(
        reduced.root, reduced.draws["coefficients"], columns[:, 0], strict=True
    ):
        a0 = np.linalg.solve(root.T, np.hstack([own, null_space(own.T)]))
        point = np.vstack([a0, beta.T @ a0]).ravel()
        assert abs(restrictions(point)).max() < 1e-10
        along = derivative(on_spheres, point) @ null_space(derivative(restrictions, point))
        log_volume = np.log(np.linalg.svd(along, compute_uv=False)).sum()
        expected.append(-(2 * size + 9 + 1) * np.linalg.slogdet(a0)[1] - log_volume)
    assert np.ptp(found) > 0.1 and np.ptp(found - expected) < 1e-5


@pytest.mark.parametrize(
    ("period", "role", "method"),
    [("1991Q3", "overwhelming", "reject"), ("1991Q3..1991Q4", "most", "guided")],
)
def test_narratives_are_weighted_by_one_over_their_chance(fit, tries, period, role, method):
    impact, later, shocks = (x[:, :40] for x in tries)
    effects = np.stack([later, impact] if ".." in period else [impact, 0 * impact], axis=-1)[
        :, :, 2
    ]

    def holds(effects, shocks):
        own, *others = np.moveaxis(abs((effects * shocks).sum(-1)), -1, 0)
        limit = np.max(others, 0) if role == "most" else np.sum(others, 0)
        return (own > limit) & (shocks[..., 0, 0] > 0)

    met = holds(effects, shocks) & (impact[..., 0, 0] > 0)
    normals, weight = np.random.default_rng(1).normal(size=(3000, 3, 2)), np.zeros(met.shape)
    weight[met] = [1 / max(holds(x, normals).mean(), 1 / 3000) for x in effects[met]]
    narrative = [bv.ShockSign("s", "1991Q3"), bv.Contribution("s", "rate", period, role)]
    scheme = bv.SignRestrictions({"s": {"gdp": "+"}}, narrative=narrative, method=method)
    result = fit.irf(0, scheme)
    assert distance(result, impact, weight) < LIMIT < distance(result, impact, 1.0 * met)
    assert (fit.shocks(scheme).sel(time="1991Q3") > 0).all()


@pytest.mark.parametrize(
    ("role", "expected"),
    [
        ("overwhelming", [1, 0, 0]),
        ("most", [1, 1, 0]),
        ("least", [0, 0, 1]),
        ("negligible", [0, 1, 1]),
    ],
)
def test_the_roles_of_a_contribution(role, expected):
    parts = np.array([[-4.0, 1, 2], [2.5, -1, 2], [0.5, 1, -2]])[:, None]
    assert list(weights.Surprise(0, role, range(1), [], []).holds_for(parts, parts**0)) == expected


def test_many_signs_on_many_series_are_met():
    from benchmarks.signs import many_signs

    data, signs = many_signs(series=20, shocks=4, signs=40)
    fit = quick_fit(bv.VAR(1, bv.NaturalConjugate()), data, draws=150)
    roots = stacked(fit, "covariance_root")
    with pytest.raises(bv.InputError, match="None of 300,000 rotations"):
        fit.irf(0, bv.SignRestrictions(signs, method="reject"))
    for posterior, words in [("joint", "guided tries"), ("conditional", "Markov chain")]:
        result = fit.irf(0, bv.SignRestrictions(signs, posterior=posterior))
        assert words in " ".join(result.notes) and result.effective_draws > 100
        for shock, own in signs.items():
            found = result.draws.sel(shock=shock, variable=list(own)).values
            assert (np.sign(found) == [int(f"{x}1") for x in own.values()]).all()
    white = np.linalg.solve(roots, result.draws.values.reshape(300, 20, 4))
    np.testing.assert_allclose(white.swapaxes(1, 2) @ white, [np.eye(4)] * 300, atol=1e-10)


def test_a_chain_meets_bounds_too_tight_for_tries_and_says_so():
    fit = quick_fit(bv.VAR(1, bv.Flat()), DATA, draws=20)
    tight = bv.Elasticity("s", "gdp", "cpi", 0.5, 0.500001)
    with pytest.warns(bv.ConvergenceWarning) as caught:
        result = fit.irf(0, bv.SignRestrictions({"s": {"cpi": "+"}}, bounds=tight))
    ratio = result.draws.sel(variable="gdp") / result.draws.sel(variable="cpi")
    assert ((ratio > 0.5) & (ratio < 0.500001)).all() and ratio.size > 20
    assert "this is the conditional one" in " ".join(str(x.message) for x in caught)


def test_the_restricted_horizons_are_printed(fit):
    signs = {"s": {"gdp": "+", "cpi": ("+", [0, 1, 2]), "rate": (0, "long-run")}}
    text = " ".join(bv.SignRestrictions(signs, horizons=5).describe(list(DATA), Source()))
    assert text == (
        "The shock 's' raises gdp at horizon 5 only; raises cpi at horizons 0 to 2; "
        "does not move rate in the long run."
    )
    result = fit.irf(1, bv.SignRestrictions(SIGNS))
    assert "raises gdp on impact" in repr(result) and "Effective draws: 2," in repr(result)


def signs_with(**options):
    return bv.SignRestrictions({"s": {"gdp": "+"}}, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: signs_with(narrative=bv.ShockSign("t", "1991Q1")), "Unknown shock 't'"),
        (lambda: signs_with(narrative=bv.ShockSign("s", "1990Q1")), "run from 1990Q2"),
        (lambda: signs_with(narrative=bv.ShockSign("s", "1992Q1..1991Q1")), "starts before"),
        (lambda: signs_with(narrative=bv.ShockSign("s", "1991Q1", 0)), "sign=0"),
        (lambda: signs_with(narrative=bv.Contribution("s", "gpd", "1991Q1")), "mean 'gdp'"),
        (lambda: signs_with(narrative=bv.Contribution("s", "gdp", "1991Q1", "big")), "role='big'"),
        (lambda: signs_with(narrative=["1991Q1"]), "a list of ShockSign"),
        (lambda: signs_with(bounds=bv.Elasticity("s", "gdp", "cpi", 0)), "a sign on impact"),
        (lambda: signs_with(bounds=bv.Elasticity("s", "cpi", "gdp", 2, 1)), "high - low"),
        (lambda: signs_with(bounds=bv.Ranking("s", "gdp", "gdp")), "with itself"),
        (lambda: signs_with(narrative=bv.ShockSign(["s"], "1991Q1")), "one name"),
        (lambda: signs_with(horizons="0-5"), "a rising span"),
        (lambda: bv.SignRestrictions({"s": {"gdp": ("+", 0, 1)}}), "a sign and its horizons"),
        (lambda: signs_with(method="chain"), "with posterior='joint'"),
        (lambda: signs_with(on="factors"), "need a fit with FactorSV"),
        (lambda: bv.SignRestrictions({"s": {"gdp": "+"}, "t": {}}), "Nothing restricts"),
        (
            lambda: signs_with(narrative=[bv.ShockSign("s", "1991Q1", x) for x in "+-"]),
            "None of .* rotations met the restrictions",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(bv.InputError, match=message):
        quick_fit(bv.VAR(1, bv.Flat()), DATA, draws=20).irf(0, build())

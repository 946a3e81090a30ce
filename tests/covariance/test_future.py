"""Each covariance's future errors, against the law that defines it."""

import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from tests.support import plant

COUNT, DF = 40_000, 4.0
# Log-variances that stay at log 4, and no factor.
STILL = {
    "loadings": np.zeros((1, 0)),
    "triangle": [[1.0]],
    "df": [DF],
    "common_df": DF,
    "covariance_root": [[2.0]],
    "last_log_variance": [np.log(4)],
    "log_variance_mean": [np.log(4)],
    "persistence": [0.5],
    "innovation_sd": [0.0],
}
STILL |= {f"factor_{name}": [] for name in list(STILL)[-4:]}
STUDENT = stats.t(DF, scale=2)
CASES = [
    (bv.FactorSV(0, tails="student"), {}, STUDENT),
    (bv.Kronecker(False, "student"), {}, STUDENT),
    (bv.Kronecker(False, "laplace"), {}, stats.laplace(scale=2**0.5)),
    (bv.FactorSV(0, noise_floor=1), {"floor_sd": [1.5]}, stats.norm(scale=2.5)),
    (bv.CholeskySV(noise_floor=1), {"floor_sd": [1.5]}, stats.norm(scale=2.5)),
    (bv.Constant(), {}, stats.norm(scale=2)),
]


def repeated(values):
    return {name: np.broadcast_to(x, (COUNT, *np.shape(x))) for name, x in values.items()}


def p_value(covariance, added, law):
    rng = np.random.default_rng(0)
    errors = covariance.future(rng, repeated(STILL | added), 2).draw(rng, 2)
    return stats.kstest(errors[:, 1, 0], law.cdf).pvalue


@pytest.mark.parametrize(("covariance", "added", "law"), CASES, ids=[repr(x[0]) for x in CASES])
def test_future_errors_and_the_last_variance_follow_the_law(covariance, added, law):
    assert p_value(covariance, added, law) > 1e-3
    variances = covariance.structure(repeated(STILL | added), last=True).variances()
    np.testing.assert_allclose(variances, law.var())


@pytest.mark.parametrize(("case", "shape"), [(0, "own"), (1, "variance")])
def test_planted_an_inverted_student_scale(case, shape, monkeypatch):
    draw = f"rng.chisquare(df, {shape}.shape)"
    plant(monkeypatch, vars(type(CASES[case][0]))["future"], f"df / {draw}", f"{draw} / df")
    assert p_value(*CASES[case]) < 1e-20

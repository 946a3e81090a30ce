"""How a config's scenario tells its shocks apart."""

import pytest

import bvarjax as bv
from bvarjax.briefing.scenario_specs import check_scenario, forecast_scenario
from tests.support import panel

SIGNS = {"policy": {"rate": "+", "gdp": "-"}}
PATH = {"conditions": {"rate": [0.005]}, "units": "fitted"}


@pytest.fixture(scope="module")
def fit():
    return bv.VAR(1, bv.NaturalConjugate()).fit(panel(), 40, progress=False)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("table", "scheme"),
    [
        ({"shocks": ["policy"], "signs": SIGNS}, bv.SignRestrictions(SIGNS, units="levels")),
        (
            {"shocks": ["rate"], "order": ["rate", "cpi", "gdp"]},
            bv.Cholesky(["rate", "cpi", "gdp"]),
        ),
    ],
)
def test_it_gives_what_python_does(fit, table, scheme):
    check_scenario(PATH | table, baseline := fit.forecast(2))
    options = {"conditions": PATH["conditions"], "shocks": table["shocks"]}
    expected = fit.forecast(2, identification=scheme, **options)
    assert forecast_scenario(PATH | table, fit, baseline).draws.equals(expected.draws)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"signs": SIGNS}, "`signs` needs `shocks`"),
        ({"signs": SIGNS, "shocks": ["rate"]}, "Unknown shock 'rate'"),
        ({"signs": {"policy": {"rote": "+"}}, "shocks": ["policy"]}, "Unknown series 'rote'"),
        ({"horizons": 2, "shocks": ["rate"]}, "identification 'cholesky': 'horizons'"),
        ({"order": ["rote"], "shocks": ["rate"]}, "'rote'"),
    ],
)
def test_mistakes_show_without_draws(fit, table, message):
    with pytest.raises(bv.InputError, match=message):
        check_scenario(PATH | table, fit.forecast(2))

"""The names and units of FRED's series, against the appendix and the numbers."""

import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.series.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")


def test_a_series_that_only_fred_qd_deflates_is_called_real_only_there(read_text):
    quarterly = "sasdate,OILPRICEx\nfactors,1\ntransform,1\n3/1/2018,60.5\n6/1/2018,65\n9/1/2018,70"
    monthly = "sasdate,OILPRICEx\nTransform:,1\n1/1/2018,60.5\n2/1/2018,65\n3/1/2018,70"
    for text, is_real in [(quarterly, True), (monthly, False)]:
        source = Source.of(read_text(text))
        assert source.title("OILPRICEx").startswith("Real") == is_real
        assert source.unit("OILPRICEx", True) == "real dollars a barrel" * is_real


def test_what_the_appendix_calls_deflated_is_called_real(real_data):
    appendix = pd.read_csv(real_data / "fred_qd_descriptions.csv", encoding_errors="replace")
    deflated = appendix["FRED MNEMONIC"][appendix["DESCRIPTION"].str.contains("eflated")]
    source = Source.of(bv.read(real_data / "fred_qd_2023.csv"))
    # The appendix does not say that these are deflated too.
    names = [*deflated, "USSTHPI", "SPCS10RSA", "SPCS20RSA", "WPU0531", "WPU0561"]
    assert [x for x in names if "real" not in source.title(x).lower()] == []


@pytest.mark.slow
def test_no_unit_is_claimed_for_a_series_whose_size_differs_between_files(real_data):
    paths = [*real_data.glob("fred_?d_20*.csv"), *sorted(real_data.glob("vintages/*.csv"))[::4]]
    sizes = pd.DataFrame(
        [bv.read(x, transform=False).loc["2012":"2012"].mean() for x in paths]
    ).abs()
    assert len(unsteady := sizes.columns[sizes.max() > 2 * sizes.min()]) > 10
    assert [x for x in unsteady if Source().unit(x, True)] == []
    assert [x for x in sizes if Source().title(x) == x] == []

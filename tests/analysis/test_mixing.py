"""R-hat and ESS against ArviZ's."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

from bvarjax.analysis.diagnostics.verdicts import mixing_table


def chains_of_every_kind(chains, draws):
    rng, slopes = np.random.default_rng(draws), np.tile([-0.9, -0.3, 0, 0.5, 0.9, 0.999], 5)
    values = rng.standard_t(3, size=(chains, draws, len(slopes)))
    for draw in range(1, draws):
        values[:, draw] += slopes * values[:, draw - 1]
    values[..., 6:12] = values[..., 6:12].round()
    values[0, :, 12:18] += 2
    values[0, :, 18:24] *= 4
    values[..., 24:] = np.maximum(values[..., 24:], np.quantile(values[..., 24:], 0.3, (0, 1)))
    return values


@pytest.mark.parametrize(("chains", "draws"), [(2, 8), (3, 11), (2, 50), (4, 301), (2, 2000)])
def test_they_are_arvizs(chains, draws):
    values = chains_of_every_kind(chains, draws)
    found, theirs = mixing_table(values, pd.RangeIndex(30)), np.moveaxis(values, 2, 0)
    np.testing.assert_allclose(found.rhat, array_stats.rhat(theirs), rtol=1e-9)
    np.testing.assert_allclose(found.ess_bulk, array_stats.ess(theirs, method="bulk"), rtol=1e-9)
    tail = array_stats.ess(theirs, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(found.ess_tail, tail, rtol=1e-9)


def test_units_do_not_matter_and_stuck_chains_fail():
    values, index = chains_of_every_kind(2, 50), pd.RangeIndex(30)
    pd.testing.assert_frame_equal(mixing_table(values / 2**80, index), mixing_table(values, index))
    stuck = np.repeat([[[0.0, 1.0]], [[1.0, 1.0]]], 20, axis=1)
    assert mixing_table(stuck, pd.Index(["stuck", "constant"])).rhat.gt(100).to_dict() == {
        "stuck": True
    }

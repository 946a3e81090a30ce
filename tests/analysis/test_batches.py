"""Rounded draws are analysed through their entries, with the results of the dense ones."""

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.analysis.batches import batches, dynamics_of
from bvarjax.regression.sparse import SparseCoefficients, as_entries
from tests.support import awkward_panel

MODELS = {
    "plain": bv.VAR(2, trend=True),
    "own lags": bv.VAR(1, own_lags=3),
    "components": bv.VAR(2, components=2),
    "all": bv.VAR(2, own_lags=4, components=3, differences=["trend"], seasonal=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_sparse_batch_multiplies_like_the_dense_one(name):
    rng, model = np.random.default_rng(0), MODELS[name]
    folding = model.problem(model.sample(awkward_panel())).folding
    parts = rng.normal(size=(2, 5, 12, folding.terms.parts))
    parts[0, 3] = parts[1, :, -1] = 0  # A draw and an equation with no entry.
    sparse = SparseCoefficients([[as_entries(x, 1.0) for x in own] for own in parts], folding)
    dense = folding.whole(np.where(abs(parts) >= 1, parts.astype(np.float32), 0).astype(float))
    seen = 0
    for chain, rows, batch in batches({"coefficients": sparse}, 400_000, start=2):
        expected = dense[chain, 2:][rows]
        for count in (folding.terms.layout.slopes, folding.terms.layout.regressors):
            columns = rng.normal(size=(len(expected), count, 3))
            found = dynamics_of(batch, folding.terms.layout).step(0, columns)
            np.testing.assert_allclose(found, expected[..., :count] @ columns, 1e-9, 1e-9)
        assert "coefficients" not in batch
        np.testing.assert_allclose(batch["coefficients"], expected, 1e-12)
        seen += len(expected)
    assert seen == 6

"""The moves of a censored path, against draws that are kept if they stay in the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bvarjax.kernels.regression.censored import Walls, move_within


@pytest.mark.usefixtures("x64")
def test_seven_years_of_a_walk_with_momentum_mix_in_a_few_sweeps():
    count, rng = 84, np.random.default_rng(0)
    shocks = np.eye(count + 2, count) - 1.4 * np.eye(count + 2, count, -1)
    shocks += 0.4 * np.eye(count + 2, count, -2)
    precision = np.eye(count + 2)  # A known zero stands at each end.
    precision[1:-1, 1:-1] = shocks.T @ shocks
    free = rng.multivariate_normal(np.zeros(count), np.linalg.inv(shocks.T @ shocks), 100_000)
    wanted = free[(free < 0.5).all(axis=1)]

    is_open = np.r_[False, np.ones(count, bool), False]
    box = np.stack([np.full(count + 2, -np.inf), np.where(is_open, 0.5, np.inf)])[:, None]
    walls = jax.tree.map(lambda x: jnp.asarray(x[0]), Walls.of(is_open[None], box, 2))
    bands = np.column_stack([np.pad(np.diag(precision, -d), (d, 0)) for d in range(3)])

    def sweep(path, uniforms):
        path += move_within(walls.around(path), bands, -precision @ path, uniforms)
        return path, path

    uniforms = rng.random((4000, len(walls.heights), 2, walls.count))
    paths = np.asarray(jax.lax.scan(sweep, jnp.zeros(count + 2), uniforms)[1])[50:]
    assert (paths <= 0.5).all() and not paths[:, ~is_open].any()
    assert abs((paths[:, 1:-1].mean(axis=0) - wanted.mean(axis=0)) / wanted.std(axis=0)).max() < 0.2
    np.testing.assert_allclose(paths[:, 1:-1].std(axis=0), wanted.std(axis=0), 0.12)
    depth = paths.mean(axis=1)
    assert np.corrcoef(depth[3:], depth[:-3])[0, 1] < 0.3

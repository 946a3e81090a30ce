"""From a kernel to stored draws in the data's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bvarjax.checks import listing
from bvarjax.covariance.base import Covariance
from bvarjax.data.design import Layout, Units
from bvarjax.errors import SamplingError
from bvarjax.inference.driver import Kernel, cores, record_shapes, run_chains
from bvarjax.inference.memory import check_memory
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.inference.store import MemoryStore, draw_sizes
from bvarjax.priors.base import Prior

# A running chain holds about this many arrays the size of a draw.
_WORKING_COPIES = 40


@dataclass(frozen=True)
class Problem:
    """A model and its data. `values` are in the sampler's units, first lags included."""

    prior: Prior
    covariance: Covariance
    layout: Layout
    values: Float[np.ndarray, "period series"]
    units: Units
    names: Sequence[str]

    @property
    def targets(self) -> Float[np.ndarray, "time series"]:
        return self.values[self.layout.lags :]

    @property
    def regressors(self) -> Float[np.ndarray, "time regressor"]:
        return self.layout.design(self.values)[:-1]

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"coefficients": ("equation", "regressor")} | self.prior.dims | self.covariance.dims

    def restore(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Check a batch of draws, and express it in the data's units."""
        for name, values in draws.items():
            self._check_finite(name, values)
        coefficients = self.units.restore(draws["coefficients"], self.layout)
        restored = self.covariance.restore(draws, self.units.scale)
        return {**draws, **restored, "coefficients": coefficients}

    def _check_finite(self, name: str, values: np.ndarray) -> None:
        if np.isfinite(values).all():
            return
        axes = [i + 1 for i, dim in enumerate(self.dims[name]) if dim in ("equation", "series")]
        culprits = sorted(set(np.nonzero(~np.isfinite(values))[axes[0]])) if axes else []
        where = f" for {listing(self.names[i] for i in culprits)}" if len(culprits) else ""
        raise SamplingError(
            f"A draw of {name} is not finite{where}. This happens when the model can fit a series "
            "exactly, so that its variance collapses: a copy or sum of other series, a trend, or a "
            "long run of one value. Drop or transform such series."
        )


def sample_chains(build: Callable[[], Kernel], problem: Problem, settings: Settings) -> Sampled:
    """Run the kernel that `build` makes, once it is clear that its draws fit in memory."""
    shapes, dims = record_shapes(build), problem.dims
    draw_bytes, path_bytes = draw_sizes(shapes, dims)
    working = _WORKING_COPIES * (draw_bytes + path_bytes) * min(settings.chains, cores())
    check_memory(settings, draw_bytes, path_bytes, working)
    store = MemoryStore(shapes, dims, settings)

    def write(chain: int, first: int, chunk: dict[str, np.ndarray]) -> None:
        store.write(chain, first, problem.restore(chunk))

    run_chains(build(), settings, draw_bytes + path_bytes, write)
    problem.covariance.identify(store.draws, problem.units.scale, settings.path_stride)
    coords = problem.prior.coords(problem.layout, problem.names)
    return Sampled(
        store.draws, {name: dims[name] for name in dims if name in shapes}, settings, coords
    )

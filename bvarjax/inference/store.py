"""Where kept draws go."""

import math
from collections.abc import Mapping

import jax
import numpy as np

from bvarjax.inference.memory import check_memory, cores
from bvarjax.inference.problem import Problem
from bvarjax.inference.settings import Sampled, Settings

Shapes = Mapping[str, jax.ShapeDtypeStruct]
# A running chain holds about this many arrays the size of a draw.
_WORKING_COPIES = 40


class MemoryStore:
    """Arrays for the whole run, filled chunk by chunk. Paths over time are thinned further."""

    def __init__(self, shapes: Shapes, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.dims = {name: dims for name, dims in problem.dims.items() if name in shapes}
        is_path = {name: "time" in dims for name, dims in self.dims.items()}
        sizes = [0, 0]
        for name, shape in shapes.items():
            sizes[is_path[name]] += math.prod(shape.shape) * shape.dtype.itemsize
        self.draw_bytes = sum(sizes)
        working = _WORKING_COPIES * self.draw_bytes * min(settings.chains, cores())
        check_memory(settings, sizes[0], sizes[1], working)
        self.strides = {name: settings.path_stride if is_path[name] else 1 for name in shapes}
        self.draws = {
            name: np.empty(
                (settings.chains, -(-settings.draws // self.strides[name]), *x.shape), x.dtype
            )
            for name, x in shapes.items()
        }

    def write(self, chain: int, first: int, chunk: Mapping[str, np.ndarray]) -> None:
        """Store one chain's draws from number `first` on, in the data's units."""
        for name, values in self.problem.restore(chunk).items():
            stride = self.strides[name]
            kept, place = values[-first % stride :: stride], -(-first // stride)
            self.draws[name][chain, place : place + len(kept)] = kept

    def finish(self) -> Sampled:
        problem = self.problem
        problem.covariance.identify(self.draws, problem.units.scale, self.settings.path_stride)
        coords = problem.prior.coords(problem.layout, problem.names)
        return Sampled(self.draws, self.dims, self.settings, coords)

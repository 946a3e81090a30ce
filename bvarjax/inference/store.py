"""Where kept draws go."""

import math
from collections.abc import Mapping

import jax
import numpy as np

from bvarjax.inference.settings import Settings


def draw_sizes(
    shapes: Mapping[str, jax.ShapeDtypeStruct], dims: Mapping[str, tuple[str, ...]]
) -> tuple[int, int]:
    """Return the bytes of one draw without its paths over time, and of those paths."""
    sizes = [0, 0]
    for name, shape in shapes.items():
        sizes["time" in dims[name]] += math.prod(shape.shape) * shape.dtype.itemsize
    return sizes[0], sizes[1]


class MemoryStore:
    """Arrays for the whole run, filled chunk by chunk. Paths over time are thinned further."""

    def __init__(
        self,
        shapes: Mapping[str, jax.ShapeDtypeStruct],
        dims: Mapping[str, tuple[str, ...]],
        settings: Settings,
    ) -> None:
        self.strides = {
            name: settings.path_stride if "time" in dims[name] else 1 for name in shapes
        }
        self.draws = {
            name: np.empty(
                (settings.chains, -(-settings.draws // self.strides[name]), *shape.shape),
                shape.dtype,
            )
            for name, shape in shapes.items()
        }

    def write(self, chain: int, first: int, chunk: Mapping[str, np.ndarray]) -> None:
        """Store consecutive draws of one chain, from draw number `first` on."""
        for name, values in chunk.items():
            stride = self.strides[name]
            kept, place = values[-first % stride :: stride], -(-first // stride)
            self.draws[name][chain, place : place + len(kept)] = kept

"""Where kept draws go: the base of the stores, and the one in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bvarjax.errors import InputError
from bvarjax.inference import hosts
from bvarjax.inference.memory import check_memory
from bvarjax.inference.placement import Placement
from bvarjax.inference.problem import Problem
from bvarjax.inference.settings import Sampled, Settings

Shapes = Mapping[str, jax.ShapeDtypeStruct]
# A running chain holds about this many arrays the size of a draw.
_WORKING_COPIES = 40


class Store(ABC):
    """Takes each chain's draws in order. Paths over time are thinned further."""

    def __init__(self, shapes: Shapes, problem: Problem, settings: Settings) -> None:
        self.shapes, self.problem, self.settings = shapes, problem, settings
        self.dims = {name: dims for name, dims in problem.dims.items() if name in shapes}
        self.strides = {k: settings.path_stride if "time" in x else 1 for k, x in self.dims.items()}
        self.sizes = {name: math.prod(x.shape) * x.dtype.itemsize for name, x in shapes.items()}
        self.draw_bytes = sum(self.sizes.values())
        self.kept = [0] * settings.chains
        check_room([self])

    @property
    def held(self) -> Mapping[str, int]:
        """The sizes of the quantities that are in memory for every draw."""
        return self.sizes

    def rows(self, name: str, draws: int) -> int:
        return -(-draws // self.strides[name])

    @abstractmethod
    def put(self, name: str, chain: int, row: int, values: np.ndarray) -> None: ...

    @abstractmethod
    def array(self, name: str, chains: int, rows: int) -> Any:
        """Return the first rows of the first chains. It is writable if it has a factor axis."""

    def saved(self, chain: int, like: Any) -> tuple[int, Any] | None:
        """Return the steps that a chain had taken at its checkpoint, and its state then."""
        return None

    def is_due(self, chain: int, last: bool) -> bool:
        """Whether to save a checkpoint now. `last` says that the chain is about to stop."""
        return False

    def checkpoint(self, chain: int, done: int, state: Any) -> None:  # noqa: B027
        """Make the draws so far, and the state after `done` steps, safe."""

    def write(self, chain: int, first: int, chunk: Mapping[str, np.ndarray]) -> None:
        """Store one chain's draws from number `first` on, in the data's units."""
        kept = {
            name: chunk[name][-first % stride :: stride] for name, stride in self.strides.items()
        }
        for name, values in self.problem.restore(kept).items():
            self.put(name, chain, self.rows(name, first), values)
        self.kept[chain] = first + len(chunk["coefficients"])

    def gather(self) -> None:
        """Take in the chains that other processes have run."""
        self.kept = hosts.from_all(np.array(self.kept)).max(axis=0).tolist()

    def finish(self) -> Sampled:
        """Return the draws. Of unfinished chains, take the first ones that give the most."""
        lengths = np.minimum.accumulate(np.minimum(self.kept, self.settings.draws))
        chains = int((lengths * np.arange(1, len(lengths) + 1)).argmax()) + 1
        count, problem, stride = int(lengths[chains - 1]), self.problem, self.settings.path_stride
        if not count and self.settings.read_only:
            raise InputError(f"{self.settings.folder} has no kept draws yet. Resume its run.")
        if not count:
            raise KeyboardInterrupt
        interrupted = (chains, count) != (self.settings.chains, self.settings.draws)
        settings = self.settings.for_chains(chains, draws=count, path_thin=stride)
        draws = {name: self.array(name, chains, self.rows(name, count)) for name in self.dims}
        problem.covariance.identify(draws, problem.units.scale, stride)
        coords = problem.prior.coords(problem.layout, problem.names)
        return Sampled(draws, self.dims, settings, coords, interrupted=interrupted)


def check_room(stores: Sequence[Store]) -> None:
    """Refuse runs with the same settings unless what they hold fits in memory, all together."""
    settings, held = stores[0].settings, [(x.dims[k], n) for x in stores for k, n in x.held.items()]
    paths = sum(size for dims, size in held if "time" in dims)
    method = "threads" if settings.method != "gibbs" else settings.chain_method
    running = Placement.of(method).running(settings.chains * len(stores))
    working = _WORKING_COPIES * max(store.draw_bytes for store in stores) * running
    check_memory(settings, sum(size for _, size in held) - paths, paths, working)


class MemoryStore(Store):
    def __init__(self, shapes: Shapes, problem: Problem, settings: Settings) -> None:
        super().__init__(shapes, problem, settings)
        self.draws = {
            name: np.empty((settings.chains, self.rows(name, settings.draws), *x.shape), x.dtype)
            for name, x in shapes.items()
        }

    def put(self, name: str, chain: int, row: int, values: np.ndarray) -> None:
        self.draws[name][chain, row : row + len(values)] = values

    def array(self, name: str, chains: int, rows: int) -> np.ndarray:
        return self.draws[name][:chains, :rows]

    def gather(self) -> None:
        super().gather()
        for name in sorted(self.draws):
            for chain, draws in enumerate(self.draws[name]):
                hosts.share(draws[: self.rows(name, self.kept[chain])], chain)

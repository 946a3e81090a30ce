"""Where kept draws go: what a store is told, the base of the stores, and the one in memory."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np
import xarray as xr

from bvarjax.core.entries import ENTRY, Entries, split_entries
from bvarjax.core.errors import InputError
from bvarjax.runtime.machine import hosts
from bvarjax.runtime.machine.devices import Placement
from bvarjax.runtime.machine.memory import check_memory
from bvarjax.runtime.settings import Settings

Shapes = Mapping[str, jax.ShapeDtypeStruct]
# What a sweep records, by name, for several draws in a row.
Chunk = Mapping[str, np.ndarray]
# A chain's steps so far, and its state after them.
Saved = tuple[int, Any]
# A running chain holds about this many arrays the size of a draw.
_WORKING_COPIES = 40
_BLOCK_BYTES = 64_000_000


class Ledger(Protocol):
    """Turns what a sweep records into what is kept."""

    # One draw of each array that is kept whole, and the names of its axes.
    shapes: Shapes
    dims: dict[str, tuple[str, ...]]
    # The arrays that are kept for fewer draws, and those that are edited once the run has ended.
    paths: Collection[str]
    edited: Collection[str]
    # The size of what one sweep records, and the most that one draw's entries should take.
    draw_bytes: int
    sparse_bytes: int

    def arrays(self, chunk: Chunk) -> Chunk:
        """Check the draws of the arrays in `shapes`, and convert them."""

    def entries(self, chunk: Chunk) -> Sequence[Entries]:
        """Return each draw's entries, for a run with `rounding`."""

    def former_names(self, name: str) -> Sequence[str]:
        """Return what earlier formats' checkpoints call this field of the state."""


@dataclass(frozen=True)
class Kept:
    """A run's draws, with (chain, draw) before the axes that `dims` names."""

    arrays: dict[str, Any]
    # By chain and draw, if the run has `rounding`.
    entries: list[list[Entries]] | None
    dims: dict[str, tuple[str, ...]]
    settings: Settings
    interrupted: bool = False
    # Each Markov chain's last state.
    states: list[Any] = field(default_factory=list)


def size_in_bytes(shape: jax.ShapeDtypeStruct) -> int:
    return math.prod(shape.shape) * shape.dtype.itemsize


class Store(ABC):
    """Takes each chain's draws in order. Paths over time are thinned further."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger, self.shapes = ledger, ledger.shapes
        self.settings = dataclasses.replace(settings, path_thin=settings.path_stride)
        self.strides = {k: settings.path_stride if k in ledger.paths else 1 for k in self.shapes}
        self.sizes = {name: size_in_bytes(shape) for name, shape in self.shapes.items()}
        self.sparse: list[list[Entries]] = [[] for _ in range(settings.chains)]
        self.kept = [0] * settings.chains
        check_room([self], settings)

    @property
    def held(self) -> Mapping[str, int]:
        """The sizes of the arrays that are in memory for every draw."""
        return self.sizes

    def rows(self, name: str, draws: int) -> int:
        return -(-draws // self.strides[name])

    @abstractmethod
    def put(self, name: str, chain: int, row: int, values: np.ndarray) -> None: ...

    def put_sparse(self, chain: int, row: int, draws: Sequence[Entries]) -> None:
        self.sparse[chain][row:] = draws

    @abstractmethod
    def array(self, name: str, chains: int, rows: int) -> Any:
        """Return the first rows of the first chains. It is writable if it is to be edited."""

    def saved(self, chain: int, like: Any) -> Saved | None:
        """Return the steps that a chain had taken at its checkpoint, and its state then."""
        return None

    def is_due(self, chain: int, last: bool) -> bool:
        """Whether to save a checkpoint now. `last` says that the chain is about to stop."""
        return False

    def checkpoint(self, chain: int, done: int, state: Any) -> None:  # noqa: B027
        """Make the draws so far, and the state after `done` steps, safe."""

    def write(self, chain: int, first: int, chunk: Chunk) -> None:
        """Store one chain's draws from number `first` on."""
        if self.settings.rounding:
            self.put_sparse(chain, first, self.ledger.entries(chunk))
        kept = {
            name: chunk[name][-first % stride :: stride] for name, stride in self.strides.items()
        }
        for name, values in self.ledger.arrays(kept).items():
            self.put(name, chain, self.rows(name, first), values)
        self.kept[chain] = first + max(map(len, chunk.values()))

    def replan(self, **changes: int) -> None:
        """Change the warm-up, the thinning or the draws, in a way that suits the draws so far."""
        self.settings = dataclasses.replace(self.settings, **changes)  # type: ignore[arg-type]

    def thin(self, dropped: int, states: Sequence[Saved]) -> None:
        """Give the first `dropped` draws to the warm-up, and keep every second of the rest."""
        self._thin_from(self._variables(), dropped)

    def _thin_from(self, old: Mapping[str, xr.Variable], dropped: int) -> None:
        plan, count = self.settings, (min(self.kept) - dropped) // 2
        for chain in range(plan.chains):
            for name, stride in self.strides.items():
                rows = old[name][chain, (dropped + 1) // stride :: 2][: self.rows(name, count)]
                block = max(1, _BLOCK_BYTES // max(1, self.sizes[name]))
                for first in range(0, len(rows), block):
                    self.put(name, chain, first, np.array(rows[first : first + block]))
            if plan.rounding:
                self.put_sparse(chain, 0, self.sparse[chain][dropped + 1 :: 2])
        self.kept = [count] * plan.chains
        self.replan(warmup=plan.warmup + dropped * plan.thin, thin=2 * plan.thin, draws=count)

    def gather(self) -> None:
        """Take in the chains that other processes have run."""
        self.kept = hosts.from_all(np.array(self.kept)).max(axis=0).tolist()
        for chain, own in enumerate(self.sparse if self.settings.rounding else []):
            ours = hosts.is_ours(chain)
            counts = np.array([len(x) for x in own] if ours else [0] * self.kept[chain], np.int32)
            hosts.share(counts, chain)
            entries = np.concatenate(own) if ours and own else np.zeros(counts.sum(), ENTRY)
            hosts.share(entries.view(np.uint32), chain)
            self.sparse[chain] = split_entries(entries, counts)

    def _first(self, settings: Settings) -> Kept:
        """Return as many chains and draws as these settings have."""
        chains, count = settings.chains, settings.draws
        arrays = {name: self.array(name, chains, self.rows(name, count)) for name in self.shapes}
        entries = [own[:count] for own in self.sparse[:chains]] if settings.rounding else None
        return Kept(arrays, entries, self.ledger.dims, settings)

    def _variables(self) -> dict[str, xr.Variable]:
        found = self._first(dataclasses.replace(self.settings, draws=min(self.kept)))
        return {
            k: xr.Variable(("chain", "draw", *found.dims[k]), x) for k, x in found.arrays.items()
        }

    def so_far(self) -> Kept:
        """Return the planned draws."""
        return self._first(self.settings)

    def finish(self) -> Kept:
        """Return the draws. Of unfinished chains, take the first ones that give the most."""
        lengths = np.minimum.accumulate(np.minimum(self.kept, self.settings.draws))
        chains = int((lengths * np.arange(1, len(lengths) + 1)).argmax()) + 1
        count = int(lengths[chains - 1])
        if not count and self.settings.read_only:
            raise InputError(f"{self.settings.folder} has no kept draws yet. Resume its run.")
        if not count:
            raise KeyboardInterrupt
        interrupted = (chains, count) != (self.settings.chains, self.settings.draws)
        settings = self.settings.for_chains(chains, draws=count, more_draws=0)
        return dataclasses.replace(self._first(settings), interrupted=interrupted)


def check_room(stores: Sequence[Store], settings: Settings) -> None:
    """Refuse runs with the same settings unless what they hold fits in memory, all together."""
    held = [(k in x.ledger.paths, size) for x in stores for k, size in x.held.items()]
    held += [(False, store.ledger.sparse_bytes) for store in stores]
    paths = sum(size for is_path, size in held if is_path)
    method = "threads" if settings.method != "gibbs" else settings.chain_method
    running = Placement.of(method).running(settings.chains * len(stores))
    working = _WORKING_COPIES * max(store.ledger.draw_bytes for store in stores) * running
    check_memory(settings, sum(size for _, size in held) - paths, paths, working)


class MemoryStore(Store):
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        super().__init__(ledger, settings)
        self.draws = {
            name: np.empty((settings.chains, self.rows(name, settings.draws), *x.shape), x.dtype)
            for name, x in self.shapes.items()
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

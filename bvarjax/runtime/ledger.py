"""What a store is told about the draws that it keeps, and what it hands back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np

from bvarjax.core.entries import Entries
from bvarjax.runtime.settings import Settings

Shapes = Mapping[str, jax.ShapeDtypeStruct]
# What a sweep records, by name, for several draws in a row.
Chunk = Mapping[str, np.ndarray]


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

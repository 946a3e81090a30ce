"""Store draws that need no Markov chain."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.runtime.machine.threads import Stopping, run_in_threads
from bvarjax.runtime.progress import progress_bar
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.disk import open_store
from bvarjax.runtime.stores.store import Kept, Ledger, Store
from bvarjax.runtime.sweeps import chain_key

_BATCH_BYTES = 32e6
_BATCH_DRAWS = 250
# Takes a key and a count; returns that many draws of each quantity.
Draw = Callable[[PRNGKeyArray, int], dict[str, Any]]


def drawing_into(ledger: Ledger, settings: Settings, workers: int = 1) -> Callable[[Draw], Kept]:
    """Refuse draws that would not fit in memory now, and return a function that stores them."""
    return partial(_fill, open_store(ledger, settings), workers)


def _fill(store: Store, workers: int, draw: Draw) -> Kept:
    """Store independent draws, in batches. One worker suits draws whose BLAS fills the cores."""
    ledger, settings = store.ledger, store.settings
    size = int(np.clip(_BATCH_BYTES // ledger.draw_bytes, 1, _BATCH_DRAWS))
    for chain in range(settings.chains):
        store.saved(chain, {})
    left = 0 if settings.read_only else settings.chains * settings.draws - sum(store.kept)

    def fill(chain: int, stopping: Stopping) -> None:
        root = chain_key(settings.seed, chain)
        last = stopping()
        while (done := store.kept[chain]) < settings.draws and not last:
            # Batches are always whole and aligned, so a longer run starts with the same draws.
            first, stop = done - done % size, min(done - done % size + size, settings.draws)
            batch = draw(jax.random.fold_in(root, first), size)
            rows = slice(done - first, stop - first)
            store.write(chain, done, {k: np.asarray(x)[rows] for k, x in batch.items()})
            last = stop == settings.draws or stopping()
            if store.is_due(chain, last):
                store.checkpoint(chain, stop, {})
            report(stop - done)

    with progress_bar(left, "draws", settings.progress) as report:
        run_in_threads(fill, range(settings.chains if left else 0), workers)
    return store.finish()

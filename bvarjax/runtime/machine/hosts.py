"""Chains shared among the processes of a `jax.distributed` run.

Each process runs every n-th chain by itself. They meet only to agree that nothing has failed, and
to exchange their draws at the end.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from bvarjax.core.errors import InputError, SamplingError
from bvarjax.runtime.settings import Settings

_BLOCK_BYTES = 64_000_000
# A waiting process asks again this often, which is also when it notices Ctrl-C.
_ASK_MILLISECONDS = 5_000
_MEETINGS = itertools.count()


def are_used(settings: Settings) -> bool:
    return settings.chain_method == "sharded" and not settings.read_only and jax.process_count() > 1


def is_ours(chain: int) -> bool:
    return chain % jax.process_count() == jax.process_index()


def _coordinator() -> Any:
    """Return the client of the run's key-value store, to which JAX has no public way."""
    from jax._src.distributed import global_state

    return global_state.client


def _has_arrived(client: Any, key: str, process: int) -> bool:
    try:
        client.blocking_key_value_get(key, _ASK_MILLISECONDS)
    except jax.errors.JaxRuntimeError as error:
        if "DEADLINE_EXCEEDED" in str(error):
            return False
        raise SamplingError(
            f"The wait for process {process} of this run failed: {error}"
        ) from error
    return True


def _meet() -> None:
    """Wait for every process, however long. A collective would give up after 30 minutes.

    If one has died, its heartbeats stop, and `jax.distributed` ends the others.
    """
    client, meeting = _coordinator(), f"bvarjax/meeting/{next(_MEETINGS)}"
    if client is None:
        return
    client.key_value_set(f"{meeting}/{jax.process_index()}", "here")
    for process in range(jax.process_count()):
        while not _has_arrived(client, f"{meeting}/{process}", process):
            pass


def from_all(values: np.ndarray) -> np.ndarray:
    """Wait for every process, and stack their arrays."""
    from jax.experimental.multihost_utils import process_allgather

    _meet()
    return np.asarray(process_allgather(values))


def share(draws: np.ndarray, chain: int) -> None:
    """Fill a chain's draws, in place, with those of the process that ran it."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    rows = max(1, _BLOCK_BYTES // max(1, draws[:1].nbytes))
    for first in range(0, len(draws) if draws.size else 0, rows):
        block = draws[first : first + rows]
        block[...] = broadcast_one_to_all(block, is_source=is_ours(chain))


def check_same(digest: str) -> None:
    digests = from_all(np.frombuffer(digest.encode(), np.uint8))
    if (digests != digests[0]).any():
        raise InputError(
            "With chain_method='sharded' every process must fit the same model to the same data, "
            "with the same settings, and these differ. For separate fits, leave `chain_method` out."
        )


@contextmanager
def together(used: bool) -> Iterator[None]:
    """Leave the block only once every process has, and fail if any did, so that none hangs."""
    failed = True
    try:
        yield
        failed = False
    finally:
        others = np.flatnonzero(from_all(np.array(failed))) if used else np.empty(0)
    if len(others):
        raise SamplingError(f"Process {others[0]} of this run failed. Its own output says why.")

"""Run the chains of any kernels in compiled chunks, and store their draws."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.inference import hosts
from bvarjax.inference.disk import open_store
from bvarjax.inference.memory import release_freed_memory
from bvarjax.inference.placement import Placement
from bvarjax.inference.problem import Problem
from bvarjax.inference.progress import progress_bar
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.inference.store import Store, check_room
from bvarjax.inference.sweeps import (
    Kernel,
    advance,
    advance_all,
    dispersed,
    moved_on,
    shapes_of,
    start_chain,
)
from bvarjax.inference.threads import Stopping, run_in_threads

_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 16e6
_CHUNK_DRAWS = 256


class Job(NamedTuple):
    """One fit's chains."""

    build: Callable[[], Kernel]
    problem: Problem
    settings: Settings
    # Given the kernel, returns a function from a key to a first state, in place of its `init`.
    starter: Callable[[Any], Callable[[PRNGKeyArray], Any]] | None = None
    coords: Mapping[str, Any] | None = None


class _Chain(NamedTuple):
    kernel: Kernel
    store: Store
    number: int
    saved: tuple[int, Any] | None
    # Returns the first state of the superchain that a chain leads, unless chains start as usual.
    first: Callable[[int], Any] | None

    @property
    def done(self) -> int:
        return self.saved[0] if self.saved else 0

    @property
    def kind(self) -> Any:
        """Chains of one kind can advance in one compiled call."""
        leaves, structure = jax.tree.flatten(self.kernel)
        return self.done, structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)

    def start(self) -> tuple[PRNGKeyArray, Any]:
        """The chains of a superchain share their first state, and nothing else."""
        settings, earlier = self.store.settings, self.store.problem.earlier
        seed, size = np.asarray(settings.seed, np.int64), settings.superchain_size
        key, state = start_chain(self.kernel, seed, np.asarray(self.number))
        if self.saved:
            return key, self.saved[1]
        if earlier is not None:
            return key, moved_on(self.kernel, earlier[0][self.number], np.asarray(earlier[1]))
        return key, self.first(self.number // size * size) if self.first else state


def _first_states(job: Job, kernel: Kernel) -> Callable[[int], Any] | None:
    if job.starter is None and job.settings.superchains is None:
        return None
    starter = job.starter and job.starter(kernel)

    @functools.cache
    def first(chain: int) -> Any:
        key, state = start_chain(kernel, np.asarray(job.settings.seed, np.int64), np.asarray(chain))
        key = jax.random.fold_in(key, 2**32 - 1)  # No sweep has this number.
        # Nested R-hat sees a short warm-up only if the superchains start apart.
        return starter(key) if starter else dispersed(kernel, key, state)

    return first


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: jnp.stack(x) if eqx.is_array(x[0]) else x[0], *trees)


class _Group:
    """Chains that advance together on one device. A batch is filled up to `size` with copies."""

    def __init__(self, chains: list[_Chain], device: Any, size: int | None) -> None:
        self.chains, self.device, self.size = chains, device, size
        draw_bytes = chains[0].store.draw_bytes * (size or 1)
        self.room = int(np.clip(_CHUNK_BYTES // draw_bytes, 1, _CHUNK_DRAWS))

    def begin(self) -> tuple[Callable[..., Any], Any]:
        """Return a function from (state, sweeps done, count, thin) to `advance`'s results, and
        the first state."""
        rows = [(chain.kernel, *chain.start()) for chain in self.chains]
        shared = all(row[0] is rows[0][0] for row in rows)
        kernel, key, state = rows[0]
        if self.size is not None:
            kernels, keys, states = zip(*rows, *rows[-1:] * (self.size - len(rows)), strict=True)
            kernel = kernel if shared else _stacked(kernels)
            key, state = _stacked(keys), _stacked(states)
        arrays, rest = eqx.partition((kernel, key, state), eqx.is_array)
        kernel, key, state = eqx.combine(jax.device_put(arrays, self.device), rest)

        def run(state: Any, *counts: int) -> tuple[Any, Any]:
            arguments = (kernel, key, state, *(np.asarray(x, np.int64) for x in counts), self.room)
            found = advance(*arguments) if self.size is None else advance_all(*arguments, shared)
            return jax.block_until_ready(found)

        return run, state

    def _apart(self, tree: Any) -> list[Any]:
        """Return each chain's part, on the host."""
        tree = jax.tree.map(np.asarray, tree)
        if self.size is None:
            return [tree]
        return [jax.tree.map(lambda x: x[i], tree) for i in range(len(self.chains))]  # noqa: B023

    def run(self, stopping: Stopping, report: Callable[[int], None]) -> list[Any]:
        """Run to the end, or to the end of the chunk in which `stopping` comes true."""
        settings, (run, state) = self.chains[0].store.settings, self.begin()
        warmup, thin, total = int(settings.warmup), int(settings.thin), settings.sweeps
        done, budget, stop = self.chains[0].done, 1, stopping()
        while done < total and not stop:
            # Count sweeps to the next kept draw, which ends at warmup + (kept + 1) x thin.
            kept = max(done - warmup, 0) // thin
            due = warmup + (kept + 1) * thin - done
            if due == thin <= budget:
                count, steps = min(budget // thin, self.room, (total - done) // thin), thin
            else:
                count, steps = 1, min(budget, due)
            began = time.perf_counter()
            state, records = run(state, done, count, steps)
            pace = count * steps / (time.perf_counter() - began)
            budget = max(1, min(int(pace * _CHUNK_SECONDS), 8 * budget))
            done, stop = done + count * steps, stopping()
            if steps == due:
                for chain, draws in zip(self.chains, self._apart(records), strict=True):
                    chain.store.write(chain.number, kept, {k: x[:count] for k, x in draws.items()})
            if any(x.store.is_due(x.number, last=done == total or stop) for x in self.chains):
                for chain, own in zip(self.chains, self._apart(state), strict=True):
                    chain.store.checkpoint(chain.number, done, own)
            report(count * steps * len(self.chains))
        return self._apart(state)


def _open(job: Job, spread: bool) -> tuple[Store, list[_Chain]]:
    """Return a job's store, and the chains that this process has still to run."""
    settings, (like, shapes) = job.settings, shapes_of(job.build)
    store = open_store(shapes, job.problem, settings)
    saved = {chain: store.saved(chain, like) for chain in range(settings.chains)}
    left = {
        chain: found
        for chain, found in saved.items()
        if (not found or found[0] < settings.sweeps) and (not spread or hosts.is_ours(chain))
    }
    if settings.read_only or not left:
        return store, []
    kernel = job.build()
    first = None if all(left.values()) else _first_states(job, kernel)
    return store, [_Chain(kernel, store, chain, found, first) for chain, found in left.items()]


def _run(chains: list[_Chain], settings: Settings, show: bool) -> dict[tuple[int, int], Any]:
    """Return the chains' last states, by store and number."""
    placement = Placement.of(settings.chain_method)
    kinds: dict[Any, list[_Chain]] = {}
    for chain in chains:
        kinds.setdefault(chain.kind, []).append(chain)
    groups = [_Group(*part) for alike in kinds.values() for part in placement.divide(alike)]
    with progress_bar(sum(settings.sweeps - x.done for x in chains), "sweeps", show) as report:
        run, state = groups[0].begin()
        run(state, 0, 0, 0)  # Compile once, before the threads would each do it.
        release_freed_memory()
        states = run_in_threads(
            lambda group, stop: group.run(stop, report), groups, placement.workers
        )
    return {
        (id(chain.store), chain.number): state
        for group, found in zip(groups, states, strict=False)
        for chain, state in zip(group.chains, found, strict=True)
    }


def run_jobs(jobs: Sequence[Job]) -> list[Sampled]:
    """Run jobs that have the same settings, each chain from its checkpoint if it has one.

    Ctrl-C lets each chain finish its chunk, and returns the draws so far.
    """
    settings, spread = jobs[0].settings, hosts.are_used(jobs[0].settings)
    with hosts.together(spread):
        stores, left = zip(*(_open(job, spread) for job in jobs), strict=True)
        if len(jobs) > 1:
            check_room(stores)
    chains = [chain for own in left for chain in own]
    with hosts.together(spread):
        show = settings.progress and (not spread or hosts.is_ours(0))
        states = _run(chains, settings, show) if chains else {}
    results = []
    for job, store in zip(jobs, stores, strict=True):
        if spread:
            store.gather()
        sampled = store.finish()
        last = [states[key] for key in sorted(states) if key[0] == id(store)]
        coords = sampled.coords | dict(job.coords or {})
        results.append(dataclasses.replace(sampled, states=last, coords=coords))
    return results

"""Run the chains of any sweeps in compiled chunks, and store their draws."""

import dataclasses
import functools
import operator
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.runtime import sweeps
from bvarjax.runtime.compilation import working_bytes
from bvarjax.runtime.machine import devices, hosts
from bvarjax.runtime.machine.devices import Placement
from bvarjax.runtime.machine.memory import release_freed_memory
from bvarjax.runtime.machine.threads import Stopping, one_blas_thread, run_in_threads
from bvarjax.runtime.progress import progress_bar
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.disk import open_store
from bvarjax.runtime.stores.store import Kept, Ledger, Saved, Shapes, Store, check_room

_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 16e6
_CHUNK_DRAWS = 256


# Given the sweep, returns a function from a key and a chunk's room to a first state.
Starter = Callable[[Any], Callable[[PRNGKeyArray, int], Any]]


class Earlier(NamedTuple):
    """Each chain's last state in a run whose sample ended some periods earlier."""

    states: Sequence[Any]
    periods: int


class Job(NamedTuple):
    """One fit's chains."""

    build: Callable[[], sweeps.Sweep[Any]]
    # Given the shapes of what the sweep records.
    ledger: Callable[[Shapes], Ledger]
    settings: Settings
    # Takes the place of the sweep's `init`.
    starter: Starter | None = None
    earlier: Earlier | None = None


def finished(store: Store, chains: Sequence["Chain"]) -> Kept:
    states = [x.saved[1] for x in sorted(chains, key=lambda x: x.number) if x.saved]
    return dataclasses.replace(store.finish(), states=states)


class Chain(NamedTuple):
    sweep: sweeps.Sweep[Any]
    store: Store
    number: int
    saved: Saved | None
    # Returns the first state of the superchain that a chain leads, unless chains start as usual.
    first: Callable[[int, int], Any] | None
    earlier: Earlier | None

    @property
    def done(self) -> int:
        return self.saved[0] if self.saved else 0

    @property
    def kind(self) -> Any:
        """Chains of one kind can advance in one compiled call."""
        leaves, structure = jax.tree.flatten(self.sweep)
        return self.done, structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)

    def start(self, room: int) -> tuple[PRNGKeyArray, Any]:
        """The chains of a superchain share their first state, and nothing else."""
        settings, earlier = self.store.settings, self.earlier
        seed, size = np.asarray(settings.seed, np.int64), settings.superchain_size
        key, state = sweeps.start_chain(self.sweep, seed, np.asarray(self.number))
        if self.saved:
            return key, self.saved[1]
        if earlier is not None:
            return key, sweeps.moved_on(
                self.sweep, earlier.states[self.number], np.asarray(earlier.periods)
            )
        return key, self.first(self.number // size * size, room) if self.first else state


def _first_states(job: Job, sweep: sweeps.Sweep[Any]) -> Callable[[int, int], Any] | None:
    if job.starter is None and job.settings.superchains is None:
        return None
    starter = job.starter and job.starter(sweep)

    @functools.cache
    def first(chain: int, room: int) -> Any:
        key, state = sweeps.start_chain(
            sweep, np.asarray(job.settings.seed, np.int64), np.asarray(chain)
        )
        key = jax.random.fold_in(key, 2**32 - 1)  # No sweep has this number.
        # Nested R-hat sees a short warm-up only if the superchains start apart.
        return starter(key, room) if starter else sweeps.dispersed(sweep, key, state)

    return first


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: jnp.stack(x) if eqx.is_array(x[0]) else x[0], *trees)


class _Group:
    """Chains that advance together on one device. A batch is filled up to `size` with copies."""

    def __init__(self, chains: list[Chain], device: Any, size: int | None) -> None:
        self.chains, self.device, self.size = chains, device, size
        draw_bytes = chains[0].store.ledger.draw_bytes * (size or 1)
        self.room = int(np.clip(_CHUNK_BYTES // draw_bytes, 1, _CHUNK_DRAWS))

    def _calls(self) -> tuple[Callable[..., tuple[Any, ...]], Any]:
        """Return a function from (state, sweeps done, count, thin) to the compiled function and
        its arguments, and the first state."""
        rows = [(chain.sweep, *chain.start(self.room)) for chain in self.chains]
        shared = all(row[0] is rows[0][0] for row in rows)
        sweep, key, state = rows[0]
        if self.size is not None:
            each, keys, states = zip(*rows, *rows[-1:] * (self.size - len(rows)), strict=True)
            sweep = sweep if shared else _stacked(each)
            key, state = _stacked(keys), _stacked(states)
        arrays, rest = eqx.partition((sweep, key, state), eqx.is_array)
        sweep, key, state = eqx.combine(jax.device_put(arrays, self.device), rest)

        def call(state: Any, *counts: int) -> tuple[Any, ...]:
            arguments = (sweep, key, state, *(np.asarray(x, np.int64) for x in counts), self.room)
            return (
                (sweeps.advance, *arguments)
                if self.size is None
                else (sweeps.advance_all, *arguments, shared)
            )

        return call, state

    def begin(self) -> tuple[Callable[..., Any], Any]:
        """Like `_calls`, but the function returns `advance`'s results."""
        call, state = self._calls()
        return lambda *given: jax.block_until_ready(operator.call(*call(*given))), state

    def working_bytes(self) -> int:
        call, state = self._calls()
        return working_bytes(*call(state, 0, 0, 0))

    def plain(self) -> "_Group":
        """Return a group that compiles to the same code, and has no costly start."""
        return _Group([chain._replace(first=None) for chain in self.chains], self.device, self.size)

    def _apart(self, tree: Any) -> list[Any]:
        """Return each chain's part, on the host."""
        tree = jax.tree.map(np.asarray, tree)
        if self.size is None:
            return [tree]
        return [jax.tree.map(lambda x: x[i], tree) for i in range(len(self.chains))]  # noqa: B023

    def run(self, total: int, stopping: Stopping, report: Callable[[int], None]) -> list[Chain]:
        """Run up to sweep `total`, or to the end of the chunk in which `stopping` comes true."""
        settings, (run, state) = self.chains[0].store.settings, self.begin()
        warmup, thin = int(settings.warmup), int(settings.thin)
        done, budget, stop = self.chains[0].done, 1, stopping()
        while done < total and not stop:
            # Count sweeps to the next kept draw, which ends at warmup + (kept + 1) x thin.
            kept = max(done - warmup, 0) // thin
            due = warmup + (kept + 1) * thin - done
            if due == thin <= min(budget, total - done):
                count, steps = min(budget // thin, self.room, (total - done) // thin), thin
            else:
                count, steps = 1, min(budget, due, total - done)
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
        states = zip(self.chains, self._apart(state), strict=True)
        return [chain._replace(saved=(done, own)) for chain, own in states]


def open_chains(job: Job, spread: bool = False, every: bool = False) -> tuple[Store, list[Chain]]:
    """Return a job's store, and the chains that this process has still to run, or `every` one."""
    settings, build = job.settings, functools.cache(job.build)
    if not settings.read_only:
        settings.check_length()
    # Padding is for small runs. A large one must pass the check of memory before it is built.
    builds = settings.padding and not settings.read_only
    like, shapes = sweeps.kept_shapes(build()) if builds else sweeps.shapes_of(job.build)
    store = open_store(job.ledger(shapes), settings)
    saved = {chain: store.saved(chain, like) for chain in range(settings.chains)}
    left = {
        chain: found
        for chain, found in saved.items()
        if (every or not found or found[0] < settings.sweeps)
        and (not spread or hosts.is_ours(chain))
    }
    if settings.read_only or not left:
        return store, []
    sweep = build()
    first = None if all(left.values()) else _first_states(job, sweep)
    return store, [
        Chain(sweep, store, chain, found, first, job.earlier) for chain, found in left.items()
    ]


def _check_devices(alike: list[_Group], workers: int) -> None:
    """Refuse groups of one kind unless those that run at once fit on their accelerators."""
    if devices.free_bytes(alike[0].device) is None:
        return
    each = alike[0].plain().working_bytes()
    for device, count in Counter(group.device for group in alike).items():
        at_once = min(count, workers)
        chains = at_once * (alike[0].size or 1)
        work = f"Running {chains} chains at once" if chains > 1 else "A chain"
        fewer = "fewer chains, chain_method='sequential'" if chains > 1 else "fewer series or lags"
        devices.check_device(device, at_once * each, work, f"Use {fewer} or dtype='float32'.")


def advance_chains(chains: list[Chain], total: int, report: Callable[[int], None]) -> list[Chain]:
    """Return the chains as they are after sweep `total`, or where Ctrl-C stopped them."""
    if not chains:
        return []
    placement = Placement.of(chains[0].store.settings.chain_method)
    kinds: dict[Any, list[Chain]] = {}
    for chain in chains:
        kinds.setdefault(chain.kind, []).append(chain)
    groups: list[_Group] = []
    for of_a_kind in kinds.values():
        alike = [_Group(*part) for part in placement.divide(of_a_kind)]
        _check_devices(alike, placement.workers)
        groups += alike
    run, state = groups[0].plain().begin()
    run(state, 0, 0, 0)  # Compile once, before the threads would each do it.
    release_freed_memory()
    with one_blas_thread() if chains[0].sweep.factorises else nullcontext():
        moved = run_in_threads(
            lambda x, stop: x.run(total, stop, report), groups, placement.workers
        )
    return [chain for group in moved for chain in group]


def run_jobs(jobs: Sequence[Job]) -> list[Kept]:
    """Run jobs that have the same settings, each chain from its checkpoint if it has one.

    Ctrl-C lets each chain finish its chunk, and returns the draws so far.
    """
    settings, spread = jobs[0].settings, hosts.are_used(jobs[0].settings)
    with hosts.together(spread):
        stores, left = zip(*(open_chains(job, spread) for job in jobs), strict=True)
        if len(jobs) > 1:
            check_room(stores, settings)
    chains = [chain for own in left for chain in own]
    show = bool(chains) and settings.progress and (not spread or hosts.is_ours(0))
    total = sum(settings.sweeps - chain.done for chain in chains)
    with hosts.together(spread), progress_bar(total, "sweeps", show) as report:
        chains = advance_chains(chains, settings.sweeps, report)
    for store in stores if spread else ():
        store.gather()
    return [finished(store, [x for x in chains if x.store is store]) for store in stores]

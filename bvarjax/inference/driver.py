"""Run the chains of any kernel in compiled chunks, one chain a core."""

import dataclasses
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from bvarjax.inference.compilation import compiled
from bvarjax.inference.disk import open_store
from bvarjax.inference.memory import cores, release_freed_memory
from bvarjax.inference.problem import Problem
from bvarjax.inference.progress import progress_bar
from bvarjax.inference.settings import Sampled, Settings

_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 16e6
_CHUNK_DRAWS = 256


class Kernel(Protocol):
    """A pytree with a Markov transition."""

    def init(self, key: PRNGKeyArray) -> Any: ...

    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]: ...

    def record(self, state: Any) -> dict[str, Array]: ...


# Given the kernel, returns a function from a key to a first state.
Starter = Callable[[Any], Callable[[PRNGKeyArray], Any]]


def shapes_of(build: Callable[[], Kernel]) -> tuple[Any, dict[str, jax.ShapeDtypeStruct]]:
    """Return the shapes of a kernel's state and of what it records, without computing anything."""

    def start() -> tuple[Any, dict[str, Array]]:
        kernel = build()
        state = kernel.init(jax.random.key(0))
        return state, kernel.record(state)

    return jax.eval_shape(start)


def chain_key(seed: Array | int, chain: Array | int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), chain)


@compiled
def start_chain(kernel: Kernel, seed: Array, chain: Array) -> tuple[PRNGKeyArray, Any]:
    """Return a chain's key and first state. Neither depends on the number of chains."""
    init_key, key = jax.random.split(chain_key(seed, chain))
    return key, kernel.init(init_key)


@compiled
def _moved_on(kernel: Any, state: Any, steps: Array) -> Any:
    return kernel.moved_on(state, steps)


@compiled
def advance(
    kernel: Kernel, key: PRNGKeyArray, state: Any, done: Array, count: Array, thin: Array, room: int
) -> tuple[Any, dict[str, Array]]:
    """Run `count` x `thin` sweeps and record every `thin`-th, in arrays of `room` rows.

    A sweep's key depends on its number alone, so the draws do not depend on the chunking.
    """

    def sweep(number: Array, state: Any) -> Any:
        return kernel.step(jax.random.fold_in(key, number), state)[0]

    def keep(row: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        first = done + row * thin
        state = lax.fori_loop(first, first + thin, sweep, carry[0])
        return state, {k: carry[1][k].at[row].set(x) for k, x in kernel.record(state).items()}

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), kernel.record(state))
    return lax.fori_loop(0, count, keep, (state, empty))


def run_chains(
    build: Callable[[], Kernel],
    problem: Problem,
    settings: Settings,
    starter: Starter | None = None,
) -> Sampled:
    """Run every chain of the kernel that `build` makes, from its checkpoint if it has one.

    Ctrl-C lets each chain finish its chunk, and returns the draws so far.
    """
    like, shapes = shapes_of(build)
    store = open_store(shapes, problem, settings)
    saved = [store.saved(chain, like) for chain in range(settings.chains)]
    left = sum(settings.sweeps - (found[0] if found else 0) for found in saved)
    if settings.read_only or not left:
        return store.finish()
    kernel = build()
    first = starter(kernel) if starter and not all(saved) else None
    room = int(np.clip(_CHUNK_BYTES // store.draw_bytes, 1, _CHUNK_DRAWS))
    warmup, thin, total = int(settings.warmup), int(settings.thin), settings.sweeps
    stop = threading.Event()

    def start(chain: int) -> tuple[PRNGKeyArray, Any]:
        key, state = start_chain(kernel, np.asarray(settings.seed, np.int64), np.asarray(chain))
        return key, first(jax.random.fold_in(key, 2**32 - 1)) if first else state

    def run(key: PRNGKeyArray, state: Any, *counts: int) -> tuple[Any, dict[str, Array]]:
        arguments = (np.asarray(count, np.int64) for count in counts)
        return jax.block_until_ready(advance(kernel, key, state, *arguments, room))

    def run_chain(chain: int, report: Callable[[int], None]) -> Any:
        with jax.enable_x64(True):  # The flag belongs to the thread.
            key, state = start(chain)
            if problem.earlier is not None:
                state = _moved_on(kernel, problem.earlier[0][chain], np.asarray(problem.earlier[1]))
            (done, state), budget = saved[chain] or (0, state), 1
            stopping = stop.is_set()
            while done < total and not stopping:
                # Count sweeps to the next kept draw, which ends at warmup + (kept + 1) x thin.
                kept = max(done - warmup, 0) // thin
                due = warmup + (kept + 1) * thin - done
                if due == thin <= budget:
                    count, steps = min(budget // thin, room, (total - done) // thin), thin
                else:
                    count, steps = 1, min(budget, due)
                began = time.perf_counter()
                state, records = run(key, state, done, count, steps)
                pace = count * steps / (time.perf_counter() - began)
                budget = max(1, min(int(pace * _CHUNK_SECONDS), 8 * budget))
                if steps == due:
                    store.write(chain, kept, {k: np.asarray(v)[:count] for k, v in records.items()})
                done += count * steps
                stopping = stop.is_set()
                store.checkpoint(chain, done, state, due=done == total or stopping)
                report(count * steps)
            return jax.device_get(state)

    with progress_bar(left, "sweeps", settings.progress) as report:
        run(*start(0), 0, 0, 0)  # Compile once, before the threads would each do it.
        release_freed_memory()
        jobs = []
        with ThreadPoolExecutor(min(settings.chains, cores())) as pool:
            try:
                jobs += [pool.submit(run_chain, chain, report) for chain in range(settings.chains)]
                wait(jobs, return_when=FIRST_EXCEPTION)
            except KeyboardInterrupt:
                pass
            finally:
                stop.set()
    states = [job.result() for job in jobs]
    return dataclasses.replace(store.finish(), states=states)

"""The compiled calls that start and advance chains."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from bvarjax.kernels.algebra.linalg import unbatched_on_cpu
from bvarjax.runtime.compilation import compiled


class Kernel(Protocol):
    """A pytree with a Markov transition."""

    @property
    def factorises(self) -> bool:
        """Whether a step calls LAPACK."""

    def init(self, key: PRNGKeyArray) -> Any: ...

    def dispersed(self, key: PRNGKeyArray, state: Any) -> Any:
        """Carry a state to a random place, far from the posterior."""

    def for_sweep(self, number: Array, state: Any) -> Any:
        """Prepare a state for one of a run's sweeps. Only the first of a warm-up may differ."""

    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]: ...

    def record(self, state: Any) -> dict[str, Array]: ...


@eqx.filter_jit  # So that kernels of one shape are traced once.
def _first_record(kernel: Kernel) -> tuple[Any, dict[str, Array]]:
    state = kernel.init(jax.random.key(0))
    return state, kernel.record(state)


def shapes_of(build: Callable[[], Kernel]) -> tuple[Any, dict[str, jax.ShapeDtypeStruct]]:
    """Return the shapes of a kernel's state and of what it records, without computing anything."""
    return jax.eval_shape(lambda: _first_record(build()))


def chain_key(seed: Array | int, chain: Array | int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), chain)


@compiled
def start_chain(kernel: Kernel, seed: Array, chain: Array) -> tuple[PRNGKeyArray, Any]:
    """Return a chain's key and first state. Neither depends on the number of chains."""
    init_key, key = jax.random.split(chain_key(seed, chain))
    return key, kernel.init(init_key)


@compiled
def dispersed(kernel: Kernel, key: PRNGKeyArray, state: Any) -> Any:
    return kernel.dispersed(key, state)


@compiled
def moved_on(kernel: Any, state: Any, steps: Array) -> Any:
    return kernel.moved_on(state, steps)


def batchable_step(kernel: Kernel, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
    """`kernel.step`, in a form that is safe under `vmap`."""
    if not kernel.factorises:
        return kernel.step(key, state)
    arrays, rest = eqx.partition(kernel, eqx.is_array)
    return unbatched_on_cpu(lambda x, *both: eqx.combine(x, rest).step(*both), arrays, key, state)


def _advance(
    step: Callable[..., Any],
    kernel: Kernel,
    key: PRNGKeyArray,
    state: Any,
    done: Array,
    count: Array,
    thin: Array,
    room: int,
) -> tuple[Any, dict[str, Array]]:
    def sweep(number: Array, state: Any) -> Any:
        return step(kernel, jax.random.fold_in(key, number), kernel.for_sweep(number, state))[0]

    def keep(row: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        first = done + row * thin
        state = lax.fori_loop(first, first + thin, sweep, carry[0])
        return state, {k: carry[1][k].at[row].set(x) for k, x in kernel.record(state).items()}

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), kernel.record(state))
    return lax.fori_loop(0, count, keep, (state, empty))


@compiled
def advance(kernel: Kernel, *arguments: Any) -> tuple[Any, dict[str, Array]]:
    """Given (key, state, done, count, thin, room), run `count` x `thin` sweeps and record every
    `thin`-th, in arrays of `room` rows.

    A sweep's key depends on its number alone, so the draws do not depend on the chunking.
    """
    return _advance(type(kernel).step, kernel, *arguments)


@compiled
def advance_all(
    kernel: Kernel, keys: PRNGKeyArray, states: Any, *rest: Any
) -> tuple[Any, dict[str, Array]]:
    """`advance` for a batch of chains. The last argument says whether they share one kernel."""
    *counts, shared = rest
    batched = eqx.filter_vmap(
        lambda *own: _advance(batchable_step, *own, *counts),
        in_axes=(None if shared else eqx.if_array(0), 0, 0),
    )
    return batched(kernel, keys, states)

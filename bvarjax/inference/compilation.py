"""Compile a sampler with the options that suit it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

_CPU_OPTIONS: dict[str, Any] = {
    # A sweep's loops are too short to gain from being split over threads; cores go to chains.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Return the options for the default backend, less any that this XLA no longer knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: ()).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `equinox.filter_jit`, for outermost calls only. The backend starts at the first call."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return eqx.filter_jit(function, compiler_options=compiler_options())  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call

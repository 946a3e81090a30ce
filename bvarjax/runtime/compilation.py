"""Compile a sampler with the options that suit it."""

import functools
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax

from bvarjax.runtime.memory import cores

_CACHE_BYTES = 10**9
_EMITTERS = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS: dict[str, Any] = {
    # A sweep's loops are too short to gain from being split over threads; cores go to chains.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    # The older emitters compile a sweep in two thirds of the time, and it runs as fast.
    _EMITTERS: False,
    "xla_cpu_parallel_codegen_split_count": cores(),
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Return the `compiler_options` of `jax.jit` that suit our sweeps on the default backend.

    Any that this XLA no longer knows are left out.
    """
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


def keep_cache() -> None:
    """Keep compiled code between runs, unless JAX has been told where to or BVARJAX_CACHE is empty.

    The default place is the user's own, because whoever can write there can run code.
    """
    from platformdirs import user_cache_dir

    folder = os.environ.get("BVARJAX_CACHE", user_cache_dir("bvarjax"))
    if jax.config.values["jax_compilation_cache_dir"] or not folder:
        return
    with suppress(OSError):  # A cache that cannot be written is only a slower start.
        os.makedirs(folder, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def compiled(function: Callable[..., Any], *, new_emitters: bool = False) -> Callable[..., Any]:
    """Like `equinox.filter_jit`, for outermost calls only. The backend starts at the first call."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        options = dict(compiler_options())
        if _EMITTERS in options:
            options[_EMITTERS] = new_emitters
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call

"""Refuse a run whose draws cannot fit in memory."""

import ctypes
import dataclasses
import math
import os
import platform

from bvarjax.core.errors import InputError
from bvarjax.runtime.machine import cgroups
from bvarjax.runtime.settings import Settings

GB = 1e9
# The compiler, and the temporary arrays of forecasts and diagnostics.
_OVERHEAD = 0.5 * GB


def cores() -> int:
    """Return the cores that this process may use, within a container's or job's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(count or 1, cgroups.quota())))


def available_bytes() -> float:
    """Return the memory that is free on the machine, or left under a container's or job's limit."""
    import psutil

    limited = cgroups.room(psutil.Process().memory_info().rss)
    return float(min(psutil.virtual_memory().available, limited))


def release_freed_memory() -> None:
    """Hand back what the compiler freed: glibc otherwise holds hundreds of megabytes of it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def check_memory(settings: Settings, draw_bytes: int, path_bytes: int, working_bytes: int) -> None:
    """Raise, with the thinning that would fit, unless the kept draws fit."""
    limit = available_bytes() if settings.memory_gb is None else settings.memory_gb * GB

    def needed(draws: int) -> float:
        paths = -(-draws // dataclasses.replace(settings, draws=draws).path_stride)
        stored = int(settings.chains) * (draws * draw_bytes + paths * path_bytes)
        return _OVERHEAD + working_bytes + stored

    draws = int(settings.draws)
    if needed(draws) <= limit:
        return
    problem = (
        f"{settings.chains} chains of {draws:,} draws need {needed(draws) / GB:,.1f} GB of memory, "
        f"and {limit / GB:,.1f} GB is available."
    )
    if needed(1) > limit:
        raise InputError(f"{problem} No `thin` would fit: use fewer series, lags or chains.")
    factor = max(2, int(needed(draws) / limit))
    while needed(max(draws // factor, 1)) > limit:
        factor += 1 + factor // 100
    raise InputError(
        f"{problem} Use thin={settings.thin * factor} with draws={max(draws // factor, 1)}, which "
        "runs as long and fits, or stream the draws to a `folder`."
    )

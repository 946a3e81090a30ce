"""The limits on memory and cores that Linux's control groups set, for a container or a job."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


class _Version(NamedTuple):
    limit: str
    usage: str
    # The lines of `memory.stat` that count cached files, which the kernel drops to make room.
    cached: tuple[str, ...]


_FIRST = _Version(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_SECOND = _Version("memory.max", "memory.current", ("active_file", "inactive_file"))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[tuple[_Version, Path]]:
    """Yield this process's groups and all their ancestors, since any may hold the limit.

    A container sees its own group as the root, so the folders below that may not exist.
    """
    own = {_FIRST: "/", _SECOND: "/"}
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own[_FIRST if controllers else _SECOND] = path
    for version, path in own.items():
        group = PurePosixPath(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            yield version, _MOUNT / (controller if version is _FIRST else "") / ancestor


def room(resident: int) -> float:
    """Return the bytes left under the tightest limit. `resident` is what this process holds."""
    least = math.inf
    for version, folder in _groups("memory"):
        limit = _text(folder / version.limit)
        if limit.isdigit():
            usage = _text(folder / version.usage)
            lines = (line.split() for line in _text(folder / "memory.stat").splitlines())
            cached = sum(int(words[1]) for words in lines if words and words[0] in version.cached)
            used = int(usage) - cached if usage.isdigit() else resident
            least = min(least, max(0, int(limit) - used))
    return least


def quota() -> float:
    """Return how many cores' worth of time the tightest quota allows."""
    least = math.inf
    for version, folder in _groups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if version is _FIRST else ("cpu.max",)
        match " ".join(_text(folder / name) for name in names).split():
            case [time, period] if time.isdigit() and period.isdigit() and int(period):
                least = min(least, int(time) / int(period))
    return least

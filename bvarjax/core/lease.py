"""One writer for a folder, in a way that a killed job cannot leave shut.

Where the file system has no locks, the holder rewrites a small file every few seconds. A newcomer
watches that file by its own clock, so hosts need not agree on the time. If the file stands still
the holder is dead, and whoever first creates the file with the next number takes over.
"""

import itertools
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bvarjax.core.errors import InputError
from bvarjax.core.files import writing

_PREFIX = "run.lease."
_BEAT_SECONDS = 2.0
# A holder is taken for dead once it has missed so many beats.
_MISSED_BEATS = 30
# The folders that this process holds, each with its file and the mark that the file starts with.
_HELD: dict[Path, tuple[Path, bytes]] = {}


def has_locks(folder: Path) -> bool:
    """Without them `filelock` fails, or leaves a marker that no other host will ever clear."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def busy(folder: Path) -> InputError:
    return InputError(f"Another process is running in {folder}. Let it finish.")


def claims(folder: Path) -> dict[int, bytes]:
    """Return the content of the folder's leases, by number."""
    found = {}
    for path in folder.glob(f"{_PREFIX}*"):
        if (number := path.name.removeprefix(_PREFIX)).isdigit():
            with suppress(FileNotFoundError):
                found[int(number)] = path.read_bytes()
    return found


def _abandoned(folder: Path) -> dict[int, bytes]:
    """Return the leases of dead holders, or raise at the first sign of a live one."""
    first = claims(folder)
    for _ in range(_MISSED_BEATS if first else 0):
        time.sleep(_BEAT_SECONDS)
        now = claims(folder)
        if not now:
            return now
        if now != first:
            raise busy(folder)
    return first


def _take(folder: Path, mark: bytes) -> Path:
    dead = _abandoned(folder)
    number = max(dead, default=-1) + 1
    path = folder / f"{_PREFIX}{number}"
    try:
        with path.open("xb") as file:
            file.write(mark)
    except FileExistsError:
        raise busy(folder) from None
    if claims(folder) != dead | {number: mark}:
        path.unlink(missing_ok=True)
        raise busy(folder)
    for old in dead:
        (folder / f"{_PREFIX}{old}").unlink(missing_ok=True)
    return path


def _beat(path: Path, mark: bytes, stop: threading.Event) -> None:
    for count in itertools.count():
        if stop.wait(_BEAT_SECONDS):
            return
        with suppress(OSError), path.open("r+b") as file:
            if file.read(len(mark)) == mark:
                file.write(b" %d" % count)


def _is_ours(path: Path, mark: bytes) -> bool:
    try:
        return path.read_bytes().startswith(mark)
    except FileNotFoundError:
        return False


def check_held(folder: Path) -> None:
    """Raise if the folder was taken over while this process stood still. Call it before writing."""
    if folder in _HELD and not _is_ours(*_HELD[folder]):
        raise InputError(
            f"Another process took over {folder} while this one was suspended, so this one stops."
        )


@contextmanager
def leased(folder: Path) -> Iterator[None]:
    mark, stop = uuid.uuid4().hex.encode(), threading.Event()
    with writing(folder):
        path = _take(folder, mark)
    heart = threading.Thread(target=_beat, args=(path, mark, stop), daemon=True)
    _HELD[folder] = path, mark
    heart.start()
    try:
        yield
    finally:
        stop.set()
        heart.join()
        _HELD.pop(folder, None)
        with suppress(OSError):
            if _is_ours(path, mark):
                path.unlink()


@contextmanager
def locked(folder: Path, name: str) -> Iterator[None]:
    """Hold the system's lock on the file `name`, which ends with its process, or else a lease."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if can_lock := has_locks(folder):
                try:
                    stack.enter_context(FileLock(folder / name, timeout=0))
                except Timeout:
                    raise busy(folder) from None
            # Another host may have mounted the same folder without locks.
            if not can_lock or claims(folder):
                stack.enter_context(leased(folder))
        yield

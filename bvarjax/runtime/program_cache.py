"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache needs a global flag, and finds a program only after it has been traced. This one
names a program by all that it is made from: our source, the libraries, the processor and the call.
"""

import functools
import hashlib
import io
import os
import pickle
import pkgutil
import platform
import re
import sys
import tempfile
import threading
import types
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic, remove_partial_files
from bvarjax.runtime.machine.threads import meanwhile

MOST_BYTES = 500_000_000
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")
# A call that names code from anywhere else is not kept, because that code may change unseen.
_KNOWN = {"bvarjax", "builtins", *_LIBRARIES}
_HIT, _MISS = "/jax/compilation_cache/cache_hits", "/jax/compilation_cache/cache_misses"
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")
_DIGEST, _OF_JAX = re.compile("[0-9a-f]{64}"), re.compile(".+-[0-9a-f]{64}-cache")
_LOCK_SECONDS, _ABANDONED_SECONDS = 2, 3600


def _source_digest() -> bytes:
    paths = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest() if paths else b""


# Read now, so that it describes the code that this process runs even if the files then change.
_SOURCE = _source_digest()


def cache_folder() -> Path | None:
    """Return the folder, unless BVARJAX_CACHE is empty or the folder cannot be written.

    The default place is the user's own, because whoever can write there can run code.
    """
    from platformdirs import user_cache_dir

    folder = os.environ.get("BVARJAX_CACHE", user_cache_dir("bvarjax"))
    with suppress(OSError):  # A cache that cannot be written is only a slower start.
        if folder:
            os.makedirs(folder, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return Path(folder)
    return None


def fit_for_jax(folder: Path) -> Path:
    """Return the place for JAX's own cache, without the entries that would break it.

    JAX writes an entry and then its time of use. It stores nothing more while one lacks that time,
    and such an entry may be cut short. It takes every name that ends in "-cache" for an entry.
    """
    from filelock import FileLock

    def lonely() -> list[Path]:
        times = {path.name.removesuffix("atime") for path in folder.glob("*-atime")}
        return [x for x in folder.glob("*-cache") if x.name.removesuffix("cache") not in times]

    if not all(_OF_JAX.fullmatch(path.name) for path in folder.glob("*-cache")):
        return fit_for_jax(folder / "jax")
    if lonely():
        with suppress(OSError), FileLock(folder / ".lockfile", timeout=_LOCK_SECONDS):
            for path in lonely():
                path.unlink()
    return folder


@functools.cache
def _machine() -> tuple[Any, ...]:
    """Hosts that share a home folder may differ in the instructions that they can run."""
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    except OSError:
        lines = []
    processor = sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    versions = [sys.modules[name].__version__ for name in _LIBRARIES]
    return processor or platform.node(), platform.machine(), sys.version, versions


class _Describer(pickle.Pickler):
    """Its bytes depend on values alone, and it refuses code that it cannot vouch for."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(value)
        return NotImplemented


class _Keeper(pickle.Pickler):
    """Stores Equinox's sentinels by name, because its modules know them by identity."""

    def reducer_override(self, value: Any) -> Any:
        module = type(value).__module__
        if module.startswith("equinox.") and not isinstance(value, type):
            for name, known in vars(sys.modules[module]).items():
                if known is value:
                    return pkgutil.resolve_name, (f"{module}:{name}",)
        return NotImplemented


def place_of(call: Any) -> Path | None:
    """Return the file for the program that `call` describes, or None if it is not to be kept."""
    folder, described = cache_folder(), io.BytesIO()
    if folder is None or not _SOURCE:
        return None
    try:
        _Describer(described).dump((call, _SOURCE, _machine(), os.environ.get("XLA_FLAGS")))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return folder / "programs" / hashlib.sha256(described.getvalue()).hexdigest()


def _label(path: Path) -> bytes:
    """Many processes share the cache, so each file begins with its own record of being ours."""
    return b"bvarjax program " + os.fsencode(path.name) + b"\n"


def _is_ours(path: Path) -> bool:
    """A program with no label is known by its name, and by the first words of its content."""
    try:
        with path.open("rb") as file:
            start = file.read(1024)
        return start.startswith(_label(path)) or bool(
            _DIGEST.fullmatch(path.name)
            and zlib.decompressobj().decompress(start, 2) == b"\x80\x04"
        )
    except (OSError, zlib.error):
        return False


def _trim(folder: Path) -> None:
    """Delete the longest unused programs, until the rest fit."""
    remove_partial_files(folder, re.compile("[0-9a-f]{60,64}"), _ABANDONED_SECONDS)
    files, total = {file: file.stat() for file in folder.iterdir() if file.is_file()}, 0
    if sum(found.st_size for found in files.values()) > MOST_BYTES:
        for file in sorted(filter(_is_ours, files), key=lambda file: -files[file].st_mtime):
            if (total := total + files[file].st_size) > MOST_BYTES:
                file.unlink(missing_ok=True)


def _load(path: Path) -> jax.stages.Compiled | None:
    """Return the program, or None if its file is missing or damaged."""
    try:
        stored = zlib.decompress(path.read_bytes().removeprefix(_label(path)))
        os.utime(path)
    except (OSError, zlib.error):
        return None
    if b"lapack_" in stored:  # JAX finds LAPACK's routines only when it lowers a call to one.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    parts = pickle.loads(stored)
    return meanwhile(lambda: serialize_executable.deserialize_and_load(*parts))


def _save(path: Path, program: jax.stages.Compiled) -> None:
    """Store the program if that can be done, and delete the longest unused ones to make room."""
    with suppress(OSError, InputError, NotImplementedError, pickle.PicklingError):
        parts, stored = serialize_executable.serialize(program), io.BytesIO()
        _Keeper(stored).dump(parts)
        if pickle.loads(stored.getvalue()) != parts:  # Its results would come back as other trees.
            return
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with atomic(path, overwrite=True) as temporary:
            temporary.write_bytes(_label(path) + zlib.compress(stored.getvalue(), 1))
        _trim(path.parent)


def kept(path: Path, build: Callable[[], jax.stages.Compiled]) -> jax.stages.Compiled:
    """Return the program in the file, or else build it and store it there.

    One that JAX's own cache has supplied is not stored, because XLA would leave its code out.
    """
    if found := _load(path):
        return found
    events = set()

    def listen(event: str, **_: Any) -> None:
        events.add((threading.get_ident(), event))

    jax.monitoring.register_event_listener(listen)
    try:
        program = build()
    finally:
        jax.monitoring.unregister_event_listener(listen)
    ours = {event for thread, event in events if thread == threading.get_ident()}
    uncached = not jax.config.values["jax_compilation_cache_dir"] and _HIT not in ours
    if uncached or _MISS in ours:
        _save(path, program)
    return program

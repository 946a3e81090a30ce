"""NetCDF files that show when they are damaged, and need no locks of the file system."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from bvarjax.core.errors import InputError
from bvarjax.core.files import PathLike, atomic, checksum

# A checksum follows the end of the HDF5 file, where that format's own readers do not look.
_MARK, _SEAL = b"bvarjax crc32", struct.Struct("<13sQI")
# By the version of HDF5's superblock, where it says how long the file is.
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}
_LARGE_BLOCK = 2**24


class _Sink(io.FileIO):
    """HDF5 takes no lock on an open file. It cannot close one after a failed write, and may crash
    the process later, so it is not told of the failure. It may then read its own tables back, so
    what could not be written is kept in memory, apart from large blocks of draws."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self.unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        start = self.tell()
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        if self.failure and len(whole) < _LARGE_BLOCK:
            self.unwritten.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        if not self.failure:
            return count
        view[count:] = bytes(len(view) - count)
        for first, data in self.unwritten:
            low, high = max(first, start), min(first + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - first : high - first]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


class Writer:
    def __init__(self, path: Path) -> None:
        self.path, self.mode = path, "w"

    @contextmanager
    def _sink(self) -> Iterator[_Sink]:
        with _Sink(self.path, "w+" if self.mode == "w" else "r+") as sink:
            try:
                yield sink
            finally:
                if sink.failure:
                    raise sink.failure
        self.mode = "a"

    def add(self, content: xr.Dataset, group: str | None = None) -> None:
        with self._sink() as sink:
            options: dict[str, Any] = {"mode": self.mode, "group": group, "engine": "h5netcdf"}
            content.to_netcdf(sink, **options)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the file as `h5netcdf` has it."""
        import h5netcdf

        with self._sink() as sink, h5netcdf.File(sink, "r+") as file:
            yield file


@contextmanager
def new_file(path: PathLike, overwrite: bool) -> Iterator[Writer]:
    with atomic(path, overwrite) as partial:
        yield Writer(partial)
        ending = _SEAL.pack(_MARK, partial.stat().st_size, checksum(partial))
        with partial.open("ab") as file:
            file.write(ending)


def _is_broken(path: Path) -> bool:
    """A file may have no checksum: any other program that changes it takes that off."""
    length = path.stat().st_size - _SEAL.size
    with path.open("rb") as file:
        start = file.read(64)
        file.seek(max(length, 0))
        ending = file.read()
    if len(start) < 64:
        return False
    at = _LENGTH_AT.get(start[8], 0)
    is_sealed = ending.startswith(_MARK) or int.from_bytes(start[at : at + 8], "little") == length
    return is_sealed and ending != _SEAL.pack(_MARK, length, checksum(path, 0, length))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Check the file before HDF5 sees it, and name it in whatever error its reading ends."""
    try:
        if _is_broken(path):
            raise InputError(
                f"{path} is damaged: its content does not match its checksum. Use another copy. "
                "If `bvarjax run` wrote it as a result, `bvarjax resume` writes it again."
            )
        yield
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not {kind} saved by bvarjax, or it is damaged or cut short ({error})."
        ) from error


def open_group(path: Path, group: str | None = None, **options: Any) -> xr.Dataset:
    """Our files never change in place, so HDF5's lock is not needed.

    It is tried first, because HDF5 refuses a file that this process has open in the other way.
    """
    options |= {"group": group, "engine": "h5netcdf"}
    try:
        return xr.open_dataset(path, **options)
    except OSError as error:
        if "lock" not in str(error):
            raise
    return xr.open_dataset(path, driver_kwds={"locking": False}, **options)


def load_group(path: Path, group: str | None = None, **options: Any) -> xr.Dataset:
    with open_group(path, group, **options) as found:
        return found.load()

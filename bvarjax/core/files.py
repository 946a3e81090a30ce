"""Write files whole or not at all, and never over what is there unless asked."""

import os
import re
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import InputError

PathLike = str | os.PathLike[str]
_BLOCK_BYTES = 1 << 22
# A file that is being written has a name of this form, which ends like the name that it will get.
_PARTIAL, _ENDING = re.compile(r"\.[0-9a-f]{8}\.(.+)"), 60
# Nobody is still writing a file that has not changed for this long.
_ABANDONED_SECONDS = 3600


class WriteError(InputError):
    """The disk is full, or refuses a file."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not a path. Give the name of a file or folder.")
    return Path(path).expanduser()


def check_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and path.exists() and path.stat().st_size:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with overwrite=True (--overwrite)."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into a message that names the file."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise WriteError(
            f"Cannot write {path}: {cause}. What was saved before is unchanged."
        ) from error


@contextmanager
def going_on(how: str) -> Iterator[None]:
    """Add to the message of a failed write how to go on."""
    try:
        yield
    except WriteError as error:
        raise InputError(f"{error} {how}") from error


def checksum(path: Path, start: int = 0, stop: int | None = None, so_far: int = 0) -> int:
    """Return the CRC-32 of a file up to `stop`, given that of its bytes before `start`."""
    with path.open("rb") as file:
        left = (path.stat().st_size if stop is None else stop) - file.seek(start)
        while left > 0 and (block := file.read(min(left, _BLOCK_BYTES))):
            so_far, left = zlib.crc32(block, so_far), left - len(block)
    return so_far


def remove_partial_files(
    folder: Path, names: Iterable[str] | re.Pattern[str], seconds: float = 0
) -> None:
    """Delete what killed writers of these files left, at least so long ago."""
    if not isinstance(names, re.Pattern):
        names = re.compile("|".join(re.escape(name[-_ENDING:]) for name in names))
    for name in os.listdir(folder):
        if (found := _PARTIAL.fullmatch(name)) and names.fullmatch(found[1]):
            with suppress(OSError):
                if not seconds or (folder / name).stat().st_mtime < time.time() - seconds:
                    (folder / name).unlink()


@contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name, and give its file the real name once it is whole and on the disk."""
    target = as_path(path)
    check_free(target, overwrite)
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name[-_ENDING:]}")
    try:
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with suppress(PermissionError):
                remove_partial_files(target.parent, [target.name], _ABANDONED_SECONDS)
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            partial.replace(target)
    finally:
        if partial.exists():
            partial.unlink()


@contextmanager
def stored_arrays(path: Path, remedy: str) -> Iterator[Any]:
    """Open a file of `numpy.savez`, once all of its checksums are found to hold."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (name := archive.testzip()) is not None:
                raise ValueError(f"{name!r} does not match its checksum")
        with np.load(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). {remedy}") from error


def as_text(cell: Any) -> Any:
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if formula else cell


def write_csv(table: pd.DataFrame, path: PathLike, overwrite: bool) -> None:
    """Write a table without its index. Text that a spreadsheet would run gets a leading quote."""
    with atomic(path, overwrite) as partial:
        table.map(as_text).rename(columns=as_text).to_csv(partial, index=False)

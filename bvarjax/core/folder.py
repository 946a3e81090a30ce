"""The one owner of the files that we write to a folder. See docs/how-to/long-runs.md.

A record in the folder lists them, and nothing else is ever deleted or replaced. A change of many
files is noted in the record before it begins, so whoever holds the folder next can finish it.
"""

import itertools
import json
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from bvarjax.core import lease
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataWarning, InputError
from bvarjax.core.files import atomic, checksum, remove_partial_files, writing
from bvarjax.core.warn import warn

RECORD = "bvarjax-files.json"
# Where a new set of files is built, and where one waits that may be needed again.
_NEXT, _FORMER = ".bvarjax-next", ".bvarjax-former"
# Each file's checksum, or None for one that is still to change.
Files = dict[str, int | None]
# Names our files in a folder whose release kept no record.
Inherited = Callable[[Path], Iterable[str]]
_HELD: dict[Path, "Folder"] = {}


@dataclass(frozen=True)
class _Record:
    """
    Attributes:
        files: Ours, once any change that has begun is finished.
        leaving: Ours that are still to be deleted.
        arriving: The subfolder whose files are then still to be moved up.
        former: The files that were set aside. They come back unless `proof` is among ours.
        unfinished: What a job called itself, if it was stopped after it had made its files ours.
    """

    files: Files
    leaving: list[str] = field(default_factory=list)
    arriving: str | None = None
    former: Files | None = None
    proof: str = ""
    unfinished: str = ""


def _read(folder: Path) -> _Record | None:
    path = folder / RECORD
    try:
        record = _Record(**json.loads(path.read_bytes()))
        names = [*record.files.keys(), *record.leaving, *(record.former or ())]
        for name in [*names, record.arriving or _NEXT]:
            if Path(name).name != name or name in ("", ".."):
                raise ValueError(f"it lists {name!r}, which is not in this folder")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Delete it, and our files will be known by their content."
        ) from error
    return record


def is_changing(folder: Path) -> bool:
    """Whether a set of files is halfway in. It is for readers, who do not hold the folder."""
    return bool((record := _read(folder)) and record.arriving)


def _is_there(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _checksums(folder: Path) -> Files:
    return {path.name: checksum(path) for path in sorted(folder.iterdir())}


class Folder:
    """A folder that this process holds. Get one from `held`."""

    def __init__(self, path: Path, inherited: Inherited | None) -> None:
        self.path = path
        if (record := _read(path)) is None:
            names = sorted(inherited(path)) if inherited else []
            record = _Record(dict.fromkeys(x for x in names if (path / x).is_file()))
        self._record = record
        self._settle()

    @staticmethod
    def at(path: Path) -> "Folder | None":
        """Return the folder if this process holds it."""
        return _HELD.get(path.resolve())

    @property
    def names(self) -> list[str]:
        """The files that are ours, and are there."""
        return [name for name in self._record.files if (self.path / name).is_file()]

    @property
    def unfinished(self) -> str:
        return self._record.unfinished

    def _save(self, record: _Record) -> None:
        lease.check_held(self.path)
        with atomic(self.path / RECORD, overwrite=True) as partial:
            said = {k: x for k, x in asdict(record).items() if x or x == {}}
            partial.write_text(json.dumps(said, indent=1, sort_keys=True), encoding="utf-8")
        self._record = record

    def _keep(self, paths: Collection[Path]) -> None:
        """Give other names to files that are not ours, and are in the way."""
        moved = []
        for path in paths:
            marks = (f"kept{number if number > 1 else ''}" for number in itertools.count(1))
            names = (f"{path.stem}.{mark}{path.suffix}" for mark in marks)
            name = next(x for x in names if not _is_there(self.path / x))
            path.rename(self.path / name)
            moved.append(f"{path.name} is now {name}")
        if moved:
            message = f"In {self.path}, files that you made or changed were in the way. So "
            warn(f"{message}{listing(moved)}.", DataWarning)

    def _is_ours(self, name: str) -> bool:
        """A file that was changed since we wrote it holds someone's work."""
        path, files = self.path / name, self._record.files
        if name not in files or not path.is_file():
            return False
        return files[name] is None or (not path.is_symlink() and files[name] == checksum(path))

    def _clear_way(self, names: Iterable[str]) -> None:
        self._keep(
            [self.path / x for x in names if _is_there(self.path / x) and not self._is_ours(x)]
        )

    def _switch(self, source: str, files: Files, dropped: Collection[str], job: str = "") -> None:
        """Make the files in a subfolder ours, in place of those that are `dropped`."""
        old = self._record
        self._clear_way(
            dict.fromkeys([*(x.name for x in (self.path / source).iterdir()), *dropped])
        )
        staying = {name: x for name, x in old.files.items() if name not in dropped}
        leaving = [name for name in old.files if name in dropped or name in files]
        former = None if source == _FORMER else old.former
        proof = "" if former is None else old.proof
        self._save(_Record(staying | files, leaving, source, former, proof, job))
        self._finish_switch()

    def _finish_switch(self) -> None:
        """All the old files go before any new one comes, so the two sets are never mixed."""
        if self._record.leaving:
            for name in self._record.leaving:
                (self.path / name).unlink(missing_ok=True)
            self._save(replace(self._record, leaving=[]))
        if self._record.arriving:
            if (source := self.path / self._record.arriving).is_dir():
                paths = sorted(source.iterdir())
                self._keep([self.path / x.name for x in paths if _is_there(self.path / x.name)])
                for path in paths:
                    path.replace(self.path / path.name)
                source.rmdir()
            self._save(replace(self._record, arriving=None))

    def _settle(self) -> None:
        """Finish or undo whatever was left halfway."""
        with writing(self.path):
            remove_partial_files(self.path, [RECORD, *self._record.files])
            self._finish_switch()
            former, aside = self._record.former, self.path / _FORMER
            if former is not None and aside.is_dir():
                if self._record.proof in self.names:
                    self._keep([path for path in aside.iterdir() if path.name not in former])
                    shutil.rmtree(aside)
                else:
                    self._switch(_FORMER, former, list(self._record.files))
            if self._record.former is not None:
                self._save(replace(self._record, former=None, proof=""))
            shutil.rmtree(self.path / _NEXT, ignore_errors=True)

    def claim(self, names: Iterable[str] = ()) -> None:
        """Record files that are about to be written one by one, and to change."""
        files = dict.fromkeys(names)
        with writing(self.path):
            self._clear_way(files)
        if self._record.files | files != self._record.files or not (self.path / RECORD).exists():
            self._save(replace(self._record, files=self._record.files | files))

    def drop(self, name: str) -> None:
        """Delete a file, if it is ours."""
        if self._is_ours(name):
            (self.path / name).unlink()
            files = {k: x for k, x in self._record.files.items() if k != name}
            self._save(replace(self._record, files=files))

    def move_up(self, source: str, dropped: Collection[str]) -> None:
        """Take in a subfolder of files that are still to change. The `dropped` may come again."""
        with writing(self.path):
            names = [path.name for path in (self.path / source).iterdir()]
            self._switch(source, dict.fromkeys([*names, *dropped]), dropped)

    @contextmanager
    def _building(self) -> Iterator[Path]:
        place = self.path / _NEXT
        try:
            with writing(self.path):
                place.mkdir()
                yield place
        except InputError as error:  # Its files are known by the names that they were to get.
            error.args = (str(error).replace(str(place), str(self.path)),)
            raise
        finally:
            if self._record.arriving != _NEXT:
                shutil.rmtree(place, ignore_errors=True)

    @contextmanager
    def replacing(self, job: str = "") -> Iterator[Path]:
        """Yield an empty folder. Its files then take the place of all of ours, as a whole.

        Until `finish` is called, the record says that `job` is unfinished.
        """
        with self._building() as place:
            yield place
            self._switch(_NEXT, _checksums(place), list(self._record.files), job)

    def finish(self) -> None:
        self._save(replace(self._record, unfinished=""))

    @contextmanager
    def revising(self, dropped: Collection[str]) -> Iterator[Path]:
        """Like `replacing`, for some of the files that are still to change."""
        with self._building() as place:
            yield place
            self.move_up(_NEXT, dropped)

    @contextmanager
    def adding(self, subfolder: Path) -> Iterator[Path]:
        """Yield an empty folder, which becomes `subfolder` once it is whole."""
        with self._building() as place:
            yield place
            files = _checksums(place)
            Folder(place, None)._save(_Record(files))
            lease.check_held(self.path)
            subfolder.parent.mkdir(exist_ok=True)
            place.rename(subfolder)

    @contextmanager
    def superseding(self, names: Collection[str], proof: str) -> Iterator[None]:
        """Set our files aside and claim `names`. They come back unless the file `proof` is made."""
        files, aside = self._record.files, self.path / _FORMER
        try:
            with writing(self.path):
                self._save(_Record(files, arriving=_FORMER))
                aside.mkdir(exist_ok=True)
                for name in {*self.names, *names}:
                    if _is_there(self.path / name):
                        (self.path / name).rename(aside / name)
                self._save(_Record(dict.fromkeys(names), former=files, proof=proof))
            yield
        finally:
            lease.check_held(self.path)
            self._settle()


@contextmanager
def held(
    path: Path, inherited: Inherited | None = None, lock: str = ".bvarjax.lock"
) -> Iterator[Folder]:
    """Hold a folder against other writers, and finish what a killed one left halfway."""
    with ExitStack() as stack:
        stack.enter_context(lease.locked(path, lock))
        _HELD[key := path.resolve()] = folder = Folder(path, inherited)
        stack.callback(_HELD.pop, key)
        yield folder

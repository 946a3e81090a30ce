"""A store that streams draws to a folder, with atomic checkpoints. See docs/how-to/long-runs.md."""

import dataclasses
import json
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bvarjax.core.entries import ENTRY, Entries
from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic, checksum, stored_arrays, writing
from bvarjax.core.folder import Folder, is_changing
from bvarjax.core.lease import check_held
from bvarjax.runtime.machine.memory import GB
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.store import Chunk, Ledger, MemoryStore, Saved, Store

_BLOCK_BYTES = 64_000_000
# The stage of a run until convergence, and the quantity that stands for rounded coefficients.
STAGE, SPARSE = "stage.json", "coefficient_entries"
# Where a run that kept no record of its files put the thinned ones, before it moved them up.
_THINNED = "stage.thinned"


def checkpoint_names(chain: int) -> list[str]:
    return [f"chain.{chain}.npz", f"chain.{chain}.earlier.npz"]


class _Files(BackendArray):
    """One file of raw rows a chain, read in blocks so that no more is ever resident."""

    def __init__(self, paths: list[Path], rows: int, row: jax.ShapeDtypeStruct) -> None:
        self.paths, self.shape, self.dtype = paths, (len(paths), rows, *row.shape), row.dtype
        self.openings = [self._opening(path) for path in paths]

    def _opening(self, path: Path) -> bytes | None:
        """Return a whole file's first bytes, which tell it from another run's at the same path."""
        size = int(np.prod(self.shape[1:])) * self.dtype.itemsize
        if not path.exists() or path.stat().st_size < size:
            return None
        with path.open("rb") as file:
            return file.read(min(size, 4096))

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self.read
        )

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        chains, rows = (
            np.arange(size)[part] for size, part in zip(self.shape, key[:2], strict=False)
        )
        inner = np.broadcast_to(0, self.shape[2:])[key[2:]].shape
        found = np.empty((chains.size, rows.size, *inner), self.dtype)
        block = max(1, _BLOCK_BYTES // max(1, 8 * int(np.prod(self.shape[2:]))))
        for place, chain in enumerate(chains.ravel() if found.size else []):
            if self._opening(self.paths[chain]) != self.openings[chain]:
                raise InputError(
                    f"{self.paths[chain]} held this fit's draws, and was deleted or replaced. "
                    "`Fit.save` makes a copy that outlives the folder."
                )
            for first in range(0, rows.size, block):
                mapped = np.memmap(self.paths[chain], self.dtype, "r", shape=self.shape[1:])
                wanted = rows.ravel()[first : first + block]
                found[place, first : first + block] = mapped[:, *key[2:]][wanted]
        return found.reshape((*chains.shape, *rows.shape, *inner))


class DiskStore(Store):
    """Draws are appended to one file a quantity and chain. A checkpoint says how many are safe,
    so whatever a killed run wrote after it is simply written again."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        super().__init__(ledger, settings)
        self.folder = self.home = Path(settings.folder or ".")
        # Only the process that holds the folder has this. Readers and a run's other hosts do not.
        self.owner = None if settings.read_only else Folder.at(self.home)
        self.quantities = [*self.shapes, *[SPARSE] * settings.rounding]
        # For each file of draws, how many bytes have been summed, and their checksum.
        self.sums: dict[Path, tuple[int, int]] = {}
        chains = range(settings.chains)
        draws = [self._path(name, chain) for name in self.quantities for chain in chains]
        checkpoints = [name for chain in chains for name in checkpoint_names(chain)]
        names = [*(path.name for path in draws), *checkpoints]
        if settings.until:
            self._open_stage({*names, STAGE})
        self.saved_at = [time.monotonic()] * settings.chains
        needed = settings.chains * sum(
            x * self.rows(k, settings.draws) for k, x in self.sizes.items()
        )
        needed += settings.chains * settings.draws * ledger.sparse_bytes
        needed -= sum(path.stat().st_size for path in draws if path.exists())
        free = shutil.disk_usage(self.folder).free
        if needed > free and not settings.read_only:
            raise InputError(
                f"The draws need {needed / GB:,.2f} GB more in {self.folder}, and its disk has "
                f"{free / GB:,.2f} GB free. Make room, or keep fewer draws with a larger `thin`."
            )
        if self.owner:
            self.owner.claim(names)

    @property
    def _earlier_checkpoints(self) -> list[str]:
        return [checkpoint_names(chain)[1] for chain in range(self.settings.chains)]

    def _open_stage(self, names: set[str]) -> None:
        thinned = {path.name for path in (self.folder / _THINNED).glob("*")}
        is_left = bool(thinned) and thinned <= names
        if self.owner:
            self.owner.claim([STAGE])
            if is_left and checkpoint_names(0)[0] in self.owner.names:
                self.owner.move_up(_THINNED, self._earlier_checkpoints)
        elif is_left or is_changing(self.folder):
            raise InputError(
                f"The draws in {self.folder} are being thinned. Try again, or resume the run."
            )
        path = self.folder / STAGE
        try:
            if path.exists():
                stage = json.loads(path.read_text(encoding="utf-8"))
                changes = {name: stage[name] for name in ("warmup", "thin", "draws")}
                self.settings = dataclasses.replace(self.settings, **changes)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Start the run again.") from error

    def write(self, chain: int, first: int, chunk: Chunk) -> None:
        check_held(self.home)
        super().write(chain, first, chunk)

    def replan(self, **changes: int) -> None:
        check_held(self.home)
        super().replan(**changes)
        stage = {name: int(getattr(self.settings, name)) for name in ("warmup", "thin", "draws")}
        with atomic(self.folder / STAGE, overwrite=True) as partial:
            partial.write_text(json.dumps(stage), encoding="utf-8")

    def thin(self, dropped: int, states: Sequence[Saved]) -> None:
        """Write a whole new set of files aside, which then becomes the run's."""
        check_held(self.home)
        assert self.owner is not None
        old = self._variables()
        try:
            with self.owner.revising(self._earlier_checkpoints) as self.folder:
                self._thin_from(old, dropped)
                for chain, saved in enumerate(states):
                    self.checkpoint(chain, *saved)
        finally:
            self.folder, self.sums = self.home, {}

    @property
    def held(self) -> dict[str, int]:
        return {name: size for name, size in self.sizes.items() if name in self.ledger.edited}

    def _path(self, name: str, chain: int) -> Path:
        return self.folder / f"{name}.{chain}.bin"

    def put(self, name: str, chain: int, row: int, values: np.ndarray) -> None:
        path = self._path(name, chain)
        with writing(path), path.open("r+b" if path.exists() else "wb") as file:
            file.seek(row * self.sizes[name])
            file.write(values.astype(self.shapes[name].dtype, copy=False).tobytes())

    def put_sparse(self, chain: int, row: int, draws: Sequence[Entries]) -> None:
        """Each draw's entries follow one whose place is their count."""
        super().put_sparse(chain, row, draws)
        path = self._path(SPARSE, chain)
        with writing(path), path.open("r+b" if path.exists() else "wb") as file:
            file.seek(ENTRY.itemsize * (row + sum(map(len, self.sparse[chain][:row]))))
            for entries in draws:
                file.write(np.array([(len(entries), 0)], ENTRY).tobytes() + entries.tobytes())

    def _read_sparse(self, chain: int, kept: int) -> list[Entries]:
        """Return the first `kept` draws, or as many as the file holds."""
        path, at = self._path(SPARSE, chain), 0
        entries = np.fromfile(path, ENTRY) if path.exists() else np.empty(0, ENTRY)
        draws: list[Entries] = []
        while len(draws) < kept and at < len(entries):
            first, at = at + 1, at + 1 + int(entries["place"][at])
            draws += [entries[first:at]] if at <= len(entries) else []
        return draws

    def array(self, name: str, chains: int, rows: int) -> Any:
        files = _Files(
            [self._path(name, chain) for chain in range(chains)], rows, self.shapes[name]
        )
        if name in self.ledger.edited:
            return files.read((slice(None), slice(None)))
        return indexing.LazilyIndexedArray(files)

    def is_due(self, chain: int, last: bool) -> bool:
        return last or time.monotonic() - self.saved_at[chain] >= self.settings.checkpoint_seconds

    def _length(self, name: str, chain: int, kept: int) -> int:
        """Return the bytes that a chain's first draws of a quantity take."""
        if name == SPARSE:
            return ENTRY.itemsize * (kept + sum(map(len, self.sparse[chain][:kept])))
        return self.sizes[name] * self.rows(name, kept)

    def _checksum(self, name: str, chain: int, kept: int) -> int:
        """Draws are only ever added, so each byte is read once."""
        path, length = self._path(name, chain), self._length(name, chain, kept)
        summed, so_far = self.sums.get(path, (0, 0))
        if summed > length:
            summed, so_far = 0, 0
        self.sums[path] = length, checksum(path, summed, length, so_far) if length else 0
        return self.sums[path][1]

    def checkpoint(self, chain: int, done: int, state: Any) -> None:
        check_held(self.home)
        kept, sums = self.kept[chain], {}
        for name in self.quantities if kept else ():
            with writing(self._path(name, chain)), self._path(name, chain).open("r+b") as file:
                os.fsync(file.fileno())
                sums[name] = self._checksum(name, chain, kept)
        path, earlier = (self.folder / name for name in checkpoint_names(chain))
        arrays = {jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(state)}
        with atomic(path, overwrite=True) as partial:
            owner = f"{self.settings.fingerprint}.{chain}"
            np.savez(partial, owner=owner, done=done, kept=kept, sums=json.dumps(sums), **arrays)
            if path.exists():
                path.replace(earlier)
        self.saved_at[chain] = time.monotonic()

    def _field(
        self, checkpoint: Mapping[str, np.ndarray], path: jax.tree_util.KeyPath, like: Any
    ) -> np.ndarray:
        """A move that the run did not have when it was stored has learnt nothing."""
        name = jax.tree_util.keystr(path)
        name = next((x for x in self.ledger.former_names(name) if x in checkpoint), name)
        is_new = name not in checkpoint and name.startswith(".tuning")
        return np.zeros(like.shape, like.dtype) if is_new else checkpoint[name]

    def saved(self, chain: int, like: Any) -> Saved | None:
        paths = [self.folder / name for name in checkpoint_names(chain)]
        path = next((path for path in paths if path.exists()), None)
        if path is None:
            return None
        back = "go back to the checkpoint before it" if path == paths[0] else "run that chain anew"
        remedy = f"Delete {path.name} to {back}."
        with stored_arrays(path, remedy) as file:
            if file["owner"] != f"{self.settings.fingerprint}.{chain}":
                raise InputError(f"{path} belongs to other data, another model or another chain.")
            state = jax.tree.map_with_path(lambda k, x: self._field(file, k, x), like)
            done, kept = int(file["done"]), int(file["kept"])
            sums = json.loads(str(file.get("sums", "{}")))
        if self.settings.rounding:
            self.sparse[chain] = self._read_sparse(chain, kept)
        for name in self.quantities:
            draws = self._path(name, chain)
            size = draws.stat().st_size if draws.exists() else 0
            lacks_some = name == SPARSE and len(self.sparse[chain]) < kept
            if lacks_some or self._length(name, chain, kept) > size:
                raise InputError(f"{draws} is cut short: it should hold {kept} draws. {remedy}")
            if name in sums and sums[name] != self._checksum(name, chain, kept):
                raise InputError(f"{draws} is damaged: it does not match its checksum. {remedy}")
        self.kept[chain] = kept
        return done, state


def open_store(ledger: Ledger, settings: Settings) -> Store:
    return (MemoryStore if settings.folder is None else DiskStore)(ledger, settings)

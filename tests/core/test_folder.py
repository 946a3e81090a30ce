"""The owner of a folder's files, with a kill before every step of every change."""

import os
import shutil
from contextlib import contextmanager

import pytest

import bvarjax as bv
from bvarjax.core.files import atomic
from bvarjax.core.folder import RECORD, held

OLD = {"a.csv": "old", "b.csv": "old", "gone.png": "old"}
NEW = {"a.csv": "new", "b.csv": "new", "more.png": "new"}
MINE = {"notes.txt": "mine", ".0123abcd.notes.txt": "mine"}


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def texts(folder):
    """Return all but the record and the lock. A subfolder has no text."""
    paths = [x for x in folder.iterdir() if x.name != RECORD and x.suffix != ".lock"]
    return {x.name: x.is_file() and x.read_text() for x in paths}


@pytest.fixture
def out(tmp_path):
    with held(tmp_path / "out") as folder, folder.replacing() as place:
        write(place, OLD)
    write(tmp_path / "out", MINE)
    return tmp_path / "out"


@contextmanager
def kills(folder, monkeypatch):
    """Yield copies of the folder as a kill would leave it, before each renaming or deletion."""
    copies = []

    def after_a_copy(step):
        def run(*given, **options):
            copies.append(shutil.copytree(folder, f"{folder}-{len(copies)}"))
            return step(*given, **options)

        return run

    found = []
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        yield found
    found += map(type(folder), copies)


def reopened(copies):
    found = []
    for copy in copies:
        with held(copy):
            found.append(texts(copy))
    return found


def test_a_kill_leaves_one_whole_set(out, monkeypatch):
    with kills(out, monkeypatch) as copies, held(out) as folder, folder.replacing() as place:
        write(place, NEW)
    assert not any({"old", "new"} <= set(texts(x).values()) for x in copies)
    found = reopened(copies)
    assert all(x in (OLD | MINE, NEW | MINE) for x in found)
    assert found[0] == OLD | MINE and found[-1] == texts(out) == NEW | MINE


@pytest.mark.parametrize("accepted", [True, False])
def test_files_that_are_set_aside_come_back_unless_their_successor_began(
    out, accepted, monkeypatch
):
    new = {"a.csv": "new", "proof": "new"} if accepted else {"a.csv": "new"}
    with kills(out, monkeypatch) as copies, held(out) as folder:  # noqa: SIM117
        with folder.superseding(["a.csv", "proof"], "proof"):
            for name, text in new.items():
                with atomic(out / name, overwrite=False) as partial:
                    partial.write_text(text)
    last = (new if accepted else OLD) | MINE
    assert texts(out) == last and all(x in (OLD | MINE, last) for x in reopened(copies))


def test_a_subfolder_appears_whole_or_not_at_all(out, monkeypatch):
    with kills(out, monkeypatch) as copies, held(out) as x, x.adding(out / "more" / "1") as place:
        write(place, NEW)
    assert texts(out / "more" / "1") == NEW
    assert all(x | {"more": False} == OLD | MINE | {"more": False} for x in reopened(copies))
    assert all(texts(x) == NEW for copy in copies for x in copy.glob("more/*"))


def test_what_a_user_made_or_changed_is_kept_under_another_name(out):
    write(out, {"more.png": "made", "a.csv": "edit", "a.kept.csv": "first", "gone.png": "drawn"})
    with (
        pytest.warns(bv.DataWarning, match=r"a.csv is now a.kept2.csv, more.png is now more.kept"),
        held(out) as folder,
        folder.replacing() as place,
    ):
        write(place, NEW)
    kept = {"more.kept.png": "made", "a.kept2.csv": "edit", "gone.kept.png": "drawn"}
    assert texts(out) == NEW | MINE | kept | {"a.kept.csv": "first"}


def test_a_second_writer_is_refused_and_the_first_finishes(out):
    with held(out) as folder, folder.replacing() as place:
        write(place, NEW)
        with pytest.raises(bv.InputError, match="Another process"), held(out):
            pytest.fail("both hold the folder")
    assert texts(out) == NEW | MINE


@pytest.mark.parametrize("text", ["\0\0", "[]", '{"files": {}, "leaving": ["../other.txt"]}'])
def test_a_damaged_record_deletes_nothing(out, text):
    write(out, {RECORD: text, "../other.txt": "mine"})
    with pytest.raises(bv.InputError, match=f"{RECORD} is damaged"), held(out):
        pytest.fail("the record was believed")
    assert texts(out) == OLD | MINE and (out.parent / "other.txt").exists()


def test_the_partial_file_of_a_long_dead_writer_goes(tmp_path):
    write(tmp_path, {".0123abcd.a.nc": "dead", ".4567abcd.a.nc": "live"})
    os.utime(tmp_path / ".0123abcd.a.nc", (0, 0))
    for name in ("a.nc", "n" * 250):
        with atomic(tmp_path / name, overwrite=False) as partial:
            partial.write_text("new")
    assert set(texts(tmp_path)) == {".4567abcd.a.nc", "a.nc", "n" * 250}

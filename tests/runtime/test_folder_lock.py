"""A run's folder on a file system that has no locks."""

import errno
import os
import threading
from types import SimpleNamespace

import pytest

import bvarjax as bv
from bvarjax.core import lease
from bvarjax.core.folder import RECORD, held
from bvarjax.runtime import compilation
from bvarjax.runtime.stores.disk import DiskStore
from tests.support import panel, quick_fit

fcntl = pytest.importorskip("fcntl")
EXACT = bv.VAR(1, bv.NaturalConjugate())


def without_locks(monkeypatch, code=errno.ENOSYS, wait=lambda _: None):
    """`wait` takes the place of the time between a newcomer's looks at a lease."""

    def flock(*_):
        raise OSError(code, os.strerror(code))

    def has_locks(folder, probe=lease.has_locks):
        with monkeypatch.context() as patch:  # The tests' own cache keeps its real lock.
            patch.setattr(fcntl, "flock", flock)
            return probe(folder)

    monkeypatch.setattr(lease, "has_locks", has_locks)
    monkeypatch.setattr(lease, "time", SimpleNamespace(sleep=wait))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_what_a_killed_job_left_on_another_host_is_taken_over(code, tmp_path, monkeypatch):
    (tmp_path / "run.lock").write_text("4242\nanother-host\n")
    (tmp_path / "run.lease.0").write_text("killed 17")
    without_locks(monkeypatch, code)
    with held(tmp_path):
        assert list(lease.claims(tmp_path)) == [1]
    assert not lease.claims(tmp_path)


def test_a_live_holder_shuts_others_out(tmp_path, monkeypatch):
    def until_the_next_beat(seconds):
        seen = lease.claims(tmp_path)
        while lease.claims(tmp_path) == seen:
            threading.Event().wait(seconds)

    without_locks(monkeypatch, wait=until_the_next_beat)
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.01)
    with held(tmp_path):
        with pytest.raises(bv.InputError, match="Another process is running"):
            quick_fit(EXACT, panel(), folder=tmp_path)
        assert list(lease.claims(tmp_path)) == [0]


def test_jaxs_cache_is_used_only_where_it_can_be_locked(tmp_path, monkeypatch):
    flags = {"jax_compilation_cache_dir": None}
    config = SimpleNamespace(values=flags, update=flags.__setitem__)
    monkeypatch.setattr(compilation, "jax", SimpleNamespace(config=config))
    monkeypatch.setenv("BVARJAX_CACHE", str(tmp_path))
    with monkeypatch.context() as patch:
        without_locks(patch)
        compilation.keep_cache()
    assert flags == {"jax_compilation_cache_dir": None}
    compilation.keep_cache()
    assert flags["jax_compilation_cache_dir"] == str(tmp_path)


def test_only_one_of_two_newcomers_takes_over(tmp_path, monkeypatch):
    def overtaken(folder):
        dead = lease.claims(folder)
        (folder / "run.lease.1").write_text("quicker")
        return dead

    (tmp_path / "run.lease.0").write_text("killed")
    without_locks(monkeypatch)
    monkeypatch.setattr(lease, "_abandoned", overtaken)
    with pytest.raises(bv.InputError, match="Another process is running"), held(tmp_path):
        pytest.fail("both hold the folder")
    assert lease.claims(tmp_path)[1] == b"quicker"


def test_a_holder_that_was_taken_for_dead_writes_no_more(tmp_path, monkeypatch):
    def suspended(*_):
        (tmp_path / "run.lease.0").unlink(missing_ok=True)
        (tmp_path / "run.lease.1").write_text("successor")

    without_locks(monkeypatch)
    monkeypatch.setattr(DiskStore, "saved", suspended)
    with pytest.raises(bv.InputError, match="took over"):
        quick_fit(EXACT, panel(), folder=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"run.nc", "run.lease.1", RECORD}

"""Compiled programs that outlive their process."""

import os
import pickle
import shutil
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import bvarjax as bv
from bvarjax.core import spec
from bvarjax.kernels.algebra.linalg import in_precision
from bvarjax.runtime import program_cache
from bvarjax.runtime.compilation import compiled, forget_programs
from bvarjax.runtime.sweeps import start_chain
from tests.support import ROOT, compilations, panel, quick_fit, sweep_of

pytestmark = pytest.mark.usefixtures("x64")
SCRIPT = """
import jax, bvarjax as bv
from tests.support import compilations, panel, quick_fit
flags = dict(jax.config.values)
with compilations() as compiled:
    fit = quick_fit(bv.VAR(1, bv.Minnesota(), bv.Constant()), panel(), sampler="block")
assert all(jax.config.values[name] == value for name, value in flags.items())
print(any("advance" in x["fun_name"] for x in compiled), float(fit.posterior["coefficients"].sum()))
"""


@pytest.fixture
def programs(monkeypatch, tmp_path):
    """An empty cache, with JAX's own turned off."""
    monkeypatch.setenv("BVARJAX_CACHE", str(tmp_path))
    flags = {name: value for name, value in jax.config.values.items() if "cache" in name}
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "programs"
    for name, value in flags.items():
        jax.config.update(name, value)
    reset_cache()


def afresh():
    """Call a function as a new process would. Return whether it had to be compiled."""
    sweep = sweep_of(bv.VAR(1, bv.Fixed(), bv.Constant()), panel())
    forget_programs()
    with compilations() as built:
        key = start_chain(sweep, np.asarray(0), np.asarray(0))[0]
    assert jax.random.key_data(key).any()
    return any("start_chain" in x["fun_name"] for x in built)


@pytest.mark.slow
def test_a_second_process_compiles_no_sweep_and_gets_the_same_draws(programs):
    """The block sampler calls LAPACK, which a process that lowers nothing has not yet found."""
    command = [sys.executable, "-c", SCRIPT]
    first, second = (subprocess.check_output(command, cwd=ROOT, text=True).split() for _ in "12")
    assert first[0] == "True" and second == ["False", first[1]]


def test_results_that_are_no_arrays_come_back_from_a_file_as_they_were(programs):
    for _ in range(2):
        forget_programs()
        with compilations() as built:
            found = compiled(in_precision)((np.ones(2), True, bv.Horseshoe()), "float32")
        assert found[0].dtype == "float32" and found[1] is True and found[2] == bv.Horseshoe()
    assert not built


@pytest.mark.slow
def test_a_variational_fit_is_the_same_from_the_files(programs):
    model, fits = bv.VAR(1, bv.Minnesota(), bv.Constant()), []
    for _ in range(2):
        forget_programs()
        with compilations() as built:
            fits.append(quick_fit(model, panel(), method="variational"))
    assert not any("step" in x["fun_name"] for x in built)
    assert fits[0].posterior.identical(fits[1].posterior)


def test_a_damaged_file_is_replaced(programs):
    assert [afresh(), afresh()] == [True, False]
    for path in programs.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert [afresh(), afresh()] == [True, False]


def test_other_flags_source_or_processors_get_another_program(programs, monkeypatch):
    assert afresh()
    with jax.threefry_partitionable(False):
        assert afresh()
    for name, value in [("_SOURCE", b"other"), ("_machine", lambda: "other")]:
        monkeypatch.setattr(program_cache, name, value)
        assert afresh()
    assert not afresh()


def test_what_jaxs_own_cache_supplies_is_not_stored(programs, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
    assert [afresh(), afresh()] == [True, False]
    shutil.rmtree(programs)
    assert afresh() and not programs.exists()


def test_a_users_class_is_never_stored(programs, monkeypatch):
    monkeypatch.setattr(spec, "_CLASSES", dict(spec._CLASSES))
    monkeypatch.setitem(globals(), "Mine", type("Mine", (bv.Minnesota,), {"__module__": __name__}))
    theirs = jax.tree.structure(globals()["Mine"]())
    assert program_cache.place_of(jax.tree.structure(bv.Minnesota()))
    assert program_cache.place_of(theirs) is None and program_cache.place_of(lambda: 0) is None


def test_the_longest_unused_program_makes_room(programs, monkeypatch):
    program = jax.jit(lambda x: x + 1).lower(1.0).compile()
    for age, name in enumerate("ab"):
        program_cache.kept(programs / name, lambda: program)
        os.utime(programs / name, (age, age))
    assert program_cache.kept(programs / "a", None)(1.0) == 2
    monkeypatch.setattr(program_cache, "MOST_BYTES", 2.5 * (programs / "a").stat().st_size)
    program_cache.kept(programs / "c", lambda: program)
    assert sorted(os.listdir(programs)) == ["a", "c"]


def test_only_programs_are_deleted_to_make_room(programs, monkeypatch):
    programs.mkdir(parents=True, exist_ok=True)
    mine = ["notes.txt", "0" * 64]
    for name in mine:
        (programs / name).write_text("mine")
    (programs / ("1" * 64)).write_bytes(zlib.compress(pickle.dumps("one with no label")))
    monkeypatch.setattr(program_cache, "MOST_BYTES", 1)
    program_cache.kept(programs / "a", jax.jit(lambda x: x + 1).lower(1.0).compile)
    assert sorted(os.listdir(programs)) == sorted(mine)


@pytest.mark.parametrize("name", [f"jit_f-{'0' * 64}-cache", "pip-cache"])
def test_jaxs_cache_goes_on_beside_a_file_with_no_time_of_use(name, tmp_path):
    from jax._src.lru_cache import LRUCache

    (tmp_path / name).write_text("half")
    cache = LRUCache(str(program_cache.fit_for_jax(tmp_path)), max_size=100)
    cache.put("key", b"code")
    assert cache.get("key") == b"code" and (tmp_path / name).exists() == (name == "pip-cache")


@pytest.mark.parametrize("folder", ["", str(ROOT / "README.md" / "inside")])
def test_no_folder_is_only_a_slower_start(folder, monkeypatch):
    monkeypatch.setenv("BVARJAX_CACHE", folder)
    assert program_cache.cache_folder() is None
    assert [afresh(), afresh()] == [True, True]

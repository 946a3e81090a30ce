"""Damaged files are noticed, and a disk that is full or has no locks spoils nothing."""

import os
import shutil
import subprocess
import sys

import jax
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime.stores.disk import DiskStore
from bvarjax.runtime.sweeps import shapes_of
from bvarjax.storage.run_folder import opened_run, read_run
from tests.support import FIXTURES, panel

EXACT = bv.VAR(1, bv.NaturalConjugate())
NO_FLOCK = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"


@pytest.fixture(scope="module")
def fit():
    return EXACT.fit(panel(), 20, progress=False)


def zeroed(whole, first, count=64):
    return (whole[:first] + bytes(count) + whole[first + count :])[: len(whole)]


def test_zeroed_bytes_anywhere_in_a_saved_fit_are_noticed(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    opened = xr.load_dataset(path, group="posterior")
    assert opened.coefficients.variable.equals(fit.posterior.coefficients.variable)
    for first in [*range(0, len(whole), 251), len(whole) - 64, len(whole) - 4]:
        if (damaged := zeroed(whole, first)) != whole:
            path.write_bytes(damaged)
            with pytest.raises(bv.InputError, match="damaged"):
                bv.load(path)


def test_a_fit_that_another_program_added_to_still_opens(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    xr.Dataset({"note": 1}).to_netcdf(path, mode="a", group="mine", engine="h5netcdf")
    assert bv.load(path).posterior.equals(fit.posterior)


def test_a_broken_fit_with_no_checksum_gets_a_message(tmp_path):
    whole = (FIXTURES / "format_2" / "results" / "fit.nc").read_bytes()
    for mark in (b"OHDR", b"TREE", b"FRHP"):
        (tmp_path / "fit.nc").write_bytes(whole.replace(mark, bytes(4)))
        if mark in whole:
            with pytest.raises(bv.InputError, match="damaged"):
                bv.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("name", ["coefficients.1.bin", "chain.1.npz", "run.nc"])
def test_zeroed_bytes_in_a_run_are_noticed(name, tmp_path):
    EXACT.fit(panel(), 20, progress=False, folder=tmp_path)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(zeroed(whole, len(whole) // 4, len(whole) // 2))
    with pytest.raises(bv.InputError, match=f"{name} is damaged"):
        bv.load(tmp_path)


@pytest.mark.parametrize("room", [*(x / 16 for x in range(16)), 0.9999])
def test_a_full_disk_is_a_message_and_leaves_the_earlier_file(fit, room, tmp_path):
    resource = pytest.importorskip("resource")
    fit.save(path := tmp_path / "fit.nc")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * len(before)), limits[1]))
    try:
        with pytest.raises(bv.InputError, match=r"Cannot write .*fit.nc: File too large"):
            fit.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_fit_opens_when_hdf5_cannot_lock_it(fit, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    fit.save(tmp_path / "fit.nc")
    with (tmp_path / "fit.nc").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert bv.load(tmp_path / "fit.nc").posterior.equals(fit.posterior)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
def test_runs_and_files_work_where_no_library_can_lock(tmp_path):
    (tmp_path / "flock.c").write_text(NO_FLOCK)
    subprocess.run(["cc", "-shared", "-fPIC", "-oflock.so", "flock.c"], cwd=tmp_path, check=True)
    run = shutil.copytree(FIXTURES / "format_2" / "results" / "run", tmp_path / "run")
    code = (
        "import sys, bvarjax as bv; bv.extend(sys.argv[1], 2, progress=False).save(sys.argv[2]); "
        "print(bv.load(sys.argv[2]).settings.draws)"
    )
    command = [sys.executable, "-c", code, run, tmp_path / "fit.nc"]
    without = os.environ | {"LD_PRELOAD": str(tmp_path / "flock.so")}
    assert subprocess.check_output(command, env=without, text=True) == "8\n"


@pytest.mark.slow
def test_thinned_files_that_a_run_with_no_record_left_aside_are_moved_up(tmp_path):
    run = shutil.copytree(FIXTURES / "format_2" / "run", tmp_path / "run")
    (run / "stage.thinned").mkdir()
    for name in ("chain.1.npz", "loadings.0.bin", "stage.json"):
        (run / name).rename(run / "stage.thinned" / name)
        (run / name).write_text("not yet thinned")
    with pytest.raises(bv.InputError, match="being thinned"):
        bv.load(run)
    model, sample, settings = read_run(run)
    with jax.enable_x64(True), opened_run(model, sample, settings, resume=True) as settings:
        problem = model.problem(sample)
        job = engine_of(problem).chains(problem, settings).job
        DiskStore(job.ledger(shapes_of(job.build)[1]), settings)
    assert not list(run.glob("*.kept.*")) and not (run / "stage.thinned").exists()
    assert bv.load(run).posterior.equals(bv.load(FIXTURES / "format_2" / "run").posterior)

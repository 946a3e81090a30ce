"""The folder of a long run: what it is a run of, and who may write to it."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bvarjax.data.sample import Sample
from bvarjax.errors import InputError
from bvarjax.files import PathLike, writing
from bvarjax.inference.settings import Settings
from bvarjax.spec import Spec, from_dict
from bvarjax.storage import read_fit, write_fit

_RECORD = "run.nc"
_LOCK = "run.lock"
# The settings that decide the draws. The rest may change when a run goes on.
_DECISIVE = ("warmup", "chains", "thin", "seed", "method", "sampler")


def read_run(folder: PathLike) -> tuple[Any, Sample, Settings]:
    """Return the model, the sample and the settings of the run in a folder."""
    place = Path(folder).expanduser()
    if not (place / _RECORD).is_file():
        raise InputError(f"{place} holds no run: it has no {_RECORD}. Give the `folder` of a fit.")
    _, sample, details = read_fit(place / _RECORD)
    settings = Settings(
        **details["settings"], folder=str(place), fingerprint=details["fingerprint"]
    )
    return from_dict(details["model"]), sample, settings


def _fingerprint(model: Spec, sample: Sample, settings: Settings) -> str:
    described = [
        model.to_dict(),
        [settings.to_dict()[name] for name in _DECISIVE],
        list(sample.data),
    ]
    digest = hashlib.sha256(json.dumps(described).encode())
    for table in (sample.data, sample.exogenous):
        digest.update(np.ascontiguousarray(table.to_numpy(float)).tobytes())
    return digest.hexdigest()


def _same_run(folder: Path, model: Spec, sample: Sample, settings: Settings) -> Settings:
    found_model, found_sample, found = read_run(folder)
    differences = [
        f"{name}={getattr(found, name)!r}"
        for name in _DECISIVE
        if getattr(found, name) != getattr(settings, name)
    ]
    if found_model != model:
        differences.append(f"the model {found_model!r}")
    same_exogenous = sample.exogenous.equals(found_sample.exogenous) or not (
        sample.exogenous.size or found_sample.exogenous.size
    )
    if not (sample.history.equals(found_sample.history) and same_exogenous):
        differences.append("other data")
    if differences:
        raise InputError(
            f"{folder} holds a run with {' and '.join(differences)}, which cannot go on as this "
            "one. Choose another folder."
        )
    draws = max(found.draws, settings.draws)
    return dataclasses.replace(
        settings, draws=draws, path_thin=found.path_thin, fingerprint=found.fingerprint
    )


def clear_run(folder: Path) -> None:
    """Delete a run's own files, and nothing else."""
    if (folder / _RECORD).exists():
        with _locked(folder), writing(folder):
            for pattern in ("chain.*.npz", "*.*.bin", _RECORD):
                for path in folder.glob(pattern):
                    path.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"Another process is running in {folder}. Let it finish."
                ) from None
        yield
    finally:
        lock.release()


@contextmanager
def opened_run(model: Spec, sample: Sample, settings: Settings, resume: bool) -> Iterator[Settings]:
    """Hold the run's folder, if it has one, and yield the settings to run with."""
    if settings.folder is None or settings.read_only:
        if resume and settings.folder is None:
            raise InputError("resume=True needs the `folder` of the run.")
        yield settings
        return
    folder = Path(settings.folder).expanduser().resolve()
    settings = dataclasses.replace(settings, folder=str(folder), path_thin=settings.path_stride)
    with _locked(folder):
        if not (folder / _RECORD).exists():
            if any(folder.glob("chain.*.npz")) or any(folder.glob("*.*.bin")):
                raise InputError(
                    f"{folder} has a run's files but no {_RECORD}. Choose another folder."
                )
            settings = dataclasses.replace(
                settings, fingerprint=_fingerprint(model, sample, settings)
            )
        elif resume:
            settings = _same_run(folder, model, sample, settings)
        else:
            raise InputError(
                f"{folder} already holds a run. Go on with resume=True (`bvarjax resume`), or "
                "choose another folder."
            )
        details = {
            "model": model.to_dict(),
            "settings": settings.to_dict(),
            "fingerprint": settings.fingerprint,
        }
        write_fit(folder / _RECORD, xr.Dataset(), sample, details, overwrite=True)
        yield settings

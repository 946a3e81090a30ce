"""The folder of a long run: what it is a run of, and who may write to it."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bvarjax.core import lease
from bvarjax.core.errors import InputError
from bvarjax.core.files import PathLike, as_path, atomic, remove_partial_files
from bvarjax.core.folder import Folder, held
from bvarjax.core.spec import Spec, from_dict
from bvarjax.data.sample.sample import Sample
from bvarjax.runtime.machine import hosts
from bvarjax.runtime.settings import SHORT_WARMUP, Settings
from bvarjax.runtime.stores.disk import SPARSE, STAGE, checkpoint_names
from bvarjax.storage.fit_file import read_fit, write_fit

_RECORD, _LOCK = "run.nc", "run.lock"
# The folder that `replacing_run` holds for the run that this thread is about to start.
_LENT: ContextVar[Folder | None] = ContextVar("lent", default=None)
# The settings that decide the draws. The rest may change when a run goes on.
_DECISIVE = (
    "warmup",
    "chains",
    "thin",
    "seed",
    "method",
    "sampler",
    "init",
    "tolerance",
    "max_iterations",
    "superchains",
    "dtype",
    "until",
    "starts",
)


def read_run(folder: PathLike) -> tuple[Any, Sample, Settings]:
    """Return the model, the sample and the settings of the run in a folder."""
    place = as_path(folder)
    if not (place / _RECORD).is_file():
        raise InputError(f"{place} holds no run: it has no {_RECORD}. Give the `folder` of a fit.")
    _, sample, details, _ = read_fit(place / _RECORD)
    settings = Settings(
        **details["settings"], folder=str(place), fingerprint=details["fingerprint"]
    )
    return from_dict(details["model"]), sample, settings


def _fingerprint(model: Spec, sample: Sample, settings: Settings) -> str:
    described = [
        model.to_dict(),
        [settings.to_dict().get(name) for name in _DECISIVE],
        list(sample.data),
    ]
    digest = hashlib.sha256(json.dumps(described).encode())
    for table in (sample.data, sample.exogenous, *(x.figures for x in sample.aggregates.values())):
        digest.update(np.ascontiguousarray(table.to_numpy(float)).tobytes())
    return digest.hexdigest()


def _same_run(folder: Path, model: Spec, sample: Sample, settings: Settings) -> Settings:
    found_model, found_sample, found = read_run(folder)
    if (found.sampler, settings.sampler) == ("auto", "focused"):  # It began with the full scan.
        settings = dataclasses.replace(settings, sampler=found.sampler)
    if settings.until and (found.warmup, settings.warmup) == (1000, SHORT_WARMUP):
        settings = dataclasses.replace(settings, warmup=found.warmup)  # A format 2 run's default.
    differences = [
        f"{name}={getattr(found, name)!r}"
        for name in _DECISIVE
        if getattr(found, name) != getattr(settings, name)
    ]
    if found_model.to_dict() != model.to_dict():
        differences.append(f"the model {found_model!r}")
    same_exogenous = sample.exogenous.equals(found_sample.exogenous) or not (
        sample.exogenous.size or found_sample.exogenous.size
    )
    figures = [[y.figures.tolist() for y in x.aggregates.values()] for x in (sample, found_sample)]
    if not (
        sample.history.equals(found_sample.history)
        and same_exogenous
        and str(figures[0]) == str(figures[1])
    ):
        differences.append("other data")
    if differences:
        raise InputError(
            f"{folder} holds a run with {' and '.join(differences)}, which cannot go on as this "
            "one. Choose another folder."
        )
    draws = max(found.draws, settings.draws)
    return dataclasses.replace(
        settings,
        draws=draws,
        path_thin=found.path_thin,
        rounding=found.rounding,
        padding=found.padding,
        fingerprint=found.fingerprint,
    )


def _inherited(folder: Path) -> list[str]:
    """Name the files of a run that kept no record of them."""
    if not (folder / _RECORD).is_file():
        return []
    try:
        _, _, details, _ = read_fit(folder / _RECORD)
    except InputError:
        return []
    if "fingerprint" not in details:
        return []
    settings, names = Settings(**details["settings"]), [_RECORD]
    quantities = ["coefficients", "imputed", SPARSE]
    with suppress(InputError):  # A user's own prior may not be defined here.
        model: Any = from_dict(details["model"])
        quantities += [*model.prior.dims, *model.covariance.dims]
    for chain in range(settings.chains):
        names += [*checkpoint_names(chain), *(f"{name}.{chain}.bin" for name in quantities)]
    with suppress(OSError, ValueError, TypeError):
        if "plotted" in (plan := json.loads((folder / "plan.json").read_bytes())):
            names += ["plan.json", *["levels.nc"] * (plan.get("units") != "fitted")]
    names += [STAGE] * bool(settings.until)
    remove_partial_files(folder, names)
    return names


def _progress(folder: Folder) -> dict[str, tuple[int, int]]:
    """Return the size and time of each of the run's files but its description."""
    found = {name: (folder.path / name).stat() for name in folder.names if name != _RECORD}
    return {name: (x.st_size, x.st_mtime_ns) for name, x in found.items()}


def settle_run(path: Path) -> None:
    """Finish or undo what a killed process left halfway, so that the folder holds one run."""
    with held(path.resolve(), _inherited, _LOCK):
        pass


@contextmanager
def replacing_run(path: Path, companions: Sequence[str]) -> Iterator[None]:
    """Set a run's own files aside, and bring them back if the run that replaces it is refused.

    The `companions` are further files that the caller is about to write there.
    """
    with (
        held(path.resolve(), _inherited, _LOCK) as folder,
        folder.superseding([*companions, _RECORD], proof=_RECORD),
    ):
        token = _LENT.set(folder)
        try:
            yield
        finally:
            _LENT.reset(token)


@contextmanager
def opened_run(model: Spec, sample: Sample, settings: Settings, resume: bool) -> Iterator[Settings]:
    """Hold the run's folder, if it has one, and yield the settings to run with."""
    if settings.folder is None or settings.read_only:
        if resume and settings.folder is None:
            raise InputError("resume=True needs the `folder` of the run.")
        yield settings
        return
    folder = as_path(settings.folder).resolve()
    settings = dataclasses.replace(settings, folder=str(folder), path_thin=settings.path_stride)
    lent = _LENT.get()
    holding = nullcontext(lent) if lent and lent.path == folder else held(folder, _inherited, _LOCK)
    with holding as owned:
        if not (folder / _RECORD).exists():
            if owned is not lent and (folder / checkpoint_names(0)[0]).exists():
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
        owned.claim([_RECORD])
        record, files = folder / _RECORD, _progress(owned)
        earlier = record.read_bytes() if record.exists() else None
        write_fit(record, xr.Dataset(), sample, details, overwrite=True)
        try:
            yield settings
        except InputError:
            # A request that is refused before it writes leaves the folder as it was.
            lease.check_held(folder)
            if _progress(owned) == files:
                if earlier is None:
                    owned.drop(_RECORD)
                else:
                    with atomic(record, overwrite=True) as partial:
                        partial.write_bytes(earlier)
            raise


def check_same_everywhere(fits: Sequence[tuple[Spec, Sample]], settings: Settings) -> None:
    """Refuse a run that spans processes unless they were all asked for the same."""
    if hosts.are_used(settings):
        described = [_fingerprint(model, sample, settings) for model, sample in fits]
        described.append(f"{settings.draws} {settings.path_thin} {settings.folder is None}")
        hosts.check_same(hashlib.sha256(" ".join(described).encode()).hexdigest())


@contextmanager
def shared_run(model: Spec, sample: Sample, settings: Settings, resume: bool) -> Iterator[Settings]:
    """`opened_run`, for a run that may span processes. The first of them holds the folder."""
    spread = hosts.are_used(settings)
    check_same_everywhere([(model, sample)], settings)
    holds = not spread or hosts.is_ours(0)
    with ExitStack() as stack:
        with hosts.together(spread):
            if holds:
                settings = stack.enter_context(opened_run(model, sample, settings, resume))
        with hosts.together(spread):
            if not holds and settings.folder is not None:
                settings = read_run(settings.folder)[2]
        yield settings

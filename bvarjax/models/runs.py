"""Open saved fits, and go on with runs that were streamed to a folder."""

import dataclasses

from bvarjax.core.checks import check_integer, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.files import PathLike, as_path
from bvarjax.core.spec import from_dict
from bvarjax.models.fit import Fit
from bvarjax.runtime.settings import Settings
from bvarjax.storage.fit_file import read_fit
from bvarjax.storage.run_folder import read_run


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, with this release or an earlier one.

    The folder of a run gives the draws up to its last checkpoint, even while it is running.
    """
    if as_path(path).is_dir():
        model, sample, settings = read_run(path)
        return model.fit_sample(
            sample, dataclasses.replace(settings, read_only=True, progress=False)
        )
    posterior, sample, details, sparse = read_fit(path)
    if "fingerprint" in details:
        raise InputError(f"{path} only describes a run. Load the folder that holds it.")
    model, settings = from_dict(details["model"]), Settings(**details["settings"])
    return Fit(
        model, posterior, sample, settings, details["log_marginal_likelihood"], sparse=sparse
    )


def _go_on(folder: PathLike, draws: int, progress: bool, max_seconds: float | None) -> Fit:
    check_integer("draws", draws, 0)
    model, sample, settings = read_run(folder)
    if settings.until:
        seconds = settings.max_seconds if max_seconds is None else max_seconds
        settings = dataclasses.replace(settings, more_draws=draws, max_seconds=seconds)
    elif max_seconds is None:
        settings = dataclasses.replace(settings, draws=settings.draws + draws)
    else:
        refuse("max_seconds", max_seconds, "left out for a run with a fixed number of draws")
    return model.fit_sample(sample, dataclasses.replace(settings, progress=progress), resume=True)


def extend(folder: PathLike, draws: int, *, progress: bool = True) -> Fit:
    """Add `draws` kept draws to each chain of a run, as if they had been asked for at first."""
    return _go_on(folder, draws, progress, None)


def resume(folder: PathLike, *, progress: bool = True, max_seconds: float | None = None) -> Fit:
    """Finish a run from its last checkpoints. The draws are those of an unbroken run.

    A run until convergence gets its `max_seconds` anew, or the ones given here.
    """
    return _go_on(folder, 0, progress, max_seconds)

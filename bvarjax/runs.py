"""Open saved fits, and go on with runs that were streamed to a folder."""

import dataclasses

from bvarjax.checks import check_integer
from bvarjax.errors import InputError
from bvarjax.files import PathLike, as_path
from bvarjax.fit import Fit
from bvarjax.inference.settings import Settings
from bvarjax.run_folder import read_run
from bvarjax.spec import from_dict
from bvarjax.storage import read_fit


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, with this release or an earlier one.

    The folder of a run gives the draws up to its last checkpoint, even while it is running.
    """
    if as_path(path).is_dir():
        model, sample, settings = read_run(path)
        return model.fit_sample(
            sample, dataclasses.replace(settings, read_only=True, progress=False)
        )
    posterior, sample, details = read_fit(path)
    if "fingerprint" in details:
        raise InputError(f"{path} only describes a run. Load the folder that holds it.")
    model, settings = from_dict(details["model"]), Settings(**details["settings"])
    return Fit(model, posterior, sample, settings, details["log_marginal_likelihood"])


def extend(folder: PathLike, draws: int, *, progress: bool = True) -> Fit:
    """Add `draws` kept draws to each chain of a run, as if they had been asked for at first."""
    check_integer("draws", draws, 0)
    model, sample, settings = read_run(folder)
    settings = dataclasses.replace(settings, draws=settings.draws + draws, progress=progress)
    return model.fit_sample(sample, settings, resume=True)


def resume(folder: PathLike, *, progress: bool = True) -> Fit:
    """Finish a run from its last checkpoints. The draws are those of an unbroken run."""
    return extend(folder, 0, progress=progress)

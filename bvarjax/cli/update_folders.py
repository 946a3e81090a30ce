"""The numbered folders of a run's updates. Each appears whole or not at all."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

from bvarjax.cli.plan import KEPT_PLAN
from bvarjax.cli.vintage import digest
from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic
from bvarjax.results.fit import Fit

UPDATES, _RECORD = "updates", "update.json"


class Record(NamedTuple):
    """What a later update needs to know of this one.

    Attributes:
        run: The `identity` of the fit that the chain of updates started from.
        subject: The series, period and unit of the nowcast.
        path: The rows of its path, up to this update.
    """

    run: str
    subject: list[str]
    path: list[dict[str, Any]]

    def save(self, folder: Path) -> None:
        with atomic(folder / _RECORD, overwrite=True) as temporary:
            temporary.write_text(json.dumps(self._asdict()), encoding="utf-8")


def identity(fit: Fit) -> str:
    """Return a text that changes when a run is replaced or extended."""
    first = fit.posterior["coefficients"][0, 0].values.tobytes()
    described = f"{digest(fit.sample.history)} {fit.settings.chains} {fit.settings.draws}"
    return hashlib.sha256(described.encode() + first).hexdigest()


def numbered(out: Path) -> list[Path]:
    """A user's own folder, such as one for a year, has neither an update's record nor its plan."""
    found = [x for x in (out / UPDATES).glob("*") if x.name.isdecimal()]
    found = [x for x in found if (x / _RECORD).exists() or (x / KEPT_PLAN).exists()]
    return sorted(found, key=lambda x: int(x.name))


def updates_of(out: Path, run: str) -> dict[Path, Record]:
    """Return this run's updates, oldest first."""
    found = {}
    for folder in numbered(out):
        try:
            found[folder] = Record(**json.loads((folder / _RECORD).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{folder / _RECORD} is missing or damaged. Move that folder out of {UPDATES}."
            ) from error
    return {folder: record for folder, record in found.items() if record.run == run}


def next_folder(out: Path) -> Path:
    numbers = itertools.count(max((int(x.name) for x in numbered(out)), default=0) + 1)
    return next(path for x in numbers if not (path := out / UPDATES / f"{x:03}").exists())

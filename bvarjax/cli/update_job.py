"""`bvarjax update`: bring a run's results up to newer data, in numbered folders of their own."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bvarjax.briefing.agenda import KEPT_PLAN, RUN
from bvarjax.briefing.assembly import assemble
from bvarjax.briefing.chapters.nowcast_news import (
    NowcastChange,
    news_chapter,
    news_of,
    path_rows,
    target_of,
)
from bvarjax.briefing.planning import agenda_in
from bvarjax.briefing.scenario_specs import carried
from bvarjax.briefing.unrecorded import results_in
from bvarjax.cli.config import Table
from bvarjax.cli.model_section import mixing_frequencies
from bvarjax.cli.vintage import digest, has_news, newer_options, read_newer, recorded
from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic
from bvarjax.core.folder import Folder, held, is_changing
from bvarjax.data.sample.releases import as_table
from bvarjax.models.fit import Fit
from bvarjax.models.runs import load

# When the nowcast is of another period than last time, so many earlier updates are explained again.
_RETRACED = 6
UPDATES, _RECORD = "updates", "update.json"


class UpdateRecord(NamedTuple):
    """What a later update needs to know of this one.

    Attributes:
        run: The `identity` of the fit that the chain of updates started from.
        subject: The series, period and unit of the nowcast.
        path: The rows of its path, up to this update.
    """

    run: str
    subject: list[str]
    path: list[dict[str, Any]]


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


def updates_of(out: Path, run: str) -> dict[Path, UpdateRecord]:
    """Return this run's updates, oldest first."""
    found = {}
    for folder in numbered(out):
        try:
            found[folder] = UpdateRecord(
                **json.loads((folder / _RECORD).read_text(encoding="utf-8"))
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{folder / _RECORD} is missing or damaged. Move that folder out of {UPDATES}."
            ) from error
    return {folder: record for folder, record in found.items() if record.run == run}


def next_folder(out: Path) -> Path:
    numbers = itertools.count(max((int(x.name) for x in numbered(out)), default=0) + 1)
    return next(path for x in numbers if not (path := out / UPDATES / f"{x:03}").exists())


def _earlier_path(
    out: Path, updates: Mapping[Path, UpdateRecord], news: NowcastChange, units: Mapping[str, str]
) -> list[dict[str, Any]]:
    """Return how the earlier updates moved the same nowcast."""
    folders = [out, *updates]
    if updates and updates[folders[-1]].subject == [*news.target, news.unit]:
        return updates[folders[-1]].path
    rows = []
    for before, after in pairwise(folders[-_RETRACED - 1 :]):
        if (before / "fit.nc").is_file() and (after / "fit.nc").is_file():
            later = load(after / "fit.nc")
            found = news_of(load(before / "fit.nc"), as_table(later.sample), news.target, units)
            is_release = len(found.table) and found.unit == news.unit
            rows += path_rows(found, later, f"update {int(after.name)}") if is_release else []
    return rows


def _before_release(fit: Fit, folders: Sequence[Path]) -> Fit:
    """Return the newest of the folders' fits that has other data than this one."""
    earlier = (load(x / "fit.nc") for x in reversed(folders) if (x / "fit.nc").is_file())
    return next((x for x in earlier if not as_table(x.sample).equals(as_table(fit.sample))), fit)


@mixing_frequencies
def update_job(
    out: Path, files: Sequence[Path], changes: Table, series: str | None, period: str | None
) -> str:
    """Build on the last update, write a new folder, and return what there is to say of it."""
    if not (out / "fit.nc").is_file() and not is_changing(out):
        remedy = "Give the --out folder of `bvarjax run`."
        if (out / RUN / "run.nc").is_file():
            remedy = f"Finish its run with `bvarjax resume {out}`."
        raise InputError(f"{out} holds no fit.nc. {remedy}")
    if out.absolute().parent.name == UPDATES and (out / _RECORD).exists():
        raise InputError(f"{out} is an update. Give its run's folder, {out.absolute().parents[1]}.")
    with held(out, results_in) as owned:
        return _update(owned, files, changes, series, period)


def _update(
    owned: Folder, files: Sequence[Path], changes: Table, series: str | None, period: str | None
) -> str:
    out = owned.path
    fit, folder = load(out / "fit.nc"), next_folder(out)
    run = identity(fit)
    updates = updates_of(out, run)
    last = [out, *updates][-1]
    if updates:
        fit = load(last / "fit.nc")
    agenda = agenda_in(last, fit.model, fit.sample)
    options = newer_options(agenda.data, files, changes)
    read = read_newer(options, fit.sample)
    newer, units = fit.model.as_fitted(read, fit.sample), agenda.report.get("units", {})
    is_new = digest(read) != agenda.digest and has_news(fit.sample, newer)
    updated, starts_anew = fit.update(newer) if is_new else fit, bool(numbered(out)) and not updates
    target = target_of(updated.sample, agenda.headline(fit.sample), series, period)
    # With no new data, another series or period has the last release explained again.
    is_asked = (series or period) and updates
    if not is_new and not (is_asked and updates[last].subject[:2] != list(target)):
        return f"Nothing is new or revised since the results in {last}, so nothing was written."
    news = news_of(fit if is_new else _before_release(fit, [out, *updates]), newer, target, units)
    rows = _earlier_path(out, updates, news, units)
    rows += path_rows(news, updated, f"update {int(folder.name)}") if is_new or not rows else []
    agenda, overtaken = carried(agenda, fit.sample, updated.sample)
    agenda = replace(recorded(agenda, options, read), digest=digest(read))
    briefing = assemble(updated, agenda, news_chapter(news, rows))
    with owned.adding(folder) as partial:
        briefing._write(partial)
        with atomic(partial / _RECORD, overwrite=True) as temporary:
            record = UpdateRecord(run, [*news.target, news.unit], rows)
            temporary.write_text(json.dumps(record._asdict()), encoding="utf-8")
    anew = "The earlier updates are of another fit. This one starts from the run as it is now."
    lines = [anew] * starts_anew + [
        f"The scenario {name!r} is left out, because all of its periods are now published."
        for name in overtaken
    ]
    lines.append(f"Wrote the update to {folder}. Start with {folder / 'report.html'}")
    return "\n".join([*lines, "", str(briefing)])

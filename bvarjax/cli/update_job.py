"""`bvarjax update`: bring a run's results up to newer data, and explain the change."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.cli import news_report
from bvarjax.cli.aggregation import mixing_frequencies
from bvarjax.cli.briefing import usual_headline
from bvarjax.cli.carry import carried
from bvarjax.cli.config import Table, load_config, load_levels
from bvarjax.cli.job_results import Say, write_results
from bvarjax.cli.news import News, news_of, target_of
from bvarjax.cli.plan import FROM_LEVELS, KEPT_PLAN, RUN, Plan
from bvarjax.cli.planning import make_plan
from bvarjax.cli.unrecorded import results_in
from bvarjax.cli.update_folders import Record, identity, next_folder, numbered, updates_of
from bvarjax.cli.vintage import as_table, digest, has_news, newer_options, read_newer, recorded
from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic, write_csv
from bvarjax.core.folder import Folder, held, is_changing
from bvarjax.models.runs import load
from bvarjax.results.fit import Fit

# When the nowcast is of another period than last time, so many earlier updates are explained again.
_RETRACED = 6


class Request(NamedTuple):
    """`changes` are keys of [data]. What is None is chosen to suit the run."""

    files: Sequence[Path]
    changes: Table
    series: str | None = None
    period: str | None = None


def _plan_in(folder: Path, fit: Fit) -> Plan:
    """A folder that has lost its plan gets that of a run with no options."""
    for name in (KEPT_PLAN, f"{RUN}/plan.json"):
        if (folder / name).is_file():
            return Plan.load(folder, name)
    config = load_config(folder / "fit.nc", {})
    return make_plan(config, fit.model, fit.sample, dict(fit.sample.source.codes))[0]


def _path_rows(news: News, folder: Path, fit: Fit) -> list[dict[str, Any]]:
    """Sum an update's impacts by series."""
    release = f"update {int(folder.name)}, to {fit.sample.history.index[-1]}"
    sums = news.table.groupby(["series", "name"], sort=False)["impact"].sum().reset_index()
    rows = sums.to_dict("records") or [{"series": "", "name": "", "impact": 0.0}]
    return [{"release": release, **x, "before": news.before, "nowcast": news.after} for x in rows]


def _earlier_path(
    out: Path, updates: Mapping[Path, Record], news: News, units: Mapping[str, str]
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
            rows += _path_rows(found, after, later) if is_release else []
    return rows


def _before_release(fit: Fit, folders: Sequence[Path]) -> Fit:
    """Return the newest of the folders' fits that has other data than this one."""
    earlier = (load(x / "fit.nc") for x in reversed(folders) if (x / "fit.nc").is_file())
    return next((x for x in earlier if not as_table(x.sample).equals(as_table(fit.sample))), fit)


def _chart(path: pd.DataFrame, heading: str) -> bytes:
    from bvarjax.report.releases import releases_chart

    buffer = io.BytesIO()
    releases_chart(path.assign(series=path["name"]), heading).savefig(buffer, format="png")
    return buffer.getvalue()


@mixing_frequencies()
def update_job(out: Path, request: Request, say: Say) -> None:
    """Build on the last update, and write a new folder. Nothing that is there is changed."""
    if not (out / "fit.nc").is_file() and not is_changing(out):
        remedy = "Give the --out folder of `bvarjax run`."
        if (out / RUN / "run.nc").is_file():
            remedy = f"Finish its run with `bvarjax resume {out}`."
        raise InputError(f"{out} holds no fit.nc. {remedy}")
    if out.absolute().parent.name == "updates" and (out / "update.json").exists():
        raise InputError(f"{out} is an update. Give its run's folder, {out.absolute().parents[1]}.")
    with held(out, results_in) as owned:
        _update(owned, request, say)


def _update(owned: Folder, request: Request, say: Say) -> None:
    out = owned.path
    fit, folder = load(out / "fit.nc"), next_folder(out)
    run = identity(fit)
    updates = updates_of(out, run)
    last = [out, *updates][-1]
    if updates:
        fit = load(last / "fit.nc")
    plan = _plan_in(last, fit)
    options = newer_options(plan.data, request.files, request.changes)
    read = read_newer(options, fit.sample)
    newer, units = fit.model.as_fitted(read, fit.sample), plan.report.get("units", {})
    is_new = digest(read) != plan.digest and has_news(fit.sample, newer)
    updated, starts_anew = fit.update(newer) if is_new else fit, bool(numbered(out)) and not updates
    headline = plan.report.get("headline") or usual_headline(list(fit.data), plan.plotted)
    target = target_of(updated.sample, headline, request.series, request.period)
    # With no new data, another series or period has the last release explained again.
    is_asked = (request.series or request.period) and updates
    if not is_new and not (is_asked and updates[last].subject[:2] != list(target)):
        say(f"Nothing is new or revised since the results in {last}, so nothing was written.")
        return
    news = news_of(fit if is_new else _before_release(fit, [out, *updates]), newer, target, units)
    title = fit.sample.source.title(target.series)
    rows = _earlier_path(out, updates, news, units)
    rows += _path_rows(news, folder, updated) if is_new or not rows else []
    path = pd.DataFrame(rows)
    chart = _chart(path, news_report.heading(news, title))
    plan, overtaken = carried(plan, fit.sample, updated.sample)
    plan = replace(recorded(plan, options, read), digest=digest(read))
    levels = load_levels(options) if plan.units in FROM_LEVELS else None

    with owned.adding(folder) as partial:
        section = news_report.section(news, title, chart)
        sheets = news_report.sheets(news, title, path)
        summary = write_results(updated, plan, partial, levels, [section], sheets)
        write_csv(news.table, partial / "news.csv", overwrite=True)
        write_csv(path, partial / "nowcast_path.csv", overwrite=True)
        with atomic(partial / "nowcast_path.png", overwrite=True) as temporary:
            temporary.write_bytes(chart)
        Record(run, [*news.target, news.unit], rows).save(partial)
    if starts_anew:
        say("The earlier updates are of another fit. This one starts from the run as it is now.")
    for name in overtaken:
        say(f"The scenario {name!r} is left out, because all of its periods are now published.")
    say(f"Wrote the update to {folder}. Start with {folder / 'report.html'}")
    say(f"\n{summary}\n\n{news_report.summary(news, title)}")

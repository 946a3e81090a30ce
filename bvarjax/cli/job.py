"""The main job: fit a model as a config says, and write the results to a folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

from bvarjax.briefing.agenda import RUN, Agenda
from bvarjax.briefing.assembly import assemble, possible_files
from bvarjax.briefing.briefing import check_empty
from bvarjax.briefing.planning import make_agenda
from bvarjax.briefing.unrecorded import results_in
from bvarjax.cli.config import Config, Table, load_data, read_instruments, without_instruments
from bvarjax.cli.model_section import build_model, method_of, mixing_frequencies, tied
from bvarjax.cli.vintage import recorded
from bvarjax.core.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.core.files import going_on
from bvarjax.core.folder import Folder, held
from bvarjax.core.warn import silenced
from bvarjax.models.fit import Fit
from bvarjax.models.plan import FitPlan
from bvarjax.models.recommend import recommended
from bvarjax.storage.fit_file import read_table, write_table
from bvarjax.storage.run_folder import replacing_run, settle_run

# With these units, the folder of the draws keeps the levels too.
_FROM_LEVELS = ("levels", "annualised")


def _sample(sampler: Callable[[], Fit]) -> Fit:
    with silenced(ConvergenceWarning):  # The summary says the same.
        fit = sampler()
    if fit.interrupted:
        raise KeyboardInterrupt
    return fit


def _without_sampling_again(out: Path) -> AbstractContextManager[None]:
    return going_on(
        f"The draws so far are safe in {out / RUN}. Make room, or move {out} to another disk. "
        f"Then `bvarjax resume {out}` goes on without sampling them again."
    )


def _with_levels(fit: Fit, agenda: Agenda, path: Path) -> Fit:
    """A fit of format 1 has no codes or levels of its own, so it takes those of its folder."""
    if fit.sample.source.codes or set(agenda.codes.values()) <= {1}:
        return fit
    levels = read_table(path) if agenda.units in _FROM_LEVELS else None
    source = replace(fit.sample.source, levels=levels, codes=agenda.codes).cut(fit.sample.history)
    return replace(fit, sample=replace(fit.sample, source=source))


def write_run(fit: Fit, folder: Folder) -> str:
    """Write the results of the folder's run, as its stored agenda says, and return a summary."""
    out = folder.path
    agenda = Agenda.load(out / RUN / "plan.json")
    briefing = assemble(_with_levels(fit, agenda, out / RUN / "levels.nc"), agenda)
    with folder.replacing() as place:
        briefing._write(place)
    wrote = f"Wrote the fit, the forecasts and the plots to {out}. Start with {out / 'report.html'}"
    return f"{fit}\n{wrote}\n\n{briefing}"


@mixing_frequencies
def run_job(config: Config, out: Path, overwrite: bool) -> str:
    """Check everything that can be checked, and only then sample."""
    config, data = without_instruments(config, load_data(config.data))
    window: Table = {key: config.data.get(key) for key in ("start", "end")}
    context: Table = window | {
        "exogenous": config.fit.get("exogenous"),
        "method": method_of(config.fit),
        "aggregation": config.model.get("aggregation"),
    }
    model = tied(build_model(config.model, partial(recommended, data, **context)), data, config)
    options = dict(config.fit)
    if not {"draws", "superchains"} & options.keys():
        options.setdefault("until", "converged")
    with silenced(DataWarning, "Left out"):  # The summary says the same.
        plan = FitPlan.of(model, data, folder=out / RUN, **window, **options)
    agenda = make_agenda(
        plan.model, plan.sample, config.briefing, partial(read_instruments, config.data)
    )
    agenda = recorded(agenda, config.data, data)
    levels = ["levels.nc"] * (agenda.units in _FROM_LEVELS)
    with held(out, results_in) as folder:
        if not overwrite:
            check_empty(folder, possible_files(agenda))
            if (out / RUN / "run.nc").exists():
                raise InputError(
                    f"{out} holds a run. Go on with `bvarjax resume {out}`, or use --overwrite."
                )
        folder.claim()  # Results with no record are known by the agenda, which is about to go.
        with replacing_run(out / RUN, ["plan.json", *levels]):
            agenda.save(out / RUN / "plan.json")
            if levels:
                known = plan.sample.source.levels
                write_table(out / RUN / levels[0], plan.sample.history if known is None else known)
            with _without_sampling_again(out):
                fit = _sample(plan.fit)
        with _without_sampling_again(out):
            return write_run(fit, folder)


def continue_job(out: Path, go_on: Callable[[Path], Fit]) -> str:
    """Apply `resume` or `extend` to the run in `out`, and write its results again."""
    no_run = InputError(f"{out} holds no run. Give the --out folder of `bvarjax run`.")
    if not (out / RUN).is_dir():
        raise no_run
    with held(out, results_in) as folder, _without_sampling_again(out):
        settle_run(out / RUN)
        if not (out / RUN / "plan.json").is_file():
            raise no_run
        return write_run(_sample(partial(go_on, out / RUN)), folder)

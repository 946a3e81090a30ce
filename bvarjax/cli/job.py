"""The main job: fit a model as a config says, and write the results to a folder."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from bvarjax.cli.aggregation import mixing_frequencies, tied
from bvarjax.cli.config import Config, Table, build_model, load_data, method_of
from bvarjax.cli.job_results import Say, check_empty, outputs, write_run
from bvarjax.cli.plan import RUN
from bvarjax.cli.planning import make_plan
from bvarjax.cli.structural_config import without_instruments
from bvarjax.cli.unrecorded import results_in
from bvarjax.cli.vintage import recorded
from bvarjax.core.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.core.files import going_on
from bvarjax.core.folder import held
from bvarjax.data.regressors import check_complete
from bvarjax.models.plan import missing_for
from bvarjax.models.recommend import recommended
from bvarjax.results.fit import Fit
from bvarjax.storage.fit_file import write_table
from bvarjax.storage.run_folder import replacing_run, settle_run


def _sample(sampler: Callable[[], Fit]) -> Fit:
    with warnings.catch_warnings():  # The summary says the same.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Left out", DataWarning)
        fit = sampler()
    if fit.interrupted:
        raise KeyboardInterrupt
    return fit


def _without_sampling_again(out: Path) -> AbstractContextManager[None]:
    return going_on(
        f"The draws so far are safe in {out / RUN}. Make room, or move {out} to another disk. "
        f"Then `bvarjax resume {out}` goes on without sampling them again."
    )


@mixing_frequencies()
def run_job(config: Config, out: Path, overwrite: bool, say: Say) -> None:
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
    choices = {key: config.fit[key] for key in ("missing", "exogenous") if key in config.fit}
    choices["missing"] = missing_for(
        config.fit.get("method", "auto"), choices.get("missing", "auto")
    )
    sample = model.sample(data, **window, **choices)
    codes = data.attrs["transform_codes"] if data.attrs["transformed"] else {}
    plan, levels = make_plan(config, model, sample, {name: codes.get(name, 1) for name in data})
    plan = recorded(plan, config.data, data)
    steps = len(sample.ragged) + plan.horizon
    future = model.extra_regressors(sample, steps)
    check_complete(future, "Add rows that hold its future values, or lower `horizon`.")
    model.check(sample, **{k: x for k, x in options.items() if k not in choices})
    with held(out, results_in) as folder:
        if not overwrite:
            check_empty(folder, outputs(plan))
            if (out / RUN / "run.nc").exists():
                raise InputError(
                    f"{out} holds a run. Go on with `bvarjax resume {out}`, or use --overwrite."
                )
        folder.claim()  # Results with no record are known by the plan, which is about to go.
        with replacing_run(out / RUN, ["plan.json", *["levels.nc"] * (levels is not None)]):
            plan.save(out / RUN)
            if levels is not None:
                write_table(out / RUN / "levels.nc", levels)
            with _without_sampling_again(out):
                fit = _sample(partial(model.fit, data, folder=out / RUN, **window, **options))
        with _without_sampling_again(out):
            write_run(fit, folder, say)


def continue_job(out: Path, go_on: Callable[[Path], Fit], say: Say) -> None:
    """Apply `resume` or `extend` to the run in `out`, and write its results again."""
    no_run = InputError(f"{out} holds no run. Give the --out folder of `bvarjax run`.")
    if not (out / RUN).is_dir():
        raise no_run
    with held(out, results_in) as folder, _without_sampling_again(out):
        settle_run(out / RUN)
        if not (out / RUN / "plan.json").is_file():
            raise no_run
        write_run(_sample(partial(go_on, out / RUN)), folder, say)

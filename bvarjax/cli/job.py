"""The main job: fit a model as a config says, and write the results to a folder."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bvarjax.cli.aggregation import mixing_frequencies, tied
from bvarjax.cli.config import Config, Table, build_model, load_data, method_of
from bvarjax.cli.job_results import RUN, Say, outputs, write_run
from bvarjax.cli.planning import make_plan
from bvarjax.cli.structural_config import without_instruments
from bvarjax.cli.vintage import recorded
from bvarjax.core.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.core.files import check_free
from bvarjax.data.regressors import check_complete
from bvarjax.models.model import missing_for
from bvarjax.models.recommend import recommended
from bvarjax.results.fit import Fit
from bvarjax.storage.fit_file import write_table
from bvarjax.storage.run_folder import replacing_run


def _sample(sampler: Callable[[], Fit]) -> Fit:
    with warnings.catch_warnings():  # The summary says the same.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Left out", DataWarning)
        fit = sampler()
    if fit.interrupted:
        raise KeyboardInterrupt
    return fit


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
    for path in outputs(out):
        check_free(path, overwrite)
    if not overwrite and (out / RUN / "run.nc").exists():
        raise InputError(
            f"{out} holds a run. Go on with `bvarjax resume {out}`, or use --overwrite."
        )
    model.check(sample, **{k: x for k, x in options.items() if k not in choices})
    with replacing_run(out / RUN, ["plan.json", "levels.nc"]):
        plan.save(out / RUN)
        if levels is not None:
            write_table(out / RUN / "levels.nc", levels)
        fit = _sample(partial(model.fit, data, folder=out / RUN, **window, **options))
    write_run(fit, out, say)


def continue_job(out: Path, go_on: Callable[[Path], Fit], say: Say) -> None:
    """Apply `resume` or `extend` to the run in `out`, and write its results again."""
    if not (out / RUN / "plan.json").is_file():
        raise InputError(f"{out} holds no run. Give the --out folder of `bvarjax run`.")
    write_run(_sample(partial(go_on, out / RUN)), out, say)

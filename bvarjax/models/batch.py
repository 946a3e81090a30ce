"""Many data sets or hyperparameter values, fitted in one compiled call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import pandas as pd

from bvarjax.core.checks import check_known, refuse
from bvarjax.core.errors import InputError, naming
from bvarjax.inference.chains import run_together
from bvarjax.inference.methods import Method, method_named
from bvarjax.inference.problem import Problem
from bvarjax.models.cautions import warn_of_convergence, warn_of_hazards, warn_of_left_out
from bvarjax.models.choices import engine_of, shaped, suited
from bvarjax.models.keywords import merged
from bvarjax.models.model import Model, missing_for, warn_of_seasons
from bvarjax.results.fit import Fit
from bvarjax.runtime.settings import Settings
from bvarjax.storage.run_folder import check_same_everywhere

_SAMPLE_OPTIONS = ("start", "end", "missing", "exogenous")
_RUN_OPTIONS = ("sampler", "path_thin", "memory_gb", "init", "superchains", "dtype")


def _pairs(model: Any, data: Any) -> list[tuple[Model, Any]]:
    models = list(model) if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(each, Model) for each in models):
        refuse("model", model, "a model, or a list of models")
    several = isinstance(data, list | tuple) or getattr(data, "ndim", 2) == 3
    tables = list(data) if several else [data]
    count = max(len(models), len(tables))
    if not tables or {len(models), len(tables)} - {1, count}:
        raise InputError(
            f"There are {len(models)} models and {len(tables)} data sets. Give one of either, or "
            "as many of each."
        )
    return list(zip(models * (count // len(models)), tables * (count // len(tables)), strict=True))


def _settled(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    settings = suited(settings, problem, ["rounding", "padding"])
    return shaped(problem, settings), settings


def fit_batch(
    model: Model | Sequence[Model],
    data: pd.DataFrame | Sequence[Any] | Any,
    draws: int = 2000,
    warmup: int = 1000,
    chains: int = 2,
    thin: int = 1,
    seed: int = 0,
    progress: bool = True,
    *,
    method: str | Method = "auto",
    chain_method: str = "vectorised",
    **options: Any,
) -> list[Fit]:
    """Return what `model.fit(data, ...)` would for each pair, up to rounding.

    The chains of all the fits that have one shape, and differ only in their data and in numerical
    hyperparameters, are a batch axis of one compiled call. Other fits are done in turn. Ctrl-C
    returns the draws so far only if every fit has some.

    Args:
        model: A model, or a list of them.
        data: A table, a list of tables, or an array whose first axis counts data sets.
        method: As for `fit`, but a batch cannot run until convergence.
        **options: `start`, `end`, `missing`, `exogenous`, `sampler`, `path_thin`, `memory_gb`,
            `init`, `superchains` and `dtype`, as for `fit`.
    """
    check_known("argument of fit_batch", options, _SAMPLE_OPTIONS + _RUN_OPTIONS)
    window = {name: options.pop(name) for name in _SAMPLE_OPTIONS if name in options}
    options |= {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
    options = merged(method, options | {"chain_method": chain_method}, fit_batch)
    settings = Settings(**options, progress=progress)
    if settings.until:
        refuse("until", settings.until, "left out of a batch, whose fits all take the same sweeps")
    window["missing"] = missing_for(settings.method, window.get("missing", "auto"))
    prepared = []
    for place, (each, table) in enumerate(_pairs(model, data)):
        with naming(f"In fit {place} of the batch"):
            sample = each.sample(table, **window)
            own = replace(settings, method=each._method_for(sample, settings.method))
            prepared.append((each, sample, each.problem(sample), each.engine(own), own))
        warn_of_left_out(sample)
        warn_of_seasons(each, sample)
        warn_of_hazards(prepared[-1][2].hazards)
    check_same_everywhere([row[:2] for row in prepared], settings)
    with jax.enable_x64(True):
        chains_of = {
            place: engine_of(problem).chains()(*_settled(problem, own))
            for place, (each, _, problem, _, own) in enumerate(prepared)
            if method_named(own.method, each.is_exact).is_chain
        }
        sampled = dict(zip(chains_of, run_together(list(chains_of.values())), strict=True))
        fits = [
            each.labelled(sampled.get(place) or run(*_settled(problem, own)), sample, problem)
            for place, (each, sample, problem, run, own) in enumerate(prepared)
        ]
    for place, fit in enumerate(fits):
        warn_of_convergence(fit, settings, f"In fit {place} of the batch: ")
    return fits

"""The settings that a new run takes from its problem, unless they are asked for.

They are stored with the run, so it goes on as it began even if these rules change.
"""

import dataclasses
from collections.abc import Collection

from bvarjax.core.checks import refuse
from bvarjax.core.spec import is_built_in
from bvarjax.inference.engine import Engine
from bvarjax.inference.methods import method_named
from bvarjax.inference.pairs import engine_for
from bvarjax.inference.problem import Problem
from bvarjax.runtime.settings import Settings

# A padded sample has a multiple of so many periods.
_PADDED_STEP = 32


def engine_of(problem: Problem) -> Engine:
    return engine_for(problem.prior, problem.covariance)


def suited(settings: Settings, problem: Problem, unset: Collection[str]) -> Settings:
    """Choose the sampler, and whichever of `rounding` and `padding` are `unset`."""
    engine = engine_of(problem)
    is_chain = method_named(settings.method, engine.is_exact).is_chain
    # A variational start has no padded rows to hand over.
    can_pad = is_chain and settings.init == "default" and problem.covariance.skips_periods
    if settings.padding and not can_pad:
        requirement = "left out, except for Markov chains with their usual start"
        refuse("padding", True, f"{requirement} and a covariance that can skip periods")
    # A user's own part may take every row of its `Design` for a period.
    is_ours = is_built_in(type(problem.prior)) and is_built_in(type(problem.covariance))
    pads = can_pad and is_ours and problem.is_small
    usual = {"rounding": problem.is_worth_rounding, "padding": pads}
    settings = dataclasses.replace(settings, **{k: usual[k] for k in usual if k in unset})  # type: ignore[arg-type]
    if is_chain and settings.sampler == "auto":
        return dataclasses.replace(settings, sampler=engine.usual_sampler(problem))
    return settings


def shaped(problem: Problem, settings: Settings) -> Problem:
    """Pad the problem if the settings say so."""
    periods = -(-problem.periods // _PADDED_STEP) * _PADDED_STEP
    return problem.padded(periods) if settings.padding else problem

"""Hand a model's sweep to the runtime, and take back its draws."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import xarray as xr

from bvarjax.inference.gibbs.move_sweep import MoveSweep
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Recording, Sampled, as_sampled, whole_draws
from bvarjax.runtime.driver import Job, Starter, run_jobs
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.store import Kept
from bvarjax.runtime.until import run_until


class Chains(NamedTuple):
    """One fit's Markov chains, ready to run."""

    build: Callable[[], MoveSweep]
    problem: Problem
    settings: Settings
    # Takes the place of the sweep's `init`.
    starter: Starter | None = None

    @property
    def job(self) -> Job:
        ledger = partial(Recording, self.problem, self.settings)
        return Job(self.build, ledger, self.settings, self.starter, self.problem.earlier)

    def run(self) -> Sampled:
        judge = self.problem.judge
        if not self.settings.until or judge is None:
            return run_together([self])[0]

        def share(kept: Kept, sweeps: Sequence[int]) -> float:
            draws, sparse = whole_draws(self.problem, kept)
            axes = {k: ("chain", "draw", *x) for k, x in kept.dims.items() if "time" not in x}
            found = {name: xr.Variable(x, draws[name]) for name, x in axes.items()}
            return judge({**found, "coefficients": sparse or found["coefficients"]}, sweeps)

        return as_sampled(self.problem, run_until(self.job, share))


def run_together(fits: Sequence[Chains]) -> list[Sampled]:
    """Run several fits that have the same settings. Chains of one shape can share a batch."""
    found = run_jobs([chains.job for chains in fits]) if fits else []
    return [as_sampled(x.problem, kept) for x, kept in zip(fits, found, strict=True)]

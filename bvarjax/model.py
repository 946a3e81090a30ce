"""The model: lags, a prior and a covariance."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from bvarjax.checks import check_choice, check_flag, check_integer, refuse
from bvarjax.covariance.base import Covariance
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.design import Layout, Units
from bvarjax.data.sample import Sample, select_sample
from bvarjax.errors import ConvergenceWarning, DataWarning
from bvarjax.fit import Fit, label_draws
from bvarjax.inference.exact import has_closed_form, run_known_variances
from bvarjax.inference.gibbs import run_gibbs
from bvarjax.inference.problem import Problem
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.priors.base import Prior
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.spec import Spec, concrete_classes


def _run_independent(problem: Problem, settings: Settings) -> Sampled:
    return (run_known_variances if has_closed_form(problem) else run_gibbs)(problem, settings)


# For each family of priors, its engines by `method`.
_ENGINES: dict[str, dict[str, Callable[[Problem, Settings], Sampled]]] = {
    "independent": {"auto": _run_independent, "gibbs": run_gibbs},
}


class VAR(Spec):
    """A vector autoregression with an intercept.

    Args:
        lags: The number of lags.
        prior: The prior on the coefficients.
        covariance: The law of the errors.
        standardize: Whether the sampler sees each series with mean 0 and variance 1. None does so
            unless the prior and the covariance both adapt to the units. Results are in the data's
            units either way.
    """

    lags: int = 1
    prior: Prior = eqx.field(default_factory=DirichletLaplace)
    covariance: Covariance = eqx.field(default_factory=FactorSV)
    standardize: bool | None = None

    def __check_init__(self) -> None:
        check_integer("lags", self.lags, 1)
        if self.standardize is not None:
            check_flag("standardize", self.standardize)
        for name, base in (("prior", Prior), ("covariance", Covariance)):
            if not isinstance(getattr(self, name), base):
                kinds = ", ".join(f"{kind}(...)" for kind in concrete_classes(base))
                refuse(name, getattr(self, name), f"one of {kinds}")

    def _problem(self, sample: Sample) -> Problem:
        values, names = sample.data.to_numpy(), list(sample.data.columns)
        aware = self.prior.scale_aware and self.covariance.scale_aware
        standardize = not aware if self.standardize is None else self.standardize
        units = Units.of(values, standardize)
        covariance = self.covariance.for_series(len(names))
        layout = Layout(len(names), int(self.lags))
        return Problem(self.prior, covariance, layout, units.apply(values), units, names)

    def fit(
        self,
        data: Any,
        draws: int = 2000,
        warmup: int = 1000,
        chains: int = 2,
        thin: int = 1,
        seed: int = 0,
        progress: bool = True,
        *,
        method: str = "auto",
        sampler: str = "auto",
        start: Any = None,
        end: Any = None,
        path_thin: int | None = None,
        memory_gb: float | None = None,
    ) -> Fit:
        """Draw from the posterior.

        Args:
            data: A DataFrame or a 2-D array, with one row a period.
            draws: The kept draws of one chain.
            warmup: The sweeps that a chain discards first.
            chains: The number of chains. They share the machine's cores.
            thin: The sweeps from one kept draw to the next.
            seed: The same seed gives the same draws.
            progress: Whether to show a progress bar on standard error.
            method: "auto" draws exactly where the posterior has a closed form, and otherwise is
                "gibbs".
            sampler: "fast" is the collapsed scan, and "block" draws each equation's coefficients
                jointly. They have the same posterior. "auto" lets the prior choose.
            start: The first row to use, lags included. By default it is chosen to keep most data.
            end: The last row to use, likewise.
            path_thin: Paths over time are stored for every so many kept draws. By default, for
                up to 250 a chain.
            memory_gb: The memory that the run may take. By default, what is free.
        """
        settings = Settings(
            draws, warmup, chains, thin, seed, method, sampler, path_thin, memory_gb, progress
        )
        engines = _ENGINES[self.prior.family]
        check_choice("method", method, engines)
        sample = select_sample(data, self.lags, start, end)
        if sample.dropped_series:
            warnings.warn(" ".join(sample.describe()), DataWarning, stacklevel=2)
        problem = self._problem(sample)
        with jax.enable_x64(True):
            sampled = engines[method](problem, settings)
        fit = Fit(
            dataclasses.replace(self, covariance=problem.covariance),
            label_draws(sampled, sample.data, problem.layout),
            sample,
            sampled.settings,
            sampled.log_marginal_likelihood,
        )
        if not fit.converged:
            warnings.warn(fit.convergence, ConvergenceWarning, stacklevel=2)
        return fit

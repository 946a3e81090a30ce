"""The model: lags, a prior and a covariance."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from bvarjax.checks import check_choice, check_flag, check_integer, refuse
from bvarjax.covariance.base import Covariance
from bvarjax.covariance.constant import Constant
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.design import Layout, Units
from bvarjax.data.frames import locate_all
from bvarjax.data.sample import Sample, select_sample
from bvarjax.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.fit import Fit, label_draws
from bvarjax.inference.conjugate import run_asymmetric, run_conjugate
from bvarjax.inference.exact import run_known_variances
from bvarjax.inference.gibbs import run_gibbs
from bvarjax.inference.kronecker import run_kronecker
from bvarjax.inference.problem import Problem
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.priors.base import Prior
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.spec import Spec, concrete_classes

Engine = Callable[[Problem, Settings], Sampled]


class _Family(NamedTuple):
    """How the priors of a family are fitted."""

    usual_covariance: Callable[[], Covariance]
    exact: Engine
    gibbs: Engine | None
    # Whether a prior and a covariance have a posterior in closed form.
    is_exact: Callable[[Any, Any], bool]


_FAMILIES = {
    "independent": _Family(
        FactorSV, run_known_variances, run_gibbs, lambda p, c: p.is_gaussian and c.is_known
    ),
    "conjugate": _Family(
        Constant, run_conjugate, run_kronecker, lambda p, c: c.is_constant and not p.needs_mcmc
    ),
    "asymmetric": _Family(Constant, run_asymmetric, None, lambda p, c: True),
}


def warn_of_left_out(sample: Sample) -> None:
    if sample.dropped_series:
        warnings.warn(" ".join(sample.describe()), DataWarning, stacklevel=3)


class VAR(Spec):
    """A vector autoregression with an intercept.

    Args:
        lags: The number of lags.
        prior: The prior on the coefficients.
        covariance: The law of the errors. None is `Constant()` for a conjugate prior, and
            otherwise `FactorSV()`.
        standardize: Whether the sampler sees each series with mean 0 and variance 1. None does so
            unless the prior and the covariance both adapt to the units. Results are in the data's
            units either way.
    """

    lags: int = 1
    prior: Prior = eqx.field(default_factory=DirichletLaplace)
    covariance: Covariance = None  # type: ignore[assignment]
    standardize: bool | None = None

    def __post_init__(self) -> None:
        if self.covariance is None and isinstance(self.prior, Prior):
            self.covariance = _FAMILIES[self.prior.family].usual_covariance()

    def __check_init__(self) -> None:
        check_integer("lags", self.lags, 1)
        if self.standardize is not None:
            check_flag("standardize", self.standardize)
        for name, base in (("prior", Prior), ("covariance", Covariance)):
            if not isinstance(getattr(self, name), base):
                kinds = ", ".join(f"{kind}(...)" for kind in concrete_classes(base))
                refuse(name, getattr(self, name), f"one of {kinds}")
        self._check_pair()

    def _check_pair(self) -> None:
        prior, covariance = self.prior, self.covariance
        allowed = covariance.is_constant or not prior.constant_covariance_only
        if allowed and covariance.works_with(prior.family):
            return
        covariances = [
            f"{name}()"
            for name, kind in concrete_classes(Covariance).items()
            if prior.family in kind.families
            and (kind.is_constant or not prior.constant_covariance_only)
        ]
        priors = [k for k, x in concrete_classes(Prior).items() if covariance.works_with(x.family)]
        raise InputError(
            f"{prior!r} cannot be paired with {covariance!r}. That prior works with "
            f"{', '.join(covariances)}, and that covariance with {', '.join(priors)}."
        )

    @property
    def is_exact(self) -> bool:
        """Whether the posterior has a closed form, so that `fit` needs no Markov chain."""
        return _FAMILIES[self.prior.family].is_exact(self.prior, self.covariance)

    def sample(self, data: Any, start: Any = None, end: Any = None) -> Sample:
        """Return the series and periods that `fit` would use."""
        return select_sample(data, self.lags, start, end)

    def _problem(self, sample: Sample) -> Problem:
        values, names = sample.data.to_numpy(), list(sample.data.columns)
        aware = self.prior.scale_aware and self.covariance.scale_aware
        standardize = not aware if self.standardize is None else self.standardize
        units = Units.of(values, standardize)
        covariance = self.covariance.for_series(len(names))
        layout = Layout(len(names), int(self.lags))
        rows = locate_all(sample.data.index[self.lags :], covariance.named_periods, "pandemic")
        return Problem(self.prior, covariance, layout, units.apply(values), units, names, rows)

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
        family = _FAMILIES[self.prior.family]
        engines = {"auto": family.exact if self.is_exact else family.gibbs, "gibbs": family.gibbs}
        available = {name: engine for name, engine in engines.items() if engine}
        check_choice("method", method, available)
        sample = self.sample(data, start, end)
        warn_of_left_out(sample)
        problem = self._problem(sample)
        with jax.enable_x64(True):
            sampled = available[method](problem, settings)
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

"""Which engine fits which pair of a prior and a covariance."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.core.checks import check_choice
from bvarjax.core.errors import InputError
from bvarjax.core.spec import concrete_classes
from bvarjax.covariance.base import Covariance
from bvarjax.covariance.constant import Constant
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.inference.conjugate import run_asymmetric, run_conjugate
from bvarjax.inference.evidence import (
    Values,
    asymmetric_evidence,
    conjugate_evidence,
    known_variances_evidence,
)
from bvarjax.inference.exact import run_known_variances
from bvarjax.inference.gaps import FilledState, FillingKernel
from bvarjax.inference.gibbs import gibbs_kernel
from bvarjax.inference.kronecker import kronecker_job
from bvarjax.inference.problem import Problem
from bvarjax.inference.variational import ascend, run_variational
from bvarjax.kernels.algebra.linalg import in_precision
from bvarjax.priors.base import IndependentPrior, Prior
from bvarjax.runtime.driver import Job, run_jobs
from bvarjax.runtime.settings import Sampled, Settings
from bvarjax.runtime.sweeps import Kernel
from bvarjax.runtime.until import run_until

Engine = Callable[[Problem, Settings], Sampled]


def gibbs_job(problem: Problem, settings: Settings) -> Job:
    sampler = settings.sampler
    if sampler == "auto":
        sampler = cast(IndependentPrior, problem.prior).default_sampler(problem.terms.shared)

    def build() -> Kernel:
        kernel: Any = gibbs_kernel(problem, sampler, settings.cooling)
        if np.isnan(problem.values).any():
            kernel = FillingKernel.of(kernel, problem.values, problem.filled)
        return in_precision(kernel, settings.dtype)

    def from_approximation(kernel: Any) -> Callable[[PRNGKeyArray], Any]:
        ascent = ascend(dataclasses.replace(problem, values=problem.filled), settings)
        if isinstance(kernel, FillingKernel):
            return lambda key: FilledState(ascent.state(key), kernel.start)
        return ascent.state

    starter = from_approximation if settings.init == "variational" else None
    settings = dataclasses.replace(settings, method="gibbs", sampler=sampler)
    return Job(build, problem, settings, starter)


class Family(NamedTuple):
    """How the priors of a family are fitted."""

    usual_covariance: Callable[[], Covariance]
    exact: Engine
    evidence: Callable[[Problem, Values], Any]
    chains: Callable[[Problem, Settings], Job] | None
    # Whether a prior and a covariance have a posterior in closed form.
    is_exact: Callable[[Any, Any], bool]
    variational: Engine | None = None

    def job(self, problem: Problem, settings: Settings) -> Job:
        if self.chains is None:
            raise InputError(f"{problem.prior!r} has no Markov chain. `fit` draws from it exactly.")
        return self.chains(problem, settings)

    def gibbs(self, problem: Problem, settings: Settings) -> Sampled:
        job = self.job(problem, settings)
        return run_until(job) if settings.until else run_jobs([job])[0]

    def engine(self, settings: Settings, is_exact: bool) -> Engine:
        if self.variational is None and "variational" in (settings.method, settings.init):
            raise InputError(
                "Variational Bayes is for the priors whose coefficients are independent. The "
                "conjugate priors are fast without it: leave `method` and `init` as they are."
            )
        engines = {
            "auto": self.exact if is_exact else self.gibbs,
            "gibbs": self.gibbs if self.chains else None,
            "variational": self.variational,
        }
        available = {name: engine for name, engine in engines.items() if engine}
        check_choice("method", settings.method, available)
        return available[settings.method]


FAMILIES = {
    "independent": Family(
        FactorSV,
        run_known_variances,
        known_variances_evidence,
        gibbs_job,
        lambda p, c: p.is_gaussian and c.is_known,
        run_variational,
    ),
    "conjugate": Family(
        Constant,
        run_conjugate,
        conjugate_evidence,
        kronecker_job,
        lambda p, c: c.is_constant and not p.needs_mcmc,
    ),
    "asymmetric": Family(Constant, run_asymmetric, asymmetric_evidence, None, lambda p, c: True),
}


def check_pair(prior: Prior, covariance: Covariance) -> None:
    """Refuse a pair that cannot work, and name the pairs that can."""

    def allowed(kind: Any) -> bool:
        return kind.is_constant or not prior.constant_covariance_only

    if allowed(covariance) and covariance.works_with(prior.family):
        return
    kinds = concrete_classes(Covariance).items()
    covariances = [
        f"{name}()" for name, kind in kinds if prior.family in kind.families and allowed(kind)
    ]
    priors = [k for k, x in concrete_classes(Prior).items() if covariance.works_with(x.family)]
    raise InputError(
        f"{prior!r} cannot be paired with {covariance!r}. That prior works with "
        f"{', '.join(covariances)}, and that covariance with {', '.join(priors)}."
    )

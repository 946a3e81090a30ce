"""What the engine of a family of priors offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError
from bvarjax.inference.gibbs.chains import Chains
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Sampled
from bvarjax.kernels.arrays import Scalar
from bvarjax.priors.prior import Prior
from bvarjax.runtime.settings import Settings

# Values that replace a prior's own, by name. They may be traced.
Hyperparameters = Mapping[str, Any]


class Engine(ABC):
    """How a prior and a covariance that suit each other are fitted."""

    prior: Prior

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether the posterior has a closed form."""

    @abstractmethod
    def exact(self, problem: Problem, settings: Settings) -> Sampled:
        """Draw from the closed form."""

    @abstractmethod
    def evidence(self, problem: Problem, values: Hyperparameters) -> Scalar:
        """Return the closed form's log marginal likelihood, of the data in the sampler's units."""

    @abstractmethod
    def chains(self, problem: Problem, settings: Settings) -> Chains:
        """Prepare Markov chains."""

    @property
    def has_chains(self) -> bool:
        return True

    def usual_sampler(self, problem: Problem) -> str:
        """Return the sampler that a new run takes where none is asked for."""
        return "auto"

    def variational(self) -> Callable[[Problem, Settings], Sampled]:
        """Return the function that fits by variational Bayes, or refuse at once."""
        raise InputError(
            "Variational Bayes is for the priors whose coefficients are independent. The "
            "conjugate priors are fast without it: leave `method` and `init` as they are."
        )


def check_hyperparameters(prior: Prior, values: Hyperparameters, known: Sequence[str]) -> None:
    if values and not known:
        raise InputError(f"{prior!r} has no hyperparameter to set here. Give the data alone.")
    check_known("hyperparameter", values, known)

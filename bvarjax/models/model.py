"""The model: lags, a prior and a covariance."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from bvarjax.analysis.monitor import Monitor
from bvarjax.core.checks import check_flag, refuse
from bvarjax.core.errors import ConvergenceWarning, DataError, DataWarning, InputError
from bvarjax.core.files import PathLike
from bvarjax.covariance.base import Covariance
from bvarjax.data.sample import Sample
from bvarjax.inference.engines import FAMILIES, Engine
from bvarjax.inference.problem import Problem
from bvarjax.inference.specification import Specification
from bvarjax.inference.variational import usual_draws
from bvarjax.models.kernel import Kernel
from bvarjax.priors.base import Prior
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.results.fit import Fit, label_draws
from bvarjax.runtime import hosts
from bvarjax.runtime.settings import UNTIL_DRAWS, Sampled, Settings
from bvarjax.storage.run_folder import shared_run

# The paths that a large model's chain keeps by default, in a run until convergence.
_FEW_PATHS = 100


def warn_of_left_out(sample: Sample) -> None:
    if sample.dropped_series:
        warnings.warn(" ".join(sample.describe()), DataWarning, stacklevel=3)


def warn_of_hazards(hazards: Sequence[str]) -> None:
    if hazards:
        message = (
            f"Error variances may collapse to zero: {'; '.join(hazards)}. That can make every "
            "series' forecasts far too wide. Give the covariance a floor, such as noise_floor=0.3, "
            "or use `recommended`. Or drop those series."
        )
        warnings.warn(message, DataWarning, stacklevel=4)


def warn_of_convergence(fit: Fit, asked: Settings, lead: str = "") -> None:
    if fit.interrupted:
        more = f" bvarjax.resume({asked.folder!r}) goes on." if asked.folder else ""
        wanted = "" if asked.until else f" of {asked.draws}"
        message = f"The run stopped after {fit.settings.draws}{wanted} draws.{more}"
        warnings.warn(lead + message, ConvergenceWarning, stacklevel=4)
    elif not fit.converged:
        warnings.warn(lead + fit.convergence, ConvergenceWarning, stacklevel=4)


def missing_for(method: str, missing: str) -> str:
    """Only a Markov chain samples missing values."""
    return "nowcast" if method == "variational" and missing == "auto" else missing


class Model(Specification):
    """What is fitted as a VAR."""

    def fit(
        self,
        data: Any,
        draws: int | None = None,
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
        missing: str = "auto",
        exogenous: Any = None,
        path_thin: int | None = None,
        memory_gb: float | None = None,
        folder: PathLike | None = None,
        resume: bool = False,
        checkpoint_seconds: float = 10.0,
        init: str = "default",
        tolerance: float = Settings.tolerance,
        max_iterations: int = Settings.max_iterations,
        chain_method: str = "auto",
        superchains: int | None = None,
        dtype: Any = "float64",
        until: str | None = None,
        max_seconds: float | None = None,
        rounding: bool | None = None,
    ) -> Fit:
        """Draw from the posterior. Ctrl-C returns the draws so far, with a warning.

        Args:
            data: A DataFrame or a 2-D array, with one row a period.
            draws: The kept draws of one chain: by default 2,000. A variational fit takes 500,
                and fewer if they would fill more than 2 GB. With `until`, it is the most that a
                chain holds, by default 1,000.
            warmup: The sweeps that a chain discards first.
            chains: The number of chains.
            thin: The sweeps from one kept draw to the next.
            seed: The same seed gives the same draws.
            progress: Whether to show a progress bar on standard error.
            method: "auto" draws exactly where the posterior has a closed form, and otherwise is
                "gibbs". "variational" draws from an approximation that takes seconds to fit.
            sampler: "fast" is the collapsed scan, and "block" draws each equation's coefficients
                jointly. They have the same posterior. "auto" lets the prior choose.
            start: The first row to use, lags included. By default it is chosen to keep most data.
            end: The last row to use, likewise.
            missing: "nowcast" fits a complete block, and conditions forecasts on the ragged rows
                after it. "drop" ignores those too. "auto" samples all missing values under
                `FactorSV` with Gibbs sampling, and otherwise is "nowcast".
            exogenous: A table of exogenous series, or names of columns of `data`. Its rows after
                the sample serve in forecasts.
            path_thin: Paths over time are stored for every so many kept draws. By default, for
                up to 250 a chain.
            memory_gb: The memory that the run may take. By default, what is free.
            folder: Where to stream the draws and keep checkpoints, in place of memory.
            resume: Whether to go on with the same run, if `folder` already holds it.
            checkpoint_seconds: The time between a chain's checkpoints.
            init: "variational" starts each chain at a draw from a variational fit.
            tolerance: A variational fit has converged once the ELBO moves by less than this, an
                iteration and observation.
            max_iterations: It stops, with a warning, after this many iterations.
            chain_method: "threads" runs one chain a core, "sequential" one at a time, and
                "vectorised" all as a batch. "sharded" shares batches among the devices, and among
                the processes of a `jax.distributed` run. "auto" is "threads" on a CPU, and
                otherwise uses this process's devices.
            superchains: Splits the chains into so many groups, each with one start, and judges
                convergence by nested R-hat. It suits many short chains.
            dtype: "float64", or "float32", which halves the memory and suits GPUs.
            until: "converged" goes on, with more warm-up and thinning, until every R-hat is at most
                1.05 and every ESS at least 100. Exact and variational fits ignore it.
            max_seconds: The time after which such a run ends all the same, by default 600. The
                series that have not converged are then marked.
            rounding: Whether to store negligible coefficients as zeros, and the rest and the paths
                in single precision. By default it is done for sparse models of 40 series or more.
        """
        if not isinstance(folder, str | os.PathLike | None):
            refuse("folder", folder, "the path of a folder")
        check_flag("resume", resume)
        if max_seconds is not None and until is None:
            refuse("max_seconds", max_seconds, "left out unless until='converged'")
        independent = method == "variational" or (self.is_exact and method == "auto")
        settings = Settings(
            (UNTIL_DRAWS if until and not independent else 2000) if draws is None else draws,
            *(warmup, chains, thin, seed, method, sampler, path_thin, memory_gb, progress),
            checkpoint_seconds=checkpoint_seconds,
            init=init,
            tolerance=tolerance,
            max_iterations=max_iterations,
            chain_method=chain_method,
            superchains=superchains,
            dtype=dtype,
            until=None if independent and until == "converged" else until,
            max_seconds=Settings.max_seconds if max_seconds is None else max_seconds,
            folder=None if folder is None else os.fspath(folder),
        )
        settings.check_until()
        sample = self.sample(data, start, end, missing_for(method, missing), exogenous)
        warn_of_left_out(sample)
        if draws is None and method == "variational":
            draws = usual_draws(self.order * sample.data.shape[1] ** 2, chains)
            settings = dataclasses.replace(settings, draws=draws)
        if rounding is None:
            rounding = self.problem(sample).is_worth_rounding
        if rounding and settings.until and path_thin is None:
            settings = dataclasses.replace(settings, path_thin=-(-settings.draws // _FEW_PATHS))
        return self.fit_sample(sample, dataclasses.replace(settings, rounding=rounding), resume)

    def check(self, sample: Sample, **options: Any) -> None:
        """Raise what `fit` would for this sample and these run settings, without sampling."""
        settings = dataclasses.replace(Settings(1, 0, 1, 1, 0), **options)
        self.engine(settings)
        self.prior.mean(self.problem(sample).layout)

    def engine(self, settings: Settings) -> Engine:
        lacking = [name for name in self.additions if name in ("own_lags", "outliers")]
        if lacking and "variational" in (settings.method, settings.init):
            raise InputError(
                f"`{lacking[0]}` has no variational form. Leave `method` and `init` as they are, "
                "or take the model from recommended(data, method='variational')."
            )
        if settings.until and hosts.are_used(settings):
            raise InputError("Processes that share a run cannot stop it early. Leave `until` out.")
        return FAMILIES[self.prior.family].engine(settings, self.is_exact)

    def labelled(self, sampled: Sampled, sample: Sample, problem: Problem) -> Fit:
        return Fit(
            dataclasses.replace(self, covariance=problem.covariance),
            label_draws(sampled, sample.sampled, problem.layout),
            sample,
            sampled.settings,
            sampled.log_marginal_likelihood,
            sampled.interrupted,
            sampled.sparse,
        )

    def fit_padded(
        self, sample: Sample, settings: Settings, rows: int, warm: tuple[Any, int, int] | None
    ) -> tuple[Fit, Any]:
        """Fit one origin of a backtest, with no paths, in the shape of a sample of `rows` rows.

        `warm` is what an earlier call returned, the periods since then, and the warm-up that is
        enough from there. It is ignored if the model has changed shape.
        """
        problem = dataclasses.replace(self.problem(sample), padding=rows - len(sample.data))
        shape = (list(problem.names), problem.layout, len(problem.named_rows))
        if warm is not None and warm[0][0] == shape:
            problem = dataclasses.replace(problem, earlier=(warm[0][1], warm[1]))
            settings = dataclasses.replace(settings, warmup=warm[2])
        settings = dataclasses.replace(settings, rounding=problem.is_worth_rounding)
        with jax.enable_x64(True):
            sampled = self.engine(settings)(problem, settings)
        dims = {name: axes for name, axes in sampled.dims.items() if "time" not in axes}
        fit = self.labelled(dataclasses.replace(sampled, dims=dims), sample, problem)
        return fit, (shape, sampled.states) if sampled.states else None

    def fit_sample(self, sample: Sample, settings: Settings, resume: bool = False) -> Fit:
        """The second half of `fit`, which `resume` and `extend` share."""
        engine = self.engine(settings)
        problem = self.problem(sample)
        warn_of_hazards(problem.hazards)
        if settings.until:
            origin = self.origin(self.treatment(sample), self.extra_regressors(sample, 0).iloc[-1:])
            problem = dataclasses.replace(problem, judge=Monitor(problem.covariance, origin))
        if settings.method == "variational" or (self.is_exact and settings.method == "auto"):
            if hosts.are_used(settings) and settings.folder is not None:
                raise InputError(
                    "This fit has no chains to share among the processes, so they cannot share a "
                    "`folder`. Leave it out, or fit in one process."
                )
            settings = dataclasses.replace(settings, chain_method="auto")
        with jax.enable_x64(True), shared_run(self, sample, settings, resume) as settings:
            sampled = engine(problem, settings)
        fit = self.labelled(sampled, sample, problem)
        warn_of_convergence(fit, settings)
        return fit

    def kernel(
        self, data: Any, *, sampler: str = "auto", dtype: Any = None, exogenous: Any = None
    ) -> Kernel:
        """Return the Gibbs sampler as pure functions `init` and `step`. See docs/jax.md.

        Args:
            data: A DataFrame or a 2-D array, with no missing values. It cannot be traced.
            sampler, exogenous: As for `fit`.
            dtype: By default float64 if JAX's 64-bit types are on, and otherwise float32.
        """
        if self.prior.constant_covariance_only:
            raise InputError(f"{self.prior!r} weights its grid by BIC, which no Markov chain does.")
        usual = jax.dtypes.canonicalize_dtype(float).name
        settings = Settings(1, 0, 1, 1, 0, sampler=sampler, dtype=usual if dtype is None else dtype)
        problem = self._whole_problem(data, exogenous)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            inner = FAMILIES[self.prior.family].job(problem, settings).build()
            return Kernel.of(inner, problem, settings.dtype)

    def log_marginal_likelihood(
        self, data: Any, *, exogenous: Any = None, **hyperparameters: Any
    ) -> Float[Array, ""]:
        """Return the log marginal likelihood of a model that has one in closed form.

        `hyperparameters` replace the prior's own, by name. They may be traced, so `jax.grad` and
        `jax.vmap` work on them. The precision is JAX's current one.
        """
        if not self.is_exact:
            raise InputError(
                f"{self!r} has no marginal likelihood in closed form. That takes a conjugate prior "
                "with Constant(), or Minnesota() with Constant(fixed=True)."
            )
        problem = self._whole_problem(data, exogenous)
        return FAMILIES[self.prior.family].evidence(problem, hyperparameters) - problem.log_jacobian

    def _whole_problem(self, data: Any, exogenous: Any) -> Problem:
        if isinstance(data, jax.core.Tracer):
            raise InputError(
                "The data are traced, and must be concrete here. Build a kernel outside `jit` or "
                "`vmap`, and give it traced data with `kernel.with_data`."
            )
        data = np.asarray(data, float) if isinstance(data, jax.Array) else data
        sample = self.sample(data, missing="drop", exogenous=exogenous)
        if sample.dropped_series or sample.dropped_periods:
            raise DataError(f"The data must be complete here. {' '.join(sample.describe())}")
        return self.problem(sample)


class VAR(Model):
    """A vector autoregression with an intercept.

    Args:
        lags: The number of lags.
        prior: The prior on the coefficients.
        covariance: The law of the errors. None is `Constant()` for a conjugate prior, and
            otherwise `FactorSV()`.
        standardize: Whether the sampler sees each series with mean 0 and variance 1. None does so
            unless the prior and the covariance both adapt to the units. Results are in the data's
            units either way.

    `Specification` describes the other arguments.
    """

    lags: int = 1
    prior: Prior = eqx.field(default_factory=DirichletLaplace)
    covariance: Covariance = None  # type: ignore[assignment]
    standardize: bool | None = None

    def sample(
        self,
        data: Any,
        start: Any = None,
        end: Any = None,
        missing: str = "auto",
        exogenous: Any = None,
    ) -> Sample:
        return self.select(data, start, end, missing, exogenous, self.covariance.samples_missing)

"""The model: lags, a prior and a covariance."""

import dataclasses
import os
from functools import partial
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from bvarjax.analysis.forecast import Origin
from bvarjax.analysis.monitor import Monitor
from bvarjax.core.checks import check_flag, listing, refuse
from bvarjax.core.errors import DataError, DataWarning, InputError
from bvarjax.core.files import PathLike
from bvarjax.core.warn import warn
from bvarjax.covariance.base import Covariance
from bvarjax.data.sample import Sample, rows_a_year
from bvarjax.inference.methods import Gibbs, Method, Run, Variational, method_named
from bvarjax.inference.pairs import engine_for
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Sampled
from bvarjax.inference.specification import Specification
from bvarjax.models.cautions import warn_of_convergence, warn_of_hazards, warn_of_left_out
from bvarjax.models.choices import engine_of, shaped, suited
from bvarjax.models.kernel import Kernel
from bvarjax.models.keywords import RunOptions, merged
from bvarjax.models.runs import extend
from bvarjax.priors.base import Prior
from bvarjax.priors.dirichlet_laplace import DirichletLaplace
from bvarjax.results.fit import Fit
from bvarjax.results.labels import label_draws
from bvarjax.runtime import hosts
from bvarjax.runtime.driver import Earlier
from bvarjax.runtime.settings import Settings
from bvarjax.storage.run_folder import shared_run

# The paths that a large model's chain keeps by default, in a run until convergence.
_FEW_PATHS = 100
# The starts of each chain in such a run. Smaller panels have few clusters to compete for factors,
# and in larger or longer ones the starts would take too much of the time.
_STARTS, _SEARCHED_SERIES, _SEARCHED_PERIODS = 3, range(41, 401), 400


def warn_of_seasons(model: Specification, sample: Sample) -> None:
    """A year of lags can carry the seasons too, and so can exogenous series."""
    has_room = model.seasonal or model.order >= rows_a_year(sample.data.index)
    if not (has_room or sample.exogenous.size) and (names := sample.seasonal_series):
        message = (
            "These series have strong seasons, which the model cannot follow: "
            f"{listing(names, 4)}. Give it seasonal=True, or use seasonally adjusted data."
        )
        warn(message, DataWarning, stacklevel=3)


def missing_for(method: str, missing: str) -> str:
    """Only a Markov chain samples missing values."""
    return "nowcast" if method == Variational.name and missing == "auto" else missing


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
        method: str | Method = "auto",
        start: Any = None,
        end: Any = None,
        missing: str = "auto",
        exogenous: Any = None,
        folder: PathLike | None = None,
        resume: bool = False,
        **options: Unpack[RunOptions],
    ) -> Fit:
        """Draw from the posterior. Ctrl-C returns the draws so far, with a warning.

        Args:
            data: A DataFrame or a 2-D array, with one row per period.
            draws: The kept draws per chain. The default depends on the method.
            warmup: The sweeps that each Markov chain discards first.
            chains: The number of chains.
            thin: The sweeps from one kept draw to the next.
            seed: The same seed gives the same draws.
            progress: Whether to show a progress bar on standard error.
            method: `Gibbs(...)`, `Variational(...)` or `Exact(...)`, or its name in lower case.
                "auto" is exact where the posterior has a closed form, and otherwise Gibbs.
            start: The first row to use, lags included. By default it is chosen to keep most data.
            end: The last row to use, likewise.
            missing: "nowcast" fits a complete block, and conditions forecasts on the ragged rows
                after it. "drop" ignores those rows too. "sample" draws all missing values, which
                takes a Markov chain. "auto" does that under `FactorSV` or with `aggregation`, and
                otherwise is "nowcast".
            exogenous: A table of exogenous series, or names of columns of `data`. Its rows after
                the sample serve in forecasts.
            folder: Where to stream the draws and keep checkpoints, in place of memory.
            resume: Whether to go on with the same run, if `folder` already holds it.
            **options: Any option of a method, such as `until="converged"`, and those below.

        Other Args:
            dtype (str): "float64", or "float32", which halves the memory and suits GPUs.
            path_thin (int): Paths over time are stored for every so many kept draws. By default,
                each chain stores up to 250.
            rounding (bool): Whether to store negligible coefficients as zeros, and the rest and the
                paths in single precision. By default it is done for sparse models of 40 series or
                more.
            padding (bool): Whether Markov chains fill the sample up to a multiple of 32 periods,
                with rows that have no likelihood. Data that gain a row then rarely need compiling
                again. By default it is done below 40 series.
            memory_gb (float): The memory that the run may take. By default, what is free.
            checkpoint_seconds (float): The time between a chain's checkpoints, by default 10.
        """
        if unknown := options.keys() - RunOptions.__annotations__.keys():
            raise TypeError(
                f"fit() got an unexpected keyword argument {listing(map(repr, unknown))}"
            )
        if not isinstance(folder, str | os.PathLike | None):
            refuse("folder", folder, "the path of a folder")
        check_flag("resume", resume)
        counts = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
        asked = merged(method, counts | dict(options), Model.fit)
        sample = self.sample(data, start, end, missing_for(asked["method"], missing), exogenous)
        asked |= {"progress": progress, "folder": None if folder is None else os.fspath(folder)}
        settings = self._settings(sample, asked)
        warn_of_left_out(sample)
        warn_of_seasons(self, sample)
        return self.fit_sample(sample, settings, resume)

    @property
    def can_sample_gaps(self) -> bool:
        """Whether the model has a Gibbs sampler, which can draw missing values."""
        try:
            engine_for(self.prior, self.covariance).chains()
        except InputError:
            return False
        return not self.prior.constant_covariance_only

    def _method_for(self, sample: Sample, method: str) -> str:
        """Return the method that fits this sample. Missing values take a Markov chain."""
        waits = method == Variational.name and sample.before_start.any()
        if not (waits or sample.sampled.any(axis=None)):
            return method
        if method not in ("auto", Gibbs.name) or not self.can_sample_gaps:
            raise InputError(
                "Missing values and aggregates are sampled by a Markov chain, and "
                f"{self.prior!r} with method={method!r} has none. Choose another, "
                "or missing='nowcast'."
            )
        return Gibbs.name if self.is_exact else method

    def _settings(self, sample: Sample, asked: dict[str, Any]) -> Settings:
        """Settle what was left at None, and check the rest."""
        asked = asked | {"method": self._method_for(sample, asked["method"])}
        method = method_named(asked["method"], self.is_exact)
        optional = ("draws", "max_seconds", "rounding", "padding", "starts")
        unset = [k for k in optional if asked.get(k) is None]
        if "max_seconds" not in unset and asked.get("until") is None:
            refuse("max_seconds", asked["max_seconds"], "left out unless until='converged'")
        given = {name: value for name, value in asked.items() if name not in unset}
        settings = dataclasses.replace(Settings(1, 0, 1, 1, 0), **given)
        if not method.is_chain:
            settings = dataclasses.replace(settings, until=None)
        settings = suited(settings, self.problem(sample), unset)
        if "draws" in unset:
            draws = method.usual_draws(self.order * sample.data.shape[1] ** 2, settings)
            settings = dataclasses.replace(settings, draws=draws)
        settings.check_until()
        searches = settings.until and settings.init == "default" and "starts" in unset
        contested = self.covariance.has_factors and self.covariance.needs_spreads
        periods, series = sample.data.shape
        if searches and contested and series in _SEARCHED_SERIES and periods <= _SEARCHED_PERIODS:
            settings = dataclasses.replace(settings, starts=_STARTS)
        if settings.rounding and settings.until and settings.path_thin is None:
            settings = dataclasses.replace(settings, path_thin=-(-settings.draws // _FEW_PATHS))
        return settings

    def check(self, sample: Sample, **options: Any) -> None:
        """Raise what `fit` would for this sample and these run settings, without sampling."""
        settings = dataclasses.replace(Settings(1, 0, 1, 1, 0), **options)
        self.engine(dataclasses.replace(settings, method=self._method_for(sample, settings.method)))
        self.prior.mean(self.problem(sample).layout)

    def engine(self, settings: Settings) -> Run:
        """Return the function that fits this model's problems, or refuse the settings."""
        lacking = [x for x in self.additions if x in ("own_lags", "followers", "outliers")]
        if lacking and Variational.name in (settings.method, settings.init):
            raise InputError(
                f"`{lacking[0]}` has no variational form. Leave `method` and `init` as they are, "
                "or take the model from recommended(data, method='variational')."
            )
        if settings.starts > 1 and not self.covariance.has_factors:
            refuse("starts", settings.starts, "left out unless the covariance has factors")
        if settings.until and hosts.are_used(settings):
            raise InputError("Processes that share a run cannot stop it early. Leave `until` out.")
        method = method_named(settings.method, self.is_exact)
        method.run_with(engine_for(self.prior, self.covariance), settings)
        return lambda problem, settings: method.run_with(engine_of(problem), settings)(
            problem, settings
        )

    def labelled(self, sampled: Sampled, sample: Sample, problem: Problem) -> Fit:
        folder = sampled.settings.folder
        return Fit(
            dataclasses.replace(self, covariance=problem.covariance),
            label_draws(sampled, sample.sampled, problem.layout, problem.terms.shared),
            sample,
            sampled.settings,
            sampled.log_marginal_likelihood,
            sampled.interrupted,
            sampled.sparse,
            None if folder is None else partial(extend, folder),
        )

    def fit_padded(
        self, sample: Sample, settings: Settings, rows: int, warm: tuple[Any, int, int] | None
    ) -> tuple[Fit, Any]:
        """Fit one origin of a backtest, with no paths, in the shape of a sample of `rows` rows.

        `warm` is what an earlier call returned, the periods since then, and the warm-up that is
        enough from there. It is ignored if the model has changed shape.
        """
        problem = self.problem(sample)
        if self.covariance.skips_periods:
            problem = problem.padded(rows - self.order)
        length = problem.periods + (problem.observation.padding or 0)
        shape = (list(problem.names), problem.layout, len(problem.named_rows), length)
        if warm is not None and warm[0][0] == shape:
            problem = dataclasses.replace(problem, earlier=Earlier(warm[0][1], warm[1]))
            settings = dataclasses.replace(settings, warmup=warm[2])
        settings = suited(settings, problem, ["rounding"])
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
            extra = self.extra_regressors(sample, 0).iloc[-1:]
            origin = Origin.of(self.treatment(sample), self.order, extra)
            problem = dataclasses.replace(problem, judge=Monitor(problem.covariance, origin))
        if not method_named(settings.method, self.is_exact).is_chain:
            if hosts.are_used(settings) and settings.folder is not None:
                raise InputError(
                    "This fit has no chains to share among the processes, so they cannot share a "
                    "`folder`. Leave it out, or fit in one process."
                )
            settings = dataclasses.replace(settings, chain_method="auto")
        with jax.enable_x64(True), shared_run(self, sample, settings, resume) as settings:
            sampled = engine(shaped(problem, settings), settings)
        fit = self.labelled(sampled, sample, problem)
        warn_of_convergence(fit, settings)
        return fit

    def kernel(
        self, data: Any, *, sampler: str = "auto", dtype: Any = None, exogenous: Any = None
    ) -> Kernel:
        """Return the Gibbs sampler as pure functions `init` and `step`. See docs/how-to/jax.md.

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
            inner = engine_of(problem).chains()(problem, settings).build()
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
        return engine_of(problem).evidence(problem, hyperparameters) - problem.log_jacobian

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
    """A vector autoregression.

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

"""A fitted model: labelled draws, and what can be asked of them."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis import diagnostics
from bvarjax.analysis.forecast import simulate_forecast
from bvarjax.analysis.volatility import error_moments
from bvarjax.checks import check_integer, check_known, chosen, listing
from bvarjax.data.design import Layout
from bvarjax.data.frames import future_index, locate, time_labels
from bvarjax.data.sample import Sample
from bvarjax.errors import InputError, SamplingError
from bvarjax.files import PathLike
from bvarjax.forecast import Forecast
from bvarjax.inference.memory import GB, available_bytes
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.spec import from_dict
from bvarjax.storage import read_fit, write_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bvarjax.favar import FAVAR
    from bvarjax.model import VAR

_COUNTED = ("factor", "order", "grid_factors")
MAX_HORIZON = 1000
Names = str | Sequence[str] | None


def label_draws(sampled: Sampled, data: pd.DataFrame, layout: Layout) -> xr.Dataset:
    """Name the axes. Paths over time lie on `path_draw`, whose labels are draw numbers."""
    settings, names = sampled.settings, list(data.columns)
    variables = {
        name: (("chain", "path_draw" if "time" in dims else "draw", *dims), sampled.draws[name])
        for name, dims in sampled.dims.items()
    }
    posterior = xr.Dataset(variables | sampled.summaries)
    coords = {
        "chain": np.arange(settings.chains),
        "draw": np.arange(settings.draws),
        "path_draw": np.arange(0, settings.draws, settings.path_stride),
        "equation": names,
        "series": names,
        "other_series": names,
        "regressor": layout.labels(names),
        "time": time_labels(data.index[layout.lags :]),
        **{dim: np.arange(posterior.sizes.get(dim, 0)) + 1 for dim in _COUNTED},
        **sampled.coords,
    }
    used = {"path_draw", *map(str, posterior.dims)}
    return posterior.assign_coords({dim: labels for dim, labels in coords.items() if dim in used})


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `VAR.fit` returns.

    Attributes:
        model: The model, with its defaults settled.
        posterior: Labelled draws, in the data's units.
        sample: The data used, and the series and periods left out, with reasons.
        settings: The run's draws, warm-up, chains, thinning, seed and method.
        log_marginal_likelihood: A float where the model has one in closed form, else None.
    """

    model: "VAR | FAVAR"
    posterior: xr.Dataset
    sample: Sample
    settings: Settings
    log_marginal_likelihood: float | None = None

    @property
    def data(self) -> pd.DataFrame:
        """The data that were fitted, first lags included."""
        return self.sample.data

    @property
    def _layout(self) -> Layout:
        return Layout(self.data.shape[1], self.model.lags)

    @property
    def _draws(self) -> dict[str, Any]:
        return {str(name): x.variable for name, x in self.posterior.items() if "draw" in x.dims}

    @cached_property
    def _identified(self) -> pd.DataFrame:
        regressors = self._layout.design(self.data.to_numpy())[-1]
        found = diagnostics.identified_quantities(self._draws, self.model.covariance, regressors)
        return diagnostics.summarise(found, list(self.data.columns))

    def diagnostics(self, variable: str | None = None) -> pd.DataFrame:
        """Return R-hat, bulk ESS and tail ESS.

        By default they are of each series' one-step forecast mean and last error variance.
        Name a variable of `posterior`, such as "coefficients", for each of its elements.
        """
        if variable is None:
            return self._identified.copy()
        sampled = [str(name) for name, x in self.posterior.items() if "chain" in x.dims]
        check_known("posterior variable", [variable], sampled)
        values = self.posterior[variable]
        labels = [values[dim].values for dim in values.dims[2:]] or [np.array([variable])]
        index = pd.MultiIndex.from_product(labels, names=values.dims[2:] or ["quantity"])
        return diagnostics.mixing_table(values.values.reshape(*values.shape[:2], -1), index)

    @cached_property
    def _verdict(self) -> tuple[bool, str]:
        if self.settings.method == "exact":
            return True, "The draws are exact and independent, so there is nothing to converge."
        return diagnostics.verdict(self._identified, self.settings.chains)

    @property
    def converged(self) -> bool:
        """Whether every R-hat of `diagnostics()` is at most 1.05, or the draws are exact."""
        return self._verdict[0]

    @property
    def convergence(self) -> str:
        """The diagnostics in plain words."""
        return self._verdict[1]

    def _variable(self, name: str, needs: str) -> xr.DataArray:
        if name not in self.posterior or not self.posterior[name].size:
            raise InputError(f"This needs {needs}, and the fit is of {self.model!r}.")
        return self.posterior[name]

    @property
    def inclusion_probabilities(self) -> pd.DataFrame:
        """Under `SSVS`, each coefficient's probability of the slab, by equation and regressor."""
        return self._variable("included", "the SSVS prior").mean(("chain", "draw")).to_pandas()

    def predictive(self) -> Any:
        """Return the exact Student-t law of the next period, as SciPy's `multivariate_t`."""
        from scipy.stats import multivariate_t

        needs = "NaturalConjugate, or Hierarchical at its mode, with Constant()"
        location, shape, df = (
            self._variable(f"predictive_{name}", needs).values
            for name in ("location", "shape", "df")
        )
        return multivariate_t(location, shape, float(df))

    def plot_grid(self) -> "Figure":
        """Under `Subspace`, draw the posterior over (q, omega, theta)."""
        from bvarjax.report.grid import grid_charts

        return grid_charts(self._variable("grid_probability", "Subspace with Constant()"))

    def _moments(self, quantity: str, series: Names, time: Any) -> xr.DataArray:
        periods = self.data.index[self.model.lags :]
        several = pd.api.types.is_list_like(time) or time is None
        dates = periods if time is None else time if several else [time]
        rows = [locate(periods, date, "time") for date in dates]
        names, labels = chosen(series, self.data.columns), time_labels(periods)
        found = error_moments(quantity, self.posterior, self.model.covariance, names, rows, labels)
        return found if several else found.isel(time=0)

    def volatility(self, series: Names = None, time: Any = None) -> xr.DataArray:
        """Return the errors' standard deviations, with the axes (chain, draw, time, series).

        `time` is a period or a list of them. Only the draws that have paths are there.
        """
        return self._moments("volatility", series, time)

    def covariance(self, series: Names = None, time: Any = None) -> xr.DataArray:
        """Return the errors' covariance, like `volatility` with a last axis `other_series`."""
        return self._moments("covariance", series, time)

    def correlation(self, series: Names = None, time: Any = None) -> xr.DataArray:
        """Return the errors' correlation, like `covariance`."""
        return self._moments("correlation", series, time)

    def plot_volatility(self, series: Names = None) -> "Figure":
        """Draw the errors' standard deviations over time, by default of twelve series."""
        from bvarjax.report.posterior import path_charts

        names = chosen(series, self.data.columns, default=12)
        return path_charts(self.volatility(names), names, "Standard deviation of the errors")

    def plot_factor_volatility(self) -> "Figure":
        """Draw the factors' standard deviations over time."""
        from bvarjax.report.posterior import path_charts

        paths = (self._variable("factor_log_variance", "factors") / 2).pipe(np.exp)
        titles = [f"Factor {number}" for number in paths["factor"].values]
        return path_charts(paths, titles, "Standard deviation of the factors")

    def plot_loadings(self) -> "Figure":
        """Draw each factor's loadings."""
        from bvarjax.report.posterior import loading_charts

        return loading_charts(self._variable("loadings", "factors"), self.data.std())

    def plot_coefficients(self) -> "Figure":
        """Draw heat maps of the slopes' medians and interquartile ranges."""
        from bvarjax.report.posterior import coefficient_maps

        return coefficient_maps(self.posterior["coefficients"], self.data.std(), self.model.lags)

    def forecast(self, horizon: int = 8, *, seed: int | None = None) -> Forecast:
        """Simulate `horizon` periods after the sample, once for each draw.

        The same `seed`, by default the fit's, gives the same forecast.
        """
        check_integer("horizon", horizon, 1, MAX_HORIZON)
        seed = self.settings.seed if seed is None else seed
        check_integer("seed", seed, 0)
        size = 8 * horizon * self.settings.chains * self.settings.draws * self._layout.series
        if size > available_bytes():
            raise InputError(f"horizon={horizon} needs {size / GB:.1f} GB. Ask for fewer periods.")
        paths = simulate_forecast(
            np.random.default_rng(seed),
            self._draws,
            self.model.covariance,
            self._layout,
            self.data.to_numpy(),
            horizon,
        )
        broken = ~np.isfinite(paths).all(axis=(0, 1))
        if broken.any():
            step = broken.any(axis=1).argmax()
            raise SamplingError(
                f"Explosive draws of {listing(self.data.columns[broken[step]])} overflow at "
                f"horizon {step + 1}. Ask for fewer periods, or make the series stationary."
            )
        dates = future_index(self.data.index, horizon)
        coords = {
            "chain": self.posterior["chain"].values,
            "draw": self.posterior["draw"].values,
            "horizon": np.arange(1, horizon + 1),
            "variable": list(self.data.columns),
        }
        draws = xr.DataArray(paths, coords, tuple(coords), "forecast")
        return Forecast(draws.assign_coords(date=("horizon", time_labels(dates))), self.data, dates)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `bvarjax.load`, xarray and ArviZ open."""
        details = {
            "model": self.model.to_dict(),
            "settings": self.settings.to_dict(),
            "log_marginal_likelihood": self.log_marginal_likelihood,
        }
        write_fit(path, self.posterior, self.sample, details, overwrite)

    def __repr__(self) -> str:
        run, index = self.settings, self.data.index
        source = f" from the {run.sampler} sampler, with warmup={run.warmup} and thin={run.thin}"
        source = "" if run.method == "exact" else source
        lines = [
            repr(self.model),
            f"{self.data.shape[1]} series, {index[0]} to {index[-1]} "
            f"({len(index) - self.model.lags} periods after the lags).",
            *self.sample.describe(),
            f"{run.chains} x {run.draws:,} draws{source} (seed={run.seed}).",
            self.convergence,
        ]
        if self.log_marginal_likelihood is not None:
            lines.append(f"Log marginal likelihood: {self.log_marginal_likelihood:.4f}.")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, with this release or an earlier one."""
    posterior, sample, details = read_fit(path)
    model, settings = from_dict(details["model"]), Settings(**details["settings"])
    return Fit(model, posterior, sample, settings, details["log_marginal_likelihood"])

"""A fit's responses, decompositions, shocks and residuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from bvarjax.analysis import effects, responses
from bvarjax.analysis.batches import multiplier
from bvarjax.analysis.effects import Unit
from bvarjax.analysis.responses import Columns, Stack
from bvarjax.analysis.shocks.base import Identification, Identified
from bvarjax.analysis.shocks.reduced import Reduced, ReducedForm
from bvarjax.analysis.units import Converter
from bvarjax.core import limits
from bvarjax.core.checks import check_choice, check_integer, check_known, chosen, refuse
from bvarjax.core.errors import InputError, SamplingError
from bvarjax.core.spec import as_listed
from bvarjax.data.frames import time_labels
from bvarjax.data.sample import Sample
from bvarjax.results.conversion import Units
from bvarjax.results.identifying import IdentifyingViews, as_identification
from bvarjax.results.scaling import Scale, read_scale
from bvarjax.results.structural import BASELINE, OTHER, SHARES, Structural
from bvarjax.results.views import Names
from bvarjax.runtime.memory import GB, available_bytes

# Takes a batch and the impact of the chosen shocks.
Compute = Callable[[Reduced, Columns], Stack]
Cumulative = bool | Names


def read_units(
    sample: Sample, series: Sequence[str], units: Units, cumulative: Cumulative
) -> dict[str, Unit]:
    """Return the unit of each series. Those in `cumulative` are summed as they were fitted."""
    names, is_named = list(sample.data.columns), isinstance(units, Mapping)
    summed = names * cumulative if isinstance(cumulative, bool) else as_listed(cumulative)
    if not all(isinstance(name, str) for name in summed):
        refuse("cumulative", cumulative, "True, False or a list of series")
    asked = dict(units) if isinstance(units, Mapping) else dict.fromkeys(names, units)
    check_known("series", [*summed, *asked], names)
    for name, unit in asked.items():
        check_choice("units", unit, effects.UNITS)
        if is_named and name in summed and unit != "fitted":
            raise InputError(f"{name!r} is in both `cumulative` and `units`. Keep it in one.")
    return {
        name: effects.unit_for(
            Converter(sample.history[name], sample.source),
            asked.get(name, "fitted"),
            is_named,
            name in summed,
        )
        for name in series
    }


def _in_units(values: Stack, units: Mapping[str, Unit], axis: int = 2) -> Stack:
    """Convert in place, along the steps, the series on that axis."""
    for own, unit in zip(np.moveaxis(values, axis, 0), units.values(), strict=True):
        if not unit.is_fitted:
            own[...] = unit.apply(own)
    return values


def _empty(coords: Mapping[str, Any]) -> np.ndarray:
    shape = [len(labels) for labels in coords.values()]
    if (size := 8 * np.prod(shape, dtype=float)) > available_bytes() / 2:
        raise InputError(
            f"The result needs {size / GB:,.1f} GB. Choose fewer with `series` or `shocks`."
        )
    return np.empty(shape)


class StructuralViews(IdentifyingViews):
    """The part of `Fit` that identifies shocks. Its methods share these arguments:

    Args:
        identification: "cholesky", "generalised", "factors", "long-run", or an object such as
            `SignRestrictions` or `Instrument`.
        shocks, series: The ones to compute, by default all.
        time: The period whose covariance is used, by default the last. With a period, only the
            draws that have paths are used.
        units: "fitted", "published", "levels", "change", "growth", "annualised" or "year-on-year",
            or a dict of those by series.
        cumulative: The series whose effects are summed over time, or True for all.
        seed: For rotations and instruments, by default the fit's.
    """

    def irf(
        self,
        horizon: int = 20,
        identification: str | Identification = "cholesky",
        *,
        shocks: Names = None,
        series: Names = None,
        time: Any = None,
        cumulative: Cumulative = False,
        units: Units = "fitted",
        scale: Scale | None = None,
        scale_by: str = "auto",
        seed: int | None = None,
    ) -> Structural:
        """Return the responses to shocks, at horizons 0 to `horizon`.

        Args:
            scale: A shock's impact on one series, in the result's units, like {"FEDFUNDS": 0.25}
                or {"policy": {"FEDFUNDS": 0.25}}. By default a shock is one SD.
            scale_by: "draw" gives every draw that impact, and "median" the median draw. "auto" is
                the second under sign restrictions, where an impact can be near zero.
        """
        check_integer("horizon", horizon, 0, limits.HORIZON)
        check_choice("scale_by", scale_by, ["auto", "draw", "median"])
        scheme, names = as_identification(identification), list(self.data.columns)
        (shocks, columns), series = self._columns_of(scheme, shocks), chosen(series, names)
        sizes = read_scale(scale, shocks, names)
        needed = dict.fromkeys([*series, *(size.series for size in sizes.values())])
        shown = read_units(self.sample, list(needed), units, cumulative)
        rows = [names.index(name) for name in shown]

        def compute(reduced: Reduced, impact: Columns) -> Stack:
            serial = self.model.covariance.serial_filter(reduced.draws, horizon + 1)
            slopes = multiplier(reduced.draws, reduced.form.origin.layout.slopes)
            return _in_units(responses.responses_to(slopes, serial, impact, rows), shown)

        axes = {"horizon": np.arange(horizon + 1), "variable": list(shown), "shock": shocks}
        name = "Cumulative responses" if cumulative is True else "Responses"
        found = self._identify(scheme, time, seed)
        told = {name: unit.effect for name, unit in shown.items()}
        result = self._computed(name, compute, axes, found, columns, told)
        by_draw = scale_by == "draw" or (scale_by == "auto" and scheme.is_unique)
        notes = [] if len(sizes) == len(shocks) else ["A shock is one standard deviation."]
        for shock, size in sizes.items():
            assert result.central is not None
            unit, cell = shown[size.series], (list(shown).index(size.series), shocks.index(shock))
            usual = abs(unit.factor) * self.data[size.series].dropna().diff().std()
            own, centre = result.draws.values[..., cell[1]], result.central.values[..., cell[1]]
            factors = size.factors(shock, own[:, :, 0, cell[0]].ravel(), usual, by_draw)
            own *= factors.reshape(*own.shape[:2], 1, 1)
            centre *= size.impact / centre[0, cell[0]] if by_draw else factors[0]
            notes.append(
                f"The shock {shock!r} moves {self.sample.source.title(size.series)} by "
                f"{size.impact:g} on impact ({unit.effect}), in "
                f"{'every' if by_draw else 'the median'} draw."
            )
        return replace(result.select(series), notes=(*result.notes, *notes))

    def variance_decomposition(
        self,
        horizon: int = 20,
        identification: str | Identification = "cholesky",
        *,
        shocks: Names = None,
        series: Names = None,
        time: Any = None,
        cumulative: Cumulative = False,
        units: Units = "fitted",
        seed: int | None = None,
    ) -> Structural:
        """Return each shock's share of the forecast error variance, at horizons 1 to `horizon`."""
        check_integer("horizon", horizon, 1, limits.HORIZON)
        scheme, names = as_identification(identification), list(self.data.columns)
        shocks, columns = self._columns_of(scheme, shocks)
        shown = read_units(self.sample, chosen(series, names), units, cumulative)
        rows = [names.index(name) for name in shown]

        def compute(reduced: Reduced, impact: Columns) -> Stack:
            serial = self.model.covariance.serial_filter(reduced.draws, horizon)
            given = reduced.draws["coefficients"], reduced.form.origin.layout, serial, rows
            own = _in_units(responses.responses_of(*given), shown, axis=3)
            return responses.variance_shares(own, reduced.structure, impact)

        axes = {"horizon": np.arange(1, horizon + 1), "variable": list(shown), "shock": shocks}
        found = self._identify(scheme, time, seed)
        told = {name: unit.share for name, unit in shown.items()}
        return self._computed(SHARES, compute, axes, found, columns, told)

    def historical_decomposition(
        self,
        identification: str | Identification = "cholesky",
        *,
        shocks: Names = None,
        series: Names = None,
        time: Any = None,
        cumulative: Cumulative = False,
        units: Units = "fitted",
        exogenous: bool = True,
        seed: int | None = None,
    ) -> Structural:
        """Split the data into what each shock added, "other shocks", each exogenous series, and a
        "baseline" from the first lags and the other regressors. It uses the draws that have paths.

        Args:
            exogenous: False leaves the exogenous series in the baseline.
        """
        scheme, names = as_identification(identification), list(self.data.columns)
        if not scheme.orthogonal:
            raise InputError("Generalised shocks overlap, so they do not add up. Use another kind.")
        shocks, columns = self._columns_of(scheme, shocks)
        shown = read_units(self.sample, chosen(series, names), units, cumulative)
        rows, periods = [names.index(x) for x in shown], self.data.index[self.model.order :]
        outside = list(self.sample.exogenous) if exogenous else []
        starts = np.column_stack([self._start_of(name, unit) for name, unit in shown.items()])
        first = int(np.isfinite(starts).all(axis=1).argmax())

        def compute(reduced: Reduced, impact: Columns) -> Stack:
            origin, covariance = reduced.form.origin, self.model.covariance
            serial = covariance.serial_filter(reduced.draws, len(periods))
            is_sampled = scheme.on_factors and reduced is not reduced.form.centre
            parts = responses.contributions(
                *(reduced.draws["coefficients"], origin.layout),
                serial if covariance.is_serial else None,
                *(reduced.innovations, impact),
                reduced.factor_sizes(impact) if is_sampled else reduced.sizes(impact),
                *(origin.extra[:, : len(outside)], rows),
            )
            rest = origin.recent(reduced.draws, len(periods))[..., rows] - parts.sum(axis=3)
            parts = _in_units(np.concatenate([parts, rest[..., None]], axis=3), shown)
            parts[..., -1] += starts
            for place, unit in enumerate(shown.values()):
                if unit.compounds:
                    parts[:, :, place] = effects.compounded(parts[:, :, place])
            return parts[:, first:]

        taken = {*shocks, OTHER, BASELINE}
        labels = [*shocks, OTHER, *(x + " (exogenous)" * (x in taken) for x in outside), BASELINE]
        axes = {"time": time_labels(periods[first:]), "variable": list(shown), "shock": labels}
        found = self._identify(scheme, self._with_paths(scheme, time), seed)
        if found.form.row is None and found.form.shape == self._form(None, seed).shape:
            found = found.thinned(self.posterior["path_draw"].values)
        told = {name: unit.figure for name, unit in shown.items()}
        return self._computed("Contributions", compute, axes, found, columns, told)

    def _start_of(self, name: str, unit: Unit) -> Float[np.ndarray, " time"]:
        """A series that is published less often than the rows starts from zero."""
        periods = self.data.index[self.model.order :]
        if name in self.sample.aggregates:
            return np.zeros(len(periods))
        own = Converter(self.sample.history[name], self.sample.source)
        start = effects.starting_part(own, unit, periods)
        # Later gaps are sampled, and the start then adds what it did before them.
        known = np.flatnonzero(np.isfinite(start))
        if len(known) and self.data[name].hasnans:
            start[known[0] :] = np.interp(np.arange(known[0], len(start)), known, start[known])
            start[: known[0]] = start[known[0]]
        return start

    def _with_paths(self, scheme: Identification, time: Any) -> Any:
        """Only the draws that have paths have the factors."""
        return self.data.index[-1] if time is None and scheme.on_factors else time

    def shocks(
        self,
        identification: str | Identification = "cholesky",
        *,
        shocks: Names = None,
        time: Any = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return the shocks of each period in SDs, with the axes (chain, draw, time, shock)."""
        scheme = as_identification(identification)
        shocks, columns = self._columns_of(scheme, shocks)
        found = self._identify(scheme, self._with_paths(scheme, time), seed)
        coords = self._draw_coords(found.form) | {"time": time_labels(found.form.periods)}
        values = _empty(coords := coords | {"shock": shocks})
        for chain, part, reduced, impact in found.batches(columns, self.data.size):
            values[chain, part] = (reduced.factor_sizes if scheme.on_factors else reduced.sizes)(
                impact
            )
        return xr.DataArray(values, coords, tuple(coords), "Shocks")

    def residuals(self, series: Names = None) -> xr.DataArray:
        """Return the data less `fitted`, with the axes (chain, draw, time, series).

        They are NaN for the periods before a series joined the panel.
        """
        return self._fit_of(series, "Residuals", lambda values, residuals: residuals)

    def fitted(self, series: Names = None) -> xr.DataArray:
        """Return what each draw's lags and regressors make of each period, like `residuals`."""
        return self._fit_of(series, "Fitted values", lambda values, residuals: values - residuals)

    def _fit_of(
        self, series: Names, name: str, combine: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> xr.DataArray:
        form, series = self._form(None, None), chosen(series, self.data.columns)
        coords = self._draw_coords(form) | {"time": time_labels(form.periods), "series": series}
        values = _empty(coords)
        rows, origin = [form.names.index(x) for x in series], form.origin
        for chain, part, reduced in form.batches(self.data.size):
            given = origin.recent(reduced.draws, len(form.periods)), origin.residuals(reduced.draws)
            values[chain, part] = combine(*given)[..., rows]
        values[..., self._treatment.waiting[self.model.order :, rows]] = np.nan
        return xr.DataArray(values, coords, tuple(coords), name)

    def _draw_coords(self, form: ReducedForm) -> dict[str, Any]:
        """Draws keep their labels, unless some were lost."""
        chains, count = form.shape
        for draws in (self.posterior["draw"].values, self.posterior["path_draw"].values):
            if (chains, count) == (self.posterior.sizes["chain"], len(draws)):
                return {"chain": self.posterior["chain"].values, "draw": draws}
        return {"chain": np.arange(chains), "draw": np.arange(count)}

    def _computed(
        self,
        name: str,
        compute: Compute,
        axes: dict[str, Any],
        found: Identified,
        columns: list[int],
        units: Mapping[str, str],
    ) -> Structural:
        values, form = _empty(coords := self._draw_coords(found.form) | axes), found.form
        total = np.zeros((1, len(form.names), len(columns)))
        width = max(values.shape[2], len(form.periods) * ("time" in axes))
        width *= len(form.names) * max(values.shape[3:])
        with np.errstate(over="ignore", invalid="ignore"):
            for chain, part, reduced, impact in found.batches(columns, width):
                values[chain, part], total = compute(reduced, impact), total + impact.sum(axis=0)
            if not np.isfinite(values).all():
                raise SamplingError(
                    "Explosive draws overflow. Use fewer periods, or `drop_explosive()`."
                )
            impact = found.scheme.central(found.centre, columns, total / np.prod(form.shape))
            central = compute(found.centre, impact)[0]
        findings, title = found.findings, self.sample.source.title
        return Structural(
            xr.DataArray(values, coords, tuple(coords), name),
            findings.rotations_tried,
            findings.rotations_accepted,
            tuple(x for x in self._marked if x in units),
            xr.DataArray(central, axes, tuple(axes), name),
            findings.effective_draws,
            findings.rhat,
            findings.first_stage,
            (*found.scheme.describe(form.names, title), *findings.notes),
            findings.warnings,
            units,
            {x: title(x) for x in (*form.names, *self.sample.exogenous)},
        )

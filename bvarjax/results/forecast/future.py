"""A fit's simulated paths, and the judgement and conditions that are laid on them in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.forecast.paths import Origin, simulate_forecast
from bvarjax.analysis.forecast.scenarios import (
    AllPaths,
    Conditions,
    Impact,
    Simulated,
    simulate_scenario,
    simulate_shift,
)
from bvarjax.analysis.structural.identification import Identification
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.covariance.covariance import AnyDraws, Draws
from bvarjax.data.layout import Extra
from bvarjax.data.sample.regressors import check_complete
from bvarjax.results.forecast.censoring import censored, shadow_ranges
from bvarjax.results.forecast.conditions import Imposed
from bvarjax.results.forecast.conversion import Units
from bvarjax.results.forecast.forecast import Forecast
from bvarjax.results.forecast.reading import PathReader
from bvarjax.results.forecast.scenario import Scenario
from bvarjax.results.structural.identifying import IdentifyingViews
from bvarjax.results.views import Names

# A scenario moves the sampled values of so many last rows, or of all that it has conditions on.
_REOPENED_ROWS = 2


class Judgement(NamedTuple):
    imposed: Sequence[Imposed]


class Conditioning(NamedTuple):
    imposed: Sequence[Imposed]
    shocks: Names
    scheme: Identification


class Noiseless(np.random.Generator):
    """Its normal variates are all zero, so a simulation gives each draw's central path."""

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return np.zeros(() if size is None else size)


@dataclass(frozen=True, eq=False)
class Future:
    """The paths after the `step`, which was taken from an `earlier` future, if there is one.

    Attributes:
        exogenous: The exogenous series as they were fitted, with their future values.
        is_central: Whether the paths have no noise.
        driven: If chosen shocks meet conditions, the draws that identify them and their impact.
    """

    fit: IdentifyingViews
    horizon: int
    exogenous: pd.DataFrame
    seed: int | None
    is_central: bool = False
    driven: tuple[AnyDraws, Impact] | None = None
    earlier: "Future | None" = None
    step: Judgement | Conditioning | None = None

    def after(self, *steps: Judgement | Conditioning) -> "Future":
        """Conditions come in the first call, since their shocks decide the draws of all steps."""
        found = self
        for step in steps:
            if isinstance(step, Conditioning) and step.shocks is not None:
                found = replace(found, driven=self._driving(step))
        for step in steps:
            found = replace(found, earlier=found, step=step) if step.imposed else found
        return found

    @property
    def steps(self) -> list[Judgement | Conditioning]:
        return [*self.earlier.steps, self.step] if self.earlier and self.step else []

    def adjusted(self, adjustments: Any, units: Units | None) -> Forecast:
        judged = PathReader.of(self.fit.sample, self.horizon).adjustments(adjustments, units)
        return self.after(Judgement(judged)).forecast()

    @cached_property
    def origin(self) -> Origin:
        sample = replace(self.fit.sample, exogenous=self.exogenous)
        steps = len(sample.ragged) + self.horizon
        extra = self.fit.model.extra_regressors(sample, steps).iloc[-steps:]
        check_complete(extra, "Give its future values with `exogenous`.")
        return self.fit._origin(extra)

    @property
    def released(self) -> Float[np.ndarray, "ragged series"]:
        sample = self.fit.sample
        return np.where(sample._censored, np.nan, sample.history)[len(sample.data) :]

    def _place(self, one: Imposed) -> int:
        return self.fit.data.columns.get_loc(one.name)

    def _given(self) -> tuple[np.random.Generator, AnyDraws, Any, Origin]:
        rng = self.fit._generator(self.seed)
        rng = Noiseless(rng.bit_generator) if self.is_central else rng
        draws = self.driven[0] if self.driven else self.fit._draws
        return rng, draws, self.fit.model.covariance, self.origin

    @cached_property
    def _simulated(self) -> Simulated:
        if isinstance(self.step, Judgement):
            return self._shifted(self.step)
        span = self.released, self.horizon, self.fit.sample.unsettled_rows
        if self.step is None:
            paths = simulate_forecast(*self._given(), *span)
            return Simulated(paths, np.ones(paths.shape[:2]), np.zeros(paths.shape[:2]))
        return simulate_scenario(*self._given(), *span, self._law(self.step.imposed))

    @property
    def shadow(self) -> AllPaths:
        """The paths as they are modelled, before any bound cuts them."""
        return self._simulated.paths

    @property
    def seen(self) -> AllPaths:
        return self._observed(self.shadow)

    def _observed(self, shadow: AllPaths) -> AllPaths:
        paths = censored(shadow, self.fit.sample, self.horizon)
        for step in self.steps:
            for one in step.imposed if isinstance(step, Conditioning) else ():
                paths[..., self._place(one)] = one.held(paths[..., self._place(one)])
        return paths

    @property
    def mean(self) -> Float[np.ndarray, "1 1 period series"]:
        """The mean of the shadow paths, as it would be observed."""
        return self._observed(self.shadow.mean(axis=(0, 1), keepdims=True))

    def _reopened(self, imposed: Sequence[Imposed]) -> tuple[Extra | None, int]:
        """Return the extra regressors of the fitted rows whose open values may move, and the step
        of the first row that may."""
        sample, earliest = self.fit.sample, min(x.earliest for x in imposed)
        ragged = len(sample.ragged)
        rows = min(sample.unsettled_rows, max(1 - ragged - earliest, _REOPENED_ROWS))
        extra = self.fit.model.extra_regressors(sample, 0).to_numpy(float)[-rows:]
        return extra if rows else None, 1 - ragged - rows

    def _shifted(self, step: Judgement) -> Simulated:
        """What was imposed on other series before stays as it is."""
        assert self.earlier is not None
        shadow, seen, sample = self.earlier.shadow, self.earlier.seen, self.fit.sample
        held = {x.name: x for one in self.earlier.steps for x in one.imposed}
        held = {k: x for k, x in held.items() if k not in {y.name for y in step.imposed}}
        gaps = []
        for one in step.imposed:
            # An amount that leads away from a bound counts from the bound, and not from behind it.
            cut = one.values(seen[..., self._place(one)]) - one.values(
                shadow[..., self._place(one)]
            )
            gaps.append(one.low + np.where(cut * one.low > 0, cut, 0))
        gaps += [np.zeros((*shadow.shape[:2], len(x.low))) for x in held.values()]
        imposed = [*step.imposed, *held.values()]
        extra, since = self._reopened(imposed)
        law = Conditions([x.as_stated(self._place(x), since) for x in imposed], extra)
        rows = slice(len(sample.history) + since - 1, None)
        values = np.vstack([self.origin.data, self.released])[rows]
        is_known = ~np.isnan(values) | sample._censored[rows]
        return simulate_shift(*self._given(), is_known, shadow, law, np.concatenate(gaps, axis=2))

    def _driving(self, step: Conditioning) -> tuple[AnyDraws, Impact]:
        """Return the draws to use, and the latest impact of the shocks that may move."""
        if not step.scheme.orthogonal:
            raise InputError(
                "Generalised shocks overlap, so none can move alone. Use another kind."
            )
        columns = self.fit._columns_of(step.scheme, step.shocks)[1]
        found = self.fit._identify(step.scheme, None, self.seed)

        def impact(batch: Draws, chain: int, rows: slice) -> Float[np.ndarray, "draw series shock"]:
            return found.impact(found.form.reduced(batch), chain, rows, columns)

        return found.form.draws, impact

    def _offsets(self) -> AllPaths | None:
        """Return what earlier judgement added to each path."""
        assert self.earlier is not None
        first = self.earlier
        while first.earlier:
            first = first.earlier
        return None if first is self.earlier else self.earlier.shadow - first.shadow

    def _law(self, imposed: Sequence[Imposed]) -> Conditions:
        impact = self.driven[1] if self.driven else None
        if impact and min(x.ends[0] for x in imposed) < 1:
            raise InputError(
                "Chosen `shocks` strike from horizon 1, so they cannot move an earlier value. "
                "Leave out `shocks`, or the conditions on values that await release."
            )
        extra, since = (None, 1) if impact else self._reopened(imposed)
        measures = [x.measure(self._place(x), since) for x in imposed]
        measures += shadow_ranges(self.fit.sample, 1 - since, self.horizon)
        return Conditions(measures, extra, impact, self._offsets())

    def _scenario(self, seen: AllPaths) -> Scenario:
        """Describe the last step."""
        assert self.earlier is not None and self.step is not None
        step, before, found = self.step, self.earlier.seen, self._simulated
        table = pd.concat([x.table(before[..., self._place(x)]) for x in step.imposed])
        chance, size = float(found.plausibility.mean()), float(np.median(found.severity))
        reason = "shocks at least as large as this needs have a chance of {}."
        scenario = Scenario(table.reset_index(drop=True), chance, (), reason, size)
        if isinstance(step, Judgement):
            added = tuple(x.describe_added() for x in step.imposed)
            return replace(scenario, lines=added, is_judgement=True)
        lines = []
        for one in step.imposed:
            lines += one.describe()
            own = seen[..., self._place(one)], self.shadow[..., self._place(one)]
            if caution := one.caution(*own, scenario):
                warn(caution, DataWarning)
                lines.append(caution)
        if step.shocks is not None:
            drivers, reason = self.fit._columns_of(step.scheme, step.shocks)[0], f"such {reason}"
            lines.append(f"Only these shocks bring it about: {listing(drivers)}.")
        return replace(scenario, lines=tuple(lines), reason=reason)

    def labelled(self, paths: AllPaths) -> Forecast:
        sample = self.fit.sample
        found = Forecast.of(paths, sample.history, self.horizon, self.fit._marked)
        return replace(found, source=sample.source, aggregates=sample.aggregates)._as_given()

    def forecast(self) -> Forecast:
        """Conditions have what came before as their baseline. Judgement keeps the one it finds."""
        found = replace(self.labelled(seen := self.seen), _future=self)
        if self.earlier is None:
            return found
        before, scenario = self.earlier.forecast(), self._scenario(seen)
        if not (scenario.is_judgement and before.scenario):
            return replace(found, baseline=before, scenario=scenario)
        return replace(found, baseline=before.baseline, scenario=scenario._after(before.scenario))

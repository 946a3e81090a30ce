"""New releases without refitting: the updated draws, and the news."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from bvarjax.analysis.batches import batches
from bvarjax.analysis.forecast.paths import Origin
from bvarjax.analysis.forecast.window import Known, Window, explain
from bvarjax.core.errors import InputError
from bvarjax.covariance.covariance import AnyDraws, Draws
from bvarjax.data.frames import time_labels
from bvarjax.data.sample.regressors import check_complete
from bvarjax.data.sample.sample import Sample
from bvarjax.data.sample.ties import Tie, as_matrix
from bvarjax.data.sample.treatment import Treatment
from bvarjax.inference.specification import Specification
from bvarjax.runtime.machine.threads import one_blas_thread

# The fitted rows that are opened again, for small panels and for those of more than 40 series:
# so many before the earliest change, and at most so many.
_SMALL, _MARGINS, _MOST_ROWS = 40, (48, 12), (96, 30)
# The news is averaged over as many draws as take about this many multiplications, or these.
_NEWS_WORK, _FEWEST_DRAWS = 3e9, 100
Ties = Float[np.ndarray, "tie place"]
OTHER, CLIPPED = "earlier or withdrawn values", "clipping of outliers"
BOUNDED = "values at a bound"
# The shadow values of so many last fitted rows respond to newer data. Earlier ones stay as drawn.
_SHADOW_ROWS = 6


@dataclass(frozen=True)
class Release:
    """A fit's sample before and after newer data came."""

    model: Specification
    draws: AnyDraws
    old: Sample
    new: Sample

    def __post_init__(self) -> None:
        if self.model.covariance.is_serial:
            raise InputError(
                "Serially correlated errors carry the whole sample with them, so such a fit cannot "
                "be updated. Fit it again."
            )

    @cached_property
    def _treatments(self) -> tuple[Treatment, Treatment]:
        return self.model.treatment(self.old), self.model.treatment(self.new)

    @property
    def newly_clipped(self) -> bool:
        """Whether the newer data have values that are clipped where they serve as lags."""
        later = self._treatments[1].with_later
        return later is not None and bool((later.shifts - later.excess)[len(self.old.data) :].any())

    @property
    def new_outliers(self) -> list[str]:
        """The series that have outliers after the fitted rows, and had none there before."""
        was, now = (x.later_outliers.sum(axis=0) for x in self._treatments)
        return list(self.new.data.columns[now > was])

    @cached_property
    def first(self) -> int:
        """The first row of the window, in which unknown values respond to the newer data."""
        was, now, count = self.old.data, self.new.data, len(self.old.data)
        changed = np.flatnonzero(((was != now) & now.notna()).any(axis=1)).tolist()
        totals = {(x.series, x.date): x.total for x in self.old.ties}
        changed += [x.rows[0] for x in self.new.ties if totals.get((x.series, x.date)) != x.total]
        is_large = was.shape[1] > _SMALL
        first = max(min([count, *changed]) - _MARGINS[is_large], count - _MOST_ROWS[is_large])
        return int(max(first, self.model.order))

    def _origin(self, rows: int, which: int = 1) -> Origin:
        """Return the origin of a window that ends after so many rows of the data."""
        sample = (self.old, self.new)[which]
        extra = self.model.extra_regressors(self.new, max(rows - len(sample.data), 0))
        extra = extra.iloc[self.first - self.model.order :]
        check_complete(extra, "Give its values with the newer data.")
        return Origin.of(self._treatments[which], self.model.order, extra, sample.ties)

    def _known(self, which: int, rows: int) -> Known:
        sample, treatment = (self.old, self.new)[which], self._treatments[which]
        values = np.vstack([treatment.values, sample.history.to_numpy()[len(sample.data) :]])
        values[sample._censored] = np.nan
        values = np.pad(values, ((0, rows - len(values)), (0, 0)), constant_values=np.nan)
        known = Known(values[self.first :], [x for x in sample.ties if x.rows[-1] >= self.first])
        if not sample._censored[self.first :].any():
            return known
        box = np.multiply.outer([-np.inf, np.inf], np.ones(values.shape))
        box[:, : len(sample.history)] = treatment.box
        held, early = np.zeros(values.shape, bool), slice(max(len(sample.data) - _SHADOW_ROWS, 0))
        held[early] = self.old._censored[early] & self.new._censored[early]
        return known._replace(box=box[:, self.first :], held=held[self.first :])

    @cached_property
    def _corrections(
        self,
    ) -> list[tuple[Int[np.ndarray, " place"], Ties, Float[np.ndarray, " tie"], Ties]]:
        """For each series with ties before the window: its places among the imputed values, the
        ties' weights on them, their totals, and the least change that meets those."""
        rows, columns = np.nonzero(np.isnan(self._treatments[1].values))
        early: dict[int, list[Tie]] = {}
        for tie in self.new.ties:
            if tie.rows[-1] < self.first:
                early.setdefault(tie.series, []).append(tie)
        found = []
        for series, ties in early.items():
            places = np.flatnonzero(columns == series)
            matrix = as_matrix(ties, len(self.new.data))[:, rows[places]]
            inverse = np.linalg.solve(matrix @ matrix.T, matrix)
            found.append((places, matrix, np.array([x.total for x in ties]), inverse))
        return found

    def _carried(self, batch: Draws) -> dict[str, np.ndarray]:
        """Return the draws with the values that are still missing, meeting any revised ties."""
        was, now = (np.isnan(x.values) for x in self._treatments)
        found = {**batch, "coefficients": batch["coefficients"]}
        if now.any():
            # A value that a revision has taken to its bound starts there.
            low, high = self._treatments[1].box[:, : len(now)][:, now]
            imputed = np.tile(self.new.data.to_numpy()[now], (len(batch["coefficients"]), 1))
            if was.any():
                imputed[:, was[now]] = batch["imputed"][:, now[was]]
            imputed = imputed.clip(low, high)
            for places, matrix, totals, inverse in self._corrections:
                imputed[:, places] += (totals - imputed[:, places] @ matrix.T) @ inverse
            found["imputed"] = imputed
        return found

    def _windows(
        self, rng: np.random.Generator, rows: int, most_work: float = np.inf
    ) -> Iterator[tuple[int, slice, Draws, Window]]:
        origin = self._origin(rows)
        unknown = np.isnan(self._known(1, len(self.new.history)).values).sum()
        size = (rows - self.first) * origin.layout.series * max(unknown, 1)
        chains, count = self.draws["coefficients"].shape[:2]
        wanted = max(most_work / (size * (unknown + 50)), _FEWEST_DRAWS)
        start = count - int(min(count, -(-wanted // chains) if np.isfinite(wanted) else count))
        with one_blas_thread():  # Each draw's matrices are too small to share among threads.
            for chain, part, batch in batches(self.draws, size, start):
                carried, covariance = self._carried(batch), self.model.covariance
                yield chain, part, batch, Window.of(rng, carried, covariance, origin, self.first)

    def updated(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Return the posterior with the missing values of the fitted rows drawn again."""
        gaps = np.isnan(self._treatments[1].values)
        # The closed form of the next period's law is of the old data.
        outdated = [name for name in posterior if str(name).startswith("predictive_")]
        posterior = posterior.drop_dims("missing", errors="ignore").drop_vars(outdated)
        if not gaps.any():
            return posterior
        rows, late = len(self.new.history), gaps[self.first :]
        imputed = np.empty((*self.draws["coefficients"].shape[:2], gaps.sum()))
        known = self._known(1, rows)
        for chain, part, _, window in self._windows(rng, rows):
            imputed[chain, part] = window.draws["imputed"]
            if late.any():
                values = window.solve(known, window.before(), rng=rng).values[:, window.reach :]
                imputed[chain, part, -late.sum() :] = values[:, : len(late)][:, late]
        periods, columns = np.nonzero(gaps)
        coords = {
            "missing": np.arange(len(periods)),
            "missing_time": ("missing", time_labels(self.new.data.index)[periods]),
            "missing_series": ("missing", np.array(list(self.new.data))[columns]),
        }
        return posterior.assign(imputed=(("chain", "draw", "missing"), imputed)).assign_coords(
            coords
        )

    def news(self, target: Tie, rng: np.random.Generator) -> pd.DataFrame:
        """Return the table of `Fit.news`, in the units that were fitted."""
        if target.rows[0] < self.first:
            raise InputError(f"{target.date} lies too far back for news. Choose a recent period.")
        if self.new._censored[min(target.rows[0], len(self.old.data)) - 1 :, target.series].any():
            raise InputError(
                f"{self.new.data.columns[target.series]!r} is at its bound, where impacts on it do "
                "not add up. Compare its forecasts before and after `update`."
            )
        rows = max(len(self.new.history), target.rows[-1] + 1)
        old = self._known(0, rows)
        new = self._known(1, rows)
        earlier = self._origin(rows, 0)
        parts = []
        treatment = replace(self._treatments[1], with_later=self._treatments[0].with_later)
        unclipped = replace(self._origin(rows), treatment=treatment)
        for _, _, batch, window in self._windows(rng, rows, _NEWS_WORK):
            weights = np.zeros((window.reach + len(new.values), new.values.shape[1]))
            weights[target.rows - self.first + window.reach, target.series] = target.weights
            before = replace(window, draws=batch, origin=earlier).before(), window.before()
            windows = replace(window, origin=unclipped), window
            parts.append(explain(windows, old, new, before, weights))
        was, now, expected, weights = (
            np.concatenate(x) for x in list(zip(*parts, strict=True))[1:]
        )
        items, history = parts[0].items, self.new.history
        values = np.array([item.value for item in items])
        table = pd.DataFrame(
            {
                "series": [history.columns[item.series] for item in items],
                "date": [item.date or str(history.index[item.row]) for item in items],
                "kind": ["new" if item.is_new else "revised" for item in items],
                "value": values,
                "expected": expected.mean(axis=0),
                "surprise": values - expected.mean(axis=0),
                "weight": weights.mean(axis=0),
                "impact": (weights * (values - expected)).mean(axis=0),
            }
        ).astype(dict.fromkeys(["series", "date", "kind"], str))
        is_bounded = self.new._censored[len(self.new.data) - _SHADOW_ROWS :].any()
        rest = (now - was).mean() - table["impact"].sum()
        if abs(rest) > 1e-9 * self.new.known.iloc[:, target.series].std():
            table.loc[len(table), ["series", "date", "kind", "impact"]] = [
                BOUNDED if is_bounded else CLIPPED if self.newly_clipped else OTHER,
                "",
                "revised",
                rest,
            ]
        table.attrs = {
            "before": float(was.mean()),
            "after": float(now.mean()),
            "period": target.date,
        }
        return table

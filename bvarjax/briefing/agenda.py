"""What a briefing covers. It is saved with a run, so that `resume` needs no config."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bvarjax.core.errors import DataError, InputError
from bvarjax.core.files import atomic
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.subjects import HEADLINE, most_quoted, subjects
from bvarjax.results.forecast.conversion import Units
from bvarjax.results.forecast.forecast import Forecast

# A section of a config, or the like from Python.
Choices = dict[str, Any]
GDP = ("GDPC1", "GDPC96")
PANELS_A_PAGE = 12
# The folder of the draws, among the results.
RUN = "run"
# The copy of the agenda that stays with the results when the folder of the draws is deleted.
KEPT_PLAN = "run_plan.json"


def stored_in(out: Path) -> Path | None:
    """Return the file of a folder's agenda, if it has one."""
    return next((x for x in (out / KEPT_PLAN, out / RUN / "plan.json") if x.is_file()), None)


def usual_headline(sample: Sample, plotted: Sequence[str] | None) -> list[str]:
    """Return the usual series, filled up to four with the plotted or the first ones."""
    known = subjects(sample.known, sample.source)
    found = most_quoted(known)
    if plotted and all(known[name].rank[0] for name in found):
        return list(plotted[:PANELS_A_PAGE])
    return list(dict.fromkeys([*found, *(plotted or known)]))[: len(HEADLINE)]


@dataclass(frozen=True)
class Agenda:
    """The fields with defaults are missing from the files of format 1."""

    horizon: int
    quantiles: list[float]
    plotted: list[str]
    units: Units
    codes: dict[str, int]
    # Further arguments of `Fit.forecast`, and those of `Fit.irf`.
    scenario: Choices
    responses: Choices
    # The config's sections of these names.
    report: Choices = field(default_factory=dict)
    scenarios: dict[str, Choices] = field(default_factory=dict)
    events: dict[str, Choices] = field(default_factory=dict)
    structural: dict[str, Choices] = field(default_factory=dict)
    judgement: Choices = field(default_factory=dict)
    connectedness: Choices = field(default_factory=dict)
    granger: dict[str, Choices] = field(default_factory=dict)
    # What the command chose unasked, in words.
    notes: list[str] = field(default_factory=list)
    # The config's [data], with whole paths, and a digest of what was read. `update` needs them.
    data: Choices = field(default_factory=dict)
    digest: str = ""
    seed: int | None = None

    @classmethod
    def load(cls, path: Path) -> "Agenda":
        try:
            return cls(**json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error

    def save(self, path: Path) -> None:
        """Leave out whatever has an object for its identification, which no text can hold."""
        kept = dict(vars(self))
        for key in ("scenarios", "structural"):
            tables = kept[key].items()
            kept[key] = {k: x for k, x in tables if isinstance(x.get("identification", ""), str)}
        with atomic(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(kept, default=str), encoding="utf-8")

    @property
    def adjusting(self) -> Choices:
        """The arguments of `Fit.forecast` that add the judgement."""
        given = self.judgement
        return given and {"adjustments": given["adjustments"], "adjustment_units": given["units"]}

    def headline(self, sample: Sample) -> list[str]:
        return self.report.get("headline") or usual_headline(sample, self.plotted)

    @property
    def pages(self) -> dict[str, list[str]]:
        starts = range(0, len(self.plotted), PANELS_A_PAGE)
        return {
            f"fan_charts_{page + 1:02}.png": self.plotted[first : first + PANELS_A_PAGE]
            for page, first in enumerate(starts)
        }

    def convert(self, forecast: Forecast) -> Forecast:
        """Return the forecast in the units of `forecast.csv`."""
        if self.units == "annualised":
            growing = [name for name in forecast.history if forecast.source.codes.get(name, 1) >= 4]
            if not growing:
                raise DataError("Annualised rates need a series in logs or growth rates.")
            forecast = forecast.select(growing)
        return forecast if self.units == "fitted" else forecast.to_units(self.units)

"""What to make of a fit. It is saved with the run, so that `resume` needs no config."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bvarjax.cli.config import Table
from bvarjax.core.errors import InputError
from bvarjax.core.files import atomic
from bvarjax.results.conversion import Units
from bvarjax.results.forecast import Forecast

PANELS_A_PAGE = 12
# The folder of the draws, among the results.
RUN = "run"
# The copy of the plan that stays with the results when the folder of the draws is deleted.
KEPT_PLAN = "run_plan.json"
# The units that are converted with the levels in the run's folder.
FROM_LEVELS = ("levels", "annualised")


@dataclass(frozen=True)
class Plan:
    """The fields with defaults are missing from the plans of format 1."""

    horizon: int
    quantiles: list[float]
    plotted: list[str]
    units: Units
    codes: dict[str, int]
    # Further arguments of `Fit.forecast`, and those of `Fit.irf`.
    scenario: Table
    responses: Table
    # The config's sections of these names.
    report: Table = field(default_factory=dict)
    scenarios: dict[str, Table] = field(default_factory=dict)
    events: dict[str, Table] = field(default_factory=dict)
    structural: dict[str, Table] = field(default_factory=dict)
    # The config's [data], with whole paths, and a digest of what was read. `update` needs them.
    data: Table = field(default_factory=dict)
    digest: str = ""

    @classmethod
    def load(cls, folder: Path, name: str = "plan.json") -> "Plan":
        try:
            return cls(**json.loads((folder / name).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{folder / name} is damaged: {error}.") from error

    def save(self, folder: Path, name: str = "plan.json") -> None:
        with atomic(folder / name, overwrite=True) as temporary:
            text = json.dumps(dataclasses.asdict(self), default=str)
            temporary.write_text(text, encoding="utf-8")

    @property
    def pages(self) -> dict[str, list[str]]:
        starts = range(0, len(self.plotted), PANELS_A_PAGE)
        return {
            f"fan_charts_{page + 1:02}.png": self.plotted[first : first + PANELS_A_PAGE]
            for page, first in enumerate(starts)
        }

    def convert(self, forecast: Forecast, levels: pd.DataFrame | None) -> Forecast:
        """Return the forecast in the units of `forecast.csv`."""
        if self.units == "fitted":
            return forecast
        codes = forecast.source.codes  # Only a fit of format 1 has codes that it does not know.
        growing = [name for name in forecast.history if codes.get(name, 1) >= 4]
        if self.units == "annualised" and growing:
            return forecast.select(growing).to_units(self.units)
        if self.units not in FROM_LEVELS or (codes and self.units == "levels"):
            return forecast.to_units(self.units)
        method = forecast.in_levels if self.units == "levels" else forecast.annualised
        return method(levels, {k: x for k, x in self.codes.items() if k in forecast.history})

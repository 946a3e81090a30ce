"""The warnings that a fit gives."""

from collections.abc import Sequence

from bvarjax.core.checks import listing
from bvarjax.core.errors import ConvergenceWarning, DataWarning, ExplosiveWarning
from bvarjax.core.warn import warn
from bvarjax.data.sample.sample import Sample, rows_a_year
from bvarjax.inference.specification import Specification
from bvarjax.models.fit import Fit
from bvarjax.runtime.settings import Settings


def warn_of_left_out(sample: Sample) -> None:
    if sample.dropped_series:
        warn(" ".join(sample.describe()), DataWarning)


def warn_of_seasons(model: Specification, sample: Sample) -> None:
    # A year of lags can carry the seasons too, and so can exogenous series.
    has_room = model.seasonal or model.order >= rows_a_year(sample.data.index)
    if not (has_room or sample.exogenous.size) and (names := sample.seasonal_series):
        message = (
            "These series have strong seasons, which the model cannot follow: "
            f"{listing(names, 4)}. Give it seasonal=True, or use seasonally adjusted data."
        )
        warn(message, DataWarning)


def warn_of_hazards(hazards: Sequence[str]) -> None:
    if hazards:
        message = (
            f"Error variances may collapse to zero: {'; '.join(hazards)}. That can make every "
            "series' forecasts far too wide. Give the covariance a floor, such as noise_floor=0.3, "
            "or use `recommended`. Or drop those series."
        )
        warn(message, DataWarning)


def warn_of_convergence(fit: Fit, asked: Settings, lead: str = "") -> None:
    """Warn of a run that is unfinished or has not converged, and of draws that explode."""
    if fit.interrupted:
        more = f" bvarjax.resume({asked.folder!r}) goes on." if asked.folder else ""
        wanted = "" if asked.until else f" of {asked.draws}"
        message = f"The run stopped after {fit.settings.draws}{wanted} draws.{more}"
        warn(lead + message, ConvergenceWarning)
    elif not fit.converged:
        warn(lead + fit.convergence, ConvergenceWarning)
    if fit._explosion:
        warn(lead + fit._explosion, ExplosiveWarning)

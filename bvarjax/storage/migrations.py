"""Bring the details of a saved fit or run folder up to the newest format."""

from typing import Any

Details = dict[str, Any]


def _pin_subspace(details: Details, series: int) -> Details:
    """Format 1's Minnesota variants of `Subspace` counted every dummy row as a degree of freedom.

    Writing that number into the model keeps it true to its draws, and to a run that goes on.
    """
    model = details["model"]
    prior, covariance = model["prior"], model["covariance"]
    affected = prior["name"] == "Subspace" and prior["variant"].startswith("Minn")
    if not affected or covariance["wishart_df"] is not None:
        return details
    covariance = covariance | {"wishart_df": series * model["lags"] + series + 1}
    return details | {"model": model | {"covariance": covariance}}


def migrated(details: Details, version: int, series: int) -> Details:
    if version < 2:
        details = _pin_subspace(details, series) | {"parts": False, "joins_late": False}
    return details

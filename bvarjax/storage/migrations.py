"""Bring the details of a saved fit or run folder up to the newest format."""

from typing import Any

from bvarjax.priors.conjugate.hierarchical import PAPERS_SERIES

Details = dict[str, Any]


def _pin_wishart(details: Details, version: int, series: int) -> Details:
    """Before format 3, `Subspace` and `Hierarchical` never learnt their inverse-Wishart. In format
    1, the Minnesota variants of `Subspace` counted every dummy row as a degree of freedom.

    Writing the degrees of freedom into the model keeps it true to its draws, and to a run that goes
    on: a prior learns nothing of an inverse-Wishart that the covariance sets.
    """
    model = details["model"]
    prior, covariance = model["prior"], model["covariance"]
    is_large = prior["name"] == "Hierarchical" and series > PAPERS_SERIES
    is_minnesota = prior["name"] == "Subspace" and prior["variant"].startswith("Minn")
    if not (is_large or is_minnesota) or covariance["wishart_df"] is not None:
        return details
    if version < 2 and is_minnesota:
        df = series * model["lags"] + series + 1
    elif prior.get("focus") or covariance["wishart_scale"] is not None:
        return details
    else:
        df = series + 2
    return details | {"model": model | {"covariance": covariance | {"wishart_df": df}}}


def migrated(details: Details, version: int, series: int) -> Details:
    if version < 2:
        details = details | {"parts": False, "joins_late": False}
    return _pin_wishart(details, version, series) if version < 3 else details

"""Events in a forecast's draws: a value beyond a threshold, or a run of such values."""

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.core.checks import (
    check_integer,
    check_number,
)
from bvarjax.core.errors import InputError


def between(
    values: Float[np.ndarray, "draw date"], below: float | None, above: float | None
) -> Bool[np.ndarray, "draw date"]:
    """Say which values are below one threshold, above one, or both."""
    if below is None and above is None:
        raise InputError("Say what the event is, with `below`, `above` or both.")
    for name, value in (("below", below), ("above", above)):
        if value is not None:
            check_number(name, value)
    if below is not None and above is not None and above >= below:
        raise InputError(f"No value is both above {above} and below {below}. Swap them.")
    return (values < (np.inf if below is None else below)) & (
        values > (-np.inf if above is None else above)
    )


def ever(inside: Bool[np.ndarray, "draw date"], periods: int) -> Bool[np.ndarray, "draw date"]:
    """Say whether each draw has been inside for so many periods in a row by each date."""
    check_integer("periods", periods, 1)
    run, runs = np.zeros(len(inside)), np.empty(inside.shape)
    for step in range(inside.shape[1]):
        runs[:, step] = run = (run + 1) * inside[:, step]
    return np.logical_or.accumulate(runs >= periods, axis=1)

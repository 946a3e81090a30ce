"""What a scenario imposed, and how plausible that is."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import listing

# The words for a plausibility of at least so much.
_WORDS = ((0.1, "Plausible"), (0.01, "Unusual"), (0.0, "Implausible"))
# Rarer shocks are still those of a crisis, up to so many SDs for each condition.
_CRISIS = 6
_LONGEST_LIST = 12


def _bounds(low: float, high: float) -> str:
    least, most = (
        np.format_float_positional(x, 6, fractional=False, trim="-") for x in (low, high)
    )
    if np.isinf(low) or np.isinf(high):
        return f"at most {most}" if np.isinf(low) else f"at least {least}"
    return least if low == high else f"{least} to {most}"


def _per_cent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def in_words(
    dates: list[str], low: Float[np.ndarray, " date"], high: Float[np.ndarray, " date"]
) -> str:
    """Write a path such as "4 in 2025Q1, 3.75 in 2025Q2"."""
    texts = list(map(_bounds, low, high))
    if len(set(texts)) == 1 and len(texts) > 2:
        return f"{texts[0]} in {len(texts)} periods from {dates[0]} to {dates[-1]}"
    return listing((f"{x} in {date}" for x, date in zip(texts, dates, strict=True)), _LONGEST_LIST)


@dataclass(frozen=True, eq=False)
class Scenario:
    """It is the attribute `scenario` of a `Forecast`.

    Attributes:
        conditions: A row for each value imposed, with its `variable`, `date`, `unit`, `low` and
            `high`, which are equal unless it is a range, and the `baseline`'s median.
        plausibility: From 0 to 1. For conditions, the chance of shocks at least as large as the
            scenario needs. For a tilt, the share of the baseline's draws that still count.
        lines: The scenario in words.
        reason: What `plausibility` means here, with a place for the number.
        severity: For conditions and adjustments, the size of the shocks that they need, in SDs for
            each value. Ordinary shocks have a size of about 1.
        is_judgement: Whether it consists of adjustments, so that its baseline is the model's own
            forecast. The `low` and `high` of an adjustment are the amount that was added.
    """

    conditions: pd.DataFrame
    plausibility: float
    lines: tuple[str, ...]
    reason: str
    severity: float | None = None
    is_judgement: bool = False

    @property
    def _is_severe(self) -> bool:
        """Whether shocks of its size come in a crisis."""
        return self.severity is not None and self.severity <= _CRISIS

    @property
    def verdict(self) -> str:
        """How plausible the scenario is, in a sentence."""
        word = next(word for least, word in _WORDS if self.plausibility >= least)
        share, size = self.plausibility, self.severity
        if word == _WORDS[-1][1] and size is not None:
            needs = f"it needs shocks of about {size:.{int(size < 10)}f} times their usual size"
            if self._is_severe:
                return f"Severe: {needs}, as in a crisis. Their chance is {_per_cent(share)}."
            return f"Extreme: {needs}, which is far beyond most crises. Check the units."
        return f"{word}: {self.reason.format(_per_cent(share))}"

    def _after(self, earlier: "Scenario") -> "Scenario":
        """Return it with what was imposed before."""
        return replace(
            self,
            conditions=pd.concat([earlier.conditions, self.conditions], ignore_index=True),
            lines=(*earlier.describe(), *self.lines),
            is_judgement=self.is_judgement and earlier.is_judgement,
        )

    def describe(self) -> list[str]:
        return [*self.lines, self.verdict]

    def __repr__(self) -> str:
        return "\n".join(self.describe())

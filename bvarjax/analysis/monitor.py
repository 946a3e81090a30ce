"""Judge a run while it goes on, by the diagnostics that its fit will report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import diagnostics
from bvarjax.analysis.forecast import Origin
from bvarjax.covariance.base import Covariance

_AT_ONCE = 32


class Monitor:
    """Computes each draw's quantities once, and looks first at those that failed last time."""

    def __init__(self, covariance: Covariance, origin: Origin) -> None:
        self.covariance, self.origin = covariance, origin
        # The quantities of each sweep so far, by (chain, quantity).
        self.known: dict[int, np.ndarray] = {}
        self.order = list(range(2 * origin.layout.series))

    def __call__(self, draws: Mapping[str, Any], sweeps: Sequence[int]) -> bool:
        """Return whether the draws, which those sweeps made, pass."""
        first = sum(sweep in self.known for sweep in sweeps)
        found = diagnostics.identified_quantities(draws, self.covariance, self.origin, first)
        rows = np.concatenate(list(found.values()), axis=2).swapaxes(0, 1)
        self.known = {x: self.known[x] for x in sweeps[:first]}
        self.known |= zip(sweeps[first:], rows, strict=True)
        values = np.stack(list(self.known.values()), axis=1)
        for start in range(0, len(self.order), _AT_ONCE):
            some = self.order[start : start + _AT_ONCE]
            table = diagnostics.mixing_table(values[..., some], pd.Index(some))
            if failed := list(diagnostics.failures(table).index):
                self.order = list(dict.fromkeys([*failed, *self.order]))
                return False
        return True

"""The change between two forecast rounds, as tables."""

import numpy as np
import pandas as pd

from bvarjax.report.numbers import decimals_of
from bvarjax.report.tables import Cell, Row, Table

# The column of each part, and its plain name.
PARTS = {
    "revisions": "revisions",
    "new_data": "new data",
    "re_estimation": "re-estimation",
    "assumptions": "assumptions",
}
_ROWS = {"before": "Last round", "after": "This round", "change": "Change"}
_MOST_DATES = 9


def change_tables(frame: pd.DataFrame) -> list[Table]:
    """Tabulate each series of a comparison's table. Of many dates, evenly spaced ones are shown."""
    tables = []
    for _, own in frame.groupby("variable", sort=False):
        own = own.iloc[:: -(-len(own) // _MOST_DATES)]
        decimals = decimals_of(
            np.abs(own[["before", "after"]].to_numpy()).max(keepdims=True)[0] / 4
        )
        labels = _ROWS | {name: f"due to {words}" for name, words in PARTS.items()}
        rows = []
        for name, label in labels.items():
            known = own["is_published"] & (name == "after")
            cells = [Cell(x, decimals, is_known=y) for x, y in zip(own[name], known, strict=True)]
            rows.append(Row(label, cells, own["unit"].iloc[0] * (name == "before")))
        tables.append(Table(own["name"].iloc[0], list(own["date"]), rows))
    return tables

"""Which data a run or an update read, and how to read their next vintage in the same way."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bvarjax.briefing.agenda import Agenda
from bvarjax.cli.config import Table, load_data
from bvarjax.core.checks import listing
from bvarjax.core.errors import InputError
from bvarjax.data.frames import locate
from bvarjax.data.sample.releases import as_table, with_release
from bvarjax.data.sample.sample import Sample


def digest(data: pd.DataFrame) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(data).to_numpy().tobytes()).hexdigest()


def _paths(options: Table) -> list[Path]:
    given = options.get("path", [])
    return [Path(x) for x in (given if isinstance(given, list) else [given])]


def recorded(agenda: Agenda, options: Table, data: pd.DataFrame) -> Agenda:
    """Note how the data were read. The window is the fit's, and does not bind newer data."""
    kept = {key: x for key, x in options.items() if key not in ("start", "end")}
    if paths := _paths(options):
        kept["path"] = [str(path.expanduser().absolute()) for path in paths]
    return replace(agenda, data=kept, digest="" if "end" in options else digest(data))


def newer_options(stored: Table, files: Sequence[Path], changes: Table) -> Table:
    """Return the stored options with other files. A few replace those of the same names."""
    options, earlier = stored | changes, _paths(stored)
    if files:
        named = {path.name: path for path in files}
        is_part = len(named) == len(files) and named.keys() < {path.name for path in earlier}
        options["path"] = [named.get(x.name, x) for x in earlier] if is_part else list(files)
        options.pop("dataset", None)
    if not options.keys() & {"path", "dataset"}:
        raise InputError(
            "This folder does not say where its data came from. Give the newer files after it, "
            "and any options of the reader with --set, as in --set data.to=quarterly."
        )
    if gone := [str(x) for x in _paths(options) if x in earlier and not x.exists()]:
        raise InputError(f"Cannot find {listing(gone)}. Give the newer files after the folder.")
    return options


def read_newer(options: Table, sample: Sample) -> pd.DataFrame:
    """Read the data up to any `end`. The exogenous series keep their future values."""
    data = load_data(options)
    if "end" in options:
        later = data.index[locate(data.index, options["end"], "end") + 1 :]
        data.loc[later, data.columns.difference(sample.exogenous.columns)] = float("nan")
    return data


def has_news(sample: Sample, newer: pd.DataFrame) -> bool:
    """Whether any value is new or revised. An older vintage would undo that, and is refused."""
    was, now = as_table(sample), as_table(with_release(sample, newer))
    if was.equals(now):
        return False
    ends = [(was[x].last_valid_index(), newer[x].last_valid_index()) for x in sample.history]
    ends = [(old, new) for old, new in ends if new is not None]
    if any(new < old for old, new in ends) and not any(new > old for old, new in ends):
        raise InputError(
            "These data look older than the results: some series end earlier, and none later. "
            "Give the newest files."
        )
    return True

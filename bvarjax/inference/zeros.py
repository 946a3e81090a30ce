"""A model's `zeros`: the lags that each equation must not have."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from bvarjax.core.checks import chosen, refuse
from bvarjax.core.errors import InputError, naming
from bvarjax.core.spec import FrozenTable
from bvarjax.data.frames import as_texts
from bvarjax.data.sample.sample import Sample

_ONE_LAG = re.compile(r"(.+)\.L(\d+)", re.DOTALL)


def as_zeros(given: Any) -> FrozenTable | None:
    if not isinstance(given, Mapping | None):
        refuse("zeros", given, 'lags by equation, like {"OIL": ["GDP", "CPI.L2"]}')
    found = {str(name): as_texts(lags) for name, lags in (given or {}).items()}
    return FrozenTable({name: lags for name, lags in found.items() if lags}) or None


def _split(label: str, names: Collection[str]) -> tuple[str, int | None]:
    parts = None if label in names else _ONE_LAG.fullmatch(label)
    return (parts[1], int(parts[2])) if parts else (label, None)


def zeros_without(zeros: Mapping[str, Any] | None, names: Collection[str]) -> FrozenTable | None:
    kept = {name: lags for name, lags in (zeros or {}).items() if name not in names}
    return as_zeros(
        {k: [x for x in v if _split(x, names)[0] not in names] for k, v in kept.items()}
    )


def zero_places(
    zeros: Mapping[str, Any] | None, sample: Sample, lags: int, apart: Collection[str]
) -> tuple[tuple[int, int], ...]:
    """Return each one's regressor and equation. The series `apart` have own lags beside those."""
    names, found = list(sample.data.columns), set[tuple[int, int]]()
    known = [*names, *sample.dropped_series]
    for target, labels in (zeros or {}).items():
        for label in labels:
            source, lag = _split(label, known)
            with naming("`zeros`"):
                equations, sources = chosen(target, known), chosen(source, known)
            if lag is not None and not 1 <= lag <= lags:
                refuse(f"zeros[{target!r}]", label, f"one of the model's lags, from 1 to {lags}")
            if own := sorted({*equations} & {*sources} & {*apart}):
                raise InputError(
                    f"`zeros` cannot bar the own lags of {own[0]!r} beside `own_lags` or "
                    "`followers`. Leave those out."
                )
            found |= {
                (step * len(names) + names.index(x), names.index(y))
                for step in (range(lags) if lag is None else [lag - 1])
                for x in {*sources} & {*names}
                for y in {*equations} & {*names}
            }
    return tuple(sorted(found))

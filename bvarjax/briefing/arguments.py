"""Turn what a user types, in Python or in a flag, into the plain tables of a config."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.structural.identification import Identification
from bvarjax.briefing.agenda import Choices
from bvarjax.briefing.scenario_specs import SCENARIO_KEYS
from bvarjax.core.checks import check_known, is_number, refuse
from bvarjax.core.errors import naming
from bvarjax.data.future_paths import Between, is_dated
from bvarjax.data.series.source import Source


def _parse_path(part: str) -> tuple[str, Any]:
    name, _, path = part.rpartition("=")
    ends = [x.split("..") if ".." in x else [x, x] for x in path.split(",")]
    low, high = zip(*([float(x.strip() or "nan") for x in end] for end in ends), strict=True)
    if not name.strip() or np.isnan([low, high]).all():
        raise ValueError(part)
    return name.strip(), {"low": list(low), "high": list(high)} if ".." in path else list(low)


def parse_scenarios(texts: Sequence[str], flag: str = "--scenario") -> dict[str, Choices]:
    """Read texts such as "FEDFUNDS=4,3.75; UNRATE=,4..5". Each is named after its series."""
    found: dict[str, Choices] = {}
    for text in texts:
        try:
            conditions = dict(_parse_path(part) for part in text.split(";") if part.strip())
        except ValueError:
            conditions = {}
        if not conditions:
            refuse(flag, text, "a series and its path, like FEDFUNDS=4.0,3.75,3.5")
        name = f"{' and '.join(map(Source().title, conditions))} path"
        name += f" {len(found) + 1}" * (len(texts) > 1)
        found[name] = {"conditions": conditions}
    return found


def parse_events(texts: Sequence[str], flag: str = "--event") -> dict[str, Choices]:
    """Read texts such as "UNRATE>5"."""
    found = {}
    for text in texts:
        parts = re.fullmatch(r"\s*(.+?)\s*([<>])\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*", text)
        if not parts:
            refuse(flag, text, "a series, < or >, and a number, like UNRATE>5")
        side = "below" if parts[2] == "<" else "above"
        name = f"{Source().title(parts[1])} {side} {parts[3]}"
        found[name] = {"series": parts[1], side: float(parts[3])}
    return found


def plain(value: Any) -> Any:
    """Write ranges, tables and arrays as a config would, and leave out the keys that are None."""
    if isinstance(value, Between):
        return plain(vars(value))
    if isinstance(value, pd.DataFrame) or is_dated(value):
        return {str(key): plain(x) for key, x in value.items() if x is not None}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        return value.tolist()
    return [plain(x) for x in value] if isinstance(value, list | tuple | range) else value


def _by_name(argument: str, given: Any, parse: Any, example: str) -> dict[str, Choices]:
    """Read a dict of tables or texts, or texts that name themselves."""
    texts = [given] if isinstance(given, str) else given
    if parse and isinstance(texts, list) and all(isinstance(x, str) for x in texts):
        return parse(texts, argument)
    if isinstance(given, dict) and parse:
        given = {
            k: parse([x], argument).popitem()[1] if isinstance(x, str) else x
            for k, x in given.items()
        }
    if not isinstance(given, dict) or not all(isinstance(x, dict) for x in given.values()):
        refuse(argument, given, f"a dict by name, like {example}")
    return given


def as_sections(names: Sequence[str], **given: Any) -> Mapping[str, Choices]:
    """Spell out the short forms that `Fit.briefing` takes, for a fit of these series."""
    found = {"scenarios": {}, "events": {}, "structural": {}, "responses": {}} | plain(given)
    example = '{"Faster cuts": {"FEDFUNDS": [4.0, 3.5]}}'
    found["scenarios"] = _by_name("scenarios", found["scenarios"], parse_scenarios, example)
    for name, table in found["scenarios"].items():
        with naming(f"Scenario {name!r}"):
            check_known("series or key", table, [*names, *SCENARIO_KEYS])
        if "conditions" not in table and (series := [k for k in table if k not in SCENARIO_KEYS]):
            table["conditions"] = {key: table.pop(key) for key in series}
    found["events"] = _by_name("events", found["events"], parse_events, '{"Slump": "GDPC1<0"}')
    if isinstance(analyses := found["structural"], dict):
        analyses = {
            k: {"identification": x} if isinstance(x, str | Identification) else x
            for k, x in analyses.items()
        }
    found["structural"] = _by_name("structural", analyses, None, '{"Policy": Cholesky()}')
    found["granger"] = _by_name(
        "granger", found.get("granger", {}), None, '{"Oil": {"causes": "OIL"}}'
    )
    if is_number(horizon := found.get("connectedness")):
        found["connectedness"] = {"horizon": horizon}
    if isinstance(units := found["report"].get("units"), str):
        found["report"]["units"] = dict.fromkeys(names, units)
    return found

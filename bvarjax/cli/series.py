"""What a config's [series.NAME] sections, and the flags for them, say that the series are."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bvarjax.core.checks import check_known, refuse

# The argument of `declare` for each key.
ARGUMENTS = {"applied": "applied", "scale": "scale", "title": "titles", "unit": "units"}


def _entries(
    tables: Mapping[str, Any], parents: Sequence[str] = ()
) -> Iterator[tuple[str, str, Any]]:
    """Yield (series, key, value). A name with dots, such as US.y, needs no quotes."""
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from _entries(value, [*parents, key])
        elif not parents:
            refuse(f"series.{key}", value, "a section, written [series.NAME]")
        else:
            check_known(f"[series.{'.'.join(parents)}] key", [key], ARGUMENTS)
            yield ".".join(parents), key, value


def with_series(data: Mapping[str, Any], tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a [data] section that has what the [series.NAME] sections say, as `read` takes it."""
    found = dict(data)
    for name, key, value in _entries(tables):
        earlier = found.get(ARGUMENTS[key], {})
        found[ARGUMENTS[key]] = (earlier if isinstance(earlier, dict) else {"*": earlier}) | {
            name: value
        }
    return found


def from_flags(**flags: Sequence[str] | None) -> dict[str, Any]:
    """Turn flags such as --applied GDP=log into dotted keys. One with no name is for all series."""
    found: dict[str, Any] = {}
    for key, texts in flags.items():
        for text in texts or ():
            name, equals, value = (part.strip() for part in text.partition("="))
            name, value = (name, value) if equals else ("*", name)
            try:
                is_number = key == "scale" or (key == "applied" and value.isdecimal())
                found[f"series.{name}.{key}"] = float(value) if is_number else value
            except ValueError:
                refuse(f"--{key}", text, "a series and a number, like CPI=100")
    return found

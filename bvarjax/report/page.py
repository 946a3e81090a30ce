"""One self-contained HTML page. Every text is escaped, and every image is inside it."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

import pandas as pd


class Section(NamedTuple):
    title: str
    lines: Sequence[str] = ()
    # PNG files by their description.
    images: Mapping[str, bytes] = {}
    table: pd.DataFrame | None = None
    alert: bool = False


def render(title: str, sections: Sequence[Section], footer: str) -> str:
    from jinja2 import Environment

    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["cell"] = lambda value: (
        f"{value:.4g}" if isinstance(value, float) else value
    )
    template = (files("bvarjax.report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(title=title, sections=sections, footer=footer)

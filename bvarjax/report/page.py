"""One self-contained HTML page. Every text is escaped, and every image is inside it."""

import base64
import hashlib
import io
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

from bvarjax.core.version import package_version
from bvarjax.report.charts import svg
from bvarjax.report.outlook import Outlook
from bvarjax.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verdict(NamedTuple):
    text: str
    is_good: bool


class InlineChart(NamedTuple):
    """`svg` comes from `report.svg`, which escapes what it is given."""

    title: str
    unit: str
    svg: str
    note: str = ""
    unreliable: bool = False

    @classmethod
    def of(cls, outlook: Outlook) -> "InlineChart":
        drawn = svg.fan(outlook)
        return cls(outlook.title, outlook.unit, drawn, outlook.scale_note, outlook.unreliable)


class Entry(NamedTuple):
    """One series in the list that can be searched."""

    name: str
    chart: InlineChart
    tables: Sequence[Table]


class Section(NamedTuple):
    """Its parts are shown in the order of these fields."""

    title: str
    lines: Sequence[str] = ()
    verdict: Verdict | None = None
    code: str = ""
    tables: Sequence[Table] = ()
    charts: Sequence[InlineChart] = ()
    entries: Sequence[Entry] = ()
    # PNG files by their description.
    images: Mapping[str, bytes] = {}
    notes: Sequence[str] = ()


def png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    from jinja2 import Environment

    template, style, script = (
        (files("bvarjax.report") / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "search.js")
    )
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = _base64
    return environment.from_string(template).render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        style=style,
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        version=package_version(),
    )

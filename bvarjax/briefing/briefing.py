"""A report with its workbook and its tables, ready to be shown or saved."""

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from bvarjax.briefing.unrecorded import results_in
from bvarjax.core.checks import check_flag
from bvarjax.core.errors import InputError
from bvarjax.core.files import PathLike, as_path, atomic, check_free, write_csv
from bvarjax.core.folder import Folder, held
from bvarjax.report.numbers import wrapped
from bvarjax.report.page import Section, Verdict, render
from bvarjax.report.workbook import Worksheet, write_workbook
from bvarjax.results.forecast.forecast import Forecast

# A table, the bytes of a file, or a function that writes it to a path.
Content: TypeAlias = pd.DataFrame | bytes | Callable[[Path], Any]


class Chapter(NamedTuple):
    """What one subject adds to the page, the workbook, the folder and the printed summary."""

    sections: Sequence[Section] = ()
    sheets: Sequence[Worksheet] = ()
    files: Mapping[str, Content] = {}
    text: str = ""
    # The highest is printed last, where a terminal leaves it in view.
    rank: int = 0


def not_computed(title: str, reason: object) -> Chapter:
    """Return what stands in place of a chapter that failed. The other results still stand."""
    verdict = Verdict(f"Not computed. {reason}", False)
    return Chapter([Section(title, (), verdict)], text=wrapped(title, verdict.text))


def check_empty(out: Folder, names: Iterable[str]) -> None:
    """Refuse a folder that has results, or a user's file with one of these names."""
    for name in [*out.names, *names]:
        check_free(out.path / name, overwrite=False)


@dataclass(frozen=True, eq=False, repr=False)
class Briefing:
    """What `Fit.briefing` returns. It prints as a summary, and shows its page in a notebook.

    Attributes:
        title, subtitle: The heading of the page.
        baseline: The simulated forecast that every table and chart comes from, in the units that
            were fitted. A backtest's briefing has none.
        scenarios: The same for each scenario that could be met, with the series that it shows.
    """

    title: str
    subtitle: str
    _chapters: Sequence[Chapter]
    baseline: Forecast | None = None
    scenarios: Mapping[str, Forecast] = field(default_factory=dict)

    @property
    def _files(self) -> dict[str, Content]:
        files = {name: x for chapter in self._chapters for name, x in chapter.files.items()}
        if sheets := [sheet for chapter in self._chapters for sheet in chapter.sheets]:
            files["forecast.xlsx"] = lambda path: write_workbook(path, sheets, overwrite=True)
        return files | {"report.html": self.to_html().encode()}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The content of each CSV file, by the file's name."""
        files = (pair for chapter in self._chapters for pair in chapter.files.items())
        return {name: x.copy() for name, x in files if isinstance(x, pd.DataFrame)}

    def to_html(self) -> str:
        """Return the text of report.html, which needs no other file."""
        sections = [section for chapter in self._chapters for section in chapter.sections]
        return render(self.title, self.subtitle, sections)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write report.html, forecast.xlsx, the tables, the plots and the fit, as one set.

        Args:
            folder: It is made if need be. Files of your own in it are never deleted.
            overwrite: Whether to replace earlier results there.
        """
        check_flag("overwrite", overwrite)
        if ((out := as_path(folder)) / "run.nc").exists():
            raise InputError(f"{out} holds a run's draws. Save the briefing to another folder.")
        with held(out, results_in) as owned:
            if not overwrite:
                check_empty(owned, self._files)
            with owned.replacing() as place:
                self._write(place)

    def _write(self, place: Path) -> None:
        """Fill an empty folder."""
        for name, content in self._files.items():
            if isinstance(content, pd.DataFrame):
                write_csv(content, place / name, overwrite=True)
            elif isinstance(content, bytes):
                with atomic(place / name, overwrite=True) as temporary:
                    temporary.write_bytes(content)
            else:
                content(place / name)

    def __repr__(self) -> str:
        return "\n\n".join(x.text for x in sorted(self._chapters, key=lambda x: x.rank) if x.text)

    def _repr_html_(self) -> str:
        """A frame keeps the page's style and script apart from the notebook's."""
        # A plain link to a section would load the notebook's own address into the frame.
        page = self.to_html().replace('<a href="#', '<a href="about:srcdoc#')
        style = "width: 100%; height: 48rem; border: 0; background: white"
        frame = f'title="{html.escape(self.title)}" sandbox="allow-scripts" style="{style}"'
        return f'<iframe {frame} srcdoc="{html.escape(page)}"></iframe>'

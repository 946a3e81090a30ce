"""Fan charts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from bvarjax.report.charts import style
from bvarjax.report.marks import mark_panels
from bvarjax.report.numbers import ticks
from bvarjax.report.outlook import BANDS_NOTE, MODEL, Outlook


def fan_charts(outlooks: Sequence[Outlook]) -> Figure:
    """Draw each series' past, and its paths fanning out from the last value."""
    titles = [x.title for x in outlooks]
    origins = [x.dates[x.origin] for x in outlooks]
    # Among several frequencies, the finest says best when the data end.
    origin = max(origins, key=lambda x: getattr(x, "start_time", 0))
    figure, axes = style.panels(titles, f"Forecasts from {origin}: {BANDS_NOTE}")
    for outlook, panel in zip(outlooks, axes, strict=True):
        first = int(np.isfinite(outlook.bands[2]).argmax())
        style.draw_bands(panel, first, outlook.bands[:, first:])
        panel.plot(outlook.past[: outlook.origin + 1], color="black", linewidth=1.3)
        if outlook.baseline is not None:
            panel.plot(outlook.baseline[2], "--", color=style.ORANGE, linewidth=1.3)
            panel.plot(outlook.baseline[[0, 4]].T, ":", color=style.ORANGE, linewidth=0.8)
        style.label_periods(panel, outlook.dates)
        marks = ticks(*outlook.limits)
        panel.set_yticks(list(marks), list(marks.values()))
        panel.set_ylim(outlook.limits)
        style.label_unit(panel, outlook.unit)
        panel.set_xlabel(outlook.scale_note, fontsize=7, color="0.35")
    if outlooks[0].baseline is not None:
        lines = [
            next(x for x in axes[0].lines if x.get_color() == c) for c in (style.BLUE, style.ORANGE)
        ]
        other = outlooks[0].baseline_name
        own = "with judgement" if other == MODEL else "scenario"
        style.legend(figure, lines, [own, f"{other}, with 90% band"])
    marked = [title for title, x in zip(titles, outlooks, strict=True) if x.unreliable]
    return mark_panels(figure, marked)

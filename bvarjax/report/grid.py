"""The posterior over the subspace prior's grid."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bvarjax.report.style import BLUE, panels

_LABELS = {"grid_factors": "factors q", "grid_omega": "weight ω", "grid_theta": "tightness θ"}


def grid_charts(probability: xr.DataArray) -> Figure:
    """Draw the joint probabilities of q and omega, and each hyperparameter's own."""
    titles = ["q and ω", *_LABELS.values()]
    figure, (joint, *margins) = panels(titles, "Posterior over the subspace grid", 2, (5, 3))
    image = joint.imshow(
        probability.sum("grid_theta"), "Blues", origin="lower", aspect="auto", vmin=0
    )
    figure.colorbar(image, ax=joint).ax.tick_params(labelsize=8)
    joint.set(xlabel=_LABELS["grid_omega"], ylabel=_LABELS["grid_factors"])
    ticks = [(joint.xaxis, "grid_omega"), (joint.yaxis, "grid_factors")]
    for panel, axis in zip(margins, _LABELS, strict=True):
        heights = probability.sum([other for other in _LABELS if other != axis])
        panel.bar(np.arange(len(heights)), heights, color=BLUE)
        panel.set_ylabel("probability")
        ticks.append((panel.xaxis, axis))
    for place, axis in ticks:
        values = probability[axis].values
        angle = 90 if len(values) > 10 and place is not joint.yaxis else 0
        place.set_ticks(np.arange(len(values)), [f"{x:g}" for x in values], rotation=angle)
    return figure

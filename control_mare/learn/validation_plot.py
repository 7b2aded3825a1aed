"""The picture by which a learned model is judged."""

from typing import Any

import control as ct
import numpy as np

from .._util import Array, plotting
from ..data import Record
from .residuals import Correlations

_DRAWN = 600  # the most held-out samples in a panel


def plot_validation(
    record: Record,
    checks: dict[str, Correlations],
    logged: Array,
    simulated: Array,
    fits: Array,
    ax: Any,
    label: str | None,
    title: str | None,
    style: plotting.Style,
) -> ct.ControlPlot:
    p = record.measured
    axes = plotting.stacked_axes(ax, p + 2, width=7.6, shared=False)
    time, lines = np.arange(len(logged))[:_DRAWN] * float(record.dt), []
    for i, axis in enumerate(axes[:p]):
        names = (plotting.series_label(label, name) for name in ("log", "simulation"))
        drawn = plotting.draw(axis, time, logged[:_DRAWN, i], color="0.7", lw=2, label=next(names))
        drawn += plotting.draw(
            axis,
            time,
            plotting.drawable(simulated[:_DRAWN, i]),
            "--",
            lw=1,
            label=next(names),
            chosen=style,
        )
        axis.set_ylabel(plotting.literal(record.measured_labels[i]))
        axis.set_xlabel(
            f"{plotting.time_label(record.dt)} in the held-out part (fit {fits[i]:.0%})"
        )
        lines.append(drawn)
    for axis, (name, found) in zip(axes[p:], checks.items(), strict=False):
        lines.append(_draw_scores(axis, found))
        axis.set(xlabel=f"Lag of the older {name}", ylabel="Correlation,\nin standard errors")
    return plotting.finish(axes, lines, title, outside=True)


def _draw_scores(axis: Any, found: Correlations) -> list[Any]:
    """Each error against each older signal. On a good log all lie inside the band."""
    scores = found.scores.reshape(len(found.lags), -1)
    axis.axhspan(-found.band, found.band, color="0.88", lw=0)
    axis.locator_params(axis="x", integer=True)
    lags, outside = np.broadcast_to(found.lags[:, None], scores.shape), np.abs(scores) > found.band
    inside = axis.plot(lags[~outside], scores[~outside], ".", color="C0")
    return inside + axis.plot(lags[outside], scores[outside], "x", color="C3")

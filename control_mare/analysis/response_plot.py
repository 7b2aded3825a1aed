"""The picture of a simulation: a few trials one by one, or many as a band with the worst."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import control as ct
import numpy as np
from control.exception import ControlArgument
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._util import TINY, Array, Picture, checks, plotting
from .trials import Experiment, Paths

_FEW_TRIALS = 10  # more paths than this are a tangle
_DIVERGED = 1e3  # growth after the first tenth of a run that flattens it on a linear axis


class Panel(NamedTuple):
    """Its paths are (trial, time), and so are the flags for the new packets that it marks."""

    name: str
    paths: Array
    actuated: Array | None = None
    sensed: Array | None = None
    guides: Sequence[tuple[str, str, Array]] = ()  # name, format and values of set point or limit
    held: bool = False  # it is constant between the samples


class Painter:
    """Draws the panels in one colour, with one trial that stands out."""

    def __init__(self, picture: Picture, experiment: Experiment, paths: Paths) -> None:
        self.picture, self.experiment, self.paths = picture, experiment, paths
        self.time, self.setup = experiment.time, experiment.loop.setup
        self.many = len(experiment.starts) > _FEW_TRIALS
        self.short = len(self.time) <= plotting.MOST_POINTS
        self.trial = self._worst_trial() if self.many else 0

    def draw(self, signals: Any, exact_norm: Array | None, title: str | None) -> ct.ControlPlot:
        """A panel for the norm if that is given, and one for each of these signals."""
        panels, top = self._panels(signals), int(exact_norm is not None)
        axes = self.picture.panels(top + len(panels), wide=True)
        if signals is not None and len(axes) < top + len(panels):
            raise ControlArgument(
                f"signals has no effect with one Axes; give {top + len(panels)}, or leave ax out"
            )
        if exact_norm is not None:
            self._norm(axes[0], plotting.drawable(exact_norm))
        for axis, panel in zip(axes[top:], panels, strict=False):
            self._panel(axis, panel, self.picture.curve)
            _compress_if_diverging(axis, panel.paths)
        shown = np.flatnonzero((np.abs(self.paths.states) < plotting.LARGEST).all(0).any(0))
        if shown.size and 0 < shown[-1] < len(self.time) - 1:  # then every trial is off the scale
            for axis in axes:
                axis.set_xlim(self.time[0], self.time[shown[-1]])
        axes[-1].set_xlabel(plotting.time_label(self.setup.dt))
        return self.picture.finish(title, gathered=not top)

    def _worst_trial(self) -> int:
        """The trial with the largest peak error. Each signal counts in units of its median peak.

        After a step every trial has its peak at the start, so the sum of squares breaks ties.
        """
        errors, sums = self.paths.outputs, self.setup.model.sums
        if (reference := self.experiment.reference[:, None]).any():
            states = self.paths.states[: sums.shape[1]]
            errors = (np.tensordot(sums, states, 1) if len(sums) else errors) - reference
        errors = np.nan_to_num(np.abs(errors), nan=np.finfo(float).max)
        usual = np.median(errors.max(axis=2), axis=1)
        errors = errors / np.where(usual > 0, usual, errors.max(axis=(1, 2)) + TINY)[:, None, None]
        return int(np.lexsort([np.sum(errors**2, axis=(0, 2)), errors.max(axis=(0, 2))])[-1])

    def _panels(self, signals: Any) -> list[Panel]:
        paths, model, reference = self.paths, self.setup.model, self.experiment.reference
        panels, read = [], self.setup.reads != "state"
        for i, name in enumerate(model.sys.output_labels):
            guides = [("reference", "k:", reference[i])] if read and reference.any() else []
            sensed = paths.sensed[i] if read else None
            panels += [Panel(name, paths.outputs[i], None, sensed, guides)]
        for i, name in enumerate(model.sys.input_labels):
            ends = (end[i] for end in self.experiment.limits or ())
            guides = [("limits", "k--", end) for end in ends if np.isfinite(end)]
            panels += [Panel(name, paths.inputs[i], paths.actuated[i], None, guides, held=True)]
        if signals is None:
            return panels
        panels += map(Panel, model.state_labels, paths.states)
        named = {panel.name: panel for panel in reversed(panels)}  # an output before its state
        names = signals if np.iterable(signals) and not isinstance(signals, str) else [signals]
        return [named[checks.choice("signals", name, sorted(named))] for name in names]

    def _norm(self, axis: Axes, exact: Array) -> None:
        """The squared norm of the state, beside as much of its exact mean as is known."""
        size = plotting.drawable(np.sum(self.paths.states**2, axis=0))
        part = "" if len(exact) == len(self.time) else f", first {len(exact)} steps"
        name = f"exact mean square{part}" if len(exact) else ""
        line = self.picture.curve(axis, *self._outline(exact), name, lw=2, zorder=4)
        self.picture.style["color"] = line.get_color()
        flags: Any = self.paths.actuated.all(axis=0), self.paths.sensed.all(axis=0)
        alike = partial(self.picture.beside, color=line.get_color())
        self._panel(axis, Panel(r"$\|x\|^2$", size, *flags), alike)
        if len(size) > 1:
            style = {"color": "k", "ls": "--", "lw": 1 if self.short else 0.3, "zorder": 4}
            self.picture.beside(axis, *self._outline(size.mean(axis=0)), "mean of trials", **style)
        if (exact > 0).any() or (size > 0).any():
            axis.set_yscale("log", nonpositive="mask")

    def _panel(self, axis: Axes, panel: Panel, draw: Callable[..., Line2D]) -> None:
        time, paths = self.time, plotting.drawable(panel.paths)
        draw = partial(draw, axis, drawstyle="steps-post" if panel.held else "default")
        name = "worst trial, by peak error" if self.many else "trials"
        width, alpha, faint = (0.9, 0.8, 0.4) if self.short else (0.4, 0.45, 0.15)
        shown = paths[self.trial]
        line = draw(*self._outline(shown), name, zorder=3, lw=width, alpha=alpha)
        colour = self.picture.style["color"] = line.get_color()
        for path in [] if self.many else paths[1:]:
            draw(*self._outline(path), "", lw=0.6, alpha=faint)
        if self.many:
            kept = slice(None, None, -(-len(time) // plotting.MOST_POINTS))
            ends = np.percentile(panel.paths[:, kept], [5, 95], axis=0, method="nearest")
            low, high = plotting.drawable(ends)
            axis.fill_between(
                time[kept], low, high, alpha=0.25, lw=0, color=colour,
                step="post" if panel.held else None, label=self.picture.entry("90% of trials"),
            )  # fmt: skip
        for name, dashes, values in panel.guides:
            points = self._outline(plotting.drawable(np.broadcast_to(values, time.shape)))
            axis.plot(*points, dashes, lw=1, label=name, drawstyle="steps-post")
        for flags, link, what, marker, edge, colour in (
            (panel.actuated, self.setup.network.gamma, "packet", "x", 0.03, "C3"),
            (panel.sensed, self.setup.network.sensor_gamma, "measurement", "o", 0.97, "C1"),
        ):
            if flags is not None and (what == "packet" or not flags[self.trial].all()):
                entry = self.picture.entry(f"no new {what}" if link.late else f"{what} lost")
                missed = ~flags[self.trial] & ~np.isnan(shown)
                style: plotting.Style = {"color": colour, "label": entry, "zorder": 5}
                if missed.sum() > plotting.MOST_MARKS:
                    plotting.mark_edge(axis, time[missed], edge, **style)
                else:
                    axis.plot(time[missed], shown[missed], marker, ms=4, mfc="none", **style)
        axis.set_ylabel(plotting.literal(panel.name))

    def _outline(self, values: Array) -> tuple[Array, Array]:
        return plotting.outline(self.time[: len(values)], values)


def _compress_if_diverging(axis: Axes, paths: Array) -> None:
    """Make the axis logarithmic on both sides of zero, if a linear one would show only the end."""
    peaks = np.nan_to_num(np.abs(plotting.drawable(paths))).max(axis=0)
    peaks = peaks[peaks > 0]
    if peaks.size == 0 or peaks.max() <= _DIVERGED * peaks[: max(len(peaks) // 10, 5)].max():
        return
    linear = 10 ** np.ceil(np.log10(peaks[:5].max()))
    decades = int(np.log10(peaks.max()) - np.log10(linear))
    axis.set_yscale("symlog", linthresh=linear, linscale=max(decades / 8, 1))
    ticks, limits = linear * 10.0 ** np.array([decades // 2, decades]), axis.get_ylim()
    axis.set(yticks=[*-ticks, 0, *ticks], ylim=limits)

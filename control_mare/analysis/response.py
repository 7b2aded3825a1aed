"""What `lossy_response` returns, and its plot."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._util import Array, OneLine, checks, double_precision, plotting
from .arguments import Checked

_DRAWN = 30  # the most sampled paths in a panel
_DRAWN_IF_LONG = 5  # each path is then a band, and more would only darken it
_EXACT_STEPS = 5000  # of the exact curve, for a loop whose every step is slow
_QUICK_ORDER = 12  # a loop this small has a step of its moments in tens of microseconds
_SETTLED = 1e-6  # a relative change that no plot shows
_DIVERGED = 1e3  # growth after the first tenth of a run that flattens it on a linear axis
_LAYOUTS = {"plot_inputs", "plot_outputs", "transpose", "overlay_traces", "overlay_signals"}


class LossyResponse(OneLine, ct.TimeResponseData):
    """A `control.TimeResponseData` whose traces are the trials. See `lossy_response`.

    ``states``, ``outputs`` and ``inputs`` are (signal, trial, time). They are the values at the
    samples. The inputs are those that were applied, and the outputs are free of sensor noise.

    Attributes
    ----------
    arrivals : ndarray of bool
        In which steps a new command arrived: (trial, time), or (link, trial, time) for independent
        links. On a link with delays, a step can be without one although no packet is lost.
    """

    def __init__(
        self,
        checked: Checked,
        dt: float | None,
        start: Array,
        time: Array,
        states: Array,
        inputs: Array,
        arrivals: Array,
        sensor_arrivals: Array,
    ) -> None:
        loop, model, sys = checked.loop, checked.model, checked.model.sys
        outputs = np.tensordot(model.outputs, np.concatenate([states, inputs]), 1)
        super().__init__(
            time, outputs, states, inputs, sysname=sys.name,
            issiso=sys.issiso() and states.shape[1] == 1,  # or it would show the first trial alone
            output_labels=sys.output_labels, state_labels=model.labels.states,
            input_labels=sys.input_labels, title=f"Lossy response of {sys.name}",
            trace_labels=[f"trial {i}" for i in range(states.shape[1])],
            trace_types=["lossy"] * states.shape[1],
        )  # fmt: skip
        self._links = loop.open.network.gamma, loop.open.network.sensor_gamma
        self.arrivals = arrivals if self._links[0].split else arrivals[0]
        self._sensor_arrivals = sensor_arrivals
        self._loop, self._start, self._dt = loop, start, dt

    @cached_property
    def second_moment(self) -> Array:
        """The exact mean square of each of the plant's states, as (state, time).

        It is over the links' losses and the noise, and infinite once it overflows.
        """
        self._loop.require_small()
        return self._moments(len(self.t))

    def _moments(self, steps: int) -> Array:
        with double_precision("find the second moment"):
            moments = np.array(list(islice(self._loop.second_moments(self._start), steps))).T
        return np.where(np.isnan(moments), np.inf, moments)

    def _summary(self) -> list[str]:
        link, share = self._links[0], f"{np.mean(self.arrivals):.1%}"
        fate = (
            f"{share} of steps had a new command" if link.late else f"{share} of commands arrived"
        )
        if link.late and link.latencies is not None:
            fate += f", and the trace loses {np.isinf(link.latencies).mean():.1%}"
        return [
            f"LossyResponse: {self.ntraces} trial(s) of {len(self.t)} time points, {fate}",
            f"{self.input_labels} -> {self.output_labels}",
        ]

    def plot(
        self,
        *fmt: str,
        signals: str | Sequence[str] | None = None,
        ax: Any = None,
        label: str | None = None,
        title: str | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Plot sampled paths beside the exact second moment, and mark the lost packets.

        The top panel has the squared norm of the state: up to 30 trials, the mean over all of
        them, and its exact expectation over the link's losses and the noise. The outputs and the
        applied inputs follow. The first trial is drawn darker, crosses mark its lost commands, and
        circles its lost measurements. On a link with delays they mark the steps with no new packet.
        Many marks become ticks along the panel's edge.

        A long run is drawn by its peaks, and a signal that diverges on a logarithmic axis. The
        exact curve is left out for a loop that is too large for `second_moment`. For a large loop
        that has not settled, it ends after 5,000 steps.

        Parameters
        ----------
        *fmt : str, optional
            A format string such as ``"r--"``, as in `control.time_response_plot`.
        signals : str or list of str, optional
            The outputs, inputs or states to draw below the top panel, by name.
        ax : Axes or array_like of Axes, optional
            One for the top panel alone, or one for each panel.
        label : str, optional
            A prefix for the legend's entries.
        title : str, optional
            The title.
        **kwargs
            Properties of the main lines, such as ``color`` and ``linestyle``.

        Returns
        -------
        ControlPlot
            The lines, the axes and the figure.
        """
        if theirs := sorted(_LAYOUTS & kwargs.keys()):
            raise ControlArgument(
                f"{theirs[0]} belongs to python-control's layout. Use "
                f"control.time_response_plot(response, {theirs[0]}=...), or signals= here"
            )
        style = plotting.line_style(fmt, kwargs)
        chosen = self._chosen(signals)
        axes = plotting.stacked_axes(ax, 1 + len(chosen), width=7.6)
        if signals is not None and len(axes) < 1 + len(chosen):
            raise ControlArgument(
                f"signals has no effect with one Axes; give {1 + len(chosen)}, or leave ax out"
            )
        lines = [self._draw_norm(axes[0], label, style)]
        style |= {"color": lines[0][0].get_color()}
        for axis, (name, paths, lost, is_input) in zip(axes[1:], chosen, strict=False):
            paths = plotting.drawable(paths[:_DRAWN])
            steps = {"drawstyle": "steps-post"} if is_input else {}
            drawn = _draw_paths(axis, self.t, paths, steps | style)
            lines.append(drawn + _mark_losses(axis, self.t, paths[0], lost, is_input))
            _compress_if_diverging(axis, paths)
            axis.set_ylabel(plotting.literal(name))
        shown = np.flatnonzero((np.abs(self.x) < plotting.LARGEST).all(axis=0).any(axis=0))
        if shown.size and 0 < shown[-1] < len(self.t) - 1:  # then every trial is off the scale
            for axis in axes:
                axis.set_xlim(self.t[0], self.t[shown[-1]])
        axes[-1].set_xlabel(plotting.time_label(self._dt))
        return plotting.finish(axes, lines, title, outside=True)

    def _first_losses(self) -> tuple[Array, Array]:
        """In the first trial, flags for the lost commands and measurements, as (packet, time)."""
        return ~self.arrivals.reshape(-1, *self.u.shape[1:])[:, 0], ~self._sensor_arrivals[:, 0]

    def _chosen(self, signals: Any) -> list[tuple[str, Array, Array, bool]]:
        """For each panel: its name, its paths, its losses, and whether it shows an input."""
        (commands, readings), never = self._first_losses(), np.zeros(len(self.t), dtype=bool)
        commands = commands[self._links[0].groups]
        packet = self._links[1].groups
        panels = [
            (name, self.y[i], readings[packet[i]] if readings.any() else never, False)
            for i, name in enumerate(self.output_labels)
        ]
        panels += [(name, self.u[i], commands[i], True) for i, name in enumerate(self.input_labels)]
        if signals is None:
            return panels
        panels += [(name, self.x[i], never, False) for i, name in enumerate(self.state_labels)]
        named = {panel[0]: panel for panel in reversed(panels)}  # an output before its state
        names = signals if np.iterable(signals) and not isinstance(signals, str) else [signals]
        return [named[checks.choice("signals", name, sorted(named))] for name in names]

    def _exact_norm(self) -> Array:
        """The expected squared norm, for as many steps as can be had quickly."""
        try:
            self._loop.require_small()
        except ValueError:
            return np.empty(0)
        if len(self.t) > _EXACT_STEPS and "second_moment" not in vars(self):
            early = self._moments(_EXACT_STEPS).sum(axis=0)
            steady = not self._loop.open.network.traced  # a trace never settles
            settled = steady and np.ptp(early[_EXACT_STEPS // 2 :]) <= _SETTLED * early[-1]
            if settled or np.isinf(early[-1]):
                return np.pad(early, (0, len(self.t) - len(early)), mode="edge")
            if self._loop.order > _QUICK_ORDER:
                return early
        return self.second_moment.sum(axis=0)

    def _draw_norm(self, axis: Axes, label: str | None, style: plotting.Style) -> list[Line2D]:
        with np.errstate(over="ignore", invalid="ignore"):
            size = plotting.drawable(np.sum(self.x**2, axis=0))
            exact = plotting.drawable(self._exact_norm())

        def named(name: str) -> str:
            return plotting.series_label(label, name)

        part = "" if len(exact) == len(self.t) else f", first {len(exact)} steps"
        lines = plotting.draw(axis, *plotting.outline(self.t[: len(exact)], exact), lw=2, zorder=4,
                              label=named(f"exact mean{part}") if len(exact) else None,
                              chosen=style)  # fmt: skip
        lines += _draw_paths(axis, self.t, size, {"color": lines[0].get_color()})
        lines[1].set_label(plotting.legend_text(named("trials")))
        commands, readings = (lost.max(axis=0) for lost in self._first_losses())
        lines += _mark_losses(axis, self.t, size[0], commands, True)
        lines[-1].set_label(
            plotting.legend_text(named("no new packet" if self._links[0].late else "packet lost"))
        )
        if self.ntraces > 1:
            mean = plotting.outline(self.t, size.mean(axis=0))
            width: plotting.Style = (
                {"lw": 1, "zorder": 4} if len(self.t) <= plotting.MOST_POINTS else {"lw": 0.3}
            )
            lines += plotting.draw(axis, *mean, "k--", label=named("sample mean"), **width)
        if readings.any():
            lines += _mark_losses(axis, self.t, size[0], readings, False)
            name = "no new measurement" if self._links[1].late else "measurement lost"
            lines[-1].set_label(plotting.legend_text(named(name)))
        if (exact > 0).any() or (size > 0).any():
            axis.set_yscale("log", nonpositive="mask")
        axis.set_ylabel(r"$\|x\|^2$")
        return lines


def _draw_paths(axis: Axes, time: Array, paths: Array, style: plotting.Style) -> list[Line2D]:
    short = len(time) <= plotting.MOST_POINTS
    first: dict[str, Any] = {"lw": 0.9, "alpha": 0.8} if short else {"lw": 0.4, "alpha": 0.45}
    lines = plotting.draw(axis, *plotting.outline(time, paths[0]), zorder=3, chosen=style, **first)
    for path in paths[1 : _DRAWN if short else _DRAWN_IF_LONG]:
        lines += plotting.draw(
            axis, *plotting.outline(time, path), lw=0.6, alpha=0.15, chosen=style
        )
    return lines


def _mark_losses(axis: Axes, time: Array, path: Array, lost: Array, command: bool) -> list[Line2D]:
    marker, edge, colour = ("x", 0.03, "C3") if command else ("o", 0.97, "C1")
    return plotting.mark_curve(axis, time, path, lost, marker, edge, color=colour, zorder=5)


def _compress_if_diverging(axis: Axes, paths: Array) -> None:
    """Make the axis logarithmic on both sides of zero, if a linear one would show only the end."""
    peaks = np.nan_to_num(np.abs(paths)).max(axis=0)
    peaks = peaks[peaks > 0]
    if peaks.size == 0 or peaks.max() <= _DIVERGED * peaks[: max(len(peaks) // 10, 5)].max():
        return
    linear = 10 ** np.ceil(np.log10(peaks[:5].max()))
    decades = int(np.log10(peaks.max()) - np.log10(linear))
    axis.set_yscale("symlog", linthresh=linear, linscale=max(decades / 8, 1))
    ticks = linear * 10.0 ** np.array([decades // 2, decades])
    limits = axis.get_ylim()
    axis.set_yticks([*-ticks, 0, *ticks])
    axis.set_ylim(limits)

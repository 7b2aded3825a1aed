"""What `lossy_response` returns."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument

from .._util import Array, OneLine, Picture, double_precision
from .response_plot import Painter
from .trials import Experiment, Paths

_EXACT_STEPS = 5000  # of the exact curve, for a loop whose every step is slow
_QUICK_ORDER = 12  # a loop this small has a step of its moments in tens of microseconds
_SETTLED = 1e-6  # a relative change that no plot shows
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
    measurements, commands : ndarray
        What K read, and what it sent before any limit, as (signal, trial, time). They can serve as
        test vectors for firmware. A system K reads ``y - r`` with the sensors' noise, and a gain
        reads the state. Both are NaN in a step that K skips. So is a measurement that an
        acknowledged K is told it has lost.
    """

    def __init__(self, experiment: Experiment, paths: Paths) -> None:
        setup, trials = experiment.loop.setup, len(experiment.starts)
        sys, network = setup.model.sys, setup.network
        super().__init__(
            experiment.time, paths.outputs, paths.states, paths.inputs, sysname=sys.name,
            issiso=sys.D.size == trials == 1,  # or it would show the first trial alone
            output_labels=sys.output_labels, state_labels=setup.model.state_labels,
            input_labels=sys.input_labels, title=f"Lossy response of {sys.name}",
            trace_labels=[f"trial {i}" for i in range(trials)], trace_types=["lossy"] * trials,
        )  # fmt: skip
        self._experiment = experiment
        self._paths = paths._replace(states=self.x, outputs=self.y, inputs=self.u)  # held once
        by_packet = network.gamma.by_packet(paths.actuated)
        self.arrivals = by_packet if network.gamma.split else by_packet[0]
        self.measurements, self.commands = paths.measurements, paths.commands
        if network.skips or setup.reads == "innovations":
            self.measurements[~paths.sensed] = np.nan
        if network.skips:
            self.commands[:, ~paths.sensed[0]] = np.nan

    @cached_property
    def second_moment(self) -> Array:
        """The exact mean square of each of the plant's states, as (state, time).

        It is over the links' losses, the noise and the trials' starts, and infinite once it
        overflows. A loop with limits or a nonlinear part has none.
        """
        if self._experiment.limits or not self._experiment.linear:
            got = "limits" if self._experiment.linear else "a nonlinear sys or K"
            raise ValueError(f"second_moment is exact only for a linear loop; got one with {got}")
        self._experiment.loop.require_small()
        return self._moments(len(self.t))

    def _moments(self, steps: int) -> Array:
        with double_precision("find the second moment"):
            moments = np.array(list(islice(self._experiment.mean_squares(), steps))).T
        return np.where(np.isnan(moments), np.inf, moments)

    def _exact_norm(self) -> Array:
        """The expected squared norm, for as many steps as can be had quickly."""
        if not (self._experiment.linear and (loop := self._experiment.loop).small):
            return np.empty(0)
        if len(self.t) > _EXACT_STEPS and "second_moment" not in vars(self):
            early = self._moments(_EXACT_STEPS).sum(axis=0)
            steady = not loop.network.traces  # a trace never settles
            settled = steady and np.ptp(early[_EXACT_STEPS // 2 :]) <= _SETTLED * early[-1]
            if settled or np.isinf(early[-1]):
                return np.pad(early, (0, len(self.t) - len(early)), mode="edge")
            if loop.order > _QUICK_ORDER:
                return early
        return self.second_moment.sum(axis=0)

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        """Numpy would join the times to the outputs, and `control.step_info` would not say why."""
        raise TypeError(
            "a response is not an array. Pick an output and a trial, as in "
            "control.step_info(response.y[output, trial], response.time)"
        )

    def _summary(self) -> list[str]:
        link = self._experiment.loop.network.gamma
        fate = "steps had a new command" if link.late else "commands arrived"
        if link.late and link.traces and not link.split:
            fate += f", and the trace loses {np.isinf(np.asarray(link.only.latencies)).mean():.1%}"
        size = f"{self.ntraces} trial(s) of {len(self.t)} time points"
        return [
            f"LossyResponse: {size}, {np.mean(self.arrivals):.1%} of {fate}",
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

        The top panel has the squared norm of the state: the trials, their mean, and its exact
        expectation over the link's losses and the noise. The outputs and the applied inputs follow.
        A run with a reference, a disturbance or limits has those panels alone.

        Up to ten trials are all drawn, the first darker. More become a band that holds 90% of them,
        with the one whose peak error is largest. Crosses mark the steps in which that trial had no
        new command, and circles those with no new measurement. Many become ticks along the edge.

        A long run is drawn by its peaks, and a signal that diverges on a logarithmic axis. The
        exact curve is left out for a loop that has no `second_moment`. For a large loop
        that has not settled, it ends after 5,000 steps.

        Parameters
        ----------
        signals : str or list of str, optional
            The outputs, inputs or states to draw below the top panel, by name.
        ax : Axes or array_like of Axes, optional
            One for the top panel alone, or one for each panel.
        *fmt, label, title, **kwargs
            As in every plot; see :doc:`/conventions`.
        """
        if theirs := sorted(_LAYOUTS & kwargs.keys()):
            raise ControlArgument(
                f"{theirs[0]} belongs to python-control's layout. Use "
                f"control.time_response_plot(response, {theirs[0]}=...), or signals= here"
            )
        run, picture = self._experiment, Picture(fmt, ax, label, kwargs)
        driven = run.reference.any() or run.disturbance.any() or run.limits
        with np.errstate(all="ignore"):
            exact_norm = None if driven else self._exact_norm()
            return Painter(picture, run, self._paths).draw(signals, exact_norm, title)

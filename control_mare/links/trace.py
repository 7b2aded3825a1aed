"""A measured packet trace, and its latencies in steps of the plant."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from control.exception import ControlArgument, ControlDimension
from numpy.typing import ArrayLike

from .._util import TINY, Array, DataError, Picture, Plotted, checks, read_only
from .arrivals import MOST_DELAY, packets_by_step
from .channel import Channel, LinkModel
from .pictures import draw_latency

SAME_PERIOD = 0.02  # a logged period is known no better, relatively, so this is the sample time
_LONGEST_PERIOD = 1.1  # steps; a log with fewer packets says too little about the steps between
_ROUNDING = 1e-9  # a latency this close to a whole number of steps, relatively, is that number
_SINGLE_ROUNDING = 5e-7  # in place of _ROUNDING for single precision: four of its last digits


class PacketTrace(LinkModel, Plotted):
    """The fate of each packet in a log. It is also a link: one that repeats for ever.

    A packet counts unless a newer one arrives as early. A receiver on the clock takes it at the
    next sample, so any latency above zero costs a step. A receiver that acts on arrival takes it at
    once. ``trace[a:b]`` is the trace of those packets. See :doc:`/traces`.

    Its plot shows the latency over time, and marks the lost packets along the top. Packet k is
    drawn at k periods, as a loop meets it, so pauses in sending do not show.

    Parameters
    ----------
    latency : array_like
        In seconds, in the order of sending. inf or NaN means that the packet was lost.
    period : float, optional
        The seconds between packets. Without it, one entry is one step of the plant.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> trace = cm.PacketTrace([0.004, np.inf, 0.031, 0.006], period=0.01)
    >>> trace
    <PacketTrace: 4 packets, 0.01 s apart, 25.0% lost, latency 0.006 s (median) to 0.031 s>
    >>> trace.arrivals(0.01)
    array([ True, False, False,  True])
    """

    def __init__(self, latency: ArrayLike, *, period: float | None = None) -> None:
        values = checks.real_array("latency", latency, finite=False)
        if values.ndim != 1 or values.size == 0:
            raise ControlDimension(
                f"latency must list one or more packets; got shape {values.shape}"
            )
        if all(isinstance(value, bool | np.bool_) for value in np.asarray(latency)):
            raise ControlArgument(
                "latency must be in seconds; got True and False. For flags that say which packets "
                "arrived, use PacketTrace.from_arrivals(flags)"
            )
        if (values < 0).any():
            first = int(np.argmax(values < 0))
            raise ValueError(
                f"latency must not be negative; got {values[first]:g} at [{first}]. Mark a lost "
                "packet with inf, and check that the two ends' clocks agree"
            )
        self._latency = np.where(np.isnan(values), np.inf, values)
        self._period = None if period is None else checks.positive("period", period)

    @classmethod
    def from_arrivals(cls, flags: ArrayLike, *, period: float | None = None) -> Self:
        """A trace whose packets are on time or lost, and so have a latency of 0 or inf.

        Parameters
        ----------
        flags : array_like
            One entry per packet, in order: 1 or True if it arrived, 0 or False if not.
        period : float, optional
            The seconds between packets.
        """
        return cls(np.where(flag_sequence("flags", flags), 0.0, np.inf), period=period)

    @property
    def latency(self) -> Array:
        """The seconds that each packet took, and inf for one that was lost."""
        return read_only(self._latency.view())

    @property
    def period(self) -> float | None:
        """The seconds between packets, if that is known."""
        return self._period

    def __len__(self) -> int:
        return len(self._latency)

    def __getitem__(self, packets: slice) -> Self:
        if not isinstance(packets, slice):
            raise ControlArgument(
                f"a trace takes a slice, as in trace[:1000]; got {checks.describe(packets)}. "
                "trace.latency has each packet's latency"
            )
        stride = abs(packets.indices(len(self))[2])
        return type(self)(self._latency[packets], period=self._period and self._period * stride)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """To numpy a trace is one object, like any other link, although it can be sliced."""
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def arrivals(self, deadline: float) -> Array:
        """One flag per packet, for those that came in time, to model a link as "on time or lost".

        Parameters
        ----------
        deadline : float
            The longest latency that counts, in seconds. With inf, every packet that came counts.
        """
        deadline = checks.number("deadline", deadline)
        if not deadline >= 0:
            raise ValueError(f"deadline must be zero or more seconds; got {deadline}")
        latest = deadline * (1 + _rounding(self._latency, deadline))
        return np.isfinite(self._latency) & (self._latency <= latest)

    def drop_late(self, deadline: float) -> Self:
        """The trace of a receiver that discards packets later than ``deadline``, in seconds.

        Those packets are lost in it, and the others keep their latency.
        """
        kept = np.where(self.arrivals(deadline), self._latency, np.inf)
        return type(self)(kept, period=self._period)

    def _draw(self, picture: Picture) -> None:
        draw_latency(picture, self._latency, self._period)

    def __repr__(self) -> str:
        came = self._latency[np.isfinite(self._latency)]
        parts = [f"{len(self)} packets"]
        parts += [] if self._period is None else [f"{self._period:.4g} s apart"]
        parts += [f"{1 - len(came) / len(self):.1%} lost"]
        if came.any():
            parts += [f"latency {np.median(came):.3g} s (median) to {came.max():.3g} s"]
        return f"<PacketTrace: {', '.join(parts)}>"

    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        period, stride = self._period, 1.0  # the periods of the log in one step
        if dt and period and abs(period - dt) > SAME_PERIOD * dt * (1 + _ROUNDING):
            if period > _LONGEST_PERIOD * dt * (1 + _ROUNDING):
                raise ValueError(
                    f"{name} has a packet every {period:g} s, so it cannot show the link at "
                    f"dt = {dt:g}. Record it at the plant's rate"
                )
            stride = dt / period
        logged = packets_by_step(len(self), stride)
        steps = self._in_steps(name, dt or period)[logged]
        if np.isinf(steps).all():
            raise DataError(f"{name} must show a packet that arrives; got {len(self)} lost")
        link = replace(Channel.bernoulli(1.0, signals), stride=stride, logged=logged)
        return link.repeating(steps)

    def _in_steps(self, name: str, dt: float | None) -> Array:
        """Each packet's latency, in steps."""
        latency, came = self._latency, np.isfinite(self._latency)
        if dt is None and latency[came].any():
            raise ControlArgument(
                f"{name} has latencies in seconds, but neither it nor the plant has a sample time. "
                "Give dt, or the trace's period"
            )
        with np.errstate(all="ignore"):
            steps = latency / (dt or 1)
            whole = np.abs(steps - np.rint(steps)) <= _rounding(latency, dt or 1) * steps
        if (steps[came] > MOST_DELAY).any():
            raise ValueError(f"{name} has latencies of over {MOST_DELAY:.0e} steps; check its unit")
        return np.maximum(np.where(whole, np.rint(steps), steps), TINY * (latency > 0))


class LoggedTrace(PacketTrace):
    """One that was read from a log. Its packets are not steps, so it needs its own period."""

    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        if dt is not None and self.period is None:
            raise ControlArgument(
                f"{name} must have a period to be used at dt = {dt:g}, since that sets how long "
                "its outages last; got a log that shows none. Pass period= to read_packets"
            )
        return super()._channel(name, signals, dt)


def _rounding(latency: Array, limit: float) -> Array:
    """The relative rounding error in each latency's ratio to a sample time or a deadline.

    A number that single precision holds exactly is taken to come from it, whatever its type is now.
    A limit such as 0.5, which is exact as it is written, brings no error of its own.
    """
    with np.errstate(over="ignore"):
        single = np.float32(limit)
        rounded_limit = float(single) == limit != float(str(single))
        rounded = rounded_limit | (latency.astype(np.float32) == latency)
    return np.where(rounded, _SINGLE_ROUNDING, _ROUNDING)


def as_trace(name: str, trace: Any) -> PacketTrace:
    """A caller's trace, or the one that its arrival flags make."""
    if isinstance(trace, PacketTrace):
        return trace
    return PacketTrace.from_arrivals(flag_sequence(name, trace))


def arrival_flags(name: str, arrivals: Any) -> Array:
    flags = checks.real_array(name, arrivals)
    wrong = flags[(flags != 0) & (flags != 1)]
    if wrong.size:
        raise ValueError(f"{name} must be 1 (arrived) or 0 (lost); got {wrong[0]:g}")
    return flags.astype(bool)


def flag_sequence(name: str, arrivals: Any) -> Array:
    flags = np.atleast_1d(arrival_flags(name, arrivals).squeeze())
    if flags.ndim != 1:
        raise ControlDimension(f"{name} must be one sequence; got shape {flags.shape}")
    return flags

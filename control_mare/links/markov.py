"""A link whose delays and losses follow any Markov chain."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Set
from functools import cached_property
from typing import Any, Self

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._util import Array, Picture, checks, read_only
from ..jump import Chain
from .arrivals import LOST, MOST_DELAY, snapped
from .channel import Channel, LinkModel
from .fit import MOST_STATES, PARTS, counted
from .pictures import draw_link
from .trace import SAME_PERIOD, PacketTrace, as_trace

_ROW_SUM = 1e-6  # how far a row of probabilities may add up from 1, as in single precision


class MarkovLink(LinkModel):
    """A shared link whose packets are late or lost as a Markov chain has it.

    The chain starts in its stationary law. See :doc:`/traces`.

    Parameters
    ----------
    transition : (N, N) array_like
        ``transition[i, j]`` is the probability of state j after state i.
    delays : sequence of float or None
        In state i the receiver takes the packet that was sent ``delays[i]`` steps ago, or nothing
        if that is None. With a delay of 1.3, the packet that was sent one step ago arrives 0.3 into
        this step. A receiver on the clock rounds that up to 2.
    dt : float, optional
        The seconds in a step. A plant with another sample time is then refused.

    Examples
    --------
    >>> import control_mare as cm
    >>> cm.MarkovLink([[0.75, 0.25, 0], [0, 0, 1], [1, 0, 0]], [0, None, 1])
    <MarkovLink: 3 states, gamma = 0.8333, delays of 0 to 1 steps, covers outages up to 1 step(s)>
    """

    def __init__(
        self, transition: ArrayLike, delays: Sequence[float | None], *, dt: float | None = None
    ) -> None:
        self._transition = _check_transition(transition)
        self._delays = _check_delays(delays, len(self._transition))
        self._dt = None if dt is None else checks.positive("dt", dt)
        recurrent = _recurrent_states(self._transition)  # which alone count in the long run
        self._chain = Chain.of(self._transition[np.ix_(recurrent, recurrent)])
        self._recurring = self._delays[recurrent]
        if (self._recurring == LOST).all():
            raise ValueError("delays must have a packet in a state that recurs; got None in all")
        self._record: Array | None = None  # the delays that it was fitted to, step by step
        self._trace: Channel | None = None  # where those came from, to fit it again

    @classmethod
    def from_trace(
        cls, trace: PacketTrace | ArrayLike, *, dt: float | None = None, timing: str | None = None
    ) -> Self:
        """Fit a chain that has every delay and outage of a trace, as often as it was measured.

        A state is the age of the newest packet taken, whether it was taken in this step, and in
        which quarter of the step. It has the mean delay of such packets. Of several in one step,
        only the newest counts. Transitions are counted on the trace as it repeats. The chain knows
        no age beyond the greatest that was seen, so its verdict covers no more.

        Parameters
        ----------
        trace : PacketTrace or array_like
            The trace, or one flag per packet: 1 if it arrived on time, 0 if it was lost.
        dt : float, optional
            The plant's sample time. The default is the trace's period.
        timing : {"clock", "arrival"}, optional
            "clock" rounds each latency up to whole steps. Otherwise the link keeps the fractions
            of a step, and serves both timings: a loop on the clock gets the fit on the clock.

        Returns
        -------
        MarkovLink
            With the states that take a packet first, by their delays.

        Examples
        --------
        >>> import control_mare as cm
        >>> link = cm.MarkovLink.from_trace([1, 1, 0, 0, 1, 0])
        >>> link.delays, round(link.gamma, 9)
        ((0, None, None), 0.5)
        """
        trace = as_trace("trace", trace)
        dt = trace.period if dt is None else checks.positive("dt", dt)
        channel = trace._channel("trace", 1, dt)
        if checks.choice("timing", timing, ["arrival", "clock", None]) == "clock":
            channel = channel.on_the_clock()
        transition, delays = counted(channel.newest)
        link = cls(transition, [None if delay == LOST else delay for delay in delays], dt=dt)
        link._record, link._trace = channel.newest, channel
        return link

    @property
    def transition(self) -> Array:
        """The probability of each state after each other."""
        return read_only(self._transition.view())

    @property
    def delays(self) -> tuple[float | None, ...]:
        """The delay in each state, in steps, or None where no packet is taken."""
        delays = (delay if delay % 1 else int(delay) for delay in self._delays.tolist())
        return tuple(None if delay == LOST else delay for delay in delays)

    @property
    def dt(self) -> float | None:
        """The seconds in a step, if they were given."""
        return self._dt

    @property
    def gamma(self) -> float:
        """The long-run share of steps with a new packet."""
        lost = self._recurring == LOST
        return float(self._chain.stationary[~lost].sum()) if lost.any() else 1.0

    @cached_property
    def _longest_outage(self) -> float:
        """The most steps in a row without a packet."""
        lost = np.flatnonzero(self._recurring == LOST)
        onward, alive = self._chain.transition[lost][:, lost], np.ones(len(lost), dtype=bool)
        for steps in range(len(lost) + 1):
            if not alive.any():
                return steps
            alive = onward @ alive > 0
        return np.inf

    def plot(
        self,
        *fmt: str,
        trace: PacketTrace | ArrayLike | None = None,
        ax: Any = None,
        label: str | None = None,
        title: str | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Plot how often the link has each outage and delay, beside a trace's own counts.

        Parameters
        ----------
        trace : PacketTrace or array_like, optional
            A trace or arrival flags to compare with. The default is what the link was fitted to.
        ax : Axes or array_like of Axes, optional
            One for the outages alone, or two. In each panel the link's line comes first.
        *fmt, label, title, **kwargs
            As in every plot; see :doc:`/conventions`.
        """
        picture, delays, record = Picture(fmt, ax, label, kwargs), self._recurring, self._record
        if trace is not None:
            channel = as_trace("trace", trace)._channel("trace", 1, self._dt)
            record = (channel if (self._delays % 1).any() else channel.on_the_clock()).newest
        if record is not None and (record % 1).any():  # both are counted by the quarter of a step
            delays, record = (np.floor(PARTS * values) / PARTS for values in (delays, record))
        draw_link(picture, self._chain, delays, record)
        return picture.finish(title)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MarkovLink)
            and (self.delays, self.dt) == (other.delays, other.dt)
            and np.array_equal(self._transition, other._transition)
        )

    def __hash__(self) -> int:
        return hash((self.delays, self.dt))

    def __repr__(self) -> str:
        delays, outage = self._delays[self._delays != LOST], self._longest_outage
        least, most = np.round([delays.min(), delays.max()], 3)
        parts = [f"{len(self._delays)} states", f"gamma = {self.gamma:.4g}"]
        parts += [] if self._dt is None else [f"dt = {self._dt:.6g}"]
        parts += [f"delays of {least:.10g} to {most:.10g} steps"] if delays.any() else []
        lengths = f"up to {outage} step(s)" if outage < np.inf else "of any length"
        return f"<MarkovLink: {', '.join(parts)}, covers outages {lengths}>"

    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        # Delays are counted in steps of exactly dt. Losses bear the jitter of a logged period.
        slack = {} if self._delays.max() > 0 else {"rtol": SAME_PERIOD}
        if not checks.same_sample_time(dt, self._dt, **slack):
            raise ValueError(
                f"{name} must have the plant's sample time {dt:g}; got a link with "
                f"dt = {self._dt:.10g}. Fit it with MarkovLink.from_trace(trace, dt={dt:g})"
            )
        return Channel.bernoulli(1.0, signals).following(self._chain, self._recurring, self._trace)


def _check_transition(transition: Any) -> Array:
    P = checks.square_matrix("transition", transition)
    if len(P) > MOST_STATES:
        raise ValueError(f"transition must have at most {MOST_STATES} states; got {len(P)}")
    if P.min() < 0 or P.max() > 1 + _ROW_SUM:
        got = P.min() if P.min() < 0 else P.max()
        raise ValueError(f"transition must hold probabilities; got {got:g}")
    sums = P.sum(axis=1)
    if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) > _ROW_SUM:
        hint = ". Its columns do, so transpose it" if np.allclose(P.sum(axis=0), 1) else ""
        raise ValueError(
            f"each row of transition must add up to 1; got {sums[worst]:.10g} in row {worst}{hint}"
        )
    return P / np.where(np.abs(sums - 1) > 1e-15, sums, 1.0)[:, None]


def _check_delays(delays: Any, states: int) -> Array:
    listed = np.iterable(delays) and getattr(delays, "ndim", 1) == 1
    if not listed or isinstance(delays, str | bytes | Mapping | Set):
        raise ControlArgument(
            f"delays must be a sequence; got {checks.describe(delays)}. List them in the order of "
            "the states, as in MarkovLink(transition, [0, None])"
        )
    if (count := len(delays := list(delays))) != states:
        raise ControlDimension(
            f"delays must have an entry for each of {states} states; got {count}"
        )
    for i, delay in enumerate(delays):
        wanted = f"delays[{i}] must be a number of steps, 0 or more, or None for a loss"
        if isinstance(delay, bool) or not isinstance(delay, numbers.Real | None):
            raise ControlArgument(f"{wanted}; got {checks.describe(delay)}")
        if delay is not None and not 0 <= float(delay) <= MOST_DELAY:
            raise ValueError(f"{wanted}; got {delay}")
    return snapped(np.array([LOST if delay is None else float(delay) for delay in delays]))


def _recurrent_states(P: Array) -> Array:
    """The one set of states that the chain never leaves. The others have probability 0."""
    count, labels = connected_components(sparse.csr_array(P), connection="strong")
    source, target = (labels[end] for end in np.nonzero(P))
    closed = np.setdiff1d(np.arange(count), source[source != target])
    if len(closed) > 1:
        first, second = (int(np.argmax(labels == label)) for label in closed[:2])
        raise ValueError(
            f"transition must have one stationary law; got states {first} and {second}, which "
            "never lead to each other"
        )
    return np.flatnonzero(labels == closed[0])

"""Models of a link that loses packets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, DataError, checks, read_only
from .arrivals import LOST
from .bundle import Bundle
from .channel import Channel, LinkModel
from .fit_checks import check_two_states
from .markov import MarkovLink
from .trace import PacketTrace, flag_sequence

_Single = PacketTrace | MarkovLink  # the links that may stand side by side
_MOST_LAPS = 10  # of the longest trace, in a repetition of several; the work grows by this factor


class IndependentLinks(LinkModel):
    """Several links, each losing or delaying its packets independently of the others.

    Parameters
    ----------
    gammas : list of floats or links
        For each link, the probability that its packet arrives, or a `PacketTrace`, or a
        `MarkovLink`. Traces and chains do not mix. Traces that would repeat together only after
        over ten times the longest start again with the longest.
    groups : array_like of int, optional
        ``groups[i]`` is the link that carries signal i, counted from 0. By default each signal
        has its own.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> links = cm.IndependentLinks([0.9, 0.6])
    >>> X, L, G = cm.mare(np.diag([2.0, 1.2]), np.eye(2), np.eye(2), np.eye(2), links)
    >>> G.diagonal().round(3)
    array([1.747, 0.959])

    The first two of three signals share a packet:

    >>> cm.IndependentLinks([0.9, 0.6], groups=[0, 0, 1])
    IndependentLinks([0.9, 0.6], groups=[0, 0, 1])
    """

    def __init__(
        self, gammas: ArrayLike | Sequence[Any], *, groups: ArrayLike | None = None
    ) -> None:
        rates: Any = gammas
        if not (isinstance(rates, list | tuple) and any(isinstance(r, LinkModel) for r in rates)):
            rates = checks.real_array("gammas", gammas)
            if len(shape := rates.shape) != 1 or rates.size == 0:
                raise ControlDimension(f"gammas must list one rate per link; got shape {shape}")
        self._links: tuple[Any, ...] = tuple(
            one if isinstance(one, _Single) else checks.arrival_rate(f"gammas[{i}]", one)
            for i, one in enumerate(rates)
        )
        if all(any(isinstance(one, kind) for one in rates) for kind in (PacketTrace, MarkovLink)):
            raise ControlArgument(
                "gammas must be traces and numbers, or chains and numbers; got a trace beside a "
                "chain. Fit the trace with MarkovLink.from_trace"
            )
        links = np.arange(len(rates)) if groups is None else checks.real_array("groups", groups)
        if links.ndim != 1:
            raise ControlDimension(f"groups must list one link per signal; got shape {links.shape}")
        if set(links.tolist()) != set(range(len(rates))):
            raise ValueError(
                f"groups must use each of the link numbers 0 to {len(rates) - 1}, and no other; "
                f"got {checks.describe(groups)}"
            )
        self._groups = tuple(int(link) for link in links)

    @property
    def gammas(self) -> Array:
        """The arrival rate of each link."""
        rates = [getattr(one, "gamma", one) for one in self._links]
        rates = [r.arrivals(np.inf).mean() if isinstance(r, PacketTrace) else r for r in rates]
        return read_only(np.array(rates))

    @property
    def dt(self) -> float | None:
        """The sample time of the chains, if they have one."""
        return next((one.dt for one in self._links if isinstance(one, MarkovLink) and one.dt), None)

    @property
    def period(self) -> float | None:
        """The longest period of the traces, if they have one."""
        return max(getattr(one, "period", None) or 0 for one in self._links) or None

    @property
    def groups(self) -> Array:
        """The link that carries each signal."""
        return read_only(np.array(self._groups))

    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        if any(isinstance(one, LinkModel) for one in self._links):
            raise ControlNotImplemented(
                f"{name} must have no memory here; got IndependentLinks with a trace or a chain. "
                "The analysis takes those, and so does lossy_lqg(..., acknowledged=False)"
            )
        return self._bundle(name, signals, dt).only

    def _bundle(self, name: str, signals: int, dt: float | None) -> Bundle:
        if len(self._groups) != signals:
            raise ControlDimension(
                f"{name} must have one link for each of {signals} signals; got {len(self._groups)}"
            )
        if not any(isinstance(one, LinkModel) for one in self._links):
            return Bundle.of(Channel(self.gammas[self.groups], self.groups, split=True))
        channels = []
        for i, link in enumerate(self._links):
            own = as_bundle(f"{name}[{i}]", link, self._groups.count(i), dt or self.period).only
            channels.append(replace(own, split=True))
        lengths = [channel.length for channel in channels]
        if math.lcm(*lengths) > _MOST_LAPS * max(lengths):
            channels = [channel.restarting(max(lengths)) for channel in channels]
        return Bundle(tuple(channels), self.groups)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndependentLinks) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self._links, self._groups))

    def __repr__(self) -> str:
        plain = self._groups == tuple(range(len(self._links)))
        groups = "" if plain else f", groups={list(self._groups)}"
        return f"IndependentLinks({list(self._links)}{groups})"


class GilbertElliott(MarkovLink):
    """A shared link that loses packets in bursts: a Markov chain with two states.

    Parameters
    ----------
    p_fail : float
        The probability that a packet is lost, given that the last one arrived. In [0, 1].
    p_recover : float
        The probability that a packet arrives, given that the last one was lost. In (0, 1].
        A burst lasts ``1 / p_recover`` steps on average.
    dt : float, optional
        The seconds in a step. A plant with another sample time is then refused.

    Examples
    --------
    >>> import control_mare as cm
    >>> cm.GilbertElliott(p_fail=0.125, p_recover=0.5).gamma
    0.8
    """

    def __init__(self, *, p_fail: float, p_recover: float, dt: float | None = None) -> None:
        p = checks.probability("p_fail", p_fail, zero=True)
        q = checks.probability("p_recover", p_recover)
        super().__init__([[1 - p, p], [q, 1 - q]], [0, None], dt=dt)

    @property
    def p_fail(self) -> float:
        """The probability that a packet is lost, given that the last one arrived."""
        return float(self._transition[0, 1])

    @property
    def p_recover(self) -> float:
        """The probability that a packet arrives, given that the last one was lost."""
        return float(self._transition[1, 0])

    @property
    def gamma(self) -> float:
        """The long-run fraction of packets that arrive."""
        return self.p_recover / (self.p_fail + self.p_recover)

    def __repr__(self) -> str:
        dt = "" if self.dt is None else f", dt={self.dt}"
        return f"GilbertElliott(p_fail={self.p_fail}, p_recover={self.p_recover}{dt})"

    @classmethod
    def from_trace(cls, arrivals: ArrayLike | PacketTrace) -> Self:  # type: ignore[override]
        """Fit the chain to a packet log, by counting its transitions.

        Parameters
        ----------
        arrivals : array_like or PacketTrace
            One entry per packet, in order: 1 or True if it arrived, 0 or False if not. A trace
            will do if its packets are on time or lost.

        Returns
        -------
        GilbertElliott
            The maximum-likelihood fit, given the first packet. Its ``dt`` is the trace's period.

        Raises
        ------
        DataError
            If the log contradicts the chain, as a heavy tail of outages does, or never shows a
            recovery, or what follows an arrival. See :doc:`/packets`.

        Warns
        -----
        MareWarning
            If the log has so few bursts that another one could give quite another fit.

        Examples
        --------
        >>> import control_mare as cm
        >>> import numpy as np
        >>> flags = np.random.default_rng(0).random(10_000) < 0.8
        >>> round(cm.GilbertElliott.from_trace(flags).p_recover, 1)
        0.8
        """
        period = None
        if isinstance(arrivals, PacketTrace):
            came = arrivals.arrivals(np.inf)
            if arrivals.latency[came].any():
                raise ControlArgument(
                    "arrivals must be on time or lost; got a trace with latencies up to "
                    f"{arrivals.latency[came].max():.3g} s. Pass trace.arrivals(deadline), or keep "
                    "the delays with MarkovLink.from_trace"
                )
            period, arrivals = arrivals.period, came
        trace = flag_sequence("arrivals", arrivals)
        after_arrival, after_loss = trace[1:][trace[:-1]], trace[1:][~trace[:-1]]
        if after_arrival.size == 0 or not after_loss.any():
            raise DataError(
                "arrivals must show a packet after an arrival, and a recovery after a loss; got "
                f"{trace.size} packets with {np.sum(~trace)} lost. Record a longer log, or use "
                "gamma=1 for a link that loses nothing"
            )
        check_two_states(trace)
        link = cls(p_fail=(~after_arrival).mean(), p_recover=after_loss.mean(), dt=period)
        link._record = np.where(trace, 0, LOST).astype(np.int8)
        return link


Link = float | IndependentLinks | MarkovLink | PacketTrace


def as_channel(name: str, link: Any, signals: int, dt: Any = None, exact: bool = False) -> Channel:
    """The checked channel that a caller's link gives so many signals: on the clock, or exact."""
    if isinstance(link, LinkModel):
        channel = link._channel(name, signals, checks.seconds(dt))
        return channel if exact else channel.on_the_clock()
    if isinstance(link, list | tuple | range) or getattr(link, "ndim", 0) > 0:
        raise ControlArgument(
            f"{name} must be one number or a link; got {checks.describe(link)}. Use "
            "IndependentLinks(gammas) for one link per signal, PacketTrace.from_arrivals(flags) "
            "for a packet log, or mare_sweep to try several rates"
        )
    return Channel.bernoulli(checks.arrival_rate(name, link), signals)


def as_bundle(name: str, link: Any, signals: int, dt: Any = None) -> Bundle:
    """The same for a loop, which takes the exact latencies."""
    if isinstance(link, IndependentLinks):
        return link._bundle(name, signals, checks.seconds(dt))
    return Bundle.of(as_channel(name, link, signals, dt, exact=True))

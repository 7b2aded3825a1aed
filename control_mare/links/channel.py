"""The one form that every link takes inside the library."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._util import EPS, Array
from ..jump import NO_MEMORY, Chain
from . import fit
from .arrivals import LOST, kinds_of_step, snapped


@dataclass(frozen=True, eq=False)
class Channel:
    """What a link does in each kind of step. A chain draws the kinds, or a schedule lists them.

    Row i of ``arrivals`` has the delays, in steps, of the packets that come in a step of kind i,
    with the newest last, and LOST in front to fill the row. A delay of 1.3 is the packet that was
    sent one step ago, and comes 0.3 into this step. Signal j of each packet then gets through with
    probability ``gammas[j]``. Signals with the same number in ``groups`` share a packet.
    """

    gammas: Array
    groups: Array
    chain: Chain = NO_MEMORY
    arrivals: Array = field(default_factory=lambda: np.zeros((1, 1)))
    split: bool = False  # the caller lists the packets one by one, and gets flags for each
    schedule: Array | None = None  # for a trace: the kind of each step, with no chain
    latencies: Array | None = None  # for a trace: each packet's, in steps, and inf for a loss
    stride: float = 1.0  # for a trace: the packets of its log in one step
    logged: Array | None = None  # for a trace: the number in its log of each step's packet
    waits: Array | int = 0  # of each packet's latency, the whole steps before it is sent
    cut: bool = False  # a trace that starts again in mid-log, to repeat together with others
    fitted_to: "Channel | None" = None  # for a chain: the trace that it was counted on

    @classmethod
    def bernoulli(cls, gamma: float, signals: int) -> Self:
        """One packet for all the signals, with no memory."""
        return cls(np.full(signals, gamma), np.zeros(signals, dtype=int))

    def following(self, chain: Chain, delays: Array, trace: "Channel | None" = None) -> Self:
        """The same signals and random losses, with the delay that each state of a chain has."""
        arrives = chain.transition @ (delays != LOST)
        if delays.max() == 0 and np.ptp(arrives) <= EPS:  # no memory after all
            return type(self)(self.gammas * (arrives[0] if LOST in delays else 1), self.groups)
        return type(self)(self.gammas, self.groups, chain, delays[:, None], fitted_to=trace)

    def _counted(self, record: Array, trace: "Channel | None" = None) -> Self:
        transition, delays = fit.counted(record)
        return self.following(Chain.of(transition), delays, trace)

    def fitted(self) -> Self:
        """The chain that is fitted to a trace. Any other link stays as it is."""
        return self if self.schedule is None else self._counted(self.newest)

    def without_worst_outage(self) -> Self | None:
        """For a fitted chain, the fit that leaves that out."""
        if (trace := self.fitted_to) is None:
            return None
        moments = np.floor(np.asarray(trace.logged) / max(trace.stride, 1))  # alike in every phase
        record = fit.without_worst_outage(trace.newest, moments)
        return None if record is None else self._counted(record)

    def as_a_chain(self) -> Self:
        """For one packet: the same link, with its losses with no memory as states of the chain."""
        if (rate := self.gammas[0]) == 1:
            return self
        chain = self.chain.product(Chain.of(np.array([[rate, 1 - rate]] * 2)))
        arrivals = np.insert(self.arrivals, np.arange(len(self.arrivals)) + 1, LOST, axis=0)
        return replace(self.lossless(), chain=chain, arrivals=arrivals, waits=self.waits)

    def repeating(self, latencies: Array) -> Self:
        """The same signals and random losses, with these latencies in steps, over and over."""
        latencies = snapped(latencies)
        arrivals, schedule = kinds_of_step(latencies, latencies)
        return replace(self, arrivals=arrivals, schedule=schedule, latencies=latencies)

    def restarting(self, length: int) -> Self:
        """A trace that starts again after so many steps. Any other link stays as it is."""
        if self.latencies is None or self.logged is None:
            return self
        longer = replace(self, logged=np.resize(self.logged, length), cut=length % self.length > 0)
        return longer.repeating(np.resize(self.latencies, length))

    def later(self, steps: int) -> Self:
        """The link whose every packet waits for so many more steps before it is sent."""
        arrivals = self.arrivals + steps * (self.arrivals != LOST)
        schedule = None if self.schedule is None else np.roll(self.schedule, steps)
        return replace(self, arrivals=arrivals, schedule=schedule, waits=self.waits + steps)

    def on_the_clock(self) -> Self:
        """The link to a receiver that takes its packets at the samples, so delays round up."""
        if self.whole_steps:
            return self
        if self.fitted_to:  # rounding a fit would not do: other packets are then overtaken
            trace = self.fitted_to.on_the_clock()
            return self._counted(trace.newest, trace)
        if self.latencies is None:
            return replace(self, arrivals=np.ceil(self.arrivals))
        # Of the packets in one step only the newest counts, unless it may still be lost.
        whole = np.ceil(self.latencies)
        arrivals, schedule = kinds_of_step(whole, whole if self.certain else self.latencies)
        return replace(self, arrivals=arrivals, schedule=schedule)

    @property
    def length(self) -> int:
        """The steps after which a trace repeats."""
        return 1 if self.schedule is None else len(self.schedule)

    @property
    def whole_steps(self) -> bool:
        """Whether every latency is a whole number of steps, so that the timing changes nothing."""
        if self.fitted_to:
            return not self.fitted_to.offsets.any()
        delays = self.arrivals if self.latencies is None else self.latencies
        return bool((delays == np.ceil(delays)).all())

    @cached_property
    def offsets(self) -> Array:
        """For each of the arrivals, the share of the step that has gone by when it comes."""
        return self.arrivals % 1

    @property
    def newest(self) -> Array:
        """Along a trace, the delay of the newest packet that comes in each step, or LOST."""
        return self.arrivals[self.schedule, -1]

    @cached_property
    def longest_delay(self) -> int:
        return int(self.arrivals.max())

    @property
    def median_latency(self) -> float:
        """In steps: of a trace's packets that arrive, or of those that a chain offers."""
        if self.latencies is not None:
            return float(np.median(self.latencies[np.isfinite(self.latencies)]))
        delays, shares = self.arrivals[self.arrives, -1], self.chain.stationary[self.arrives]
        return float(np.quantile(delays, 0.5, weights=shares, method="inverted_cdf"))

    @cached_property
    def late(self) -> bool:
        return bool(self.arrivals.max() > 0)

    @property
    def memoryless(self) -> bool:
        """Whether packets are on time or lost, independently of earlier ones."""
        return self.schedule is None and len(self.arrivals) == 1 and not self.late

    @property
    def steady(self) -> bool:
        """Whether every step starts with a new packet, so that no value is ever held."""
        return bool(self.arrives.all() and not self.offsets.any() and self.certain)

    @property
    def arrives(self) -> Array:
        """Flags for the states of the chain that offer a packet."""
        return self.arrivals[:, -1] != LOST

    @cached_property
    def shared(self) -> bool:
        return not self.groups.any()

    @cached_property
    def certain(self) -> bool:
        """Whether no packet is lost at random, on top of the chain or the schedule."""
        return bool((self.gammas == 1).all())

    @property
    def perfect(self) -> bool:
        return self.memoryless and self.certain

    @property
    def packets(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def variance(self) -> Array:
        """The covariance of the losses with no memory, each arrival divided by its mean."""
        return (self.groups == self.groups[:, None]) * ((1 - self.gammas) / self.gammas)

    def lossless(self) -> Self:
        """A perfect link for as many signals."""
        return self.bernoulli(1.0, len(self.gammas))

    def reversed(self) -> Self:
        """The channel backward in time, which is what an estimator's dual regulator sees."""
        return replace(self, chain=self.chain.reversed())


class LinkModel(ABC):
    """All that the library asks of a public link."""

    @abstractmethod
    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        """The link for so many signals and this sample time. It came in the argument ``name``."""

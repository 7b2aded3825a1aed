"""The one form that every link takes inside the library."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._util import EPS, Array
from ..jump import NO_MEMORY, Chain

LOST = -1  # the delay of a packet that does not come


@dataclass(frozen=True, eq=False)
class Channel:
    """A Markov chain that delays or loses every packet, and further losses with no memory.

    In state i of the chain the receiver is offered what was sent ``delays[i]`` steps ago, or
    nothing if that is LOST. Signal j of the offer then arrives with probability ``gammas[j]``.
    Signals with the same number in ``groups`` share a packet.
    """

    gammas: Array
    groups: Array
    chain: Chain = NO_MEMORY
    delays: Array = field(default_factory=lambda: np.zeros(1, dtype=int))
    split: bool = False  # the caller lists the packets one by one, and gets flags for each
    schedule: Array | None = None  # for a trace: the entry of delays at each step, with no chain
    # For a chain that was fitted to a trace, the fit that leaves out its worst outage.
    without_worst_outage: Callable[[], "Channel | None"] | None = None

    @classmethod
    def bernoulli(cls, gamma: float, signals: int) -> Self:
        """One packet for all the signals, with no memory."""
        return cls(np.full(signals, gamma), np.zeros(signals, dtype=int))

    @classmethod
    def markov(cls, chain: Chain, delays: Array, signals: int) -> Self:
        """One packet for all the signals, as the chain has it."""
        arrives = chain.transition @ (delays != LOST)
        if delays.max() == 0 and np.ptp(arrives) <= EPS:  # no memory after all
            return cls.bernoulli(float(arrives[0]) if delays.min() == LOST else 1.0, signals)
        return replace(cls.bernoulli(1.0, signals), chain=chain, delays=delays)

    @classmethod
    def repeating(cls, record: Array, signals: int) -> Self:
        """One packet for all the signals, with these delays over and over."""
        delays, schedule = np.unique(record, return_inverse=True)
        return replace(cls.bernoulli(1.0, signals), delays=delays, schedule=schedule)

    @property
    def memoryless(self) -> bool:
        """Whether packets are on time or lost, independently of earlier ones."""
        return self.schedule is None and len(self.delays) == 1 and self.delays.item() <= 0

    @property
    def late(self) -> bool:
        return bool(self.delays.max() > 0)

    @property
    def arrives(self) -> Array:
        """Flags for the states of the chain that offer a packet."""
        return self.delays != LOST

    @cached_property
    def shared(self) -> bool:
        return not self.groups.any()

    @property
    def perfect(self) -> bool:
        return self.memoryless and bool((self.gammas == 1).all())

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

    def sample(self, trials: int, steps: int, random: np.random.Generator) -> Array:
        """The delay of the packet that is taken, or LOST, as (packet, trial, time)."""
        if self.schedule is not None:
            return np.broadcast_to(np.resize(self.delays[self.schedule], steps), (1, trials, steps))
        if not self.memoryless:
            return self.delays[self.chain.sample(trials, steps, random)][None]
        rates = self.gammas[np.unique(self.groups, return_index=True)[1]]
        arrived = random.random((len(rates), trials, steps)) < rates[:, None, None]
        return np.where(arrived, np.int32(0), np.int32(LOST))


class LinkModel(ABC):
    """All that the library asks of a public link."""

    @abstractmethod
    def _channel(self, name: str, signals: int, dt: float | None) -> Channel:
        """The link for so many signals and this sample time. It came in the argument ``name``."""

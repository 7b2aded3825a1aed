"""The channels that carry a vector of signals side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._util import Array, default_labels
from .channel import Channel


@dataclass(frozen=True, eq=False)
class Bundle:
    """Channels that are independent of each other. Signal i travels on ``channels[owners[i]]``."""

    channels: tuple[Channel, ...]
    owners: Array

    @classmethod
    def of(cls, channel: Channel) -> Self:
        return cls((channel,), np.zeros(len(channel.gammas), dtype=int))

    @classmethod
    def bernoulli(cls, gamma: float, signals: int) -> Self:
        return cls.of(Channel.bernoulli(gamma, signals))

    def signals(self, index: int) -> Array:
        """Those that travel on this channel."""
        return np.flatnonzero(self.owners == index)

    def changed(self, change: Callable[[Channel], Channel]) -> Self:
        return replace(self, channels=tuple(map(change, self.channels)))

    def lossless(self) -> Self:
        return self.bernoulli(1.0, len(self.owners))

    @property
    def only(self) -> Channel:
        """The channel, for a caller who knows that there is one."""
        (channel,) = self.channels
        return channel

    @property
    def groups(self) -> Array:
        """The packet that carries each signal."""
        return self.owners if len(self.channels) > 1 else self.only.groups

    @property
    def packets(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def split(self) -> bool:
        """Whether the caller lists the packets one by one, and gets flags for each."""
        return len(self.channels) > 1 or self.only.split

    def flag_names(self, name: str) -> list[str]:
        return default_labels(name, self.packets) if self.split else [name]

    def by_packet(self, flags: Array) -> Array:
        """From a row of flags for each signal to one for each packet."""
        return flags[np.unique(self.groups, return_index=True)[1]]

    @property
    def late(self) -> bool:
        return any(channel.late for channel in self.channels)

    @property
    def whole_steps(self) -> bool:
        return all(channel.whole_steps for channel in self.channels)

    @property
    def perfect(self) -> bool:
        return all(channel.perfect for channel in self.channels)

    @property
    def traces(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.schedule is not None]

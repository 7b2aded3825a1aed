"""The receiving end of a link: the packets in flight, and what it puts out when none comes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._util import Array
from ..links import LOST, Channel
from .signal import Signal

Value = Any  # a Signal, or an array with a column for each trial

# What a link does in one step. It gets what was sent 0, 1, ... steps ago, and a fallback.
Deliver = Callable[[Callable[[int], Value], Value], Value]


def stacked(values: Sequence[Value]) -> Value:
    return Signal.stacked(values) if isinstance(values[0], Signal) else np.concatenate(values)


@dataclass(frozen=True, eq=False)
class Receiver:
    """Its memory is the values in flight, the newest first, and then any held value."""

    channel: Channel
    hold: bool = False

    @cached_property
    def signals(self) -> int:
        return len(self.channel.gammas)

    @cached_property
    def in_flight(self) -> int:
        return self.signals * int(self.channel.delays.max())

    @cached_property
    def holds(self) -> bool:
        """Whether it ever has a value to repeat."""
        return self.hold and not (self.channel.arrives.all() and (self.channel.gammas == 1).all())

    @cached_property
    def order(self) -> int:
        return self.in_flight + self.signals * self.holds

    def receive(self, deliver: Deliver, memory: Value, sent: Value, less: Value = None) -> Value:
        """Its output. ``less`` is subtracted from a packet that is taken."""
        k = self.signals

        def offer(delay: int) -> Value:
            value = memory[k * (delay - 1) : k * delay] if delay else sent
            return value if less is None else value - less

        return deliver(
            offer, memory[self.in_flight :] if self.holds else np.zeros((k, 0)) @ memory[:0]
        )

    def advance(self, memory: Value, sent: Value, output: Value) -> Value:
        """Its memory at the next step."""
        in_flight = stacked([sent, memory])[: self.in_flight]
        return stacked([in_flight, output]) if self.holds else in_flight

    def in_state(self, delay: int, name: str) -> Deliver:
        """The link on Signals, in a state of its chain that has this delay."""

        def deliver(offer: Callable[[int], Signal], fallback: Signal) -> Signal:
            if delay == LOST:
                return fallback
            return fallback + (offer(delay) - fallback).through(self.channel, name)

        return deliver

    def weighted(self, delay: int, arrivals: Array) -> Deliver:
        """The link on arrays, with this delay, where each signal arrives by such a share."""

        def deliver(offer: Callable[[int], Array], fallback: Array) -> Array:
            return (
                fallback
                if delay == LOST
                else fallback + arrivals[:, None] * (offer(delay) - fallback)
            )

        return deliver

    def as_drawn(self, delays: Array) -> Deliver:
        """The link on arrays, with these delays, as (packet, trial)."""

        def deliver(offer: Callable[[int], Array], fallback: Array) -> Array:
            each = delays[self.channel.groups]
            for delay in set(delays.ravel().tolist()) - {LOST} if self.in_flight else (0,):
                fallback = np.where(each == delay, offer(delay), fallback)
            return fallback

        return deliver

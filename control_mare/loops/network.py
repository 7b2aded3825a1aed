"""A loop's two links together: the kinds of step that they make, and the order of those."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import Array
from ..jump import Chain
from ..links import Channel
from .receiver import Arrivals, Receiver


class Steps(NamedTuple):
    """What both links do in some steps side by side."""

    commands: Arrivals
    readings: Arrivals
    timing: Array  # each step's row of `Network.starts`


@dataclass(frozen=True, eq=False)
class Network:
    """The links to the actuators and from the sensors, and their rules for a loss."""

    gamma: Channel
    sensor_gamma: Channel
    on_loss: str = "zero"
    sensor_on_loss: str = "zero"

    @cached_property
    def channels(self) -> tuple[Channel, Channel]:
        """The actuators' link and the sensors', as the receivers see them."""
        return self.gamma, self.sensor_gamma

    @cached_property
    def actuator(self) -> Receiver:
        link = self.channels[0]
        return Receiver(link, self.on_loss == "hold" and not link.steady, "actuator")

    @cached_property
    def sensor(self) -> Receiver:
        link = self.channels[1]
        return Receiver(link, self.sensor_on_loss == "hold" and not link.steady, "sensor")

    @cached_property
    def starts(self) -> Array:
        """When the input takes each of its values, as (timing, value), in shares of a step."""
        return np.zeros((1, 1))

    @property
    def on_time(self) -> bool:
        """Whether packets can be on time on both links."""
        return all((link.arrivals == 0).any() for link in self.channels)

    @property
    def traced(self) -> bool:
        return any(link.schedule is not None for link in self.channels)

    @property
    def states(self) -> int:
        """The size of the two links' joint chain."""
        return math.prod(len(link.chain) for link in self.channels)

    @property
    def length(self) -> int:
        """The steps after which the traces repeat together."""
        return math.lcm(
            *(len(link.schedule) for link in self.channels if link.schedule is not None)
        )

    @cached_property
    def chain(self) -> Chain:
        return self.channels[0].chain.product(self.channels[1].chain)

    @cached_property
    def kinds(self) -> tuple[Steps, Array]:
        """Every kind of step, by mode and then by state of the chain, and the schedule of modes.

        A mode is a pair of entries that the traces have in the same step.
        """
        sensor = self.channels[1]
        a, s = (
            np.zeros(1, dtype=int)
            if link.schedule is None
            else np.resize(link.schedule, self.length)
            for link in self.channels
        )
        modes, schedule = np.unique(a * len(sensor.arrivals) + s, return_inverse=True)
        pairs = np.divmod(modes[:, None], len(sensor.arrivals))
        states = np.divmod(np.arange(self.states), len(sensor.chain))
        a, s = ((mode + state).ravel() for mode, state in zip(pairs, states, strict=True))
        return self.steps(a, s), schedule

    def steps(self, a: Array, s: Array) -> Steps:
        """The steps in which the actuators' link and the sensors' are in these kinds of step."""
        actuator, sensor = self.channels
        return Steps(Arrivals(actuator.ages.T[:, a]), Arrivals(sensor.ages.T[:, s]), 0 * a)

"""The equations of one step of a loop: measure, command, actuate and advance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util import Array
from .controllers import Controller
from .network import Steps
from .receiver import joined
from .setup import Setup
from .signal import Value, either, mapped, parts, stacked, zeros
from .timing import Timing

ALGEBRAIC = (
    "sys and K form an algebraic loop: both have feedthrough, and packets can be on time on both "
    "links. Make one of them strictly proper, or give a link a step of delay"
)


class Outside(NamedTuple):
    """What acts on a loop from outside, beside the noise."""

    reference: Value
    disturbance: Value  # which is added to the input
    limits: tuple[Array, Array] | None = None  # on the command, at the actuator
    # Probes that are added to the controller's next memory and to its command, to see their effect.
    on_memory: Value = 0.0
    on_command: Value = 0.0


@dataclass(eq=False)
class Step:
    """One step from the state z, given what the links do in it. It ends in ``next_z``.

    On the way it sets the signals that go round the loop: what was ``measured``, the controller's
    ``reading`` of that, its ``command``, the values that the actuators have ``applied`` in turn,
    the ``values`` that reach the plant in turn, and of those the input ``u`` at the sample.
    """

    setup: Setup
    controller: Controller
    z: Value
    noise: Value
    links: Steps
    outside: Outside

    def __post_init__(self) -> None:
        plant, controller = self.setup.plant, self.controller
        self.x, self.memory, self.line, *self.stored = parts(self.z, self.setup.orders(controller))
        v = self.setup.noise_factors[0] @ self.noise
        self._measure(plant.output(self.x) + v, zeros(len(v), v))
        self._actuate()
        if controller.predicts or plant.feedthrough:
            # There is no algebraic loop, so u is final. Through D it reaches y in the same step.
            u, expected = self.u, controller.expected(self.memory, self._believed(), len(v))
            self._measure(plant.output(self.x, u + self.outside.disturbance) + v, expected)
            self._actuate()
            if isinstance(u, np.ndarray) and (u != self.u)[np.isfinite(u + self.u)].any():
                raise ValueError(ALGEBRAIC)  # which a nonlinear sys or K shows only as it runs

        memory = controller.advance(self.memory, self.reading, self._believed())
        memory = memory + self.outside.on_memory
        if self.setup.network.skips:
            memory = either(self.links.arrivals[-1].came[-1], memory, self.memory)
        line = stacked([self.applied, self.line])[: len(self.line)]
        self.next_z = stacked([self._advance(), memory, line, *self._actuators, *self._sensors])

    def at_the_sample(self, values: Value, timing: Timing) -> Value:
        """Of the values that an input takes in turn, the one that acts as the step begins."""
        acting, each = timing.at_the_sample[self.links.timed].T, np.arange(len(self.links.timed))
        return mapped(lambda M: M[acting, each], values) if timing.values > 1 else values

    def _measure(self, y: Value, expected: Value) -> None:
        """The controller reads y less the set point and less what it expects, and commands."""
        setup, sensors = self.setup, self.setup.network.sensors
        less = expected if setup.reads == "state" else expected + self.outside.reference
        readings, self._sensors = [], []
        for i, sensor in enumerate(sensors, len(setup.network.actuators)):
            outputs, stored = sensor.receive(self.links.arrivals[i], self.stored[i], y, less)
            readings.append(outputs[-1])
            self._sensors.append(stored)
        news, integrators = joined(sensors, readings), setup.into_integrators.T @ self.x
        self.reading, self.measured = (stacked([M, integrators]) for M in (news, news + expected))
        self.command = self.controller.command(self.memory, self.reading)

    def _actuate(self) -> None:
        """The command travels to the actuators, and their values through the dead time."""
        actuators, count = self.setup.network.actuators, self.links.applied.values
        sent, turns, self._actuators = self.command + self.outside.on_command, [], []
        for i, actuator in enumerate(actuators):
            outputs, stored = actuator.receive(self.links.arrivals[i], self.stored[i], sent)
            turns.append((outputs[:1] * count + outputs)[-count:])
            self._actuators.append(stored)
        values = [joined(actuators, turn) for turn in zip(*turns, strict=True)]
        if self.outside.limits:
            values = [value.clip(*self.outside.limits) for value in values]
        self.applied = self.values = stacked(values)
        if len(self.line):  # the oldest values act first, and then the next if they are timed
            size, line = len(self.applied), stacked([self.applied, self.line])
            self.values = stacked([line[-size:], line[-2 * size : -size]])[: self.links.timing.size]
        self.u = self.at_the_sample(self.values, self.links.timing)

    def _believed(self) -> Value:
        """The input that the controller takes to have been applied."""
        if self.controller.predicts is None:
            return self.applied[-len(self.u) :]
        # An acknowledgement says that a packet was taken, and not that it was late or clipped.
        held, actuators = self.controller.predicts.held @ self.memory, self.setup.network.actuators
        beliefs = [held[actuator.signals] for actuator in actuators]
        for i, actuator in enumerate(actuators):
            arrivals, command = self.links.arrivals[i], self.command[actuator.signals]
            for event in range(len(arrivals.came)):
                beliefs[i] = actuator.take(arrivals, event, command, beliefs[i])
        return joined(actuators, beliefs)

    def _advance(self) -> Value:
        """The plant's next state."""
        setup, plant, links, x = self.setup, self.setup.plant, self.links, self.x
        reference, load, *_ = self.outside
        last = self.values[-len(self.u) :] + load
        w = plant.process_noise(setup.noise_factors[1], self.noise, x, last)
        ahead = plant.advance(x, self.values, links.timing, links.timed, load) + w
        for i, term in enumerate(plant.multiplicative):
            push = term @ stacked([x, self.u + load])
            if links.fluctuations is None:
                ahead = ahead + push.times_noise(f"noise {i}")
            else:
                ahead = ahead + mapped(links.fluctuations[i][:, None].__mul__, push)
        if not len(setup.sums):
            return ahead
        added = setup.sums @ self.reading[: len(plant.C)]
        if setup.reads == "state":
            added = added - setup.model.summing(setup.dt) * np.eye(len(added)) @ reference
        return ahead + setup.into_integrators @ added

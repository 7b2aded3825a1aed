"""A plant and a controller, closed over two links: the one form of analysis and simulation."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._util import Array, finite, square_root
from ..jump import (
    Chain,
    JumpLoop,
    RandomMatrix,
    Stability,
    jump_loop,
    proved_margin,
    stability,
    stationary,
)
from ..links import Channel
from .controllers import Controller
from .receiver import Deliver, Receiver, Value, stacked
from .signal import Signal

_MOST_STATES = 20_000  # of the two links' joint chain, each of which costs a step in Python
_MOST_WORK = 4e8  # those states times the loop's order cubed: about a minute


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """x+ = A x + B u + w and y = C x + D u + v, where w and v have the two covariances.

    The loop's state z is x, then the memories of the controller, the actuators' receiver and the
    sensors' receiver. All but x start at zero.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    controller: Controller
    actuator: Receiver
    sensor: Receiver
    process_noise: Array
    sensor_noise: Array

    def with_links(self, actuator: Channel, sensor: Channel | None = None) -> Self:
        """The same plant, controller and rules on other links, where no trace comes or goes."""
        return replace(
            self,
            actuator=replace(self.actuator, channel=actuator),
            sensor=replace(self.sensor, channel=sensor or self.sensor.channel),
        )

    def at_rate(self, gamma: float) -> Self:
        """The same loop with one packet for all the commands, which arrives at this rate."""
        return self.with_links(Channel.bernoulli(gamma, self.actuator.signals))

    @property
    def _channels(self) -> tuple[Channel, Channel]:
        return self.actuator.channel, self.sensor.channel

    @property
    def on_time(self) -> bool:
        """Whether packets can be on time on both links."""
        return all((channel.delays == 0).any() for channel in self._channels)

    @property
    def chain_states(self) -> int:
        return math.prod(len(channel.chain) for channel in self._channels)

    @property
    def noises(self) -> int:
        return self._noise_factors[0].shape[1]

    @property
    def algebraic(self) -> bool:
        """Whether an input can reach itself within one step."""
        through = self.controller.command(
            np.zeros((self.controller.order, len(self.C))), np.eye(len(self.C))
        )
        return self.on_time and bool(((through != 0) @ (self.D != 0)).any())

    @cached_property
    def _parts(self) -> list[slice]:
        orders = len(self.A), self.controller.order, self.actuator.order, self.sensor.order
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *orders]))]

    @property
    def order(self) -> int:
        return int(self._parts[-1].stop)

    @cached_property
    def _noise_factors(self) -> tuple[Array, Array]:
        """The matrices that make v and w out of one vector of white noise."""
        v, w = (
            F[:, F.any(axis=0)] for F in map(square_root, (self.sensor_noise, self.process_noise))
        )
        return np.pad(v, ((0, 0), (0, w.shape[1]))), np.pad(w, ((0, 0), (v.shape[1], 0)))

    def step(
        self, z: Value, noise: Value, command: Deliver, measure: Deliver
    ) -> tuple[Value, Value]:
        """The next state and the applied input, given what the two links do in this step."""
        x, memory, at_actuator, at_sensor = (z[part] for part in self._parts)
        v, w = (factor @ noise for factor in self._noise_factors)
        controller, y = self.controller, self.C @ x + v

        reading = self.sensor.receive(measure, at_sensor, y)
        sent = controller.command(memory, reading)
        u = self.actuator.receive(command, at_actuator, sent)
        believed = controller.believed(memory, sent, u, command) if self.actuator.in_flight else u
        if controller.reads_innovations or self.D.any():
            # There is no algebraic loop, so u is final. Through D it reaches y in the same step.
            y = y + self.D @ u
            reading = self.sensor.receive(
                measure, at_sensor, y, controller.expected(memory, believed)
            )
            sent = controller.command(memory, reading)
        ahead = [
            self.A @ x + self.B @ u + w,
            controller.advance(memory, reading, believed),
            self.actuator.advance(at_actuator, sent, u),
            self.sensor.advance(at_sensor, y, reading),
        ]
        return stacked(ahead), u

    @cached_property
    def chain(self) -> Chain:
        return self.actuator.channel.chain.product(self.sensor.channel.chain)

    def require_small(self) -> None:
        states = self.chain_states
        # Two-state links with no delay make a loop no larger than its plant and controller.
        grown = states > 4 or any(channel.late for channel in self._channels)
        if grown and (states > _MOST_STATES or states * self.order**3 > _MOST_WORK):
            raise self.too_large(
                "for an exact analysis", f"a chain of {states} states", "a longer dt"
            )

    def too_large(self, task: str, cause: str, remedy: str) -> ValueError:
        delay = max(channel.delays.max() for channel in self._channels)
        if delay > 0:
            cause += f" and delays up to {delay} steps"
            remedy = f"trace.drop_late(deadline) to count very late packets as lost, or {remedy}"
        return ValueError(
            f"the loop is too large {task}: with {cause}, its order is "
            f"{self.order}. Use {remedy}. lossy_response can still simulate it"
        )

    @cached_property
    def _matrix(self) -> RandomMatrix:
        matrix = self._matrices()
        return matrix.state(0) if len(self.chain) == 1 else matrix

    def _matrices(self) -> RandomMatrix:
        """From [z; noise] to [next z; x; u], for each pair of the two links' delays."""
        columns = Signal(np.eye(self.order + self.noises))
        z, noise = columns[: self.order], columns[self.order :]
        pairs = list(itertools.product(self.actuator.channel.delays, self.sensor.channel.delays))
        found = {}
        for a, s in set(pairs):
            links = self.actuator.in_state(a, "actuator"), self.sensor.in_state(s, "sensor")
            ahead, u = self.step(z, noise, *links)
            found[a, s] = stacked([ahead, z[self._parts[0]], u])
        return Signal.matrices([found[pair] for pair in pairs])

    @cached_property
    def backward(self) -> JumpLoop:
        """The loop that carries costs back in time."""
        return jump_loop(self._matrix.part(slice(self.order), slice(self.order)), self.chain)

    @cached_property
    def _forward(self) -> tuple[JumpLoop, Array]:
        """The loop that carries second moments forward, and the covariance that a step adds.

        A moment is conditioned on the state that the chain has just left, so the chain is reversed.
        """
        noise = self._matrix.part(slice(self.order), slice(self.order, None)).T
        added = noise.congruence(np.eye(noise.mean.shape[-2]))
        return jump_loop(self.backward.F.T, self.chain.reversed()), added

    @cached_property
    def stability(self) -> Stability:
        return stability(self.backward)

    def margin(self) -> float:
        """Positive if the loop is proved stable, negative if unstable, and 0 if neither."""
        return proved_margin(self.backward)

    def costs(self, weight: Array) -> tuple[Array, float, float]:
        """For a weight on [x; u]: S, the mean cost per step, and their relative error."""
        state, rest, plant = slice(self.order), slice(self.order, None), self._parts[0]
        X, error = stationary(self.backward, self._matrix.part(rest, state).congruence(weight))
        # A step's noise costs what it does at once, and what the next state is then worth.
        of_noise = self._matrix.part(rest, rest).congruence(weight)
        of_noise += self._matrix.part(state, rest).congruence(self.chain.expected(X))
        cost = finite(self.chain.mean(of_noise)).trace()
        return finite(self.chain.mean(X)[plant, plant]), float(cost), error

    def covariance(self) -> tuple[Array, Array | None, float]:
        """The stationary covariance of x, its peak variances if they vary, and the error."""
        (moments, error), plant = stationary(*self._forward), self._parts[0]
        return finite(self.chain.mean(moments)[plant, plant]), None, error

    def second_moments(self, start: Array, steps: int) -> Array:
        """E[x_i^2] from this start, as (state, time)."""
        z = np.pad(start, (0, self.order - len(start)))
        path = itertools.islice(self._moments_from(np.outer(z, z)), steps)
        return np.array([self.chain.mean(Z).diagonal()[: len(start)].copy() for Z in path]).T

    def _moments_from(self, Z: Array) -> Iterator[Array]:
        forward, added = self._forward
        Z = np.broadcast_to(Z, added.shape)
        while True:
            yield Z
            Z = forward.apply(Z) + added

    def simulate(
        self, start: Array, commands: Array, readings: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """x and u as (signal, trial, time), for the delays that were drawn on the two links."""
        (n, m), (_, trials, steps) = self.B.shape, commands.shape
        states, inputs = np.empty((steps, n, trials)), np.empty((steps, m, trials))
        z = np.repeat(np.pad(start, (0, self.order - n))[:, None], trials, axis=1)
        for k in range(steps):
            noise = random.standard_normal((self.noises, trials))
            links = self.actuator.as_drawn(commands[..., k]), self.sensor.as_drawn(readings[..., k])
            states[k] = z[:n]
            z, inputs[k] = self.step(z, noise, *links)
        return np.moveaxis(states, 0, -1), np.moveaxis(inputs, 0, -1)

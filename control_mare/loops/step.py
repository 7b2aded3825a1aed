"""A plant and its links, and the equations of one step under any controller."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._util import Array, square_root
from ..jump import RandomMatrix
from ..links import Bundle, Channel
from .controllers import Controller
from .network import Network, Steps
from .plant import Plant, Stage
from .receiver import Receiver
from .signal import Signal, Value, either, mapped, stacked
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
    probe: Value = None  # which is added to the command, to measure the sensitivity


class Integrators(NamedTuple):
    """The plant's last states but its loads add up what the controller reads. It reads them too."""

    sums: Array  # from the reading to what one step adds
    # With a gain on the state the set point is one for the sums, and comes with this factor.
    on_reference: float | None = None


class _State(NamedTuple):
    x: Value
    memory: Value  # of the controller
    line: Value  # the inputs that are within the dead time, the newest first
    receivers: list[Value]


class _Exchange(NamedTuple):
    """The signals that go round the loop in one step."""

    reading: Value
    command: Value
    sent: Value  # with any probe
    plans: list[Value]  # of each receiver, at the end of the step
    applied: Value  # the values that the actuators apply in turn
    values: Value  # those that reach the plant
    u: Value  # the plant's input at the sample


class Step(NamedTuple):
    z: Value  # the next state
    values: Value  # that the plant's input takes in turn
    u: Value  # that input at the sample
    measured: Value  # what the controller was given
    command: Value
    applied: Value  # by the actuators, at the sample


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """All that stays the same from one controller to the next, so it is worked out once.

    The loop's state z is x, and then the memories of the controller, of the dead time and of each
    receiver. The plant's outputs are what the controller reads.
    """

    plant: Plant
    network: Network
    sensor_noise: Array
    weight: Array | None = None  # on [x; u]
    integrators: Integrators | None = None

    @classmethod
    def on_state(
        cls,
        plant: Plant,
        network: Network,
        weight: Array | None,
        integrators: Integrators | None = None,
    ) -> Self:
        """For a gain on the exact state, over the actuators' link alone."""
        n = plant.loads.start if integrators is None else integrators.sums.shape[1]
        plant = replace(plant, C=np.eye(n, len(plant.A)), D=np.zeros((n, plant.B.shape[1])))
        network = replace(network, sensor_gamma=Bundle.of(Channel.bernoulli(1.0, n)))
        return cls(plant, network, np.zeros((n, n)), weight, integrators)

    def orders(self, controller: Controller) -> list[int]:
        """The sizes of the parts of z."""
        network = self.network
        line = network.line * network.values * self.plant.B.shape[1]
        return [len(self.plant.A), controller.order, line, *(r.order for r in network.receivers)]

    @cached_property
    def stage(self) -> Stage:
        assert self.weight is not None
        return self.plant.stage(self.weight, self.network.kinds[0].timing)

    @cached_property
    def into_integrators(self) -> Array:
        """The map from what they add up to the plant's state."""
        count = 0 if self.integrators is None else len(self.integrators.sums)
        return np.eye(len(self.plant.A), count, count - self.plant.loads.start)

    @cached_property
    def _noise_factors(self) -> tuple[Array, Array]:
        """The matrices that make v and w out of one vector of white noise."""
        roots = map(square_root, (self.sensor_noise, self.plant.noise))
        v, w = (root[:, root.any(axis=0)] for root in roots)
        return np.pad(v, ((0, 0), (0, w.shape[1]))), np.pad(w, ((0, 0), (v.shape[1], 0)))

    @property
    def noises(self) -> int:
        return self._noise_factors[0].shape[1]

    def step(
        self,
        controller: Controller,
        z: Value,
        noise: Value,
        steps: Steps,
        outside: Outside | None = None,
    ) -> Step:
        """One step from the state z, given what the links do in it."""
        ends = itertools.pairwise(itertools.accumulate(self.orders(controller), initial=0))
        x, memory, line, *receivers = (z[start:stop] for start, stop in ends)
        state, v = _State(x, memory, line, receivers), self._noise_factors[0] @ noise

        y, expected = self.plant.output(x) + v, None
        exchange = self._exchange(controller, state, y, None, steps, outside)
        believed = self._believed(controller, state, exchange, steps)
        if controller.predicts is not None or self.plant.feedthrough:
            # There is no algebraic loop, so u is final. Through D it reaches y in the same step.
            y = self.plant.output(x, _loaded(exchange.u, outside)) + v
            expected = controller.expected(memory, believed)
            u, exchange = exchange.u, self._exchange(controller, state, y, expected, steps, outside)
            if isinstance(u, np.ndarray) and (u != exchange.u)[np.isfinite(u + exchange.u)].any():
                raise ValueError(ALGEBRAIC)  # which a nonlinear sys or K shows only as it runs
            believed = self._believed(controller, state, exchange, steps)

        remembered = controller.advance(memory, exchange.reading, believed)
        if self.network.skips:
            remembered = either(steps.arrivals[-1].came[-1], remembered, memory)
        offered = [exchange.sent] * len(self.network.actuators) + [y] * len(self.network.sensors)
        in_flight = [
            receiver.advance(arrivals, own, receiver.packet(value), plan)
            for receiver, arrivals, own, value, plan in zip(
                self.network.receivers,
                steps.arrivals,
                receivers,
                offered,
                exchange.plans,
                strict=True,
            )
        ]
        last = _loaded(exchange.values[-self.plant.B.shape[1] :], outside)
        w = self.plant.process_noise(self._noise_factors[1], noise, x, last)
        x = self._advance(x, exchange, steps, outside) + w
        line = stacked([exchange.applied, line])[: len(line)]
        return Step(
            stacked([x, remembered, line, *in_flight]),
            exchange.values,
            exchange.u,
            exchange.reading if expected is None else exchange.reading + expected,
            exchange.command,
            _at_the_sample(exchange.applied, steps.applied, steps.timed),
        )

    def _exchange(
        self,
        controller: Controller,
        state: _State,
        y: Value,
        expected: Value,
        steps: Steps,
        outside: Outside | None,
    ) -> _Exchange:
        """Measure, command and actuate."""
        reading, held = self._measure(state, y, expected, steps, outside)
        sent = command = controller.command(state.memory, reading)
        if outside and outside.probe is not None:
            sent = command + outside.probe
        applied, plans = self._actuate(state, sent, steps, outside)
        values = applied
        if self.network.line:  # the oldest values act first, and then the next if they are timed
            size, line = len(applied), stacked([applied, state.line])
            values = stacked([line[-size:], line[-2 * size : -size]])[: steps.timing.size]
        u = _at_the_sample(values, steps.timing, steps.timed)
        return _Exchange(reading, command, sent, plans + held, applied, values, u)

    def _measure(
        self, state: _State, y: Value, expected: Value, steps: Steps, outside: Outside | None
    ) -> tuple[Value, list[Value]]:
        """What the controller reads, and what each of the sensors' receivers holds."""
        on_the_sums = self.integrators is not None and self.integrators.on_reference is not None
        less = None if outside is None or on_the_sums else outside.reference
        if expected is not None:
            less = expected if less is None else expected + less
        sensors, readings, held = self.network.sensors, [], []
        for i, sensor in enumerate(sensors, len(self.network.actuators)):
            own, holds = None if less is None else less[sensor.signals], sensor.rule.kept > 0
            # The set point is the controller's own, so it is taken off a held value too.
            *_, plan = sensor.receive(
                steps.arrivals[i], state.receivers[i], y[sensor.signals], None if holds else own
            )
            readings.append(plan - own if holds and own is not None else plan)
            held.append(plan)
        reading = _joined(sensors, readings)
        if self.integrators:
            reading = stacked([reading, self.into_integrators.T @ state.x])
        return reading, held

    def _actuate(
        self, state: _State, sent: Value, steps: Steps, outside: Outside | None
    ) -> tuple[Value, list[Value]]:
        """The values that the actuators apply in turn, and the plan that each is left with."""
        actuators, count = self.network.actuators, steps.applied.values
        plans = [
            actuator.receive(arrivals, memory, actuator.packet(sent))
            for actuator, arrivals, memory in zip(
                actuators, steps.arrivals, state.receivers, strict=False
            )
        ]
        turns = zip(*(([own[0]] * count + own)[-count:] for own in plans), strict=True)
        values = [_joined(actuators, turn) for turn in turns]
        if outside and outside.limits:
            values = [value.clip(*outside.limits) for value in values]
        return stacked(values), [own[-1] for own in plans]

    def _believed(
        self, controller: Controller, state: _State, exchange: _Exchange, steps: Steps
    ) -> Value:
        """The input that the controller takes to have been applied."""
        if controller.predicts is None:
            return exchange.applied[-self.plant.B.shape[1] :]
        # An acknowledgement says that a packet was taken, and not that it was late or clipped.
        held, beliefs = controller.predicts.held @ state.memory, []
        for actuator, arrivals in zip(self.network.actuators, steps.arrivals, strict=False):
            beliefs.append(held[actuator.signals])
            for event in range(len(arrivals.came)):
                beliefs[-1] = actuator.take(
                    arrivals, event, exchange.command[actuator.signals], beliefs[-1]
                )
        return _joined(self.network.actuators, beliefs)

    def _advance(
        self, x: Value, exchange: _Exchange, steps: Steps, outside: Outside | None
    ) -> Value:
        """The plant's next state, but for its additive noise."""
        plant, load = self.plant, outside and outside.disturbance
        ahead = plant.advance(x, exchange.values, steps.timing, steps.timed, load)
        for i, term in enumerate(plant.multiplicative):
            push = term @ stacked([x, _loaded(exchange.u, outside)])
            if steps.fluctuations is None:
                ahead = ahead + push.times_noise(f"noise {i}")
            else:
                ahead = ahead + mapped(steps.fluctuations[i][:, None].__mul__, push)
        if self.integrators:
            sums, factor = self.integrators
            ahead = ahead + self.into_integrators @ sums @ exchange.reading[: sums.shape[1]]
            if outside and factor:
                ahead = ahead - factor * self.into_integrators @ outside.reference
        return ahead

    def matrices(self, controller: Controller, steps: Steps, references: int = 0) -> RandomMatrix:
        """From [z; noise] to [next z; x; the input's values], for each of these steps.

        With references, those and the disturbances are further columns.
        """
        order = sum(self.orders(controller))
        given = order + self.noises
        size = given + (references and references + self.plant.B.shape[1])
        columns = Signal.identity(size, len(steps.timed))
        z, noise = columns[:order], columns[order:given]
        outside = Outside(columns[given:][:references], columns[given + references :])
        step = self.step(controller, z, noise, steps, outside if references else None)
        return stacked([step.z, z[: len(self.plant.A)], step.values]).matrices()


def _at_the_sample(values: Value, timing: Timing, timed: Array) -> Value:
    acting, each = timing.at_the_sample[timed].T, np.arange(len(timed))
    return mapped(lambda M: M[acting, each], values) if timing.values > 1 else values


def _loaded(u: Value, outside: Outside | None) -> Value:
    return u if outside is None else u + outside.disturbance


def _joined(receivers: Sequence[Receiver], plans: Sequence[Value]) -> Value:
    """The first entry of each receiver's plan, as one vector in the order of the signals."""
    parts = [plan[: len(one.signals)] for one, plan in zip(receivers, plans, strict=True)]
    if len(parts) == 1:
        return parts[0]
    return stacked(parts)[np.argsort(np.concatenate([one.signals for one in receivers]))]

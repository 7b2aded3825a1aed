"""The set-up: all that a caller said about a loop, checked once."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from control.exception import ControlArgument

from .._util import Array, checks, square_root
from ..links import Bundle, as_bundle, check_rule, in_steps
from .augment import IntegralAction
from .controllers import Controller
from .model import Model
from .network import Network
from .plant import Plant, Stage

_MOST_DEAD_STEPS = 1000  # each is a state of the loop, and an analysis then takes a minute

# What a controller reads. One that is told which measurements arrive reads their innovations.
Reading = Literal["state", "outputs", "innovations"]


class Assumptions(NamedTuple):
    """The keywords that a design hands on to the calls that take it as K. None is left out."""

    dt: Any = None
    timing: Any = None
    on_loss: Any = None
    sensor_gamma: Any = None
    sensor_on_loss: Any = None
    integral_action: Any = None
    multiplicative: Any = None
    dead_time: Any = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of a public function that takes them all."""
        return cls(*(arguments[name] for name in cls._fields))

    def keywords(self) -> dict[str, Any]:
        """Those that are not left out. Arrays are copies, so that no caller can change a design."""
        return {
            name: deepcopy(value) if isinstance(value, list | IntegralAction) else value
            for name, value in self._asdict().items()
            if value is not None
        }

    def completed(self, **defaults: Any) -> Self:
        """With these values for whatever is left out."""
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return self._replace(**missing)


class Criterion(NamedTuple):
    """The caller's weights and noises, which together define the cost."""

    Q: Any = None
    R: Any = None
    N: Any = None
    QN: Any = None
    RN: Any = None
    G: Any = None
    drift: Any = None

    @property
    def weighed(self) -> bool:
        return self.Q is not None or self.R is not None

    @property
    def noisy(self) -> bool:
        return any(noise is not None for noise in (self.QN, self.RN, self.drift))


@dataclass(frozen=True, eq=False)
class Setup:
    """A loop that lacks only its controller. What follows from it is worked out once.

    The plant's outputs are what the controller reads. Its last states but its loads are
    integrators, which add up ``sums`` times that reading. The controller reads them too.
    """

    model: Model
    assumptions: Assumptions  # those that were said, or that follow from what was
    reads: Reading
    noisy: bool  # some noise was given, even if it is zero
    plant: Plant
    network: Network
    weight: Array | None  # on [x; u]
    sensor_noise: Array
    sums: Array

    @classmethod
    def check(
        cls, model: Model, gamma: Any, said: Assumptions, criterion: Criterion, reads: Reading
    ) -> Self:
        """``said.dt`` is what `Model.sample_time` gave."""
        Q, R, N, QN, RN, G, drift = criterion
        (n, m), p = model.sys.B.shape, model.sys.noutputs
        if reads == "state":
            sensors = None if np.array_equal(said.sensor_gamma, 1) else said.sensor_gamma
            reason = "with a gain matrix, which reads the state directly"
            checks.unused(reason, RN=RN, sensor_gamma=sensors, sensor_on_loss=said.sensor_on_loss)
        network, said = _check_network(model, gamma, said, reads)
        noises = checks.multiplicative(said.multiplicative, n, m)
        said = said._replace(multiplicative=checks.pairs(noises) or None)
        if said.integral_action is not None:
            said = said._replace(integral_action=IntegralAction(model.sums, model.over_time))
        plant = model.plant(said.dt, QN, G, network.mid_step, drift, said.multiplicative)
        if criterion.weighed:
            weight = plant.with_load(plant.with_load(model.weight(Q, R, N)).T)
        else:
            weight = None
            checks.unused("without Q or R", N=N)
        RN = checks.semidefinite_matrix("RN", np.zeros((p, p)) if RN is None else RN, p)
        setup = cls(model, said, reads, criterion.noisy, plant, network, weight, RN, RN[:0])
        if reads != "state":
            return setup
        sums = model.summing(said.dt) * model.sums
        return replace(setup.reading(np.eye(n, len(plant.A))), sums=sums)

    def reading(self, C: Array) -> Self:
        """The set-up for a controller that reads C x exactly, and has no integrators."""
        p, m = len(C), self.plant.B.shape[1]
        plant, RN = replace(self.plant, C=C, D=np.zeros((p, m))), np.zeros((p, p))
        network = replace(self.network, sensor_gamma=Bundle.bernoulli(1.0, p))
        return replace(self, plant=plant, network=network, sensor_noise=RN, sums=RN[:0])

    def require_rule(self, other_losses: bool = False) -> None:
        """The actuator's rule matters unless every step starts with a new packet."""
        check_rule(self.assumptions.on_loss, other_losses or not self.network.steady, self.dt)

    @property
    def dt(self) -> float | None:
        return self.assumptions.dt

    @property
    def references(self) -> int:
        """How many set points there are. With a gain on the state they are the integrators'."""
        return len(self.sums if self.reads == "state" else self.plant.C)

    def orders(self, controller: Controller) -> list[int]:
        """The loop's state has x, and the memories of controller, dead time and each receiver."""
        (n, m), network = self.plant.B.shape, self.network
        line = network.line * network.values * m
        return [n, controller.order, line, *(receiver.order for receiver in network.receivers)]

    @cached_property
    def into_integrators(self) -> Array:
        """The map from what they add up to the plant's state."""
        return np.eye(len(self.plant.A), len(self.sums), len(self.sums) - self.plant.loads.start)

    @cached_property
    def stage(self) -> Stage:
        return self.plant.stage(np.asarray(self.weight), self.network.kinds.timing)

    @cached_property
    def noise_factors(self) -> tuple[Array, Array]:
        """The matrices that make the sensors' noise and the plant's out of one white noise."""
        roots = map(square_root, (self.sensor_noise, self.plant.noise))
        v, w = (root[:, root.any(axis=0)] for root in roots)
        return np.pad(v, ((0, 0), (0, w.shape[1]))), np.pad(w, ((0, 0), (v.shape[1], 0)))

    @property
    def noises(self) -> int:
        return self.noise_factors[0].shape[1]


def _check_network(
    model: Model, gamma: Any, said: Assumptions, reads: Reading
) -> tuple[Network, Assumptions]:
    """The network, and the assumptions with the timing and the sensors' rule that it settles."""
    sensor_gamma = 1.0 if said.sensor_gamma is None else said.sensor_gamma
    actuator = as_bundle("gamma", gamma, model.sys.ninputs, said.dt)
    sensor = as_bundle("sensor_gamma", sensor_gamma, model.sys.noutputs, said.dt)
    rule = check_rule(said.on_loss, needed=False, dt=said.dt)

    checks.choice("timing", said.timing, ["arrival", "clock", None])
    said = said.completed(timing="arrival" if model.continuous else None)
    whole_steps = actuator.whole_steps and sensor.whole_steps
    if said.timing is None and (not whole_steps or (rule.timeout or 0) % 1):
        raise ControlArgument(
            "timing must be given for a discrete plant, since some latency or timeout is not whole "
            "steps, and the verdict depends on it. Pass timing='arrival' if a command acts as soon "
            "as it comes, or timing='clock' if it waits for the next sample"
        )
    on_arrival = said.timing == "arrival"

    if reads == "innovations":
        reason = "with a controller that is told which outputs arrive"
        checks.unused(reason, sensor_on_loss=said.sensor_on_loss)
    elif not sensor.perfect:
        waits = on_arrival and sensor.packets == 1  # of several, none brings the whole measurement
        said = said.completed(sensor_on_loss="skip" if waits else "hold")
    checks.choice("sensor_on_loss", said.sensor_on_loss, ["zero", "hold", "skip", None])

    none = said.dead_time is None or checks.number("dead_time", said.dead_time) == 0
    said = said._replace(dead_time=None if none else checks.positive("dead_time", said.dead_time))
    if (dead_time := in_steps("dead_time", said.dead_time or 0.0, said.dt)) > _MOST_DEAD_STEPS:
        raise ValueError(
            f"dead_time must be at most {_MOST_DEAD_STEPS} steps; got {dead_time:.6g}. It is in "
            "seconds. For so long a dead time, use a longer dt"
        )

    growth = 1.0 if rule.timeout is None else model.growth(said.dt)
    network = Network(actuator, sensor, rule, said.sensor_on_loss, on_arrival, growth, dead_time)
    late = actuator.late or (network.skips and sensor.late)
    if on_arrival and late and said.on_loss == "zero":
        raise ControlArgument(
            "on_loss must be 'hold', a Watchdog or a Buffer for late commands that act on arrival, "
            "since the actuator cannot tell a late one from a lost one; got 'zero', which is also "
            "the rule of a gain matrix, and of a design that names no other. Pass on_loss='hold', "
            "Watchdog(timeout) or Buffer(steps), or timing='clock' to decide at each sample"
        )
    return network, said

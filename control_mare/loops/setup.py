"""The set-up: all that a caller said about a loop, checked once."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from control.exception import ControlArgument

from .._util import Array, checks
from ..links import as_bundle
from .augment import IntegralAction
from .model import Model
from .network import Network
from .plant import Plant
from .rules import check_rule, in_steps
from .step import Integrators, OpenLoop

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
    """A loop that lacks only its controller, with what is needed to tell of it."""

    model: Model
    open: OpenLoop
    reads: Reading
    noisy: bool  # some noise was given, even if it is zero
    assumptions: Assumptions  # those that were said, or that follow from what was

    @classmethod
    def check(
        cls, model: Model, gamma: Any, said: Assumptions, criterion: Criterion, reads: Reading
    ) -> Self:
        """``said.dt`` is what `Model.sample_time` gave."""
        if reads == "state":
            perfect = said.sensor_gamma is None or np.array_equal(said.sensor_gamma, 1)
            checks.unused(
                "with a gain matrix, which reads the state directly",
                RN=criterion.RN,
                sensor_gamma=None if perfect else said.sensor_gamma,
                sensor_on_loss=said.sensor_on_loss,
            )
        network, said = _check_network(model, gamma, said, reads)
        plant = model.plant(said.dt, criterion.QN, criterion.G, network.mid_step, criterion.drift)
        plant = model.with_multiplicative(plant, said.multiplicative)
        weight = _check_weight(model, plant, criterion)
        if reads == "state":
            factor = model.summing(said.dt)
            sums = Integrators(factor * model.sums, factor) if len(model.sums) else None
            loop = OpenLoop.on_state(plant, network, weight, sums)
        else:
            p = len(plant.C)
            RN = np.zeros((p, p)) if criterion.RN is None else criterion.RN
            loop = OpenLoop(plant, network, checks.semidefinite_matrix("RN", RN, p), weight)
        n, m = model.sys.B.shape
        settled = said._replace(
            integral_action=IntegralAction(model.sums, model.over_time)
            if said.integral_action is not None
            else None,
            multiplicative=checks.pairs(checks.multiplicative(said.multiplicative, n, m)) or None,
        )
        return cls(model, loop, reads, criterion.noisy, settled)

    @property
    def dt(self) -> float | None:
        return self.assumptions.dt

    def require_rule(self, other_losses: bool = False) -> None:
        """The actuator's rule matters unless every step starts with a new packet."""
        check_rule(self.assumptions.on_loss, other_losses or not self.open.network.steady, self.dt)


def _check_network(
    model: Model, gamma: Any, said: Assumptions, reads: Reading
) -> tuple[Network, Assumptions]:
    """The network, and the assumptions with the timing and the sensors' rule that it settles."""
    sensor_gamma = 1.0 if said.sensor_gamma is None else said.sensor_gamma
    actuator = as_bundle("gamma", gamma, model.sys.ninputs, said.dt)
    sensor = as_bundle("sensor_gamma", sensor_gamma, model.sys.noutputs, said.dt)
    rule = check_rule(said.on_loss, needed=False, dt=said.dt)
    whole = actuator.whole_steps and sensor.whole_steps and not (rule.timeout or 0) % 1
    said = said._replace(timing=_check_timing(said.timing, model, whole))
    on_arrival = said.timing == "arrival"
    if reads == "innovations":
        checks.unused(
            "with a controller that is told which outputs arrive",
            sensor_on_loss=said.sensor_on_loss,
        )
    elif not sensor.perfect:
        # With several packets, no one moment brings a new measurement.
        said = said.completed(
            sensor_on_loss="skip" if on_arrival and sensor.packets == 1 else "hold"
        )
    checks.choice("sensor_on_loss", said.sensor_on_loss, ["zero", "hold", "skip", None])

    growth = 1.0 if rule.timeout is None else model.growth(said.dt)
    said = said._replace(dead_time=_check_dead_time(said.dead_time, said.dt))
    dead_time = in_steps("dead_time", said.dead_time or 0.0, said.dt)
    sensor_rule = said.sensor_on_loss or "zero"
    network = Network(actuator, sensor, rule, sensor_rule, on_arrival, growth, dead_time)
    late = actuator.late or (network.skips and sensor.late)
    if on_arrival and late and said.on_loss == "zero":
        raise ControlArgument(
            "on_loss must be 'hold', a Watchdog or a Buffer for late commands that act on arrival, "
            "since the actuator cannot tell a late one from a lost one; got 'zero', which is also "
            "the rule of a gain matrix, and of a design that names no other. Pass on_loss='hold', "
            "Watchdog(timeout) or Buffer(steps), or timing='clock' to decide at each sample"
        )
    return network, said


def _check_dead_time(dead_time: Any, dt: float | None) -> float | None:
    if dead_time is None or checks.number("dead_time", dead_time) == 0:
        return None
    if (seconds := checks.positive("dead_time", dead_time)) > _MOST_DEAD_STEPS * (dt or 1):
        raise ValueError(
            f"dead_time must be at most {_MOST_DEAD_STEPS} steps; got {seconds / (dt or 1):.6g}. "
            "It is in seconds. For so long a dead time, use a longer dt"
        )
    return seconds


def _check_timing(timing: Any, model: Model, whole_steps: bool) -> str | None:
    """The timing, or None where nothing settles it and no packet comes between two samples."""
    if checks.choice("timing", timing, ["arrival", "clock", None]):
        return str(timing)
    if model.continuous:
        return "arrival"
    if whole_steps:
        return None
    raise ControlArgument(
        "timing must be given for a discrete plant, since some latency or timeout is not whole "
        "steps, and the verdict depends on it. Pass timing='arrival' if a command acts as soon as "
        "it comes, or timing='clock' if it waits for the next sample"
    )


def _check_weight(model: Model, plant: Plant, criterion: Criterion) -> Array | None:
    """The joint weight on the plant's state and input, if there is one."""
    if not criterion.weighed:
        checks.unused("without Q or R", N=criterion.N)
        return None
    weight = model.weight(criterion.Q, criterion.R, criterion.N)
    return plant.with_load(plant.with_load(weight).T)

"""What an experiment runs on: a system, a step function or an environment."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented

from .._util import Array, check_labels, checks, default_labels


@dataclass(frozen=True)
class Rig:
    """``advance`` and ``measure`` take the step's number within its episode, and the state."""

    advance: Callable[[int, Array, Array], Array]
    measure: Callable[[int, Array], Array]
    order: int
    measured_labels: list[str]
    input_labels: list[str]
    dt: Any = True
    environment: "Environment | None" = None


class Environment:
    """One with Gymnasium's ``reset`` and ``step``. Its observation counts as the state."""

    def __init__(self, env: Any) -> None:
        for name in "action_space", "observation_space":
            space = getattr(env, name, None)
            if not hasattr(space, "low") or np.dtype(getattr(space, "dtype", float)).kind != "f":
                raise ControlArgument(
                    f"the environment's {name} must be a Box of real numbers; got "
                    f"{checks.describe(space)}"
                )
        self._env, self._actions, self.ended = env, env.action_space, False
        self._dtype = getattr(self._actions, "dtype", float)
        self.states, self.inputs = np.size(env.observation_space.low), np.size(self._actions.low)

    def reset(self, random: np.random.Generator) -> Array:
        self.ended = False
        observation, _ = _results("reset", self._env.reset(seed=int(random.integers(2**31))), 2)
        return self._state(observation)

    def clipped(self, u: Array) -> Array:
        """The action that the environment gets for this input, in its own precision."""
        low, high = np.ravel(self._actions.low), np.ravel(self._actions.high)
        return np.clip(u, low, high).astype(self._dtype).astype(float)

    def advance(self, k: int, x: Array, u: Array) -> Array:
        action = u.astype(self._dtype).reshape(np.shape(self._actions.low))
        observation, _, terminated, truncated, _ = _results("step", self._env.step(action), 5)
        self.ended = bool(terminated or truncated)
        return self._state(observation)

    def _state(self, observation: Any) -> Array:
        return _next_state(observation, self.states).astype(float)


def _results(method: str, values: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(values, tuple) or len(values) != count:
        raise ControlArgument(
            f"the environment's {method} must return {count} values, as in Gymnasium; got "
            f"{checks.describe(values)}"
        )
    return values


def as_rig(sys: Any, states: Any, inputs: Any, outputs: bool) -> Rig:
    if isinstance(sys, ct.NonlinearIOSystem):
        checks.unused("for a system, which has its own signals", states=states, inputs=inputs)
        checks.discrete_time(sys)
        return _system(sys, outputs)
    if hasattr(sys, "reset") and hasattr(sys, "step"):
        return _environment(sys, states, inputs)
    if isinstance(sys, ct.InputOutputSystem) or not callable(sys):
        raise ControlArgument(
            "sys must be a StateSpace, a NonlinearIOSystem or a function step(x, u), or else an "
            f"environment; got {checks.describe(sys)}"
        )
    if states is None or inputs is None:
        raise ControlArgument("a step function needs states= and inputs=, as counts or names")
    names = _names("states", states, "x")

    def advance(k: int, x: Array, u: Array) -> Array:
        return _next_state(sys(x.copy(), u.copy()), len(names))

    return Rig(advance, lambda k, x: x, len(names), names, _names("inputs", inputs, "u"))


def _environment(env: Any, states: Any, inputs: Any) -> Rig:
    if hasattr(env, "num_envs"):
        raise ControlArgument("sys must be one environment; got a vector of them")
    own = Environment(env)
    labels = (
        check_labels("states", states, "x", own.states),
        check_labels("inputs", inputs, "u", own.inputs),
    )
    dt = getattr(getattr(env, "unwrapped", env), "dt", None)
    dt = dt if isinstance(dt, float) and dt > 0 else True
    return Rig(own.advance, lambda k, x: x, own.states, *labels, dt, own)


def _system(sys: ct.NonlinearIOSystem, outputs: bool) -> Rig:
    n, m, dt = sys.nstates, sys.ninputs, float(sys.dt or 1)
    if not n or not m:
        raise ControlDimension(f"sys must have states and inputs; got {n} and {m}")
    rest, idle = np.zeros(n), np.zeros(m)
    if outputs and not np.array_equal(sys.output(0, rest, idle), sys.output(0, rest, idle + 1)):
        raise ControlNotImplemented("lags= needs a plant with no feedthrough; got a nonzero D")
    signals = n, sys.output_labels if outputs else sys.state_labels, sys.input_labels, sys.dt
    if isinstance(sys, ct.StateSpace):
        A, B = checks.plant(sys.A, sys.B)
        C = checks.matrix("C", sys.C) if outputs else np.eye(n)
        return Rig(lambda k, x, u: A @ x + B @ u, lambda k, x: C @ x, *signals)

    def advance(k: int, x: Array, u: Array) -> Array:
        return _next_state(sys.dynamics(k * dt, x.copy(), u.copy()), n)

    def measure(k: int, x: Array) -> Array:
        return checks.vector("the output", sys.output(k * dt, x.copy(), idle), sys.noutputs)

    drift = advance(0, rest, idle)
    if np.abs(drift).max() > 1e-9:
        raise ValueError(
            f"sys must have an equilibrium at the origin; it moves from there to {drift}"
        )
    return Rig(advance, measure if outputs else lambda k, x: x, *signals)


def _next_state(value: Any, n: int) -> Array:
    x = np.asarray(value)
    if x.dtype.kind != "f":  # a float may be infinite here: the episode reports that
        x = checks.real_array("the next state", value)
    if x.size != n:
        raise ControlDimension(f"sys must return a next state of {n} numbers; got shape {x.shape}")
    return x.ravel()


def _names(name: str, value: Any, prefix: str) -> list[str]:
    if isinstance(value, numbers.Number):
        return default_labels(prefix, checks.count(name, value))
    size = len(value) if isinstance(value, list | tuple) else 1
    return check_labels(name, value, prefix, max(size, 1))

"""What an experiment runs on: a system, a step function or an environment."""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented

from .._util import Array, check_labels, checks, counted_or_named

# Under these keys, an environment that resets within a step hands back its last observation.
_FINAL_OBSERVATION = {"final_obs", "final_observation", "terminal_observation"}
_BEYOND = 1e-6  # relative: a single-precision action may round this far past its bound


@dataclass
class Rig:
    """``advance`` and ``measure`` take the step's number within its episode, and the state."""

    order: int
    measured_labels: list[str]
    input_labels: list[str]
    dt: Any
    advance: Callable[[int, Array, Array], Array | None]  # None if the episode ends in the step
    measure: Callable[[int, Array], Array] = lambda k, x: x
    ended: bool = False  # the rig itself has ended the episode

    def reset(self, random: np.random.Generator, size: float) -> Array:
        """The first state of an episode."""
        return size * random.standard_normal(self.order)

    def clipped(self, u: Array) -> Array:
        """The input that the plant gets for this one."""
        return u


def as_rig(sys: Any, states: Any, inputs: Any, outputs: bool) -> Rig:
    if isinstance(sys, ct.NonlinearIOSystem):
        checks.unused("for a system, which has its own signals", states=states, inputs=inputs)
        checks.discrete_time(sys)
        return _system(sys, outputs)
    if hasattr(sys, "reset") and hasattr(sys, "step"):
        return Environment(sys, states, inputs)
    if isinstance(sys, ct.InputOutputSystem) or not callable(sys):
        raise ControlArgument(
            "sys must be a StateSpace, a NonlinearIOSystem or a function step(x, u), or else an "
            f"environment; got {checks.describe(sys)}"
        )
    if states is None or inputs is None:
        raise ControlArgument("a step function needs states= and inputs=, as counts or names")
    states, inputs = (
        counted_or_named("states", states, "x"),
        counted_or_named("inputs", inputs, "u"),
    )
    n = len(states)
    return Rig(n, states, inputs, True, lambda k, x, u: _next_state(sys(x.copy(), u.copy()), n))


def _system(sys: ct.NonlinearIOSystem, outputs: bool) -> Rig:
    n, m, dt = sys.nstates, sys.ninputs, float(sys.dt or 1)
    if not n or not m:
        raise ControlDimension(f"sys must have states and inputs; got {n} and {m}")
    rest, idle = np.zeros(n), np.zeros(m)
    if outputs and not np.array_equal(sys.output(0, rest, idle), sys.output(0, rest, idle + 1)):
        raise ControlNotImplemented("lags= needs a plant with no feedthrough; got a nonzero D")
    signals = n, sys.output_labels if outputs else sys.state_labels, sys.input_labels, sys.dt
    if isinstance(sys, ct.StateSpace):  # the same as below, in half the time
        A, B = checks.plant(sys.A, sys.B)
        C = checks.matrix("C", sys.C) if outputs else np.eye(n)
        return Rig(*signals, lambda k, x, u: A @ x + B @ u, lambda k, x: C @ x)

    def advance(k: int, x: Array, u: Array) -> Array:
        return _next_state(sys.dynamics(k * dt, x.copy(), u.copy()), n)

    def measure(k: int, x: Array) -> Array:
        return checks.vector("the output", sys.output(k * dt, x.copy(), idle), sys.noutputs)

    if np.abs(drift := advance(0, rest, idle)).max() > 1e-9:
        raise ValueError(f"sys must have an equilibrium at the origin; it moves on to {drift}")
    return Rig(*signals, advance, measure) if outputs else Rig(*signals, advance)


class Environment(Rig):
    """One with Gymnasium's interface. Its observation is the state, and its action the input."""

    def __init__(self, env: Any, states: Any, inputs: Any) -> None:
        if hasattr(env, "num_envs"):
            raise ControlArgument("sys must be one environment; got a vector of them")
        for name in "action_space", "observation_space":
            space = getattr(env, name, None)
            if not hasattr(space, "low") or np.dtype(getattr(space, "dtype", float)).kind != "f":
                raise ControlArgument(
                    f"the environment's {name} must be a Box of real numbers; got "
                    f"{checks.describe(space)}"
                )
        self._layers = layers = [env]  # from the outermost wrapper inward
        while hasattr(inner := getattr(layers[-1], "env", None), "step"):
            layers.append(inner)
        if any(_is_a(layer, "StickyAction") for layer in layers):
            raise ControlArgument(
                "sys must apply the action that it is given; got one with StickyAction. Leave that "
                "wrapper out, and pass gamma= for commands that are lost"
            )
        self._dtype, self._box = getattr(env.action_space, "dtype", float), _bounds(env)
        n, m = np.size(env.observation_space.low), self._box[0].size
        labels = check_labels("states", states, "x", n), check_labels("inputs", inputs, "u", m)
        super().__init__(n, *labels, _sample_time(layers), self._advance)

    def reset(self, random: np.random.Generator, size: float) -> Array:
        self.ended, seed = False, int(random.integers(2**31))
        observation, _ = _results("reset", self._layers[0].reset(seed=seed), 2)
        return _next_state(observation, self.order)

    def clipped(self, u: Array) -> Array:
        return np.clip(u, *self._box.reshape(2, -1)).astype(self._dtype).astype(float)

    def _advance(self, k: int, x: Array, u: Array) -> Array | None:
        action = u.astype(self._dtype).reshape(self._box[0].shape)
        self._require_unclipped(action.copy())
        observation, _, done, truncated, info = _results("step", self._layers[0].step(action), 5)
        was_reset = isinstance(info, dict) and not _FINAL_OBSERVATION.isdisjoint(info)
        self.ended = bool(done or truncated or was_reset)
        cut_short = self.ended and any(_repeats(layer) > 1 for layer in self._layers)
        return None if was_reset or cut_short else _next_state(observation, self.order)

    def _require_unclipped(self, action: Array) -> None:
        """Follow the action inward, through the wrappers that are plain functions of it."""
        for layer in filter(_transforms, self._layers):
            if not _is_a(layer, "TransformAction"):
                return
            action, (low, high) = layer.action(action), _bounds(layer.env)
            if (np.abs(action - np.clip(action, low, high)) > _BEYOND * np.abs(action)).any():
                raise ControlArgument(
                    f"sys must apply the action that it is given; got {type(layer).__name__}, "
                    f"which passes on {action}, outside {low} to {high}. Give that wrapper an "
                    "action_space that stays within those bounds"
                )


def _bounds(layer: Any) -> Array:
    """The low and the high action. A wrapper that clips shows none, so look inside it."""
    space = getattr(layer, "action_space", None)
    own = np.array([getattr(space, "low", -np.inf), getattr(space, "high", np.inf)])
    if _transforms(layer) or not hasattr(getattr(layer, "env", None), "step"):
        return own
    inner = _bounds(layer.env)
    return np.where(np.isinf(own), inner, own) if inner.shape == own.shape else own


def _sample_time(layers: list[Any]) -> float | bool:
    """The outermost one that is stated, times the repeats of the wrappers around it."""
    repeats = 1
    for layer in layers:
        own = inspect.getattr_static(layer, "dt", None) is not None
        if own and isinstance(layer.dt, numbers.Real) and layer.dt is not True and layer.dt:
            # In single precision, 0.05 prints as 0.05 but converts to 0.05000000075.
            return checks.positive("the environment's dt", float(str(layer.dt)) * repeats)
        repeats *= _repeats(layer)
    return True


def _is_a(layer: Any, name: str) -> bool:
    """By the name of a class, since Gymnasium is no dependency."""
    return any(kind.__name__ == name for kind in type(layer).__mro__)


def _transforms(layer: Any) -> bool:
    return _is_a(layer, "ActionWrapper") and not _is_a(layer, "ClipAction")


def _repeats(layer: Any) -> int:
    """How many steps of the layer inside make one of this layer's."""
    if _is_a(layer, "RepeatAction"):
        return int(layer.num_repeats)
    return int(layer._skip) if _is_a(layer, "MaxAndSkipObservation") else 1


def _results(method: str, values: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(values, tuple) or len(values) != count:
        raise ControlArgument(
            f"the environment's {method} must return {count} values, as in Gymnasium; got "
            f"{checks.describe(values)}"
        )
    return values


def _next_state(value: Any, n: int) -> Array:
    x = np.asarray(value)
    if x.dtype.kind != "f":  # a float may be infinite here: the episode reports that
        x = checks.real_array("the next state", value)
    if x.size != n:
        raise ControlDimension(f"sys must return a next state of {n} numbers; got shape {x.shape}")
    return x.astype(float).ravel()

"""From the arguments that analysis and simulation share to a checked loop."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeAlias

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, checks, warn
from ..learn import QLearnResult
from ..links import as_channel, holds_input
from ..loops import (
    ClosedLoop,
    Controller,
    LossyController,
    Network,
    OpenLoop,
    Plant,
    Regulator,
    process_noise,
    realization,
    sample_time,
)
from ..solve import MareResult

AnyController: TypeAlias = ArrayLike | ct.InputOutputSystem | MareResult | Regulator

_OUTPUT_GAIN = (
    "For a gain on the outputs, as in control.feedback(sys, K), pass it as a system: "
    "control.ss([], [], [], K, dt=sys.dt)"
)
_LOGGED_PERIOD = 1e-3  # how far, relatively, jitter may move a sample time that a log shows


class _Number(float):
    """A default that can be told from the same number given."""


class _Word(str):
    """A default that can be told from the same word given."""


PERFECT_SENSORS, ZERO = _Number(1.0), _Word("zero")


def check_plant(sys: Any, K: Any, **of_the_state: Any) -> ct.StateSpace:
    """The plant in state space. A transfer function will do if nothing refers to its state."""
    if isinstance(K, ct.InputOutputSystem) or _lags(K) is not None:
        integral_action = of_the_state["integral_action"]
        checks.unused("unless K is a gain on the state", integral_action=integral_action)
    elif isinstance(sys, ct.TransferFunction):
        raise ControlArgument(
            "sys must be a StateSpace, since a gain matrix K refers to its state; got a "
            f"TransferFunction. Use control.ss to choose the state. {_OUTPUT_GAIN}"
        )
    if not isinstance(sys, ct.TransferFunction):
        return checks.state_space(sys)
    checks.discrete_time(sys)
    for name, value in of_the_state.items():
        if value is not None:
            raise ControlArgument(
                f"sys must be a StateSpace, since {name} refers to its state; got a "
                "TransferFunction. Use control.ss to choose the state"
            )
    return realization("sys", sys)


def check_loop(
    sys: ct.StateSpace,
    K: Any,
    gamma: Any,
    *,
    QN: Any,
    RN: Any,
    G: Any,
    sensor_gamma: Any,
    on_loss: Any,
    sensor_on_loss: Any,
    weight: Array | None = None,
) -> ClosedLoop:
    A, B = checks.plant(sys.A, sys.B)
    (n, m), p = B.shape, sys.noutputs
    dt = sample_time([sys, K], [gamma, sensor_gamma])
    actuators, sensors = (
        as_channel("gamma", gamma, m, dt),
        as_channel("sensor_gamma", sensor_gamma, p, dt),
    )
    holds_input(on_loss)
    zero = None if holds_input(sensor_on_loss, "sensor_on_loss") else sensor_on_loss
    network = Network(actuators, sensors, on_loss, sensor_on_loss)
    if QN is None:
        checks.unused("without QN", G=G)
    process = np.zeros((n, n)) if QN is None else process_noise(B, QN, G)
    controller = _controller(sys, K, on_loss)
    if on_loss is ZERO and getattr(K, "_expects_hold", False) and not actuators.steady:
        warn(
            "K was designed for an actuator that holds its input, but on_loss was left out, so "
            "it applies zero. Pass on_loss='hold', or on_loss='zero' if that is meant"
        )

    if not isinstance(controller, Controller):
        checks.unused(
            "with a gain matrix, which reads the state directly", RN=RN,
            sensor_gamma=None if sensors.perfect else sensor_gamma, sensor_on_loss=zero,
        )  # fmt: skip
        return ClosedLoop.state_feedback(Plant.measured(A, B, process), controller, network, weight)
    if controller.predicts:
        checks.unused("with a controller that is told which outputs arrive", sensor_on_loss=zero)
        network = replace(network, sensor_on_loss="zero")
    if sensor_gamma is PERFECT_SENSORS and getattr(K, "_expects_lossy_sensors", False):
        warn(
            "K was designed for a lossy sensor link, but sensor_gamma was left out, so every "
            "measurement arrives and the cost reads too low. Pass that link, or sensor_gamma=1"
        )
    noise = np.zeros((p, p)) if RN is None else checks.semidefinite_matrix("RN", RN, p)
    plant = Plant(A, B, checks.matrix("C", sys.C), checks.matrix("D", sys.D), process)
    loop = ClosedLoop(OpenLoop(plant, network, noise, weight), controller)
    if loop.algebraic:
        raise ValueError(
            "sys and K form an algebraic loop: both have feedthrough, and packets can be on time "
            "on both links. Make one of them strictly proper, or give a link a step of delay"
        )
    return loop


def _lags(K: Any) -> int | None:
    return K._fit.regression.record.lags if isinstance(K, QLearnResult) else None


def _controller(sys: ct.StateSpace, K: Any, on_loss: str) -> Controller | Array:
    """The controller on the outputs, or else the gain on the state."""
    p, m = sys.noutputs, sys.ninputs
    if isinstance(K, QLearnResult):
        law = K.controller()
        _require_fit(sys, law.dt, rtol=_LOGGED_PERIOD)
        if _lags(K) is not None:
            _require_fit(sys, None, (law.ninputs - law.noutputs, law.noutputs))
            return Controller(law.A, law.B[:, :p], law.C, law.D[:, :p], law.B[:, p:])
    if isinstance(K, LossyController):
        _require_fit(sys, K.dt, K._predictor.D.shape[::-1])
        if on_loss != K._on_loss:
            given, own = str(on_loss), K._on_loss
            raise ControlNotImplemented(
                f"K rebuilds the applied input for on_loss={own!r}; got {given!r}. Pass that rule, "
                f"or design K with lossy_lqg(..., on_loss={given!r})"
            )
        return K._predictor
    if isinstance(K, ct.StateSpace | ct.TransferFunction):
        checks.discrete_time(K, "K")
        if K.ninputs != p and any("_applied" in label for label in K.input_labels):
            raise checks.BadShape(
                f"K must be a controller for {p} outputs and {m} inputs; got a learned law, which "
                "also reads the applied inputs. Pass the result of mare_qlearn itself, in place of "
                "its controller()"
            )
        _require_fit(sys, K.dt, (K.ninputs, K.noutputs))
        law = realization("K", K)
        A, B, C, D = (checks.real_array("K", M) for M in (law.A, law.B, law.C, law.D))
        return Controller(A, B, -C, -D, np.zeros((len(A), m)))
    if isinstance(K, ct.InputOutputSystem) or (
        hasattr(K, "_fields") and not isinstance(K, Regulator)
    ):
        raise ControlArgument(
            "K must be a gain matrix, a StateSpace, a TransferFunction, or a result of mare, "
            f"lossy_dlqr, lossy_lqg or mare_qlearn; got {checks.describe(K)}"
        )
    gain = K.G if isinstance(K, MareResult) else K.K if isinstance(K, Regulator) else K
    return _state_gain(sys, gain)


def _state_gain(sys: ct.StateSpace, K: Any) -> Array:
    """The checked gain, with a word for those who meant it to act on the outputs."""
    shape, (n, m) = checks.real_array("K", K).shape, sys.B.shape
    if len(shape) > 2:
        raise ControlDimension(
            f"K must have shape {(m, n)}; got a stack of shape {shape}. Pass one member's gain"
        )
    if math.prod(shape) in (1, m * sys.noutputs) and math.prod(shape) != m * n:
        raise ControlDimension(
            f"K must have shape {(m, n)}, as a gain on the state; got shape {shape}. {_OUTPUT_GAIN}"
        )
    gain = checks.matrix("K", K, m, n)
    if shape == () and sys.issiso() and sys.C.any() and (sys.C.item() != 1 or sys.D.any()):
        warn(
            "the number K is taken as a gain on the state, which is not this plant's output. Write "
            f"[[K]] if that was meant. {_OUTPUT_GAIN}"
        )
    return gain


def _require_fit(
    sys: ct.StateSpace, dt: Any, signals: tuple[int, ...] | None = None, rtol: float = 1e-9
) -> None:
    """A controller may be meant for another plant, but not for other signals."""
    if signals not in (None, (sys.noutputs, sys.ninputs)):
        raise checks.BadShape(
            f"K must be a controller for {sys.noutputs} outputs and {sys.ninputs} inputs; got one "
            "for {} and {}. It reads the outputs, as one from lossy_lqg does".format(*signals or ())
        )
    if not checks.same_sample_time(sys.dt, dt, rtol):
        raise checks.BadValue(f"K must have the plant's sample time {sys.dt}; got {dt}")

"""From the arguments that analysis and simulation share to a checked loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, checks, warn
from ..learn import QLearnResult
from ..loops import (
    ClosedLoop,
    Controller,
    LossyController,
    Model,
    Network,
    OpenLoop,
    Regulator,
    System,
    check_network,
    realization,
)
from ..solve import MareResult

AnyPlant: TypeAlias = ct.StateSpace | ct.TransferFunction
AnyController: TypeAlias = ArrayLike | ct.InputOutputSystem | MareResult | Regulator

_OUTPUT_GAIN = (
    "For a gain on the outputs, as in control.feedback(sys, K), pass it as a system: "
    "control.ss([], [], [], K, dt=sys.dt)"
)
_WITHOUT_A_MEASUREMENT = {"hold": "reads the last one", "zero": "reads zero", "skip": "waits"}
_LONG_REPETITION = 300_000  # steps, which take a small loop over a second
_LOGGED_PERIOD = 1e-3  # how far, relatively, jitter may move a sample time that a log shows


class _Number(float):
    """A default that can be told from the same number given."""


class _Word(str):
    """A default that can be told from the same word given."""


PERFECT_SENSORS, ZERO, HOLD = _Number(1.0), _Word("zero"), _Word("hold")


class Checked(NamedTuple):
    """A caller's loop, with what is needed to tell of it in the caller's terms."""

    loop: ClosedLoop
    model: Model
    dt: float | None
    reads_state: bool

    def require_exact(self) -> None:
        """Refuse a loop that is too large for an exact analysis, and warn of a slow one."""
        self.loop.require_small()
        warn(*_repetition_doubts(self.loop.open.network))

    def assumptions(self) -> list[str]:
        """The sample time, the timing and the rules for a loss, in words."""
        network, plant = (
            self.loop.open.network,
            "continuous" if self.model.continuous else "discrete",
        )
        step = "no stated sample time" if self.dt is None else f"sample time {self.dt:.6g} s"
        timing = "'arrival': a command acts when it arrives"
        if not network.on_arrival:
            timing = "'clock': a command acts at the next sample"
        rule = "holds its input" if network.on_loss == "hold" else "applies zero"
        lines = [
            f"{plant} plant, {step}",
            f"timing {timing}",
            f"on_loss {network.on_loss!r}: without a command the actuator {rule}",
        ]
        if not (network.sensor_gamma.perfect or self.loop.controller.predicts):
            rule = _WITHOUT_A_MEASUREMENT[network.sensor_on_loss]
            lines += [f"sensor_on_loss {network.sensor_on_loss!r}: without a measurement K {rule}"]
        return lines


def check_loop(
    sys: Any,
    K: Any,
    gamma: Any,
    *,
    sensor_gamma: Any,
    on_loss: Any,
    sensor_on_loss: Any,
    integral_action: Any,
    dt: Any,
    timing: Any,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    QN: Any = None,
    RN: Any = None,
    G: Any = None,
    drift: Any = None,
    multiplicative: Any = None,
) -> Checked:
    reads_state = not isinstance(K, ct.InputOutputSystem) and _lags(K) is None
    if not reads_state:
        checks.unused("unless K is a gain on the state", integral_action=integral_action)
    elif isinstance(sys, ct.TransferFunction):
        raise ControlArgument(
            "sys must be a StateSpace, since a gain matrix K refers to its state; got a "
            f"TransferFunction. Use control.ss to choose the state. {_OUTPUT_GAIN}"
        )
    model = Model.of(sys, integral_action, G)
    if isinstance(K, ct.StateSpace | ct.TransferFunction) and K.isctime(strict=True):
        raise ControlArgument(_sampling_advice(K, dt or checks.seconds(model.sys.dt)))
    if model.continuous and dt is None:  # a gain may know the sample time that it was made for
        dt = checks.seconds(
            K.controller().dt if isinstance(K, QLearnResult) else getattr(K, "_dt", None)
        )
    dt = model.sample_time(dt, [K, gamma, sensor_gamma])
    controller, weight = check_controller(model, K, dt, on_loss), _weight(model, Q, R, N)

    unused_rule = None if sensor_on_loss == "hold" else sensor_on_loss
    rule = None if sensor_on_loss is HOLD else sensor_on_loss
    if controller.predicts:
        checks.unused(
            "with a controller that is told which outputs arrive", sensor_on_loss=unused_rule
        )
        rule = "zero"
    network = check_network(model, dt, gamma, sensor_gamma, on_loss, rule, timing)
    plant = model.plant(dt, QN, G, network.on_arrival, drift)
    plant = model.with_multiplicative(plant, multiplicative)
    if weight is not None:
        weight = plant.with_load(plant.with_load(weight).T)
    if on_loss is ZERO and getattr(K, "_expects_hold", False) and not network.gamma.steady:
        warn(
            "K was designed for an actuator that holds its input, but on_loss was left out, so "
            "it applies zero. Pass on_loss='hold', or on_loss='zero' if that is meant"
        )
    if len(model.sums) and getattr(K, "_duration", plant.duration) != plant.duration:
        warn(
            f"K was designed for integrators that add {K._duration:g} C x in each step, and here "
            f"they add {plant.duration:g} C x. Scale integral_action to match"
        )
    if reads_state:
        checks.unused(
            "with a gain matrix, which reads the state directly", RN=RN,
            sensor_gamma=None if network.sensor_gamma.perfect else sensor_gamma,
            sensor_on_loss=unused_rule,
        )  # fmt: skip
        return Checked(
            ClosedLoop.state_feedback(plant, -controller.D, network, weight, len(model.sums)),
            model,
            dt,
            True,
        )

    if sensor_gamma is PERFECT_SENSORS and getattr(K, "_expects_lossy_sensors", False):
        warn(
            "K was designed for a lossy sensor link, but sensor_gamma was left out, so every "
            "measurement arrives and the cost reads too low. Pass that link, or sensor_gamma=1"
        )
    if network.skips and controller.E.any():
        raise ControlNotImplemented(
            "a law that was learned with lags must run at every sample. Pass sensor_on_loss='hold'"
        )
    p = len(plant.C)
    noise = np.zeros((p, p)) if RN is None else checks.semidefinite_matrix("RN", RN, p)
    loop = ClosedLoop(OpenLoop(plant, network, noise, weight), controller)
    if loop.algebraic:
        raise ValueError(
            "sys and K form an algebraic loop: both have feedthrough, and packets can be on time "
            "on both links. Make one of them strictly proper, or give a link a step of delay"
        )
    return Checked(loop, model, dt, False)


def check_loops(sys: Any, K: Any, gamma: Any, **options: Any) -> list[Checked]:
    """The loop with one plant, or with each of a list, for an exact analysis."""
    plants = sys if isinstance(sys, list | tuple) else [sys]
    if not plants:
        raise ControlArgument("sys must be a plant, or a list of them; got an empty list")
    loops = [check_loop(plant, K, gamma, **options) for plant in plants]
    for one in loops:
        if one.dt != loops[0].dt:
            raise ValueError(
                f"the plants must have one sample time; got {loops[0].dt} and {one.dt}"
            )
        one.require_exact()
    return loops


def _repetition_doubts(network: Network) -> Iterator[str]:
    """Whether two traces take far longer to repeat together than either does alone."""
    links = network.gamma, network.sensor_gamma
    lengths = [len(link.schedule) for link in links if link.schedule is not None]
    if network.length > max([_LONG_REPETITION, *lengths]):
        yield (
            f"the traces of {lengths[0]} and {lengths[1]} packets repeat together only after "
            f"{network.length} steps, so this takes long. Cut the longer one to the other's "
            f"length n = {min(lengths)}, with trace[:n]"
        )


def _weight(model: Model, Q: Any, R: Any, N: Any) -> Array | None:
    if Q is None and R is None:
        checks.unused("without Q or R", N=N)
        return None
    weight, n = model.weight(Q, R, N), model.order
    if not checks.is_semidefinite(weight):
        joint = checks.is_semidefinite(weight[:n, :n])
        name = "the joint weight [[Q, N], [N', R]]" if joint else "Q"
        warn(
            f"{name} is not positive semidefinite, which is usually a mistake: the cost can be "
            "negative"
        )
    return weight


def _sampling_advice(K: ct.StateSpace | ct.TransferFunction, dt: float | None) -> str:
    """How to sample a continuous controller. `control.c2d` fails on an improper one as it is."""
    step, law, note = f"{dt!r}" if dt else "dt", "K", ""
    if isinstance(K, ct.TransferFunction):
        ratios = zip(K.num_array.flat, K.den_array.flat, strict=True)
        if (excess := max(len(num) - len(den) for num, den in ratios)) > 0:
            law = f"K * control.tf(1, [{step} / 2, 1])" + f"**{excess}" * (excess > 1)
            note = "It is improper, as an ideal PID is, so it needs a filter. "
        law = law if K.issiso() else f"control.ss({law})"
    return (
        f"K must be a discrete-time system; got a continuous-time one (dt=0). {note}Sample it "
        f"first, with control.c2d({law}, {step}, 'tustin')"
    )


def _lags(K: Any) -> int | None:
    return K._fit.regression.record.lags if isinstance(K, QLearnResult) else None


def check_controller(model: Model, K: Any, dt: float | None, on_loss: Any) -> Controller:
    """The matrices of any K that the analysis takes. A gain reads the state."""
    sys = model.sys
    p, m = sys.noutputs, sys.ninputs
    if isinstance(K, QLearnResult):
        law = K.controller()
        _require_rate(dt if model.continuous else sys.dt, law.dt, _LOGGED_PERIOD)
        if _lags(K) is not None:
            _require_signals(sys, (law.ninputs - law.noutputs, law.noutputs))
            return Controller(law.A, law.B[:, :p], law.C, law.D[:, :p], law.B[:, p:])
    if isinstance(K, LossyController):
        _require_signals(sys, K._predictor.D.shape[::-1])
        _require_rate(dt, K.dt)
        if on_loss != K._on_loss:
            given, own = str(on_loss), K._on_loss
            raise ControlNotImplemented(
                f"K rebuilds the applied input for on_loss={own!r}; got {given!r}. Pass that rule, "
                f"or design K with lossy_lqg(..., on_loss={given!r})"
            )
        return K._predictor
    if isinstance(K, ct.StateSpace | ct.TransferFunction):
        if K.ninputs != p and any("_applied" in label for label in K.input_labels):
            raise checks.BadShape(
                f"K must be a controller for {p} outputs and {m} inputs; got a learned law, which "
                "also reads the applied inputs. Pass the result of mare_qlearn itself, in place of "
                "its controller()"
            )
        _require_signals(sys, (K.ninputs, K.noutputs))
        _require_rate(dt, K.dt)
        law = realization("K", K, state_shows=False)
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
    return Controller.gain(_state_gain(model, gain))


def _state_gain(model: Model, K: Any) -> Array:
    """The checked gain, with a word for those who meant it to act on the outputs."""
    sys, shape = model.sys, checks.real_array("K", K).shape
    n, m = model.order, sys.ninputs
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


def _require_signals(sys: System, signals: tuple[int, ...]) -> None:
    """A controller may be meant for another plant, but not for other signals."""
    if signals != (sys.noutputs, sys.ninputs):
        raise checks.BadShape(
            f"K must be a controller for {sys.noutputs} outputs and {sys.ninputs} inputs; got one "
            "for {} and {}. It reads the outputs, as one from lossy_lqg does".format(*signals)
        )


def _require_rate(dt: Any, own: Any, rtol: float = 1e-9) -> None:
    if not checks.same_sample_time(dt, own, rtol):
        raise checks.BadValue(f"K must have the plant's sample time {dt}; got {own}")

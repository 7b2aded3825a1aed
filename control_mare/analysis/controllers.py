"""From anything that a caller passes as K to the matrices of a controller."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, Labels, checks
from ..learn import QLearnResult
from ..loops import (
    Controller,
    Design,
    GainSchedule,
    LossyController,
    NonlinearController,
    Reading,
    Setup,
    TunedDesign,
    realization,
)
from ..solve import MareRecursion, MareResult

AnyController: TypeAlias = ArrayLike | ct.InputOutputSystem | MareResult | Design

OUTPUT_GAIN = (
    "For a gain on the outputs, as in control.feedback(sys, K), pass it as a system: "
    "control.ss([], [], [], K, dt=True)"
)
_LOGGED_PERIOD = 1e-3  # how far, relatively, jitter may move a sample time that a log shows


def law_of(K: Any) -> Any:
    """The controller inside a result of `lossy_tune`. Any other K is its own."""
    return law_of(K.K) if isinstance(K, TunedDesign) else K


def is_nonlinear(system: Any) -> bool:
    """Whether it is the caller's own nonlinear system. To python-control a linear one is, too."""
    linear = isinstance(system, ct.StateSpace | Design)
    return isinstance(system, ct.NonlinearIOSystem) and not linear


def reading_of(K: Any) -> Reading:
    if isinstance(K, LossyController):
        return "innovations"
    lagged = isinstance(K, QLearnResult) and K.lags is not None
    return "outputs" if isinstance(K, ct.InputOutputSystem) or lagged else "state"


def check_controller(setup: Setup, K: Any) -> Controller:
    """The matrices of K, which must fit the plant's signals and its sample time."""
    sys, K = setup.model.sys, law_of(K)
    if isinstance(K, QLearnResult):
        law, p = K.controller(), sys.noutputs
        _require_rate(setup.dt if setup.model.continuous else sys.dt, law.dt, _LOGGED_PERIOD)
        if K.lags is not None:
            _require_signals(setup, law.input_labels[: -law.noutputs], law.output_labels)
            if setup.network.skips:
                raise ControlNotImplemented(
                    "a law that was learned with lags must run at every sample. Pass "
                    "sensor_on_loss='hold'"
                )
            return Controller(law.A, law.B[:, :p], law.C, law.D[:, :p], law.B[:, p:])
    if isinstance(K, ct.NonlinearIOSystem | ct.TransferFunction):
        return _system(setup, K)
    if isinstance(K, MareRecursion):
        return GainSchedule(**vars(Controller.gain(_state_gain(setup, K.G[0]))), gains=K.G)
    if isinstance(K, MareResult | Design):
        labels: Labels = getattr(K, "_labels", Labels())
        _require_order("states", labels.states, sys.state_labels)
        _require_order("inputs", labels.inputs, sys.input_labels)
        K = K.G if isinstance(K, MareResult) else K[0]  # type: ignore[index]
    elif isinstance(K, ct.InputOutputSystem) or hasattr(K, "_fields"):
        raise ControlArgument(
            "K must be a gain matrix, a StateSpace, a TransferFunction, or a result of mare, "
            f"lossy_dlqr, lossy_lqg, lossy_tune or mare_qlearn; got {checks.describe(K)}"
        )
    return Controller.gain(_state_gain(setup, K))


def _system(setup: Setup, K: ct.NonlinearIOSystem | ct.TransferFunction) -> Controller:
    reads = K.input_labels[: K.L.shape[1]] if isinstance(K, LossyController) else K.input_labels
    _require_signals(setup, reads, K.output_labels)
    _require_rate(setup.dt, K.dt)
    if isinstance(K, LossyController):
        if (given := setup.assumptions.on_loss) != (own := K.assumptions["on_loss"]):
            raise ControlNotImplemented(
                f"K rebuilds the applied input for on_loss={own!r}; got {given!r}. Leave on_loss "
                f"out, or design K with lossy_lqg(..., on_loss={given!r})"
            )
        return K._predictor
    if is_nonlinear(K):
        sizes = Controller.of(np.zeros((K.nstates + K.noutputs, K.nstates + K.ninputs)), K.noutputs)
        return NonlinearController(**vars(sizes), system=K)
    law = realization("K", K, state_shows=False)
    A, B, C, D = (checks.real_array("K", M) for M in (law.A, law.B, law.C, law.D))
    return Controller(A, B, -C, -D)


def _state_gain(setup: Setup, K: Any) -> Array:
    """The checked gain, with a word for those who meant it to act on the outputs."""
    sys, shape = setup.model.sys, checks.real_array("K", K).shape
    n, m = setup.model.order, setup.network.commands
    if setup.network.on_loss.planned and math.prod(shape) != m * n:
        raise _not_a_plan(setup, f"shape {shape}, for {n} states")
    if len(shape) > 2:
        raise ControlDimension(
            f"K must have shape {(m, n)}; got a stack of shape {shape}. Pass one member's gain"
        )
    if math.prod(shape) in (1, m * sys.noutputs) and math.prod(shape) != m * n:
        raise ControlDimension(
            f"K must have shape {(m, n)}, as a gain on the state; got shape {shape}. {OUTPUT_GAIN}"
        )
    gain = checks.matrix("K", K, m, n)
    if shape == () and sys.D.size == 1 and sys.C.any() and (sys.C.item() != 1 or sys.D.any()):
        raise ControlArgument(
            "K must say what it reads, since this plant's state is not its output; got a number. "
            f"For a gain on the state, write [[K]]. {OUTPUT_GAIN}"
        )
    return gain


def require_discrete(K: Any, dt: float | None) -> None:
    """Show how to sample a continuous K. `control.c2d` fails on an improper one as it is."""
    if is_nonlinear(K) and not K.dt and (K.nstates or K.dt is not None):
        raise ControlArgument(
            f"K must be a discrete-time system; got a nonlinear one with dt={K.dt}. Write its "
            "update for one step, and give nlsys dt="
        )
    if not (isinstance(K, ct.StateSpace | ct.TransferFunction) and K.isctime(strict=True)):
        return
    step, law, note = f"{dt!r}" if dt else "dt", "K", ""
    if isinstance(K, ct.TransferFunction):
        ratios = zip(K.num_array.flat, K.den_array.flat, strict=True)
        if (excess := max(len(num) - len(den) for num, den in ratios)) > 0:
            law = f"K * control.tf(1, [{step} / 2, 1])" + f"**{excess}" * (excess > 1)
            note = "It is improper, as an ideal PID is, so it needs a filter. "
        law = law if K.issiso() else f"control.ss({law})"
    raise ControlArgument(
        f"K must be a discrete-time system; got a continuous-time one (dt=0). {note}Sample it "
        f"first, with control.c2d({law}, {step}, 'tustin')"
    )


def _require_signals(setup: Setup, reads: Sequence[str], drives: Sequence[str]) -> None:
    """A controller may be meant for another plant, but not for other signals."""
    sys, network = setup.model.sys, setup.network
    if network.on_loss.planned and len(drives) != network.commands:
        raise _not_a_plan(setup, f"{len(drives)}")
    if (len(reads), len(drives)) != (sys.noutputs, network.commands):
        advice = "It reads the outputs, as one from lossy_lqg does"
        if any("_applied" in name for name in reads):  # as a learned law does
            advice = "Pass the result of mare_qlearn itself, in place of its controller()"
        raise ControlDimension(
            f"K must be a controller for {sys.noutputs} outputs and {sys.ninputs} inputs; got one "
            f"for {len(reads)} and {len(drives)}. {advice}"
        )
    _require_order("outputs", reads, sys.output_labels)
    _require_order("inputs", drives, sys.input_labels)


def _not_a_plan(setup: Setup, got: str) -> ControlDimension:
    steps, m = setup.network.on_loss.planned, setup.model.sys.ninputs
    return ControlDimension(
        f"K must have steps * m = {steps} * {m} = {steps * m} outputs for Buffer({steps}); got "
        f"{got}. Rows j*{m} to (j+1)*{m} are entry j of the plan, which is meant for j "
        "steps after the packet is sent. lossy_dlqr and lossy_lqg design such a plan"
    )


def _require_order(kind: str, names: Sequence[str] | None, own: Sequence[str]) -> None:
    """Signals are joined by position, so a name that both use must be in the same place."""
    if any(name in own and own.index(name) != i for i, name in enumerate(names or [])):
        raise ValueError(
            f"K must list the plant's {kind} in the plant's order {list(own)}, since signals are "
            f"joined by position; got {list(names or [])}. Reorder the signals of K or of sys"
        )


def _require_rate(dt: Any, own: Any, rtol: float = 1e-9) -> None:
    if not checks.same_sample_time(dt, own, rtol):
        raise ValueError(f"K must have the loop's sample time {dt}; got {own}")

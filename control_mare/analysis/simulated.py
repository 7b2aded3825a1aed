"""The plants and controllers that only a simulation takes. Linear ones stand in for the checks."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument

from .._util import checks
from ..loops import (
    Assumptions,
    ClosedLoop,
    Controller,
    Criterion,
    GainSchedule,
    NonlinearController,
    NonlinearPlant,
)
from ..solve import MareRecursion
from .arguments import check_loop
from .controllers import is_nonlinear


def check_simulated(
    sys: Any, K: Any, gamma: Any, said: Assumptions, criterion: Criterion, initial_state: Any
) -> ClosedLoop:
    """As `check_loop`, for a nonlinear sys or K too, and for a gain for each step."""
    linear = _linearized(sys, initial_state) if is_nonlinear(sys) else sys
    stand_in = _stand_in(K) if is_nonlinear(K) else K.G[0] if isinstance(K, MareRecursion) else K
    loop = check_loop(linear, stand_in, gamma, said, criterion)
    if is_nonlinear(K):
        loop = replace(loop, controller=NonlinearController(**vars(loop.controller), system=K))
    elif isinstance(K, MareRecursion):
        loop = replace(loop, controller=GainSchedule(**vars(loop.controller), gains=K.G))
    if not is_nonlinear(sys):
        return loop
    if loop.network.mid_step and not loop.setup.model.continuous:
        raise ControlArgument(
            "sys must be in continuous time for an input that changes between two samples; got a "
            "discrete nonlinear one. Pass timing='clock', and a dead_time of whole steps"
        )
    checks.unused("with a nonlinear sys", multiplicative=loop.setup.assumptions.multiplicative)
    G = None if criterion.G is None else checks.matrix("G", criterion.G, sys.nstates)
    QN = None if criterion.QN is None else checks.square_matrix("QN", criterion.QN)
    exact = loop.setup.reads == "state"
    return loop.with_plant(NonlinearPlant.of(loop.plant, system=sys, reads_state=exact, QN=QN, G=G))


def _require_sizes(name: str, system: ct.NonlinearIOSystem) -> None:
    for kind in "inputs", "outputs", "states":
        if getattr(system, f"n{kind}") is None:
            raise ControlArgument(f"{name} must say how many {kind} it has. Give nlsys {kind}=")


def _linearized(sys: ct.NonlinearIOSystem, initial_state: Any) -> ct.StateSpace:
    """At the initial state, with no input."""
    _require_sizes("sys", sys)
    x0 = checks.real_array("initial_state", initial_state)
    x0 = checks.vector("initial_state", x0.ravel()[: sys.nstates] if x0.ndim else x0, sys.nstates)
    with np.errstate(all="ignore"):
        linear = sys.linearize(x0, np.zeros(sys.ninputs), name=sys.name, copy_names=True)
    if not all(np.isfinite(M).all() for M in (linear.A, linear.B, linear.C, linear.D)):
        raise ValueError(f"sys must be finite around initial_state, with no input; got {x0}")
    return linear


def _stand_in(K: ct.NonlinearIOSystem) -> ct.StateSpace:
    """A linear system of zeros, with its signals, its order and its sample time."""
    _require_sizes("K", K)
    dt = True if K.dt is None and not K.nstates else K.dt
    if not dt:
        raise ControlArgument(
            f"K must be a discrete-time system; got a nonlinear one with dt={dt}. Write its update "
            "for one step, and give nlsys dt="
        )
    law = Controller.of(np.zeros((K.nstates + K.noutputs, K.nstates + K.ninputs)), K.noutputs)
    signals = {"inputs": K.input_labels, "outputs": K.output_labels}
    return ct.ss(law.A, law.B, law.C, law.D, dt, remove_useless_states=False, **signals)

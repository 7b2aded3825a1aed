"""From the arguments that analysis, tuning and simulation share to a closed loop."""

from dataclasses import replace
from typing import Any, TypeAlias

import control as ct
from control.exception import ControlArgument, ControlNotImplemented

from .._util import checks, warn
from ..loops import ALGEBRAIC, NO_STATE, Assumptions, ClosedLoop, Criterion, Design, Model, Setup
from ..solve import MareRecursion, MareResult
from .controllers import (
    OUTPUT_GAIN,
    check_controller,
    is_nonlinear,
    law_of,
    reading_of,
    require_discrete,
)

AnyPlant: TypeAlias = ct.StateSpace | ct.TransferFunction

_LONG_REPETITION = 300_000  # steps, which take a small loop over a second


def check_loops(
    sys: Any, K: Any, gamma: Any, said: Assumptions, criterion: Criterion
) -> list[ClosedLoop]:
    """The loop with one plant, or with each of a list, for an exact analysis."""
    plants = sys if isinstance(sys, list | tuple) else [sys]
    if not plants:
        raise ControlArgument("sys must be a plant, or a list of them; got an empty list")
    if is_nonlinear(K) or isinstance(K, MareRecursion):
        raise ControlArgument(
            "K must be linear, and the same in every step, for an exact analysis; got "
            f"{checks.describe(K)}. lossy_response can simulate it. To linearize a nonlinear K, "
            "use control.linearize(K, x0, u0)"
        )
    loops = [check_loop(plant, K, gamma, said, criterion) for plant in plants]
    dt, network = loops[0].setup.dt, loops[0].network
    for loop in loops:
        if loop.setup.dt != dt:
            raise ValueError(f"the plants must have one sample time; got {dt} and {loop.setup.dt}")
        loop.require_small()
    lengths = [trace.length for trace in network.traces]
    if network.length > max([_LONG_REPETITION, *lengths]):
        warn(
            f"traces of {lengths} packets repeat together only after {network.length} steps, so "
            f"this takes long. Cut the longer one to the other's length n = {min(lengths)}, with "
            "trace[:n]"
        )
    return loops


def check_loop(sys: Any, K: Any, gamma: Any, said: Assumptions, criterion: Criterion) -> ClosedLoop:
    """Build the set-up, adapt the controller, and close the loop."""
    setup = _set_up(sys, K, gamma, said, criterion)
    loop = ClosedLoop(setup, check_controller(setup, K))
    if loop.algebraic:
        raise ValueError(ALGEBRAIC)
    if loop.controller.E is not None and loop.network.early:
        raise ControlNotImplemented(
            "a K that is told the applied input takes a dead_time of a step or more only with "
            "timing='clock'"
        )
    setup.require_rule()
    if (weight := setup.weight) is not None and not checks.is_semidefinite(weight):
        joint = checks.is_semidefinite(weight[: setup.model.order, : setup.model.order])
        name = "the joint weight [[Q, N], [N', R]]" if joint else "Q"
        doubt = "which is usually a mistake: the cost can be negative"
        warn(f"{name} is not positive semidefinite, {doubt}")
    return loop


def _set_up(sys: Any, K: Any, gamma: Any, said: Assumptions, criterion: Criterion) -> Setup:
    """What the call leaves out comes from the design, if K is one."""
    law, reads = law_of(K), reading_of(law_of(K))
    designed = K.assumptions if isinstance(K, Design | MareResult) else {}
    designed_dt = designed.pop("dt", None)  # a discrete plant's own sample time comes before it
    said = said.completed(**designed)
    if reads != "state":
        checks.unused("unless K is a gain on the state", integral_action=said.integral_action)
    elif isinstance(sys, ct.TransferFunction):
        raise ControlArgument(f"{NO_STATE.format('a gain matrix K')}. {OUTPUT_GAIN}")
    elif said.integral_action is None:
        said = said.completed(on_loss="zero")  # the rule of the MARE

    model = Model.of(sys, said.integral_action, criterion.G)
    if "integral_action" in designed:  # the design's gain is for integrators of its own kind
        model = replace(model, over_time=designed["integral_action"].over_time)
    require_discrete(law, said.dt or checks.seconds(model.sys.dt))
    dt = model.sample_time(said.dt, [law, gamma, said.sensor_gamma], designed_dt)
    return Setup.check(model, gamma, said._replace(dt=dt), criterion, reads)

"""Output feedback with losses on both links."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import (
    REGULATOR_NAMES,
    checks,
    default_labels,
    double_precision,
    reporter,
    suffixed,
    warn,
)
from ..analysis import accuracy_doubts
from ..links import Channel, Link
from ..loops import (
    ClosedLoop,
    Controller,
    LossyController,
    Model,
    OpenLoop,
    System,
    check_network,
    require_trackable,
)
from ..solve import Problem
from .estimator import design_estimator
from .regulator import optimal_gain, sampled_problem
from .unacknowledged import design_unacknowledged


def lossy_lqg(
    sys: ct.StateSpace | ct.TransferFunction,
    Q: ArrayLike,
    R: ArrayLike,
    QN: ArrayLike,
    RN: ArrayLike,
    gamma: Link,
    *,
    sensor_gamma: Link = 1.0,
    G: ArrayLike | None = None,
    on_loss: str = "zero",
    acknowledged: bool = True,
    progress: bool = False,
    N: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    integral_action: ArrayLike | None = None,
) -> LossyController | ct.StateSpace:
    """The LQG controller for lossy sensor and actuator links.

    With acknowledgements it joins the gains of `lossy_dlqr` and `lossy_dlqe`, which is valid
    because the controller is told which commands arrived [1]_. Without them, as over UDP, it is a
    **local** optimum of the exact cost, and is proved stable. See :doc:`/links`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant, in continuous or discrete time.
    Q, R : array_like
        The weights on the state and on the applied input. For a transfer function, Q and N refer
        to its outputs.
    QN, RN : array_like
        The covariances of the process noise and the sensor noise. For a continuous plant, QN is an
        intensity.
    gamma, sensor_gamma : float or link
        The links to the actuators and from the sensors. With acknowledgements, those that
        `lossy_dlqr` takes. Without, any. For a trace the controller is designed on a fitted chain,
        and then proved stable and priced on the trace itself.
    G : array_like, optional
        How the process noise enters the state. The default is B.
    on_loss : {"zero", "hold"}
        Without a packet the actuator applies zero, or holds its last input.
    acknowledged : bool
        Whether the controller is told which packets arrive.
    progress : bool
        Whether to show a progress bar while an unacknowledged controller is designed.
    N : array_like, optional
        The cross weight, as in `lossy_dlqr`.
    dt, timing : optional
        The sample time, and when a command acts, as in `lossy_analysis`.
    integral_action : array_like, optional
        Without acknowledgements, a matrix C on the outputs. The controller then holds integrators
        ``z+ = z + C y``, or ``z + dt C y`` for a continuous plant. They follow the plant's states
        in Q and N, and so count in ``cost``. Use it with ``on_loss="hold"``.

    Returns
    -------
    NonlinearIOSystem or StateSpace
        The controller, with the mean ``cost`` that `lossy_analysis` gives for it.

        An acknowledged one is in predictor form, with no feedthrough, and has the gains ``K`` and
        ``L``. Its inputs are the plant's outputs, ``y_arrived`` and ``u_arrived``, all of the same
        step; a flag is 1 or 0, and independent links have one each, as ``u_arrived[i]``. Its
        outputs are the commands, named as the plant's inputs.

        An unacknowledged one is a StateSpace from the outputs, with feedthrough, for use as in
        `control.feedback`: the command is **minus** its output. When no measurement comes, it
        follows the default ``sensor_on_loss`` of `lossy_analysis`.

    Raises
    ------
    NoSolutionError
        If either link is proved to lose too many packets. The message says which.
    ConvergenceError
        If no stabilizing controller was found. The message gives the best radius reached.

    References
    ----------
    .. [1] L. Schenato, B. Sinopoli, M. Franceschetti, K. Poolla and S. S. Sastry, "Foundations of
       Control and Estimation over Lossy Networks", Proceedings of the IEEE 95(1), 2007.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> plant = cm.plants.double_integrator()
    >>> controller = cm.lossy_lqg(plant, np.eye(2), 10, 1, np.eye(2), 0.8, sensor_gamma=0.9)
    >>> controller.input_labels, controller.output_labels
    (['position', 'velocity', 'y_arrived', 'u_arrived'], ['force'])
    >>> udp = cm.lossy_lqg(plant, np.eye(2), 10, 1, np.eye(2), 0.8, acknowledged=False)
    >>> cm.lossy_analysis(plant, udp, 0.8).stable
    True
    """
    model = Model.of(sys, G=G)
    acknowledged, progress = (
        checks.flag("acknowledged", acknowledged),
        checks.flag("progress", progress),
    )
    sums = None
    if integral_action is not None:
        if acknowledged:
            raise ControlNotImplemented("integral_action needs acknowledged=False")
        sums = checks.matrix("integral_action", integral_action, None, model.sys.noutputs)
        model = replace(model, sums=np.zeros((len(sums), model.sys.nstates)))
    stated, dt = dt is not None, model.sample_time(dt, [gamma, sensor_gamma])
    rule = "zero" if acknowledged else None
    weight = model.weight(checks.real_array("Q", Q), checks.real_array("R", R), N)
    network = check_network(model, dt, gamma, sensor_gamma, on_loss, rule, timing)
    plant = model.plant(dt, checks.real_array("QN", QN), G, network.on_arrival)
    RN, sums = (
        checks.semidefinite_matrix("RN", RN, len(plant.C)),
        sums if sums is None else plant.duration * sums,
    )
    open_loop = OpenLoop(plant, network, RN, weight, sums)
    problem = Problem(*sampled_problem(plant, weight), network.gamma, REGULATOR_NAMES)
    if sums is not None:
        summing = np.pad(sums, ((model.sys.nstates, 0), (0, 0)))
        problem = replace(problem, A=plant.A + summing @ plant.C, B=plant.B + summing @ plant.D)
        require_trackable(problem.A, problem.B)
    # A discrete plant's controller keeps that plant's time base, unless another is asked for.
    step = (dt if model.continuous or stated else model.sys.dt) or True
    if acknowledged:
        checks.unused("with acknowledgements, which need no search", progress=progress or None)
        controller, loop = _acknowledged(model.sys, problem, open_loop, step)
    else:
        controller, loop = _unacknowledged(model.sys, problem, open_loop, step, progress)
    with double_precision("find the controller's cost"):
        controller.cost, controller._cost_unit = loop.cost, model.cost_unit
        warn(*accuracy_doubts(loop.error()))
    return controller


def _acknowledged(
    sys: System, problem: Problem, loop: OpenLoop, dt: float
) -> tuple[Any, ClosedLoop]:
    plant, (actuators, sensors), hold = (
        loop.plant,
        (loop.network.gamma, loop.network.sensor_gamma),
        loop.network.on_loss == "hold",
    )
    K, _, doubts = optimal_gain(problem, hold)
    noises = plant.noise, loop.sensor_noise
    estimator, more_doubts = design_estimator(plant.A, plant.C, *noises, sensors, "sensor_gamma")
    warn(*doubts, *more_doubts)
    predictor = Controller.predictor(plant.A, plant.B, plant.C, plant.D, K, estimator.L)
    flags = *_flag_names("y_arrived", sensors), *_flag_names("u_arrived", actuators)
    states = suffixed(sys.state_labels, "_hat") + hold * suffixed(sys.input_labels, "_held")
    controller = LossyController(
        predictor, sys.nstates, loop.network, inputs=[*sys.output_labels, *flags],
        outputs=sys.input_labels, states=states, dt=dt,
    )  # fmt: skip
    return controller, ClosedLoop(loop, predictor)


def _unacknowledged(
    sys: System, problem: Problem, loop: OpenLoop, dt: float, progress: bool
) -> tuple[Any, ClosedLoop]:
    if loop.network.traced:
        ClosedLoop(loop, Controller.gain(np.zeros_like(problem.B.T))).require_small()
    checks.semidefinite_matrix("Q", problem.Q, len(problem.Q))
    with reporter("lossy_lqg", progress) as report, double_precision("design the controller"):
        theta, doubts = design_unacknowledged(problem, loop, report)
    warn(*doubts)
    law = Controller.of(theta, sys.ninputs)
    closed = ClosedLoop(loop, law)
    if loop.sums is not None:
        law = law.holding(loop.sums)
    controller = ct.ss(
        law.A, law.B, -law.C, -law.D, dt, inputs=sys.output_labels,
        outputs=sys.input_labels, remove_useless_states=False,
    )  # fmt: skip
    controller._expects_lossy_sensors = not loop.network.sensor_gamma.perfect
    controller._expects_hold = loop.network.on_loss == "hold"
    return controller, closed


def _flag_names(name: str, link: Channel) -> list[str]:
    return default_labels(name, link.packets) if link.split else [name]

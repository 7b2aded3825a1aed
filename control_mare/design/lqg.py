"""Output feedback with losses on both links."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import control as ct
import numpy as np
from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import REGULATOR_NAMES, MareError, checks, double_precision, reporter, warn
from ..analysis import require_accurate
from ..links import Link
from ..loops import (
    HOLD,
    ZERO,
    Assumptions,
    ClosedLoop,
    Controller,
    Criterion,
    LinearController,
    LossyController,
    Model,
    OnLoss,
    Setup,
    require_trackable,
)
from ..solve import Problem
from .bound import least_cost
from .estimator import design_estimator
from .regulator import actuator_of, optimal_gain, sampled_problem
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
    on_loss: OnLoss = None,
    acknowledged: bool = True,
    progress: bool = False,
    N: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    integral_action: ArrayLike | None = None,
    dead_time: float = 0,
) -> LossyController | LinearController:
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
    on_loss : {"zero", "hold"}, Watchdog or Buffer, optional
        What the actuator does without a new packet; see :doc:`/actuators`. The default is "zero",
        but with ``integral_action`` a lossy link needs this.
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
    dead_time : float
        Without acknowledgements, the time from the actuator to the plant, as in `lossy_analysis`.

    Returns
    -------
    NonlinearIOSystem or StateSpace
        The controller, with the mean ``cost`` that `lossy_analysis` gives for it, and the
        ``assumptions`` of its loop, which it supplies when it is passed as K. ``print`` shows how
        far the cost is above `lossy_bound`, which is its ``bound``, or None if none is known.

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

    See Also
    --------
    lossy_bound : The least cost of any controller.
    lossy_tune : The best of a form that you choose.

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
    acknowledged = checks.flag("acknowledged", acknowledged)
    progress = checks.flag("progress", progress)
    if acknowledged:
        checks.unused("with acknowledgements, which need no search", progress=progress or None)
    if integral_action is None:
        on_loss = "zero" if on_loss is None else on_loss
    elif acknowledged:
        raise ControlNotImplemented("integral_action needs acknowledged=False")
    else:
        sums = checks.matrix("integral_action", integral_action, None, model.sys.noutputs)
        model = replace(model, sums=np.zeros((len(sums), model.sys.nstates)))
    # A discrete plant's controller keeps that plant's time base, unless another is asked for.
    own_time_base = dt is None and not model.continuous
    dt = model.sample_time(dt, [gamma, sensor_gamma])
    said = Assumptions(dt, timing, on_loss, sensor_gamma, dead_time=dead_time)
    given = {"Q": Q, "R": R, "QN": QN, "RN": RN}
    criterion = Criterion(
        N=N, G=G, **{name: checks.real_array(name, given[name]) for name in given}
    )
    setup = Setup.check(model, gamma, said, criterion, "innovations" if acknowledged else "outputs")
    setup.require_rule()
    loop, plant, step = setup, setup.plant, model.sys.dt if own_time_base else setup.dt

    assert loop.weight is not None
    links = loop.network.gamma, loop.network.sensor_gamma
    plain = loop.network.on_loss in (ZERO, HOLD) and all(len(link.channels) == 1 for link in links)
    if acknowledged and (loop.network.dead_time or not plain):
        raise ControlNotImplemented(
            "dead_time, a Watchdog, a Buffer, and IndependentLinks of traces or chains need "
            "acknowledged=False"
        )
    channel = (links[0] if acknowledged else links[0].lossless()).only
    problem = Problem(*sampled_problem(plant, loop.weight), channel, REGULATOR_NAMES)
    if integral_action is not None:
        loop = replace(loop, sums=plant.duration * sums)
        summing = loop.into_integrators @ (plant.duration * sums)
        problem = replace(problem, A=plant.A + summing @ plant.C, B=plant.B + summing @ plant.D)
        require_trackable(problem.A, problem.B)
    law = _acknowledged(problem, loop) if acknowledged else _unacknowledged(problem, loop, progress)
    with double_precision("find the controller's cost"):
        closed = ClosedLoop(loop, law)
        require_accurate(closed)
        law = law.holding(loop.sums) if len(loop.sums) else law
        design = (LossyController if acknowledged else LinearController)(
            law, setup, step, closed.cost
        )
    if not len(loop.sums):
        with suppress(MareError, ControlNotImplemented, ValueError):  # no bound is known
            design.bound = least_cost(setup, criterion)
    return design


def _acknowledged(problem: Problem, loop: Setup) -> Controller:
    plant, network = loop.plant, loop.network
    found = optimal_gain(replace(problem, actuator=actuator_of(network.on_loss)))
    (n, m), K, link = problem.B.shape, found.G, problem.channel
    if network.on_loss == HOLD:  # a packet that replaces all that is held does not depend on it
        on_held = np.zeros((m, m)) if link.shared or link.perfect else K[:, n:] - np.eye(m)
        K = np.hstack([K[:, :n], on_held])
    estimator, doubts = design_estimator(
        plant.A, plant.C, plant.noise, loop.sensor_noise, network.sensor_gamma.only, "sensor_gamma"
    )
    warn(*found.doubts, *doubts)
    return Controller.predictor(plant.A, plant.B, plant.C, plant.D, K, estimator.L)


def _unacknowledged(problem: Problem, loop: Setup, progress: bool) -> Controller:
    if loop.network.traces:
        ClosedLoop(
            loop, Controller.gain(np.zeros((loop.network.commands, len(problem.A))))
        ).require_small()
    checks.semidefinite_matrix("Q", problem.Q, len(problem.Q))
    with reporter("lossy_lqg", progress) as report, double_precision("design the controller"):
        theta, doubts = design_unacknowledged(problem, loop, report)
    warn(*doubts)
    return Controller.of(theta, loop.network.commands)

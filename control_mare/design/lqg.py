"""Output feedback with losses on both links."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import control as ct
import numpy as np
from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import MareError, checks, double_precision, reporter, warn
from ..analysis import require_accurate
from ..links import HOLD, ZERO, Link, OnLoss
from ..loops import (
    Assumptions,
    ClosedLoop,
    Controller,
    LinearController,
    LossyController,
    Model,
    Setup,
)
from .bound import check_criterion, least_cost
from .estimator import dual_problem
from .regulator import lossless_problem, optimal_gain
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
    N, dt, timing, dead_time : optional
        As in `lossy_analysis`. A dead time needs ``acknowledged=False``.
    integral_action : array_like, optional
        Without acknowledgements, a matrix C on the outputs. The controller then holds integrators
        ``z+ = z + C y``, or ``z + dt C y`` for a continuous plant. They follow the plant's states
        in Q and N, and so count in ``cost``. Use it with ``on_loss="hold"``.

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
    sums = np.zeros((0, model.sys.noutputs))
    if integral_action is None:
        on_loss = "zero" if on_loss is None else on_loss
    elif acknowledged:
        raise ControlNotImplemented("integral_action needs acknowledged=False")
    else:
        sums = checks.matrix("integral_action", integral_action, None, model.sys.noutputs)
        model = replace(model, sums=np.zeros((len(sums), model.sys.nstates)))
    said = Assumptions(
        model.sample_time(dt, [gamma, sensor_gamma]), timing, on_loss, sensor_gamma,
        dead_time=dead_time,
    )  # fmt: skip
    criterion = check_criterion(Q, R, N, QN, checks.real_array("RN", RN), G)
    setup = Setup.check(model, gamma, said, criterion, "innovations" if acknowledged else "outputs")
    setup.require_rule()
    # The integrators are the plant's during the design, and the controller's afterwards.
    summing = replace(setup, sums=setup.plant.duration * sums)
    with reporter("lossy_lqg", progress) as report:
        law, doubts = _predictor(setup) if acknowledged else design_unacknowledged(summing, report)
    warn(*doubts)
    with double_precision("find the controller's cost"):
        require_accurate(closed := ClosedLoop(summing, law))
        cost = closed.cost
    # A discrete plant's controller keeps that plant's time base, unless another is asked for.
    step = model.sys.dt if dt is None and not model.continuous else setup.dt
    if len(sums):
        return LinearController(law.holding(summing.sums), setup, step, cost)
    design = (LossyController if acknowledged else LinearController)(law, setup, step, cost)
    with suppress(MareError, ControlNotImplemented, ValueError):  # no bound is known
        design.bound = least_cost(setup, criterion)
    return design


def _predictor(setup: Setup) -> tuple[Controller, list[str]]:
    """The acknowledged controller, and the reasons to doubt it."""
    plant, network, (n, m) = setup.plant, setup.network, setup.plant.B.shape
    several = any(len(link.channels) > 1 for link in network.links)
    if network.dead_time or network.on_loss not in (ZERO, HOLD) or several:
        raise ControlNotImplemented(
            "dead_time, a Watchdog, a Buffer, and IndependentLinks of traces or chains need "
            "acknowledged=False"
        )
    link, sensors = network.gamma.only, network.sensor_gamma.only
    problem = replace(lossless_problem(setup), channel=link, actuator=network.on_loss)
    dual = dual_problem(plant.A, plant.C, plant.noise, setup.sensor_noise, sensors, "sensor_gamma")
    regulator, estimator = optimal_gain(problem), optimal_gain(dual)
    K = regulator.G
    if network.on_loss == HOLD:  # a packet that replaces all that is held does not depend on it
        on_held = np.zeros((m, m)) if link.shared or link.perfect else K[:, n:] - np.eye(m)
        K = np.hstack([K[:, :n], on_held])
    law = Controller.predictor(plant.A, plant.B, plant.C, plant.D, K, estimator.G.T)
    return law, [*regulator.doubts, *estimator.doubts]

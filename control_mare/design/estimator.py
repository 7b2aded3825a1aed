"""State estimation from measurements that may be lost: the regulator's dual."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._util import ESTIMATOR_NAMES, Array, Labels, Summarized, Table, calls, checks, warn
from ..links import Channel, as_channel
from ..loops import Model, process_noise
from ..solve import Options, Problem, check_method, solve
from .regulator import check_sample_time, optimal_gain


class _Estimator(NamedTuple):
    L: Array
    P: Array
    E: Array


class Estimator(Summarized, _Estimator):
    """The predictor gain, its error covariance, and the poles when every packet arrives."""

    def _summary(self) -> list[str]:
        return ["Estimator: the predictor gain L, with the error covariance P and the poles E"]

    def _tables(self) -> list[Table]:
        L, P, E = self
        return [
            Table("L", L, "states", "outputs"),
            Table("P", P, "states", "states"),
            Table("E", E),
        ]


def lossy_dlqe(
    *args: Any, method: str | None = None, dt: float | None = None, **kwargs: Any
) -> Estimator:
    """The best constant-gain predictor for measurements that may be lost.

    For ``x+ = A x + B u + G w`` and ``y = C x + v``, the estimate moves as
    ``xe+ = A xe + B u + L (y - C xe)``, without the last term when y is lost. At ``gamma=1`` it
    equals `control.dlqe`.

    Call it as ``lossy_dlqe(sys, QN, RN, gamma)`` or ``lossy_dlqe(A, G, C, QN, RN, gamma)``.

    Parameters
    ----------
    sys : StateSpace
        The plant, in discrete or continuous time. The process noise enters through its B, unless G
        is given.
    A, G, C : array_like
        A discrete plant's matrices, in place of sys.
    QN, RN : array_like
        The covariances of w and v. For a continuous plant QN is an intensity, and RN the covariance
        of each sample. With RN = V / dt, L / dt tends to the gain of `control.lqe` for V.
    gamma : float or link
        The sensor link, as in `lossy_dlqr`. A number is the probability that the packet with all
        the outputs arrives.
    method, dt : optional
        As in `lossy_dlqr`.

    Returns
    -------
    L : (n, p) ndarray
        The **predictor** gain. Used as a filter gain, it can destabilize the loop.
    P : (n, n) ndarray
        The stationary covariance of the prediction error, over noise and losses.
    E : (n,) ndarray
        The eigenvalues of ``A - L C``.

    Raises
    ------
    NoSolutionError
        If no gain keeps the error bounded over this link.

    See Also
    --------
    lossy_filter : The time-varying filter, over a record.
    control.dlqe : The same with no losses.

    Examples
    --------
    >>> import control_mare as cm
    >>> L, P, E = cm.lossy_dlqe(1.2, 1, 1, 1, 0.1, 0.8)
    >>> L.round(3), P.round(3)
    (array([[1.128]]), array([[1.557]]))
    """
    sys, (A, G, C, QN, RN, gamma) = calls.bind(
        "lossy_dlqe", args, kwargs, ("A", "G", "C"), ("QN", "RN", "gamma"), continuous=True
    )
    A = checks.square_matrix("A", A)
    B = checks.matrix("G", sys.B if sys is not None and G is None else G, len(A))
    C = checks.matrix("C", C, None, len(A))
    process, sensor = process_noise(B, QN, G), checks.semidefinite_matrix("RN", RN, len(C))
    dt = check_sample_time(sys, dt, gamma)
    if sys is not None and sys.isctime(strict=True):
        plant = Model.of(sys).plant(dt, QN, G)
        A, process = plant.A, plant.noise
    link = as_channel("gamma", gamma, len(C), dt)
    found = optimal_gain(dual_problem(A, C, process, sensor, link), check_method(method))
    warn(*found.doubts)
    poles = np.linalg.eigvals(A.T - C.T @ found.G).astype(complex)
    estimator = Estimator(found.G.T.copy(), found.X, poles)
    estimator._labels = Labels.of(sys)
    return estimator


def dual_problem(
    A: Array, C: Array, process: Array, sensor: Array, link: Channel, name: str = "gamma"
) -> Problem:
    """The transposed plant over the link run backward in time, whose X is P and whose G is L'."""
    names = ESTIMATOR_NAMES._replace(gamma=name)
    return Problem(A.T, C.T, process, sensor, np.zeros(C.T.shape), link.reversed(), names)


def settled_covariance(A: Array, C: Array, process: Array, sensor: Array) -> Array:
    """That of the prediction, in a Kalman filter that has missed nothing for a long time."""
    dual = dual_problem(A, C, process, sensor, Channel.bernoulli(1.0, len(C)))
    return solve(dual, Options(any_gain=True)).X

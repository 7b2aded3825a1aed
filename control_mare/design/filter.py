"""The time-varying Kalman filter, for a record with missing measurements."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from control.exception import ControlDimension
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from .._util import (
    EPS,
    Array,
    ConvergenceError,
    DataError,
    Labels,
    MareError,
    OneLine,
    Picture,
    Plotted,
    Table,
    checks,
    double_precision,
    plotting,
    positive_definite,
    square_root,
    symmetric,
)
from ..loops import process_noise
from . import diffuse
from .estimator import settled_covariance

_MOST_NUMBERS = 5e8  # 4 GB of covariances
_REDUNDANT = 1e-12  # the relative news in a noise-free measurement that others have fixed
_LOST_DIGITS = 1e-6  # of an estimate and its deviation: the most that cancellation may cost


class FilterResult(OneLine, Plotted):
    """The estimates of `lossy_filter`. It unpacks as ``states, covariances``.

    Its plot shows each estimate within two standard deviations, and marks the incomplete steps.
    """

    def __init__(
        self, sys: ct.StateSpace, states: Array, covariances: Array, missing: Array
    ) -> None:
        self.states, self.covariances = states, covariances
        self._missing, self._labels, self._dt = missing, Labels.of(sys), sys.dt

    def __iter__(self) -> Any:
        return iter((self.states, self.covariances))

    def _summary(self) -> list[str]:
        n, steps = self.states.shape
        return [f"lossy_filter: {n} states, {steps} steps, {self._missing.mean():.1%} missing"]

    def _tables(self) -> list[Table]:
        return [
            Table("last estimate", self.states[:, -1:], "states"),
            Table("its covariance", self.covariances[-1], "states", "states"),
        ]

    def _draw(self, picture: Picture) -> None:
        axes = picture.panels(len(self.states), wide=True)
        time = (checks.seconds(self._dt) or 1) * np.arange(len(self.covariances))
        widths = 2 * np.sqrt(self.covariances.diagonal(0, 1, 2).T)
        names, gaps = self._labels.states or [], time[self._missing.any(axis=0)]
        for axis, x, width, name in zip(axes, self.states, widths, names, strict=False):
            colour = picture.curve(axis, time, x, "estimate").get_color()
            band, entry = plotting.drawable([x - width, x + width]), picture.entry("2 deviations")
            axis.fill_between(time, *band, color=colour, alpha=0.25, lw=0, label=entry)
            entry = picture.entry("missing")
            plotting.mark_edge(axis, gaps, 0, color="C3", label=entry)
            axis.set_ylabel(plotting.literal(name))
        axes[-1].set_xlabel(plotting.time_label(self._dt))


def lossy_filter(
    sys: ct.StateSpace,
    QN: ArrayLike,
    RN: ArrayLike,
    outputs: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    G: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    initial_covariance: ArrayLike | None = None,
) -> FilterResult:
    """The time-varying Kalman filter over a record in which measurements are missing.

    The plant is ``x+ = A x + B u + G w`` and ``y = C x + D u + v``. A step with some sensors
    missing uses the others. Over a link, the mean covariance of this filter's prediction stays
    below the P of `lossy_dlqe` [1]_.

    Parameters
    ----------
    sys : StateSpace
        A discrete-time plant.
    QN, RN : array_like
        The covariances of w and v.
    outputs : array_like
        The measurements, as (output, time), with NaN for each one that is missing.
    inputs : array_like, optional
        The inputs that were applied, as (input, time). The default is zero.
    G : array_like, optional
        How the process noise enters the state. The default is B.
    initial_state, initial_covariance : array_like, optional
        The mean and the covariance of x[0], before y[0]. With neither, the start is unknown: this
        is the exact diffuse filter. A covariance alone is about a mean of zero. A state alone is
        known as well as in a settled filter that misses nothing.

    Returns
    -------
    states : (n, T) ndarray
        The estimates, given the measurements up to and including each step.
    covariances : (T, n, n) ndarray
        Those of their errors. A state that the record has not yet fixed has the variance inf, and
        NaN beside it. The result has both as attributes too, and a ``plot()``.

    See Also
    --------
    lossy_dlqe : The best constant gain.

    References
    ----------
    .. [1] B. Sinopoli, L. Schenato, M. Franceschetti, K. Poolla, M. I. Jordan and S. S. Sastry,
       "Kalman Filtering with Intermittent Observations", IEEE Transactions on Automatic Control
       49(9), 2004.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import control_mare as cm
    >>> walk = ct.ss(1, 1, 1, 0, dt=True)
    >>> found = cm.lossy_filter(walk, 1, 1, [2, np.nan, np.nan, 1], initial_covariance=1)
    >>> found.states.round(3), found.covariances.ravel().round(3)
    (array([[1., 1., 1., 1.]]), array([0.5  , 1.5  , 2.5  , 0.778]))
    """
    sys = checks.state_space(sys)
    A, B = checks.plant(sys.A, sys.B)
    C, D, (n, m) = checks.matrix("C", sys.C), checks.matrix("D", sys.D), B.shape
    W, RN = process_noise(B, QN, G, root=True).T, checks.semidefinite_matrix("RN", RN, len(C))
    if isinstance(outputs, np.ma.MaskedArray):
        outputs = np.where(np.ma.getmaskarray(outputs), np.nan, outputs.data)
    y = _record("outputs", checks.real_array("outputs", outputs, finite=False), len(C))
    if np.isinf(y).any():
        where = np.argwhere(np.isinf(y))[0].tolist()
        raise ValueError(f"outputs must be finite, or NaN where missing; got inf at {where}")
    u = np.zeros((m, y.shape[1])) if inputs is None else checks.real_array("inputs", inputs)
    u = _record("inputs", u, m, y.shape[1])
    if y.shape[1] * n * n > _MOST_NUMBERS:
        raise ValueError(
            f"outputs must have at most {int(_MOST_NUMBERS / n**2)} steps for {n} states; got "
            f"{y.shape[1]}. Filter the record in parts"
        )
    x = checks.vector("initial_state", 0 if initial_state is None else initial_state, n)
    unknown = np.zeros((0, n))
    if initial_covariance is not None:
        P = checks.semidefinite_matrix("initial_covariance", initial_covariance, n)
    elif initial_state is not None:
        try:
            P = settled_covariance(A, C, W.T @ W, RN)
        except MareError as error:
            raise type(error)(
                f"give initial_covariance, since it has no default here: {error}"
            ) from None
    else:
        P, unknown = np.zeros((n, n)), np.eye(n)
    with double_precision("filter this record"):
        states, covariances = _filter(A, C, W, RN, y - D @ u, B @ u, x, square_root(P).T, unknown)
    return FilterResult(sys, states, covariances, np.isnan(y))


def _record(name: str, given: Array, signals: int, steps: int | None = None) -> Array:
    record = np.atleast_2d(given) if given.ndim else given
    if not given.size or record.shape != (signals, steps or given.size // signals):
        raise ControlDimension(
            f"{name} must have shape ({signals}, {steps or 'time'}), as (signal, time); got "
            f"{given.shape}"
        )
    return record


def _filter(
    A: Array, C: Array, W: Array, sensor: Array, y: Array, driven: Array, x: Array, S: Array,
    U: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The square-root filter: the estimates and their covariances.

    The prediction has the covariance S'S and the process noise W'W. Neither is formed, since its
    rounding would swamp the directions in which it is small. Nothing is known along the rows of U.
    """
    (n, steps), V = driven.shape, square_root(sensor).T
    noisy = positive_definite(sensor - _REDUNDANT * np.diag(sensor.diagonal()))
    floor = 0.0 if noisy else _REDUNDANT
    states, roots, priors = np.empty((steps, n)), np.empty((steps, n, n)), np.empty((steps, n))
    noise, padding = np.concatenate([np.zeros((n, len(V))), V]), np.zeros((len(V), n))
    unfixed, spread = np.zeros((steps, n), dtype=bool), np.full(n, np.inf)
    for k in range(steps):
        priors[k] = x
        x, S, U, seen = diffuse.measure(x, np.concatenate([S, padding]), U, C, noise, y[:, k])
        if seen.any():
            # Rotating [[S C', S], [V, 0]] to [[F, K], [0, S+]] gives the innovation's root F.
            F, order, rotated = _triangle(S @ C[seen].T + noise[:, seen], S)
            rank = int(np.sum(np.abs(F.diagonal()) > floor * np.abs(F).max(axis=0)))
            innovation, white = (y[seen, k] - C[seen] @ x)[order], np.zeros(0)
            if rank:  # x = x + K' F^-T (y - C x)
                white = lapack.dtrtrs(F[:rank, :rank], innovation[:rank], trans=1)[0]
                x = x + white @ rotated[:rank]
            if rank < len(order):
                size = (np.abs(y[seen, k]) + np.abs(C[seen]) @ np.abs(x))[order[rank:]]
                if (abs(innovation[rank:] - white @ F[:rank, rank:]) > _LOST_DIGITS * size).any():
                    raise DataError(
                        f"at step {k} a noise-free measurement contradicts the others. Give it "
                        "some noise in RN"
                    )
            S = rotated[rank:]
        S = S if len(S) == n else _compressed(S)
        states[k], roots[k], unfixed[k] = x, S, U.any(axis=0)
        # x = A x + B u and P = A P A' + W'W
        x, S = A @ x + driven[:, k], _compressed(np.concatenate([S @ A.T, W]))
        spread = np.minimum(spread, np.abs(S).max(axis=0))  # a scale for an estimate of zero
        S, U = diffuse.advance(S, U, A)
    covariances = symmetric(roots.mT @ roots)
    finite = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(states).all(axis=1)
    if not finite.all():
        raise ConvergenceError(
            f"the covariance overflows at step {np.argmin(finite)}: an unstable mode went "
            "unmeasured for too long. Filter the parts of the record apart"
        )
    sizes = np.abs(states) + np.sqrt(covariances.diagonal(0, 1, 2)) + spread
    if (cancelled := (EPS * np.abs(priors) > _LOST_DIGITS * sizes) & (sizes > 0)).any():
        raise ConvergenceError(
            f"the estimates lose their digits at step {np.argmax(cancelled.any(axis=1))}, since "
            "the prediction ran far away during an outage. Filter the parts of the record apart"
        )
    covariances[unfixed[:, None] | unfixed[:, :, None]] = np.nan
    covariances[unfixed[:, None] & np.eye(n, dtype=bool)] = np.inf
    return states.T, covariances


def _triangle(M: Array, beside: Array | None = None) -> tuple[Array, Array, Array]:
    """R and the column order of M's QR factorization, and Q' times the matrix beside it.

    With the rows sorted and the columns pivoted, the small rows keep their digits beside the huge
    ones that an outage leaves.
    """
    rows = np.argsort(-np.abs(M).max(axis=1))
    packed, order, tau, *_ = lapack.dgeqp3(M[rows])
    if beside is not None:
        beside = lapack.dormqr("L", "T", packed, tau, beside[rows], 64 * len(M))[0]
    return np.triu(packed[: M.shape[1]]), order - 1, M if beside is None else beside


def _compressed(S: Array) -> Array:
    """A square matrix with the same S'S."""
    R, order, _ = _triangle(S)
    return R[:, np.argsort(order)]

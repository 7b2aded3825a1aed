"""The public learner."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import ConvergenceError, DataError, checks, double_precision, warn
from ..data import TrajectoryData, check_data
from ..links import IndependentLinks
from ..solve import (
    PAPER_ALGORITHMS,
    Options,
    Problem,
    check_channel,
    check_input_weight,
    check_weights,
)
from .bellman import MAX_SIGNALS, QLearner, is_quick
from .experiment import operating_point_doubts, rounding_doubts
from .fit import Fit
from .result import QLearnResult
from .rivals import with_step
from .safety import Safety, solve_model
from .selection import ALLOWS_FOR, default_model, named_model
from .variance import MAX_MOMENTS

_Q_LEARNERS = ("bellman", "lstd")
_QUICK = 500  # outer iterations, within which Algorithm 1 is the default


def mare_qlearn(
    data: TrajectoryData,
    Q: ArrayLike,
    R: ArrayLike,
    gamma: float | IndependentLinks,
    *,
    S: ArrayLike | None = None,
    estimator: str | None = None,
    algorithm: str | None = None,
    gain0: ArrayLike | None = None,
    omega0: ArrayLike | None = None,
    probe_weight: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    discount: float = 1.0,
) -> QLearnResult:
    """Solve the MARE from recorded transitions, with no model.

    With `estimator` left out, the gain is safe on the plants that fit the data, or the call raises.

    Parameters
    ----------
    data : TrajectoryData
        The transitions. They need not come from a lossy link, or from any one policy. On noisy
        data the default identifies a model, and solves the MARE for that.
    Q, R : array_like
        The weights on the state and on the applied input. With lags, Q weighs ``y[k]``.
    gamma : float or IndependentLinks
        The probability that a packet arrives, in (0, 1].
    S : array_like, optional
        The cross weight, as in `mare`. With lags it is between ``y[k]`` and the input.
    estimator : {None, "bellman", "lstd", "pairs", "iv", "inputs", "moments"}
        "bellman" is Algorithm 1 of [1]_, which needs noise-free data. "lstd" and "pairs" allow
        process noise, "iv" sensor noise too, "inputs" noise of any colour, and "moments"
        multiplicative noise. Each gives its plain answer, with any doubts as warnings. None runs
        Algorithm 1 where it is exact and quick, and otherwise chooses. See :doc:`/learning`.
    algorithm : str, optional
        As in `mare`. "bellman" and "lstd" take "fixed-point", their default, or "bisection".
    gain0 : array_like, optional
        A stabilizing gain for "bellman" and "lstd" to start from. By default they find one.
    omega0 : float or array_like, optional
        The first input weight of "fixed-point" and "bisection".
    probe_weight : float or array_like, optional
        The input weight in Algorithm 1's Steps 1 to 4. The default is R.
    tol : float, optional
        The relative change at which to stop.
    maxiter : int, optional
        The most outer iterations to take. If too few for the default Algorithm 1, "pairs" takes
        its place, with a warning.
    discount : float
        The factor on the cost of each further step, as in `mare`.

    Returns
    -------
    QLearnResult
        It unpacks as ``X, L, G``, and has intervals, diagnostics and a controller.

    Raises
    ------
    DataError
        If the data are too short or not exciting, no linear model fits them, or no gain is safe on
        the plants that do. The message names the cause, and the way on.
    NoSolutionError
        If the model fits, and gamma is below the whole interval for its gamma_c.
    ConvergenceError
        If a solution may exist, but was not reached.

    Warns
    -----
    MareWarning
        If a named estimator is biased on these data, or its gain may not stabilize the plant.

    See Also
    --------
    collect_data, read_log : Sources of data.
    mare : The solution from a model.

    References
    ----------
    .. [1] F. Yan, J. Gao, T. Feng and J. Liu, "Solving the Model Unavailable MARE using
       Q-Learning Algorithm", arXiv:2407.13227.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> data = cm.collect_data(cm.plants.double_integrator(), 200, rng=0)
    >>> result = cm.mare_qlearn(data, np.eye(2), 10, 0.8)
    >>> result.estimator, result.X.round(4)
    ('bellman', array([[ 5.5114,  5.2161],
                       [ 5.2161, 11.7659]]))
    """
    record = check_data(data)
    n, m, p = len(record.state_labels), len(record.input_labels), record._measured
    Q, R, S = check_weights(p, m, Q, R, S)
    channel = check_channel("mare_qlearn", gamma, m)
    checks.choice("estimator", estimator, [None, *_Q_LEARNERS, *ALLOWS_FOR])
    discount = checks.probability("discount", discount)
    if gain0 is not None:
        gain0 = checks.matrix("gain0", gain0, m, n)
    if probe_weight is not None:
        probe_weight = check_input_weight("probe_weight", probe_weight, m)
    options = partial(Options.check, m, algorithm, omega0, tol, maxiter, None)
    paper = Options.check(m, algorithm or "fixed-point", omega0, tol, maxiter, None)
    started = gain0 is not None or probe_weight is not None  # which asks for Q-learning
    _require_suitable(estimator or ("bellman" if started else None), record)
    if estimator in _Q_LEARNERS and paper.algorithm not in PAPER_ALGORITHMS:
        raise ControlNotImplemented(
            f"estimator={estimator!r} runs with algorithm 'fixed-point' or 'bisection'; got "
            f"{algorithm!r}"
        )

    def pose(fit: Fit) -> Problem:
        # Off the span of the data the state means nothing, so it costs nothing there.
        seen = fit.regression.projector[:p]
        return Problem(fit.A, fit.B, seen.T @ Q @ seen, R, seen.T @ S, channel).discounted(discount)

    with double_precision("learn from these data"):
        model = named_model(record, estimator, pose) if estimator else default_model(record, pose)
        regression, doubts = model.fit.regression, list(model.doubts)
        problem = pose(model.fit)
        problem = with_step(problem, model.steps()[0]) if model.variance else problem
        may_learn = not estimator and regression.exact and paper.algorithm in PAPER_ALGORITHMS
        q_learns = estimator in _Q_LEARNERS or may_learn
        if not q_learns:
            unused = f"with estimator={model.estimator!r}"
            checks.unused(unused, gain0=gain0, probe_weight=probe_weight)
        solution = solve_model(model, problem, Options() if q_learns else options())
        doubts += rounding_doubts(model.fit, solution.X, R)

        # By default, Algorithm 1 answers only where it is quick, and agrees with the model.
        learner, learn = None, partial(QLearner, estimator or "bellman", model, problem, solution.X)
        if estimator in _Q_LEARNERS or started:
            learner = learn(paper, gain0, probe_weight)
        elif may_learn and is_quick(regression):
            asked = algorithm is not None or omega0 is not None
            steps = paper.maxiter if asked else min(paper.maxiter, _QUICK)
            try:
                learner = learn(replace(paper, maxiter=steps))
                learner = learner if asked or not learner.doubts() else None
            except (ConvergenceError, DataError) as error:
                # Say so if it is the caller's options that rule it out.
                if isinstance(error, ConvergenceError) and (asked or steps < _QUICK):
                    doubts.append(f"estimator='pairs' took the place of Algorithm 1, since {error}")
        if may_learn and not learner:
            solution = solve_model(model, problem, options())

        G, caution = learner.answer.G if learner else solution.G, 0
        if not regression.exact and regression.spare_samples > 0:
            safety = Safety(model, problem, G)
            if estimator is None:
                G, caution = safety.safe_gain(solution.X)
            elif not safety.passes(G):
                doubts.append(f"the gain may not stabilize the true plant: it {safety.weakness()}")
        doubts += learner.doubts() if learner else []
        doubts += [*solution.doubts, *operating_point_doubts(model.fit, channel)]
        result = QLearnResult(model, problem, solution, learner, G, caution, tuple(doubts))
    warn(*doubts)
    return result


def _require_suitable(estimator: str | None, record: TrajectoryData) -> None:
    """Refuse data that the estimator cannot use."""
    most = MAX_MOMENTS if estimator == "moments" else MAX_SIGNALS
    signals, on_products = len(record.state_labels + record.input_labels), (*_Q_LEARNERS, "moments")
    if estimator in on_products and signals > most:
        need = f"handles up to {most} states and inputs together; got {signals}"
    elif estimator in on_products and record._rates is not None:
        need = "needs the inputs that were applied; got commands with unrecorded losses"
    elif estimator in ("iv", "inputs", "moments") and record.lags:
        need = "needs measured states; got lags"
    else:
        return
    raise ControlNotImplemented(f"estimator={estimator!r} {need}. Use 'pairs'")

"""The public learner."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import ConvergenceError, DataError, NoSolutionError, checks, double_precision, warn
from ..data import Record, TrajectoryData, record_of
from ..links import IndependentLinks
from ..solve import (
    PAPER_ALGORITHMS,
    Options,
    Problem,
    Solution,
    check_channel,
    check_input_weight,
    check_weights,
    solve,
)
from ..stabilizability import require_enough_packets
from .bellman import MAX_SIGNALS, QLearner, require_small, unknowns
from .excitation import rounding_doubts
from .fit import Fit
from .fit_checks import data_doubts, design_doubts, excitation_doubts, operating_point_doubts
from .moments import MAX_SIGNALS as MAX_MOMENTS
from .moments import Moments
from .noise_growth import growing_noise_doubts
from .result import QLearnResult

_Q_LEARNERS = ("bellman", "lstd")
_QUICK = 500  # outer iterations, within which Algorithm 1 is the default
_AGREEMENT = 1e-8  # between Algorithm 1 and the one-step fit, on noise-free data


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

    Parameters
    ----------
    data : TrajectoryData
        The transitions. They need not come from a lossy link, or from any one policy. On noisy
        data the default amounts to identifying A and B, and solving the MARE for those.
    Q, R : array_like
        The weights on the state and on the applied input. With lags, Q weighs ``y[k]``.
    gamma : float or IndependentLinks
        The probability that a packet arrives, in (0, 1].
    S : array_like, optional
        The cross weight, as in `mare`. With lags it is between ``y[k]`` and the input.
    estimator : {None, "bellman", "lstd", "pairs", "iv", "moments"}
        "bellman" is Algorithm 1 of [1]_, which needs noise-free data. "lstd" and "pairs"
        allow process noise, "iv" sensor noise too, and "moments" multiplicative noise. None runs
        Algorithm 1 where it is exact and quick, and otherwise "pairs" or "iv", as the data call
        for. See :doc:`/learning`.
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
        If the data are too short, or a signal is not excited.
    NoSolutionError
        If gamma is at or below the gamma_c that the data show.
    ConvergenceError
        If a solution may exist, but was not reached.

    Warns
    -----
    MareWarning
        If the estimator is biased on these data, a linear model does not fit them, their noise
        grows with the state, or the gain may not stabilize the true plant.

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
    record = record_of(data)
    n, m, p = len(record.state_labels), len(record.input_labels), record.measured
    Q, R, S = check_weights(p, m, Q, R, S)
    channel = check_channel("mare_qlearn", gamma, m)
    checks.choice("estimator", estimator, [None, *_Q_LEARNERS, "pairs", "iv", "moments"])
    discount = checks.probability("discount", discount)
    start = {
        "gain0": None if gain0 is None else checks.matrix("gain0", gain0, m, n),
        "probe_weight": None
        if probe_weight is None
        else check_input_weight("probe_weight", probe_weight, m),
    }
    options = partial(Options.check, m, omega0=omega0, tol=tol, maxiter=maxiter, method=None)
    paper_options = options(algorithm=algorithm or "fixed-point")
    _require_suitable(estimator, record, n + m)
    if estimator in _Q_LEARNERS and paper_options.algorithm not in PAPER_ALGORITHMS:
        raise ControlNotImplemented(
            f"estimator={estimator!r} runs with algorithm 'fixed-point' or 'bisection'; got "
            f"{algorithm!r}"
        )
    if estimator not in (None, *_Q_LEARNERS):
        checks.unused(f"with estimator={estimator!r}", **start)

    with double_precision("learn from these data"):
        instruments = {"pairs": False, "iv": True, "moments": False}.get(estimator or "")
        fit = Fit(record, instruments, weighted=estimator == "moments")
        moments = Moments(fit) if estimator == "moments" else None
        # Off the span of the data the state means nothing, so it costs nothing there.
        seen = fit.regression.projector[:p]
        weights, noise = (seen.T @ Q @ seen, R, seen.T @ S), moments.noise if moments else ()
        problem = Problem(fit.A, fit.B, *weights, channel, noise=noise).discounted(discount)
        growth = [] if moments else growing_noise_doubts(fit, problem)
        doubts = _solvable_doubts(fit, problem, growth)
        fitted_by = "iv" if fit.instruments else "pairs"

        result = None
        if estimator in _Q_LEARNERS:
            better = "moments" if growth else fitted_by
            result = _q_learn(estimator, fit, problem, paper_options, start, better)
        elif (
            estimator is None
            and paper_options.algorithm in PAPER_ALGORITHMS
            and fit.regression.exact
        ):
            asked = any(value is not None for value in (algorithm, omega0, *start.values()))
            result = _try_algorithm_one(fit, problem, paper_options, start, asked, doubts)
        if result is None:
            estimator = estimator or fitted_by
            checks.unused(f"with estimator={estimator!r}, which this call selects", **start)
            solution = _solve_learned(problem, options(algorithm=algorithm), doubts)
            result = QLearnResult(estimator, fit, problem, solution, moments=moments)
        outcomes = result._outcomes
        doubts += [
            *rounding_doubts(fit.regression, fit.B, result._solution.X, R),
            *result._doubts,
            *result._solution.doubts,
            *operating_point_doubts(fit, channel),
            *design_doubts(fit, channel, result.G, outcomes.stable if outcomes else None),
        ]
    result._doubts = tuple(doubts)
    warn(*doubts)
    return result


def _require_suitable(estimator: str | None, record: Record, signals: int) -> None:
    """Refuse data that the estimator cannot use."""
    if estimator in (*_Q_LEARNERS, "moments"):
        require_small(estimator, signals, MAX_MOMENTS if estimator == "moments" else MAX_SIGNALS)
        if record.rates is not None:
            raise ControlNotImplemented(
                f"estimator={estimator!r} needs the inputs that were applied; got commands with "
                "unrecorded losses. Log which of them arrive"
                + (estimator != "moments")
                * ", or use 'pairs' or 'iv'"
            )
    if estimator in ("iv", "moments") and record.lags is not None:
        raise ControlNotImplemented(
            f"estimator={estimator!r} needs measured states; got lags. Use 'pairs', with more lags "
            "against sensor noise"
        )


def _solve_learned(problem: Problem, options: Options, doubts: list[str]) -> Solution:
    """The solution. If the learned noise rules one out, the doubts about the data may say why."""
    try:
        return solve(problem, options)
    except NoSolutionError as error:
        if error.certificate is not None:
            error.args = ("; also, ".join([f"as the data show it, {error}", *doubts]),)
        raise


def _solvable_doubts(fit: Fit, problem: Problem, growth: list[str]) -> list[str]:
    """The doubts about the data, which must show a solution. Rounding is no proof of none."""
    try:
        doubts = [*growth] or data_doubts(fit)
        _require_enough_packets(fit, problem, doubts)
    except NoSolutionError:
        # With no solution to measure the rounding by, Q stands in: the cost-to-go is no less.
        if weak := rounding_doubts(fit.regression, fit.B, problem.Q, problem.R):
            raise DataError(f"the data cannot show whether a solution exists: {weak[0]}") from None
        raise
    return doubts


def _require_enough_packets(fit: Fit, problem: Problem, doubts: list[str]) -> None:
    """Step 5, with the large-weight limit of Step 4's estimate."""
    gamma_c = fit.gamma_c.value
    try:
        if problem.channel.shared and problem.discount == 1 and not fit.gamma_c.doubts:
            require_enough_packets(float(problem.channel.gammas[0]), gamma_c)
    except NoSolutionError as error:
        if weak := excitation_doubts(fit):
            raise DataError(f"the data cannot show whether a solution exists: {weak[0]}") from None
        low, high = fit.gamma_c_interval(0.95)
        notes = [f"That value is from the data, with the 95% interval [{low:.4g}, {high:.4g}]"]
        raise NoSolutionError(f"{error}. " + "; also, ".join(notes + doubts), gamma_c) from None


def _q_learn(
    estimator: str, fit: Fit, problem: Problem, options: Options, start: dict[str, Any], better: str
) -> QLearnResult:
    learn = partial(QLearner(fit, problem, estimator, better).learn, options)
    solution = solve(problem)
    result = QLearnResult(estimator, fit, problem, solution, learn(**start), learn)
    result._doubts = tuple(_learner_doubts(result, fit, options, better))
    return result


def _try_algorithm_one(
    fit: Fit,
    problem: Problem,
    options: Options,
    start: dict[str, Any],
    asked: bool,
    doubts: list[str],
) -> QLearnResult | None:
    """Algorithm 1's answer, if it is quick and exact here, or its options were asked for.

    If the caller's options are what rules it out, that is added to the doubts.
    """
    signals, samples = sum(problem.B.shape), len(fit.regression.rows)
    size, required = unknowns(signals), any(value is not None for value in start.values())
    if required:
        require_small("bellman", signals)
    elif signals > 12 or samples < size or samples * size**2 > 1e8:
        return None
    try:
        limited = options if asked else replace(options, maxiter=min(options.maxiter, _QUICK))
        result = _q_learn("bellman", fit, problem, limited, start, "pairs")
    except (ConvergenceError, DataError) as error:
        if required:
            raise
        if isinstance(error, ConvergenceError) and (asked or options.maxiter < _QUICK):
            doubts.append(
                f"estimator='pairs', which is identification, took the place of Algorithm 1, since "
                f"{error}"
            )
        return None
    return result if asked or not result._doubts else None


def _learner_doubts(result: QLearnResult, fit: Fit, options: Options, better: str) -> list[str]:
    """Check Q-learning's answer against the one-step fit, which it did not use."""
    reference = result._solution.X
    gap = result._fitted.relative(result.X - reference, reference)
    differs = f"its X differs by {100 * gap:.3g}% from that of a one-step fit"
    doubts = []
    if gap > max(_AGREEMENT, 10 * options.tol) and fit.regression.exact:
        doubts.append(f"estimator={result.estimator!r} stopped short or lost accuracy: {differs}")
    elif gap > _AGREEMENT and not fit.regression.exact:
        if result.estimator == "bellman":
            doubts.append(
                f"estimator='bellman' is biased by the noise in these data: {differs}. Use "
                f"estimator={better!r}"
            )
        elif better == "moments":
            doubts.append(
                "estimator='lstd' allows for noise that grows with the state, but its X scatters "
                "widely, and its gain is checked only on a fit that does not. Use "
                "estimator='moments'"
            )
        elif fit.instruments and fit.regression.sensor_noise_test.p_value < 1e-4:
            doubts.append(
                f"estimator='lstd' is biased by the sensor noise in these data: {differs}. Use "
                "estimator='iv'"
            )
        elif gap > 0.25:
            doubts.append(
                f"estimator='lstd' is too noisy here: {differs}. Use estimator={better!r}"
            )
    if result._fitted.discount == 1 and result._problem.loop(result._mean_gain).margin() <= 0:
        doubts.append("the gain may not stabilize the true plant: it fails on the one-step fit")
    return doubts

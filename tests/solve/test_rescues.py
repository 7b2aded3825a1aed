"""Each rescue is needed, and no magnitude lets a raw failure through."""

import itertools
import warnings

import numpy as np
import pytest

import control_mare as cm
from control_mare._util import ESTIMATOR_NAMES
from control_mare.linalg import Basis
from control_mare.links import Channel
from control_mare.solve import Problem, solve, solver
from control_mare.solve.frame import Frame
from control_mare.solve.verify import verify_problem

from .. import oracles
from ..oracles import error
from ..support import strict
from . import chains

pytestmark = strict


def fast_modes_behind_a_delay():
    for n, pole in itertools.product([36, 40, 44], [1.5, 1.6]):
        yield *chains.delay(n, 1, 2 * pole - 2), np.eye(n), np.eye(1), 0.9


def barely_reachable_modes():
    for seed in range(4):
        U = oracles.rotation(np.random.default_rng(seed), 2)
        yield U @ np.diag([1.2, 0.5]) @ U.T, U @ [[1e-10], [1]], np.eye(2), np.eye(1), 0.9


def lopsided_weights():
    for seed in range(32, 64):
        rng = np.random.default_rng(seed)
        A, B = chains.sampled(*oracles.random_plant(rng, 3, 2), 1e-3)
        output = rng.standard_normal(3)
        yield A, B, 1e14 * np.outer(output, output), 0.01 * np.eye(2), 1


def residuals(problems):
    """The equation's residual at each answer, or infinity where there is none."""
    for problem in problems:
        with warnings.catch_warnings(action="ignore", category=cm.MareWarning):
            try:
                yield cm.mare(*problem).residual
            except cm.ConvergenceError:
                yield np.inf


@pytest.mark.parametrize(
    ("rescue", "problems"),
    [
        ("whitened", fast_modes_behind_a_delay),
        ("reachable", barely_reachable_modes),
        ("unit cost", lopsided_weights),
    ],
)
def test_some_plants_fail_without_each_rescue(monkeypatch, rescue, problems):
    solved = np.array(list(residuals(problems()))) < 1e-10
    monkeypatch.setattr(solver, "RESCUES", [other for other in solver.RESCUES if other != rescue])
    assert (solved & np.isinf(list(residuals(problems())))).any()


@pytest.mark.parametrize("q", [1e-300, 1e-100, 1e-30, 1e290])
def test_a_state_weight_of_any_size(rng, q):
    problem = *oracles.random_plant(rng, 3, 1), q * np.eye(3), np.eye(1), 0.9
    result = cm.mare(*problem)
    scale = max(q, 1)
    exact = oracles.precise_mare(*problem, result.G)[0]
    assert error(result.X / scale, exact / scale) < 1e-10


@pytest.mark.parametrize("algorithm", [None, "fixed-point", "value-iteration"])
def test_extreme_entries_give_an_answer_or_our_error(capfd, algorithm):
    A, B, solved = np.array([[0.8, 0.5], [0.1, 0.3]]), np.array([[0.2], [1]]), 0
    for a, b, q, r in itertools.product([1e-300, 1, 1e300], repeat=4):
        try:
            result = cm.mare(a * A, b * B, q * np.eye(2), r, 1, algorithm=algorithm, maxiter=200)
        except cm.ConvergenceError:
            continue
        parts = *result, result.omega, result.radius, result.history.X
        assert all(np.isfinite(part).all() for part in parts)
        solved += 1
    assert solved >= 25
    assert capfd.readouterr() == ("", "")


def test_a_cost_that_overflows_is_an_error():
    with pytest.raises(cm.ConvergenceError, match="overflows"):
        cm.mare(2, 1, 1e305, 1e305, 0.75 + 1e-5)


@pytest.mark.parametrize(
    ("A", "B", "Q", "R", "message"),
    [
        (1, [1], 0, [[1]], "QN does not drive the mode at 1,.* process noise"),
        (1.2, [1, 1], 1, [[0, 0], [0, 0]], r"CPC' \+ RN is singular for every P.* output"),
        (2, [1], 1, [[1]], "sensor_gamma = 0.7 is at or below"),
    ],
)
def test_errors_use_the_callers_names(A, B, Q, R, message):
    A, B, Q, R = (np.array(M, dtype=float, ndmin=2) for M in (A, B, Q, R))
    names = ESTIMATOR_NAMES._replace(gamma="sensor_gamma")
    with pytest.raises(cm.NoSolutionError, match=message):
        solve(Problem(A, B, Q, R, 0 * B, Channel.bernoulli(0.7, len(R)), names))


def test_an_error_that_our_units_hide_is_seen_in_the_callers():
    # The cost hardly sees the second state, yet in the caller's units it is all of X.
    given = Problem(
        np.eye(2) / 2,
        np.eye(2, 1),
        np.diag([1, 1e6]),
        np.eye(1),
        np.zeros((2, 1)),
        Channel.bernoulli(0.8, 1),
    )
    units = Frame(Basis(np.array([1, 2.0**-60])), Basis(np.ones(1)))
    problem = given.in_frame(units)
    step = problem.step(units.states.form(solve(given).X * [1, 1.001]))
    assert problem.relative(step.residual, step.X) < 1e-12
    verified = verify_problem(problem, step, problem.loop(step.K), polish=False)
    assert verified.error == pytest.approx(1e-3, rel=0.01)

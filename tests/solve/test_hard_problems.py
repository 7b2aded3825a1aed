"""Right, or a warning or an error that says why not."""

import re
import warnings

import numpy as np
import pytest
import scipy.linalg

import control_mare as cm
from control_mare.solve.verify import verify_problem

from .. import oracles
from ..oracles import error
from ..support import PAPER, strict

pytestmark = strict


def sampled(A, B, dt):
    n, m = B.shape
    step = scipy.linalg.expm(dt * np.block([[A, B], [np.zeros((m, n + m))]]))
    return step[:n, :n], step[:n, n:]


def varied_problem(rng):
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    A, B = oracles.random_plant(rng, n, m, rng.choice([0.7, 1.05, 1.3, 2]))
    kind = rng.integers(5)
    if kind == 1:
        A = np.triu(A)
    elif kind == 2:
        A[:, 0] = 0
    elif kind == 3:
        A, B = sampled(A, B, 1e-3)
    elif kind == 4:
        A, B = sampled(np.eye(n, k=1), B * np.eye(n)[:, -1:], 1e-2)
    output = rng.standard_normal(n)
    Q = np.outer(output, output) if rng.random() < 0.3 else oracles.random_weight(rng, n)
    return A, B, Q, oracles.random_weight(rng, m) * 10.0 ** rng.integers(-2, 3)


def claimed_error(*args):
    """The result, and the error that it owns up to."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = cm.mare(*args)
    figures = [
        re.search(r"estimated relative error of ([\d.e+-]+\d)", str(w.message)) for w in caught
    ]
    return result, max([1e-8, *(10 * float(figure[1]) for figure in figures)])


@pytest.mark.parametrize("seed", range(60))
def test_random_plants_units_and_gaps(seed):
    rng = np.random.default_rng(seed)
    A, B, Q, R = varied_problem(rng)
    (n, m), gamma_c = B.shape, cm.mare_gamma_c(A, B)
    gamma = np.clip(gamma_c + rng.choice([1, 0.1, 1e-3, 1e-6]), 0.05, 1)
    d, e, c = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6, m), 10 ** rng.uniform(-12, 12)
    plant = A * d / d[:, None], B * e / d[:, None]
    result, allowed = claimed_error(*plant, c * Q * np.outer(d, d), c * R * np.outer(e, e), gamma)
    X, G = result.X / c / np.outer(d, d), result.G * e[:, None] / d
    exact_X, exact_G = oracles.precise_mare(A, B, Q, R, gamma, G)
    assert error(X, exact_X) < allowed
    assert np.linalg.norm(G - exact_G) <= 10 * allowed * max(np.linalg.norm(exact_G), 1e-6)
    assert allowed == 1e-8 or gamma < gamma_c + 1e-5
    assert oracles.radius(A, B, exact_G, gamma) < 1
    assert cm.mare_gamma_c(*plant) == pytest.approx(gamma_c, abs=1e-9)


def test_weights_that_defeat_an_unscaled_solver():
    assert cm.mare(2, 1, 1e8, 1e8, 1).G[0, 0] == pytest.approx((1 + 5**0.5) / 2, rel=1e-14)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("rotate", [False, True])
def test_a_jordan_block_beside_gamma_c(rng, gap, rotate):
    U = oracles.rotation(rng, 2) if rotate else np.eye(2)
    A, B = U @ [[1.2, 1], [0, 1.2]] @ U.T, rng.standard_normal((2, 2))
    problem = A, B, np.eye(2), np.eye(2), 1 - 1 / 1.44 + gap
    result, allowed = claimed_error(*problem)
    assert error(result.X, oracles.precise_mare(*problem, result.G)[0]) < allowed < 0.1
    assert error(result.history.X[-1], result.X) < 1e-6


@pytest.mark.parametrize("dt", [1e-3, 1e-5])
def test_a_quickly_sampled_integrator_chain(dt):
    problem = *sampled(np.eye(4, k=1), np.eye(4)[:, -1:], dt), np.eye(4), np.eye(1), 0.5
    result = cm.mare(*problem)
    assert error(result.X, oracles.precise_mare(*problem, result.G)[0]) < 1e-10


@pytest.mark.parametrize("dt", [1e-6, 1e-10])
def test_fast_sampling_is_accurate_or_says_how_doubtful(dt):
    plant = cm.plants.cart_pendulum(dt)
    problem = plant.A, plant.B, np.diag([5000.0, 0, 100, 0]), np.eye(1), 0.8
    result, allowed = claimed_error(*problem)
    assert error(result.X, oracles.precise_mare(*problem, result.G)[0]) < 1e-8
    assert (allowed > 1e-8) == (dt < 1e-8)


@pytest.mark.parametrize("coupling", [1e-9, 1e-10, 1e-12])
def test_a_barely_reachable_mode_warns(rng, coupling):
    U = oracles.rotation(rng, 2)
    problem = U @ np.diag([1.2, 0.5]) @ U.T, U @ [[coupling], [1]], np.eye(2), np.eye(1), 0.9
    with pytest.warns(cm.MareWarning, match="estimated relative error") as caught:
        result = cm.mare(*problem)
    assert error(result.X, oracles.precise_mare(*problem, result.G)[0]) < 1e-6
    assert caught[0].filename == __file__


def test_closer_to_gamma_c_than_precision_resolves():
    with pytest.warns(cm.MareWarning, match="estimated relative error"):
        X = cm.mare(2, 1, 1, 1, 0.75 + 1e-11).X
    assert X[0, 0] == pytest.approx(1e11, rel=1e-3)
    with pytest.raises(cm.ConvergenceError):
        cm.mare(2, 1, 1, 1, 0.75 + 3e-15)


@pytest.mark.parametrize("algorithm", [None, "fixed-point", "bisection", "value-iteration"])
@pytest.mark.parametrize("gamma", [0.75, 0.7499999, 0.1])
def test_at_or_below_gamma_c(algorithm, gamma):
    with pytest.raises(cm.NoSolutionError, match=rf"gamma = {gamma} .* gamma_c = 0.75") as caught:
        cm.mare(2, 1, 1, 1, gamma, algorithm=algorithm)
    assert caught.value.gamma_c == pytest.approx(0.75)


@pytest.mark.parametrize("seed", range(10))
def test_exactly_at_the_computed_gamma_c(seed):
    A, B = oracles.random_plant(np.random.default_rng(seed), 4, 1 + seed % 3)
    with pytest.raises(cm.NoSolutionError):
        cm.mare(A, B, np.eye(4), np.eye(B.shape[1]), cm.mare_gamma_c(A, B))


@pytest.mark.parametrize("gamma", [1, 0.9])
@pytest.mark.parametrize("n", [2, 5, 40])
@pytest.mark.parametrize("mode", [1.5, 1.0])
def test_a_hidden_unreachable_mode(rng, gamma, n, mode):
    A, B = oracles.random_plant(rng, n, 1, 0.8)
    A[-1], B[-1], U = mode * np.eye(n)[-1], 0, oracles.rotation(rng, n)
    with pytest.raises(cm.NoSolutionError, match=f"mode at {mode:g}$"):
        cm.mare(U @ A @ U.T, U @ B, np.eye(n), 1, gamma)


@pytest.mark.parametrize("gamma", [1, 0.9])
@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("algorithm", [None, "fixed-point"])
def test_an_unseen_mode_on_the_circle(rng, gamma, rotate, algorithm):
    U = oracles.rotation(rng, 2) if rotate else np.eye(2)
    A, Q = U @ np.diag([1, 0.5]) @ U.T, U @ np.diag([0, 1]) @ U.T
    with pytest.raises(cm.NoSolutionError, match="Q does not see the mode at 1,"):
        cm.mare(A, U @ [1, 1], Q, 1, gamma, algorithm=algorithm)


@pytest.mark.parametrize(("n", "radius"), [(3, 0.9), (3, 0.9999), (40, 0.99)])
def test_no_state_weight_on_a_stable_plant(rng, n, radius):
    X, _, G = cm.mare(*oracles.random_plant(rng, n, 2, radius), np.zeros((n, n)), np.eye(2), 0.5)
    assert not X.any() and not G.any()


def test_redundant_inputs_need_a_weight():
    with pytest.raises(cm.NoSolutionError, match="R is singular"):
        cm.mare(1.2, [[1, 1]], 1, np.zeros((2, 2)), 0.9)
    G = cm.mare(1.2, [[1, 1]], 1, np.diag([0, 1]), 0.9).G
    np.testing.assert_allclose(G, [[1.2], [0]], atol=1e-12)


def test_an_indefinite_cost_is_named():
    with pytest.warns(cm.MareWarning, match="^Q is not positive semidefinite"):
        X = cm.mare(0.5, 1, -0.1, 1, 0.8).X
    assert X[0, 0] == pytest.approx(oracles.scalar_mare(0.5, 1, -0.1, 1, 0.8))
    with pytest.raises(cm.ConvergenceError, match="Q is not positive semidefinite"):
        cm.mare(0.5, 1, -1, 1, 0.8)
    with pytest.warns(cm.MareWarning, match="joint weight"):
        cm.mare(0.1, 1, 1, 1, 0.8, S=1.02)


@pytest.mark.parametrize(
    ("A", "B", "solvable", "not_solvable"),
    [
        (np.diag([2.0, 1.25]), np.eye(2), [0.751, 0.361], [0.9, 0.359]),
        # One mode, two links: gamma / (1 - gamma) must add up to more than a^2 - 1.
        (np.array([[2.0]]), np.array([[1.0, 5.0]]), [0.5, 0.668], [0.5, 0.666]),
        (np.diag([2.0, 1.25]), np.array([[1.0, 1], [0, 1]]), [1.0, 0.361], [1.0, 0.359]),
    ],
)
def test_the_limit_of_independent_links(A, B, solvable, not_solvable):
    weights = np.eye(len(A)), np.eye(2)
    G = cm.mare(A, B, *weights, cm.IndependentLinks(solvable)).G
    assert oracles.radius(A, B, G, solvable) < 1
    with pytest.raises(cm.NoSolutionError, match="lose too many packets"):
        cm.mare(A, B, *weights, cm.IndependentLinks(not_solvable))


@pytest.mark.parametrize("algorithm", [None, "fixed-point", "bisection", "value-iteration"])
def test_too_few_iterations(algorithm):
    with pytest.raises(cm.ConvergenceError, match="maxiter = 1 "):
        cm.mare(*PAPER, 0.5, algorithm=algorithm, maxiter=1)


def test_verification_catches_wrong_answers():
    problem = cm.mare(1.2, 1, 0, 1, 0.8)._solution.problem
    step = problem.step(np.zeros((1, 1)))  # it solves the equation, and does not stabilize
    assert not verify_problem(problem, step, problem.loop(step.K), polish=False).proved
    solution = cm.mare(*PAPER, 0.8)._solution
    step = solution.problem.step(solution.X * (1 + 1e-5))
    verified = verify_problem(solution.problem, step, solution.problem.loop(step.K), polish=False)
    assert verified.error == pytest.approx(1e-5, rel=0.01)

"""Costs whose optimum has a pole on the circle or a singular B'XB + R, and a loose tol."""

import warnings

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import control_mare as cm

from .. import oracles
from ..support import strict

pytestmark = strict

BURSTS = cm.GilbertElliott(p_fail=0.1, p_recover=0.8)


def cheap_control(zeros, others=0, rng=None):
    """A delay line whose output has these zeros, with a free input, beside some stable states.

    Over a perfect link the optimal poles are the zeros, mirrored into the circle, and 0.
    """
    c = np.poly(zeros).real
    A = block_diag(np.eye(len(c), k=-1), 0.5 * np.eye(others))
    Q, B = block_diag(np.outer(c, c), np.eye(others)), np.eye(len(A), 1)
    U = np.eye(len(A)) if rng is None else oracles.rotation(rng, len(A))
    return U.T @ A @ U, U.T @ B, U.T @ Q @ U, 0


def refusal(function, *arguments):
    with pytest.raises(cm.MareError) as caught:
        function(*arguments)
    return str(caught.value)


def complaints(function, *arguments, **options):
    """The text of the error, or of all the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            function(*arguments, **options)
        except cm.MareError as error:
            return str(error)
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"algorithm": "fixed-point"}])
def test_a_pole_at_minus_one(options):
    with pytest.raises(cm.ConvergenceError, match="pole on the unit circle"):
        cm.mare([[0, 0], [0.5, 0]], [-1, 0], [[0.25, 0.5], [0.5, 1]], 0, 1, **options)


@pytest.mark.parametrize("others", [0, 12])
@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize(
    "zeros", [[1], [-1, 0.3], [1j, -1j, 0.5], [0.6 + 0.8j, 0.6 - 0.8j, 2], [1, 1]]
)
def test_zeros_on_the_circle_are_reported_and_those_near_it_solved(rng, zeros, others, rotated):
    rng = rng if rotated else None
    assert "circle" in refusal(cm.mare, *cheap_control(zeros, others, rng), 1)
    poles = cm.mare(*cheap_control(0.98 * np.array(zeros), others, rng), 1).L
    assert np.abs(poles).max() == pytest.approx(0.98, abs=1e-4)


def test_a_stack_names_the_member_with_a_pole_on_the_circle():
    A, B, Q, _ = map(np.array, zip(cheap_control([0.5]), cheap_control([-1]), strict=True))
    with pytest.raises(cm.ConvergenceError, match=r"member \[1\].*unit circle"):
        cm.mare(A, B, Q, 0, 1)
    assert np.abs(cm.mare(A[:1], B[:1], Q[:1], 0, 1).L).max() == pytest.approx(0.5)


@pytest.mark.parametrize("link", [0.9, BURSTS])
def test_losses_move_the_pole_off_the_circle(link):
    A, B, Q, R = cheap_control([-1])
    K = cm.lossy_dlqr(A, B, Q, R, link)[0]
    assert cm.lossy_analysis(ct.ss(A, B, np.eye(2), 0, dt=True), K, link).radius < 0.9


@pytest.mark.parametrize("others", [0, 12])
def test_an_input_that_neither_cost_nor_output_sees(others):
    # The second input holds the only weighted state at zero, so the first one is free.
    A = block_diag([[0.5, 1, 0], [1, -1, 0], [0, -1, 0]], 0.5 * np.eye(others))
    B = np.pad([[-0.5, 0], [0, 0], [0, 0.5]], ((0, others), (0, 0)))
    Q = np.diag([0, 0, 1] + [1] * others)
    assert "singular" in refusal(cm.mare, A, B, Q, np.zeros((2, 2)), 1)
    assert cm.mare(A, B, Q, np.eye(2), 1).radius < 1


def test_rounding_does_not_pass_for_the_price_of_a_free_input():
    rng, B = np.random.default_rng(0), np.pad([[-0.5, 0], [0, 0], [0, 0.5]], ((0, 10), (0, 0)))
    for _ in range(40):
        A = 0.5 * np.eye(13)
        A[:2, :2], A[2, 1:3] = rng.choice([-1, -0.5, 0.5, 1], (2, 2)), [-1, 0]
        assert refusal(cm.mare, A, B, np.diag([0, 0] + [1] * 11), np.zeros((2, 2)), 1)


@pytest.mark.parametrize("link", [0.9, BURSTS])
def test_a_free_combination_of_inputs_on_a_lossy_link(link):
    A, B, Q = [[-0.5, -0.5], [1, 1]], [[0, -1], [0.5, -0.5]], np.zeros((2, 2))
    assert "singular" in refusal(cm.lossy_dlqr, A, B, Q, [[1, -1], [-1, 1]], link)
    assert not cm.lossy_dlqr(A, B, Q, np.eye(2), link)[0].any()


def test_a_singular_input_weight_is_refused():
    rng, answers, reported = np.random.default_rng(0), 0, 0
    for _ in range(150):  # one output and two free inputs: B'XB has rank 1
        A, B, c = (rng.integers(-2, 3, shape) / 2 for shape in [(2, 2), (2, 2), (1, 2)])
        if np.linalg.matrix_rank(B) == 2:  # then X = Q
            assert refusal(cm.mare, A, B, c.T @ c, np.zeros((2, 2)), 1)
            reported += 1
            regular = cm.mare(A, B, np.eye(2), np.zeros((2, 2)), 1)
            answers += oracles.error(regular.X, np.eye(2)) < 1e-12
    assert answers == reported > 100


@pytest.mark.parametrize("algorithm", ["value-iteration", "fixed-point"])
@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-5])
def test_a_loose_tol_is_named(algorithm, tol):
    plant = cm.plants.cart_pendulum()
    gamma = cm.mare_gamma_c(plant) + 0.01
    text = complaints(cm.mare, plant, np.eye(4), 1, gamma, algorithm=algorithm, tol=tol)
    assert f"tol = {tol:g} is too loose" in text
    assert "precision" not in text


@pytest.mark.parametrize("algorithm", ["newton", "fixed-point", "bisection", "value-iteration"])
@pytest.mark.parametrize("a, expected", [(0.9, 0.0), (1.2, 0.44 / (1 - 0.2 * 1.44))])
def test_with_no_cost_on_the_state_only_an_unstable_plant_costs(algorithm, a, expected):
    assert pytest.approx(expected, abs=1e-10) == cm.mare(a, 1, 0, 1, 0.8, algorithm=algorithm).X

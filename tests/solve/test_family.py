"""Multiplicative noise and a discount, against plain value iteration and the Kronecker form."""

import pickle

import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument
from scipy.optimize import brentq

import control_mare as cm

from ..oracles import error, outcomes, random_plant, random_weight
from ..support import PAPER, strict

pytestmark = strict

A, B = np.array([[0.9, 0.5], [0, 0.9]]), np.array([[0.0], [1.0]])
A1 = np.array([[0, 0], [1.0, 0]])


def value_iteration(A, B, Q, R, S, gamma, noise, discount=1.0):
    """X and G, with the mean taken over every pattern of arrivals."""
    (n, m), X = B.shape, Q
    maps = [np.hstack([a + 0 * A, b + 0 * B]) for a, b in [(A, B), *noise]]
    patterns = [(p, np.diag(np.r_[np.ones(n), np.diag(D)])) for p, D in outcomes(gamma, m)]
    for _ in range(50_000):
        H = np.block([[Q, S], [S.T, R]]) + discount * sum(M.T @ X @ M for M in maps)
        H = sum(p * D @ H @ D for p, D in patterns)
        G = np.linalg.solve(H[n:, n:], H[n:, :n])
        X, before = H[:n, :n] - H[:n, n:] @ G, X
        X = (X + X.T) / 2
        if np.abs(X - before).max() < 1e-14 * np.abs(X).max():
            return X, G
    raise AssertionError("value iteration did not settle")


def kronecker_radius(A, B, G, gamma, noise):
    operator = 0
    for p, D in outcomes(gamma, len(G)):
        for a, b in [(A, B), *noise]:
            F = a + 0 * A - (b + 0 * B) @ D @ G
            operator = operator + p * np.kron(F, F)
    return np.abs(np.linalg.eigvals(operator)).max()


def link(gamma):
    return cm.IndependentLinks(gamma) if np.ndim(gamma) else gamma


def draw(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 6), rng.integers(1, 4)
    A, B = random_plant(rng, n, m, 1.05)
    if seed % 4 == 0:
        plant = cm.plants.batch_reactor(0.05) if seed % 8 else cm.plants.cart_pendulum(0.05)
        A, B, (n, m) = plant.A, plant.B, plant.B.shape
    size = 0.004 if seed % 4 == 0 else 0.02
    noise = [
        (size * rng.standard_normal((n, n)) * (i != 1), 0.05 * B * rng.standard_normal((n, m)))
        for i in range(rng.integers(1, 4))
    ]
    W = random_weight(rng, n + m)
    gamma = rng.uniform(0.8, 1, m) if seed % 3 == 0 else [0.85, 1.0][seed % 2]
    return A, B, W[:n, :n], W[n:, n:], W[:n, n:], gamma, noise, 1 - 0.01 * (seed % 5 == 0)


@pytest.mark.parametrize("seed", range(24))
def test_against_value_iteration_in_any_units(seed):
    A, B, Q, R, S, gamma, noise, discount = draw(seed)
    X, G = value_iteration(A, B, Q, R, S, gamma, noise, discount)
    rng = np.random.default_rng(seed)
    d, e = (10 ** rng.uniform(-6, 6, (size, 1)) ** (seed % 2) for size in B.shape)
    found = cm.mare(
        A * d.T / d, B * e.T / d, Q * d * d.T, R * e * e.T, link(gamma), S=S * d * e.T,
        multiplicative=[(a * d.T / d, b * e.T / d) for a, b in noise], discount=discount,
    )  # fmt: skip
    assert error(found.X / d / d.T, X) < 1e-9 and error(found.G * e / d.T, G) < 1e-9
    assert found.radius == pytest.approx(kronecker_radius(A, B, G, gamma, noise), rel=1e-7)
    assert np.sort(abs(found.L)) == pytest.approx(np.sort(abs(np.linalg.eigvals(A - B @ G))))


@pytest.mark.parametrize("algorithm", ["newton", "fixed-point", "bisection", "value-iteration"])
def test_every_algorithm_takes_noise(algorithm):
    noise = [(0.7 * A1, 0), (0, 0.1 * B)]
    X, G = value_iteration(A, B, np.eye(2), 10 * np.eye(1), 0 * B, 0.8, noise)
    found = cm.mare(A, B, np.eye(2), 10, 0.8, multiplicative=noise, algorithm=algorithm)
    assert error(found.X, X) < 1e-9 and error(found.G, G) < 1e-9
    same = cm.mare(A, B, np.eye(2), found.omega, 1, multiplicative=noise)
    assert error(same.X, X) < 1e-9


def test_a_large_plant():
    rng, n = np.random.default_rng(0), 90
    A, B = random_plant(rng, n, 4, 1.02)
    noise = [(0.015 * rng.standard_normal((n, n)), 0.01 * rng.standard_normal((n, 4)))] * 2
    X, G = value_iteration(A, B, np.eye(n), np.eye(4), 0 * B, 0.9, noise)
    found = cm.mare(A, B, np.eye(n), np.eye(4), 0.9, multiplicative=noise)
    assert error(found.X, X) < 1e-9 and error(found.G, G) < 1e-9


@pytest.mark.parametrize("nearness", [0.5, 1e-3, 1e-6])
def test_the_scalar_closed_form_and_both_sides_of_its_limit(nearness):
    a, b, q, r, gamma, on_b = 1.2, 0.7, 2.0, 3.0, 0.9, 0.3
    reach = b**2 + on_b**2
    limit = 1 - a**2 + gamma * a**2 * b**2 / reach  # of the variance of a
    variance = limit * (1 - nearness)
    free = 1 - a**2 - variance
    X = np.roots([reach * limit * nearness, free * r - q * reach, -q * r]).max()
    found = cm.mare(a, b, q, r, gamma, multiplicative=[(variance**0.5, 0), (0, on_b)])
    assert found.X.item() == pytest.approx(X, rel=1e-9)
    too_much = (limit * (1 + nearness)) ** 0.5
    with pytest.raises(cm.NoSolutionError, match="multiplicative noise is too large"):
        cm.mare(a, b, q, r, gamma, multiplicative=[(too_much, 0), (0, on_b)])


def growth_under_the_best_gain(A, B, gamma, noise):
    """By the power method on the Riccati recursion with no cost."""
    X, (n, m) = np.eye(len(A)), B.shape
    for _ in range(300):
        X = cm.mare_recursion(
            A, B, np.zeros((n, n)), np.zeros((m, m)), gamma, 1, terminal=X / X.trace(),
            multiplicative=noise,
        ).X[0]  # fmt: skip
    return X.trace()


def assert_certified(A, B, gamma, noise):
    n, m = B.shape
    with pytest.raises(cm.NoSolutionError, match="multiplicative noise is too large") as caught:
        cm.mare(A, B, np.eye(n), np.eye(m), link(gamma), multiplicative=noise)
    Y = pickle.loads(pickle.dumps(caught.value)).certificate
    H = 0
    for p, D in outcomes(gamma, m):
        for a, b in [(A, B), *noise]:
            M = np.hstack([a + 0 * A, (b + 0 * B) @ D])
            H = H + p * M.T @ Y @ M
    H[:n, :n] -= Y
    assert np.linalg.eigvalsh(Y)[0] >= -1e-12 * Y.trace() < 0
    assert np.linalg.eigvalsh(H)[0] >= -1e-9 * Y.trace()


def test_both_sides_of_the_limit_of_a_noisy_coupling():
    def excess(size):
        return growth_under_the_best_gain(A, B, 0.8, [(size * A1, 0)]) - 1

    limit = brentq(excess, 0.7, 2, xtol=1e-8)
    near = cm.mare(A, B, np.eye(2), 1, 0.8, multiplicative=[(limit * (1 - 1e-5) * A1, 0)])
    assert 0.999 < near.radius < 1
    assert_certified(A, B, 0.8, [(limit * (1 + 1e-5) * A1, 0)])


@pytest.mark.parametrize("dt", [0.05, 0.002])
def test_a_noisy_actuator_has_the_limit_of_a_lossy_one(dt):
    """Its certificate is singular, since it sees the unstable mode alone."""
    plant = cm.plants.cart_pendulum(dt)
    limit = (1 / cm.mare_gamma_c(plant) - 1) ** 0.5
    found = cm.mare(plant, np.eye(4), 1, 1, multiplicative=[(0, 0.99 * limit * plant.B)])
    gamma = 1 / (1 + (0.99 * limit) ** 2)
    assert error(found.X, cm.mare(plant, np.eye(4), gamma, gamma).X) < 1e-8
    assert_certified(plant.A, plant.B, 1, [(0, 1.01 * limit * plant.B)])


@pytest.mark.parametrize("seed", range(12))
def test_too_much_noise_has_a_certificate(seed):
    A, B, *_, gamma, noise, _ = draw(seed)
    assert_certified(A, B, gamma, [(1.01 * np.eye(len(A)), 0), *noise])


def test_a_mode_on_the_circle_that_the_cost_sees_only_through_noise():
    A, B, Q, noise = np.diag([1, 0.5]), np.array([[1.0], [0]]), np.diag([0, 1.0]), [(0.5 * A1, 0)]
    X, _ = value_iteration(A, B, Q, np.eye(1), 0 * B, 0.8, noise)
    assert error(cm.mare(A, B, Q, 1, 0.8, multiplicative=noise).X, X) < 1e-9
    with pytest.raises(cm.NoSolutionError, match="Q does not see the mode at 1"):
        cm.mare(A, B, Q, 1, 0.8, multiplicative=[(0.5 * A1.T, 0)])


def test_a_discounted_gain_that_does_not_stabilize_warns():
    X, G = value_iteration(*np.reshape([1.5, 1, 1, 10, 0], (5, 1, 1)), 0.8, [], 0.3)
    radius = 0.8 * (1.5 - G.item()) ** 2 + 0.2 * 1.5**2
    for link in 0.8, cm.GilbertElliott(p_fail=0.2, p_recover=0.8):
        with pytest.warns(cm.MareWarning, match=f"does not stabilize.*{radius:.6g}") as caught:
            _, S, E = cm.lossy_dlqr(1.5, 1, 1, 10, link, discount=0.3)
        assert len(caught) == 1 and error(S, X) < 1e-9 and error(E, 1.5 - G[0]) < 1e-9
    with pytest.warns(cm.MareWarning, match=r"\[1\].*does not stabilize"):
        stack = cm.mare(np.reshape([0.5, 1.5], (2, 1, 1)), 1, 1, 10, 0.8, discount=0.3)
    assert stack.radius[1] == pytest.approx(radius) and error(stack.L[1], 1.5 - G[0]) < 1e-9
    with pytest.raises(cm.NoSolutionError, match="discounted plant") as caught:
        cm.mare(2, 1, 1, 1, 0.4, discount=0.5)
    assert caught.value.gamma_c == pytest.approx(0.5)


@pytest.mark.parametrize("link", [0.9, cm.GilbertElliott(p_fail=0.05, p_recover=0.7)])
@pytest.mark.parametrize("on_loss", ["zero", "hold"])
@pytest.mark.parametrize("integrators", [0, 1])
def test_the_regulator_is_the_best_by_the_analysis(link, on_loss, integrators):
    plant, noise = ct.ss(A, B, np.eye(2), 0, True), [(0.4 * A1, 0.2 * B)]
    options = dict(
        on_loss=on_loss, multiplicative=noise, integral_action=[[1, 0]] if integrators else None
    )
    Q = np.eye(2 + integrators)
    K, S, _ = cm.lossy_dlqr(plant, Q, 2, link, **options)

    def analysis(K):
        return cm.lossy_analysis(plant, K, link, Q=Q, R=2, QN=1, **options)

    assert error(analysis(K).S, S) < 1e-8
    for move in 1e-3 * np.vstack([np.eye(K.size), -np.eye(K.size)]):
        assert analysis(K + move).cost > analysis(K).cost


def test_a_discount_under_hold_is_that_of_the_recursion():
    A, B, Q, R = PAPER
    held = np.block([[A, B], [0, 0, 1]]), np.vstack([B, [1]])
    weights = np.diag([1, 1, 10.0]), R, np.array([[0], [0], [10.0]])
    X, G = value_iteration(*held, *weights, 0.8, [], 0.9)
    K, S, _ = cm.lossy_dlqr(A, B, Q, R, 0.8, on_loss="hold", discount=0.9)
    assert error(S, X[:2, :2]) < 1e-9 and error(K, G[:, :2]) < 1e-9


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="discount"):
        cm.mare(*PAPER, 0.8, discount=1.1)
    with pytest.raises(ControlArgument, match="must list pairs"):
        cm.mare(*PAPER, 0.8, multiplicative=A1)
    with pytest.raises(ControlArgument, match="continuous"):
        cm.lossy_dlqr(ct.ss(0, 1, 1, 0), 1, 1, 0.8, dt=0.1, multiplicative=[(1, 0)])


def test_a_fading_channel_is_a_lossy_link_or_noise_on_the_input():
    """A gain of 0.5 or 1.5 with equal odds has mean 1 and variance 1/4, so gamma is 0.8."""
    X, _, G = cm.mare(2, 1, 1, 1, 0.8)
    x, k = X.item(), 0.8 * G.item()
    next_cost = sum(1 + (xi * k) ** 2 + (2 - xi * k) ** 2 * x for xi in (0.5, 1.5)) / 2
    assert next_cost == pytest.approx(x, rel=1e-13)
    assert error(cm.mare(2, 1, 1, 1.25, 1, multiplicative=[(0, 0.5)]).X, X) < 1e-12

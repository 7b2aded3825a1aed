from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg

from control_mare.jump import SecondMoment, stability
from control_mare.linalg import precise
from control_mare.linalg.scaling import cost_diagonal
from control_mare.linalg.stein import EigenStein, SchurStein, SquaringStein, factor_stein

from .. import oracles
from ..support import strict

pytestmark = strict


@pytest.mark.parametrize("r", [1.0, 0.9, 2.0])
def test_every_stein_solver_matches_the_kronecker_form(rng, r):
    A, W = oracles.random_plant(rng, 6, 1, 0.9)[0], oracles.random_weight(rng, 6)
    expected = np.linalg.solve(r * np.eye(36) - np.kron(A, A).T, W.ravel()).reshape(6, 6)
    for stein in factor_stein(A), SchurStein(A), SquaringStein(A, np.linalg.eigvals(A)):
        assert oracles.error(stein.solve(W, r), expected) < 1e-12
        assert oracles.error(stein.solve(np.array([W, 2 * W]), r)[1], 2 * expected) < 1e-12


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_a_defective_matrix_avoids_the_eigenbasis(gap):
    assert not isinstance(factor_stein(np.array([[0.5, 1], [0, 0.5 + gap]])), EigenStein)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (3, 5), (8, 4), (20, 18)])
def test_second_moment_in_each_representation(rng, n, m):
    A, B = oracles.random_plant(rng, n, m, 0.8)
    G = 0.1 * rng.standard_normal((m, n)) / (n * m) ** 0.5
    loop = SecondMoment(A - 0.7 * B @ G, B, 0.7 * G, np.full((m, m), 0.3 / 0.7))
    W, matrix = oracles.random_weight(rng, n), oracles.kronecker(A, B, G, 0.7)
    expected = np.linalg.solve(np.eye(n * n) - matrix.T, W.ravel()).reshape(n, n)
    assert oracles.error(loop.solve_refined(W)[0], expected) < 1e-12
    assert stability(loop).radius == pytest.approx(oracles.radius(A, B, G, 0.7), rel=1e-10)


def test_precise_congruence_against_rationals(rng):
    V, M = rng.standard_normal((7, 4)), oracles.random_weight(rng, 7)
    rational = np.vectorize(Fraction, otypes=[object])
    high, low = precise.congruence(V, precise.exact(M))
    gap = rational(high) + rational(low) - rational(V).T @ rational(M) @ rational(V)
    assert np.abs(gap).max() < 1e-20


def test_the_cost_diagonal_follows_the_units(rng):
    A, B = oracles.random_plant(rng, 5, 2)
    d, e = 10 ** rng.uniform(-6, 6, 5), 10 ** rng.uniform(-6, 6, 2)
    sizes = cost_diagonal(A, B, np.ones(5), np.ones(2))
    np.testing.assert_allclose(
        cost_diagonal(A * d / d[:, None], B * e / d[:, None], d**2, e**2), sizes * d**2
    )
    exact = scipy.linalg.solve_discrete_are(A, B, np.eye(5), np.eye(2)).diagonal()
    assert np.abs(np.log2(sizes / exact)).max() <= 1

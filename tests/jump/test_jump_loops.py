import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from control_mare.jump import Chain, RandomMatrix, SecondMoment, jump_loop, stability
from control_mare.jump.solvers import LowRankLoop, SweptLoop, TabulatedLoop

from .. import oracles
from ..support import strict

pytestmark = strict


def one_way_chain(rng, states):
    """It mostly runs round a cycle, so it is not reversible."""
    P = np.roll(np.eye(states), 1, axis=1) + 0.3 * rng.random((states, states))
    P /= P.sum(axis=1, keepdims=True)
    law = scipy.linalg.null_space(P.T - np.eye(states))[:, 0]
    return Chain(sparse.csr_array(P), law / law.sum())


def random_loop(rng, n, states):
    """Its matrices and chain, and the backward operator in Kronecker form."""
    mean, left, right = (
        0.6 * rng.standard_normal((states, *shape)) / n**0.5 for shape in [(n, n), (n, 2), (2, n)]
    )
    chain, steps = one_way_chain(rng, states), []
    for M, U, V in zip(mean, left, right, strict=True):
        terms = [M, 0.5 * np.outer(U[:, 0], V[0]), np.outer(U[:, 1], V[1])]
        steps.append(sum(np.kron(term, term).T for term in terms))
    matrix = scipy.linalg.block_diag(*steps) @ np.kron(chain.transition.toarray(), np.eye(n * n))
    return RandomMatrix(mean, left, right, np.diag([0.25, 1])), chain, matrix


@pytest.mark.parametrize("kind", [TabulatedLoop, SweptLoop])
def test_each_solver_proves_both_sides_of_the_radius(rng, kind):
    F, chain, matrix = random_loop(rng, 5, 3)
    loop, radius = kind(F, chain), np.abs(np.linalg.eigvals(matrix)).max()
    W = loop.identity()
    exact = np.linalg.solve(np.eye(len(matrix)) - matrix, W.ravel())
    assert oracles.error(loop.solve_refined(W)[0].ravel(), exact) < 1e-12
    assert [loop.certificate(W, radius * k).side for k in (0.999999, 1.000001)] == [-1, 1]


def test_the_low_rank_solver_needs_no_sweeps(rng, monkeypatch):
    (A, B), K = oracles.random_plant(rng, 40, 2, 0.8), 0.01 * rng.standard_normal((2, 40))
    sides = np.array([B, 0 * B]), np.array([K, K])
    F = RandomMatrix(np.array([A - B @ K, A]), *sides, np.diag([0.3, 0.2]))
    loop = LowRankLoop(F, Chain.of(np.array([[0.2, 0.8], [0.6, 0.4]])))
    monkeypatch.delattr(SweptLoop, "_gauss_seidel")
    Y = loop.solve(loop.identity(), 1.1)
    assert oracles.error(1.1 * Y - loop.apply(Y), loop.identity()) < 1e-9


def test_a_wrong_proposal_proves_nothing(rng):
    (F, chain, _), other = random_loop(rng, 4, 2), np.zeros((2, 4, 4))
    unstable = jump_loop(F._replace(mean=5 * F.mean), chain)
    stable = jump_loop(RandomMatrix.constant(other), chain)
    assert unstable.certificate(unstable.identity(), nearby=stable).side != 1


@pytest.mark.parametrize(("n", "states"), [(3, 4), (9, 8), (20, 3)])
def test_the_radius_lies_within_its_proved_bounds(rng, n, states):
    F, chain, matrix = random_loop(rng, n, states)
    found, radius = stability(jump_loop(F, chain)), np.abs(np.linalg.eigvals(matrix)).max()
    assert found.radius == pytest.approx(radius, rel=1e-10)
    assert found.low <= radius <= found.high < found.low + 1e-6


def test_the_reversed_chain_obeys_bayes_rule(rng):
    chain = one_way_chain(rng, 3)
    flows = chain.stationary[:, None] * chain.transition.toarray()
    back = chain.stationary[:, None] * chain.reversed().transition.toarray()
    assert oracles.error(back, flows.T) < 1e-14 and oracles.error(back, flows) > 0.1


def test_arrivals_that_are_correlated_but_not_shared(rng):
    A, B, K = np.array([[0.5]]), rng.standard_normal((1, 2)), rng.standard_normal((2, 1)) / 4
    variance = np.array([[0.5, 0.1], [0.1, 0.3]])
    growth = A**2 + K.T @ (variance * (B.T @ B)) @ K
    assert SecondMoment(A, B, K, variance).solve(np.eye(1)) == pytest.approx(1 / (1 - growth))

"""The solver's answers, on ordinary problems."""

import pickle
from contextlib import nullcontext

import control as ct
import numpy as np
import pytest

import control_mare as cm

from .. import oracles
from ..oracles import error
from ..support import METHODS, PAPER, PAPER_OMEGA, PAPER_X, cases, strict, system

pytestmark = strict

ALGORITHMS = ["newton", "fixed-point", "bisection", "value-iteration"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_papers_example(algorithm):
    result = cm.mare(*PAPER, 0.8, algorithm=algorithm)
    np.testing.assert_allclose(result.X, PAPER_X, atol=1e-8)
    assert result.omega[0, 0] == pytest.approx(PAPER_OMEGA, rel=1e-11)
    history = result.history
    assert len(history.X) == len(history.omega) == len(history.omega_error) == result.iterations
    assert history.residual[-1] < 1e-12 < history.residual[0]
    assert error(history.X[-1], result.X) < 1e-11


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("a", "q", "r"), [(1.2, 1, 1), (1.2, 0, 1), (-2, 3, 0), (0.5, 1, 7), (0, 1, 1)]
)
def test_scalar_closed_form(algorithm, a, q, r):
    X = cm.mare(a, 2, q, r, 0.8, algorithm=algorithm).X
    assert X[0, 0] == pytest.approx(oracles.scalar_mare(a, 2, q, r, 0.8), rel=1e-11)


@pytest.mark.parametrize("method", [None, *METHODS])
@pytest.mark.parametrize("algorithm", ["newton", "fixed-point"])
def test_gamma_one_is_the_dare(rng, method, algorithm):
    A, B = oracles.random_plant(rng, 5, 2)
    weights, S = (np.eye(5), np.eye(2)), 0.2 * rng.standard_normal((5, 2))
    X, L, G = cm.mare(A, B, *weights, 1, S=S, method=method, algorithm=algorithm)
    expected = ct.dare(A, B, *weights, S=S, method="scipy")
    assert max(error(X, expected[0]), error(G, expected[2])) < 1e-11
    np.testing.assert_allclose(np.poly(L), np.poly(expected[1]), atol=1e-10)


@pytest.mark.parametrize("algorithm", ["newton", "fixed-point", "value-iteration"])
@pytest.mark.parametrize("gamma", [0.7, [0.9, 0.6], [1.0, 0.3]])
def test_cross_term_and_links_against_high_precision(rng, algorithm, gamma):
    A, B = oracles.random_plant(rng, 3, 2)
    W = oracles.random_weight(rng, 5)
    Q, R, S = W[:3, :3], W[3:, 3:], W[:3, 3:]
    link = gamma if np.ndim(gamma) == 0 else cm.IndependentLinks(gamma)
    result = cm.mare(A, B, Q, R, link, S=S, algorithm=algorithm)
    X, G = oracles.precise_mare(A, B, Q, R, gamma, result.G, S)
    assert max(error(result.X, X), error(result.G, G)) < 1e-11
    assert result.radius == pytest.approx(oracles.radius(A, B, G, gamma), rel=1e-9)
    assert error(ct.dare(A, B, Q, result.omega, S=S, method="scipy")[0], X) < 1e-10


@pytest.mark.parametrize(
    ("n", "m", "gap"), [(40, 1, 0.05), (40, 3, 1e-6), (40, 20, 1e-4), (6, 12, 0.01)]
)
def test_larger_plants(rng, n, m, gap):
    A, B = oracles.random_plant(rng, n, m, 1.08)
    gamma = cm.mare_gamma_c(A, B) + gap
    result = cm.mare(A, B, np.eye(n), np.eye(m), gamma)
    assert oracles.residual(A, B, np.eye(n), np.eye(m), gamma, result.X) < 1e-12
    assert result.radius < 1
    assert np.linalg.eigvalsh(result.X)[0] > 0.99


def test_a_long_delay_chain():
    A, B = np.eye(40, k=1), np.eye(40)[:, -1:]
    A[0, 0] = 1.05
    X = cm.mare(A, B, np.eye(40), 1, 0.5).X
    assert oracles.residual(A, B, np.eye(40), np.eye(1), 0.5, X) < 1e-13


@pytest.mark.parametrize("omega0", [1e-3, 10, 1e6])
def test_theorem_one_is_monotone_from_any_start(omega0):
    omega = cm.mare(*PAPER, 0.8, algorithm="fixed-point", omega0=omega0).history.omega[:, 0, 0]
    assert omega[0] == omega0
    assert (np.diff(omega) * np.sign(PAPER_OMEGA - omega0) > 0).all()
    X = ct.dare(*PAPER[:3], [[omega[1]]], method="scipy")[0]
    assert omega[2] == pytest.approx(10 / 0.8 + 0.25 * X[1, 1], rel=1e-10)


def test_theorem_two_falls_above_gamma_bar_and_rises_below():
    A, B, weights = np.diag([1.5, 1.3]), np.array([[1, 0.1], [1, 0.6]]), (np.eye(2), np.eye(2))
    gamma_c, gamma_bar = cm.mare_gamma_c(A, B), cm.mare_gamma_bounds(A, B).gamma_bar
    for gamma, sign in (gamma_bar + 0.1, -1), ((gamma_c + gamma_bar) / 2, 1):
        result = cm.mare(A, B, *weights, gamma, algorithm="fixed-point")
        omega = result.history.omega
        assert np.linalg.eigvalsh(sign * np.diff(omega, axis=0)).min() > -1e-10
        assert error(omega[0], np.eye(2) * (omega[0, 0, 0] if sign < 0 else 1 / gamma)) < 1e-15
        assert error(result.X, cm.mare(A, B, *weights, gamma).X) < 1e-10


def test_slycot_is_the_inner_solver_and_scipy_the_rescue(monkeypatch):
    slycot = pytest.importorskip("slycot")
    calls, real = [], slycot.sb02od
    monkeypatch.setattr(slycot, "sb02od", lambda *a, **k: calls.append(1) or real(*a, **k))
    cm.mare(*PAPER, 0.8, method="scipy")
    assert not calls
    cm.mare(*PAPER, 0.8)
    assert len(calls) == 1

    monkeypatch.setattr(slycot, "sb02od", lambda *a, **k: (-np.eye(2),))
    np.testing.assert_allclose(cm.mare(*PAPER, 0.8).X, PAPER_X, atol=1e-8)
    with pytest.raises(cm.ConvergenceError):
        cm.mare(*PAPER, 0.8, method="slycot")


def test_a_loose_tolerance_stops_early():
    loose, tight = (cm.mare(*PAPER, 0.8, algorithm="fixed-point", tol=t) for t in (1e-4, None))
    assert loose.iterations < tight.iterations
    assert 1e-8 < error(loose.X, tight.X) < 1e-3


def test_the_result_behaves_like_dares():
    result = cm.mare(system(*PAPER[:2]), R=10, Q=np.eye(2), gamma=0.8)
    X, L, G = result
    assert result[0] is X and result[-1] is G and result[1:][0] is L and len(result) == 3
    assert "5.51142" in repr(result)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.radius == result.radius and (copy.history.X == result.history.X).all()


def test_history_plot_takes_labels_literally():
    first = cm.mare(*PAPER, 0.8).history.plot(label=r"_$\oops$", title="$5 to $^")
    second = cm.mare(*PAPER, 0.5).history.plot(ax=first.axes[0, 0])
    second.figure.canvas.draw()
    assert isinstance(first, ct.ControlPlot) and len(second.legend.get_texts()) == 4


@cases("mare")
def test_reference_cases(case):
    X = cm.mare(*(case[name] for name in ("A", "B", "Q", "R", "gamma")), S=case.get("S")).X
    assert error(X, case["X"]) <= case["tol"]


@cases("darex")
def test_darex(case):
    A, B, Q, R = (np.array(case[name], dtype=float) for name in "ABQR")
    indefinite = np.linalg.eigvalsh(Q)[0] < -1e-6
    with pytest.warns(cm.MareWarning, match="^Q is not") if indefinite else nullcontext():
        X, L, _ = cm.mare(A, B, Q, R, 1, S=case.get("S"))
    assert np.abs(L).max() < 1
    if case["X"] is None:
        assert oracles.residual(A, B, Q, R, 1, X, case["S"]) < 1e-12
    else:
        assert error(X, case["X"]) < 1e-8


@pytest.mark.parametrize("shape", [(1, 1), (3, 1, 1)])
def test_changing_the_gain_in_place_moves_no_other_result(shape):
    result = cm.mare(np.full(shape, 2.0), 1, 1, 1, 0.8)
    pole = 2 - result.G[..., 0]
    result.G *= -1
    assert pytest.approx(pole) == result.L
    assert result.radius == pytest.approx(0.8 * pole[..., 0] ** 2 + 0.2 * 4)

"""Structured plants, in their own units and in wild ones, against an independent solution."""

import numpy as np
import pytest

import control_mare as cm

from ..oracles import error
from ..support import strict
from . import chains

pytestmark = strict


def reference(A, B, Q, R, S, gamma, G):
    """X and G by Hewer's iteration from G, with plain sums and no scaling.

    The losses add G'ZG to the stage cost, for an m-by-m Z that solves a small linear system.
    """
    m = len(R)
    mean = np.broadcast_to(gamma, m)
    both = np.full((m, m), gamma) if np.ndim(gamma) == 0 else np.outer(mean, mean)
    np.fill_diagonal(both, mean)
    covariance = both - np.outer(mean, mean)
    rows, columns = np.nonzero(covariance)
    X = np.zeros_like(A)
    for _ in range(3):  # each solve is for a correction, which also refines the one before
        K = mean[:, None] * G
        F = A - B @ K
        assert np.abs(np.linalg.eigvals(F)).max() < 1
        stage = Q - S @ K - K.T @ S.T + G.T @ (both * R + covariance * (B.T @ X @ B)) @ G
        costs = [
            stage + F.T @ X @ F - X,
            *(np.outer(G[i], G[j]) for i, j in zip(rows, columns, strict=True)),
        ]
        Y, power = np.array(costs), F
        while np.abs(power).max() > 1e-10:  # the series of F'^k W F^k, twice as long each time
            Y, power = Y + power.T @ Y @ power, power @ power
        noise = (covariance * (B.T @ Y @ B))[:, rows, columns].T
        assert np.abs(np.linalg.eigvals(noise[:, 1:])).max(initial=0) < 1  # mean-square stable
        z = np.linalg.solve(np.eye(len(rows)) - noise[:, 1:], noise[:, 0])
        X = X + Y[0] + np.tensordot(z, Y[1:], 1)
        G = np.linalg.solve(both * (B.T @ X @ B + R), mean[:, None] * (B.T @ X @ A + S.T))
    return X, G


@pytest.mark.parametrize("n", [6, 26, 58])
@pytest.mark.parametrize("form", chains.FORMS)
@pytest.mark.parametrize("family", chains.FAMILIES, ids=lambda family: family.__name__)
def test_a_chain_in_any_units(family, form, n):
    rng = np.random.default_rng([chains.FAMILIES.index(family), chains.FORMS.index(form), n])
    A, B, Q, R, S, gamma = chains.draw(family, form, n, rng)
    link = gamma if np.ndim(gamma) == 0 else cm.IndependentLinks(gamma)
    X, G = reference(A, B, Q, R, S, gamma, cm.mare(A, B, Q, R, link, S=S).G)
    for decades in 0, 4:
        d, e = (10 ** rng.uniform(-decades, decades, size) for size in B.shape)
        plant, weights = (
            (A * d / d[:, None], B * e / d[:, None]),
            (Q * np.outer(d, d), R * np.outer(e, e)),
        )
        result = cm.mare(*plant, *weights, link, S=S * np.outer(d, e))
        assert error(result.X, X * np.outer(d, d)) < 1e-8
        assert error(result.G, G * d / e[:, None]) < 1e-8
        assert error(result.X / np.outer(d, d), X) < 1e-8

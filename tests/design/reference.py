"""A lossy loop as a Markov chain over every pattern of arrivals, solved in Kronecker form."""

import numpy as np
from scipy.linalg import block_diag

import control_mare as cm

from ..oracles import outcomes

LINKS = {
    "shared": 0.85,
    "independent": cm.IndependentLinks([0.9, 0.8]),
    "bursty": cm.GilbertElliott(p_fail=0.07, p_recover=0.6),
    "alternating": cm.GilbertElliott(p_fail=0.3, p_recover=1),
}


def chain(link, m):
    """The arrival matrices, the transition matrix and the stationary law."""
    if isinstance(link, cm.GilbertElliott):
        p, q = link.p_fail, link.p_recover
        return (
            [np.eye(m), np.zeros((m, m))],
            np.array([[1 - p, p], [q, 1 - q]]),
            np.array([q, p]) / (p + q),
        )
    law, patterns = zip(*outcomes(getattr(link, "gammas", link), m), strict=True)
    return patterns, np.tile(law, (len(law), 1)), np.array(law)


def solve_chain(modes, transition, law, n):
    """Radius, S, cost and covariance, for modes given as (loop, stage cost, noise)."""
    size = len(modes[0][0])
    forward = np.kron(transition.T, np.eye(size**2)) @ block_diag(
        *(np.kron(F, F) for F, _, _ in modes)
    )
    costs = np.concatenate([W.ravel() for _, W, _ in modes])
    noise = transition.T @ [p * V.ravel() for p, (_, _, V) in zip(law, modes, strict=True)]
    moments = np.linalg.solve(np.eye(len(forward)) - forward, noise.ravel())
    X = np.linalg.solve(np.eye(len(forward)) - forward.T, costs).reshape(-1, size, size)
    radius = np.abs(np.linalg.eigvals(forward)).max()
    covariance = moments.reshape(-1, size, size).sum(axis=0)
    return radius, np.tensordot(law, X, 1)[:n, :n], costs @ moments, covariance[:n, :n]


def state_feedback(A, B, K, link, Q, R, W, on_loss):
    (n, m), modes = B.shape, []
    patterns, transition, law = chain(link, m)
    for N in patterns:
        applied = np.hstack([-N @ K, (np.eye(m) - N) * (on_loss == "hold")])
        loop = np.vstack([np.hstack([A, 0 * B]) + B @ applied, applied])
        modes.append((loop, block_diag(Q, 0 * R) + applied.T @ R @ applied, block_diag(W, 0 * R)))
    return solve_chain(modes, transition, law, n)


def output_feedback(plant, model, K, L, link, sensor_link, Q, R, W, V):
    (n, m), modes = plant.B.shape, []
    actuators, sensors = chain(link, m), chain(sensor_link, plant.noutputs)
    for N in actuators[0]:
        for M in sensors[0]:
            loop = np.block([
                [plant.A, -plant.B @ N @ K],
                [L @ M @ plant.C, model.A - model.B @ N @ K - L @ M @ model.C],
            ])  # fmt: skip
            modes.append(
                (loop, block_diag(Q, K.T @ N @ R @ N @ K), block_diag(W, L @ M @ V @ M @ L.T))
            )
    return solve_chain(
        modes, np.kron(actuators[1], sensors[1]), np.kron(actuators[2], sensors[2]), n
    )

"""A lossy loop as a Markov chain over every pattern of arrivals, solved in Kronecker form."""

import itertools

import control as ct
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

import control_mare as cm

from .oracles import outcomes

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


def link_states(link, signals):
    """Each state as a delay or None for every signal, the transition matrix and the law."""
    if isinstance(link, cm.MarkovLink):
        P = np.array(link.transition)
        law = np.linalg.lstsq(
            np.vstack([P.T - np.eye(len(P)), np.ones(len(P))]), np.eye(len(P) + 1)[-1]
        )[0]
        return [[delay] * signals for delay in link.delays], P, law
    groups = getattr(link, "groups", np.arange(signals))
    patterns, P, law = chain(link, groups.max() + 1)
    return [[0 if N[g, g] else None for g in groups] for N in patterns], P, law


def system_feedback(plant, K, links, rules, Q, R, QN, RN, N=0):
    """Radius, S, cost and covariance for a controller K that acts as in control.feedback.

    The state is [x, controller, last input, last reading, three past commands and outputs]. Any
    feedthrough is resolved by repeating the step's equations until they settle.
    """
    (n, m), p, depth = plant.B.shape, plant.noutputs, 3
    sizes = [n, K.nstates, m, p, *[m] * depth, *[p] * depth, m, p]
    x, xc, last_u, last_y, *past, w, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    size, noise = sum(sizes[:-2]), block_diag(QN, RN)
    weight = np.block([[Q, N + np.zeros((n, m))], [np.transpose(N) + np.zeros((m, n)), R]])

    def received(history, delays, last, rule):
        rows = [
            last[i] * (rule == "hold") if d is None else history[d][i] for i, d in enumerate(delays)
        ]
        return np.array(rows)

    (actuators, *a), (sensors, *s) = link_states(links[0], m), link_states(links[1], p)
    modes, at_once = [], []
    for u_delays, y_delays in itertools.product(actuators, sensors):
        u = 0 * last_u
        for _ in range(3):
            outputs = [plant.C @ x + plant.D @ u + v, *past[depth:]]
            y = received(outputs, y_delays, last_y, rules[1])
            commands = [-K.C @ xc - K.D @ y, *past[:depth]]
            u = received(commands, u_delays, last_u, rules[0])
        ahead = [plant.A @ x + plant.B @ (u + w), K.A @ xc + K.B @ y, u, y]
        F = np.vstack([*ahead, *commands[:depth], *outputs[:depth]])
        stage = np.vstack([x, u]).T @ weight @ np.vstack([x, u])
        modes.append((F[:, :size], stage[:size, :size], F[:, size:] @ noise @ F[:, size:].T))
        at_once.append(np.sum(stage[size:, size:] * noise))
    # Drop what nothing reads, to keep the Kronecker form small.
    used = np.arange(size) < n + K.nstates
    for _ in range(size):
        used |= sum(np.abs(F[used]).sum(axis=0) + W.diagonal() for F, W, _ in modes) > 0
    modes = [[M[np.ix_(used, used)] for M in mode] for mode in modes]
    law = np.kron(a[1], s[1])
    radius, S, cost, covariance = solve_chain(modes, np.kron(a[0], s[0]), law, n)
    return radius, S, cost + law @ at_once, covariance


def move_packets(plant, K, latencies, rules, x0, w, v):
    """States and inputs as (signal, trial, time), from a simulation of single packets.

    ``latencies`` has each packet's whole steps, or inf, on the actuators' link and on the sensors'.
    """
    trials, steps = w.shape[1:]
    flying, newest, value = [[], []], [-1, -1], [0 * w[..., 0], 0 * v[..., 0]]

    def carry(link, k, payload):
        flying[link].append((k + latencies[link][k % len(latencies[link])], k, payload))
        arrived = [packet for packet in flying[link] if packet[0] <= k and packet[1] > newest[link]]
        flying[link] = [packet for packet in flying[link] if k < packet[0] < np.inf]
        if arrived:
            _, newest[link], value[link] = max(arrived, key=lambda packet: packet[1])
        elif rules[link] == "zero":
            value[link] = 0 * value[link]
        return value[link]

    x, xc, states, inputs = np.outer(x0, np.ones(trials)), np.zeros((K.nstates, trials)), [], []
    for k in range(steps):
        y = carry(1, k, plant.C @ x + v[..., k])
        u = carry(0, k, -K.C @ xc - K.D @ y)
        states.append(x), inputs.append(u)
        x, xc = plant.A @ x + plant.B @ (u + w[..., k]), K.A @ xc + K.B @ y
    return np.stack(states, axis=-1), np.stack(inputs, axis=-1)


def lqg_with_feedthrough(plant, Q, R, QN, RN, delay=0):
    """The textbook controller that predicts across a fixed delay of the commands."""
    A, B, C, (n, m) = plant.A, plant.B, plant.C, plant.B.shape
    X, P = solve_discrete_are(A, B, Q, R), solve_discrete_are(A.T, C.T, B @ QN @ B.T, RN)
    K, M = np.linalg.solve(B.T @ X @ B + R, B.T @ X @ A), P @ C.T @ np.linalg.inv(C @ P @ C.T + RN)
    sizes = [n, *[m] * delay, len(C)]
    predicted, *queue, y = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    ahead = estimate = predicted + M @ (y - C @ predicted)
    for waiting in queue:
        ahead = A @ ahead + B @ waiting
    queue.append(-K @ ahead)
    step, order = np.vstack([A @ estimate + B @ queue[0], *queue[1:]]), sum(sizes[:-1])
    out = K @ ahead
    return ct.ss(step[:, :order], step[:, order:], out[:, :order], out[:, order:], plant.dt)

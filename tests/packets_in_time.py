"""A loop followed packet by packet in continuous time. It shares no code with the library.

`simulate` moves many trials through fine steps, with real queues and sequence numbers. `exact`
carries second moments from one event to the next. The two share only the description of the loop,
so each checks the other.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import control as ct
import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are, solve_discrete_lyapunov

TICKS = 10**13  # in a step: times are whole numbers, so that a tie is exact
SAMPLE, MEASUREMENT, COMPUTE, COMMAND = range(4)  # the life of one packet


@dataclass
class Setting:
    """A continuous plant, a discrete controller, and latencies in seconds that repeat for ever.

    The actuator holds. The command is minus the controller's output. Q may go on to cover the
    controller's state as it was at the last sample. With `per_step`, the cost reads the plant's
    state at the last sample too, and QN is a covariance that enters once in each step.
    """

    plant: ct.StateSpace
    controller: ct.StateSpace
    dt: float
    actuator: object
    Q: object
    R: object
    QN: object
    RN: object = None
    N: object = None
    G: object = None
    sensor: object = None
    sensor_on_loss: str = "skip"
    per_step: bool = False

    def __post_init__(self):
        (n, m), p = self.plant.B.shape, self.plant.noutputs
        self.actuator = np.asarray(self.actuator, float)
        self.sensor = np.asarray([0] if self.sensor is None else self.sensor, float)
        self.length = np.lcm(len(self.actuator), len(self.sensor))
        self.Q, self.R, self.QN = map(np.atleast_2d, (self.Q, self.R, self.QN))
        self.RN = np.zeros((p, p)) if self.RN is None else np.atleast_2d(self.RN)
        self.N = np.zeros((n, m)) if self.N is None else np.atleast_2d(self.N)
        G = self.plant.B if self.G is None else np.atleast_2d(self.G)
        self.noise = G @ self.QN @ G.T


def interval(M, noise, weight, time):
    """The map, added noise, cost matrix and noise's cost of dz/dt = M z + w over a time.

    The second moment obeys a linear equation in Kronecker form, which has no growing exponential.
    """
    size, identity = M.size, np.eye(len(M))
    generator = np.zeros((size + 2, size + 2))
    generator[:size, :size] = np.kron(M, identity) + np.kron(identity, M)
    generator[:size, -2], generator[-1, :size] = noise.ravel(), weight.ravel()
    flow = expm(generator * time)
    added, cost = flow[:size, -2].reshape(M.shape), flow[-1, :size].reshape(M.shape)
    return expm(M * time), added, cost, flow[-1, -2]


def _arrivals(sent, latencies, dt):
    """When each packet arrives, of those that arrive before every newer one."""
    counted, earliest = {}, np.inf
    for k in sorted(sent, reverse=True):
        latency = latencies[k % len(latencies)]
        if np.isfinite(latency) and (time := sent[k] + round(latency / dt * TICKS)) < earliest:
            counted[k] = earliest = time
    return counted


def _events(s, first, last):
    """Every (time, packet, event) of the packets from first to last, in order."""
    sampled = {k: k * TICKS for k in range(first, last)}
    measured = _arrivals(sampled, s.sensor, s.dt)
    computed = measured if s.sensor_on_loss == "skip" else sampled
    stages = sampled, measured, computed, _arrivals(computed, s.actuator, s.dt)
    return sorted((t, k, event) for event, times in enumerate(stages) for k, t in times.items())


def exact(s, *, steps=None, initial_state=None):
    """The radius, cost, covariance and peak variance of a setting, as its traces repeat.

    Given `steps`, it returns the moments E[x x'] at that many samples from an initial state.
    """
    P, K = s.plant, s.controller
    (n, m), p, order = P.B.shape, P.noutputs, K.nstates
    longest = sum(leg[np.isfinite(leg)].max(initial=0) for leg in (s.sensor, s.actuator))
    depth = int(longest / s.dt) + 2
    reads_sample = s.per_step or len(s.Q) > n
    sizes = [n, m, (n + order) * reads_sample, order, p, depth * p, depth * m]
    x, u, sampled, xc, y, measurements, commands = np.split(
        np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
    )
    measurements, commands = measurements.reshape(depth, p), commands.reshape(depth, m)
    size, moving = sum(sizes), sum(sizes[:3])
    identity = np.eye(size)

    M, weight, noise = np.zeros((3, moving, moving))
    M[:n, : n + m] = np.hstack([P.A, P.B])
    weighed = np.r_[sampled[:n] if s.per_step else x, sampled[n : len(s.Q)]]
    weight[np.ix_(weighed, weighed)], weight[np.ix_(u, u)] = s.Q, s.R
    weight[np.ix_(weighed[:n], u)], weight[np.ix_(u, weighed[:n])] = s.N, s.N.T
    noise[:n, :n] = 0 if s.per_step else s.noise

    @cache
    def wait(ticks):
        F, W, S = identity.copy(), *np.zeros((2, size, size))
        part = np.s_[:moving, :moving]
        F[part], W[part], S[part], c = interval(M, noise, weight, ticks / TICKS * s.dt)
        return F, W, S, c

    @cache
    def jump(event, age, at_once):
        F, W = identity.copy(), np.zeros((size, size))
        if event == SAMPLE:
            for queue in measurements, commands:
                F[queue[1:]], F[queue[0]] = identity[queue[:-1]], 0
            # A command that acts at once cannot depend on this sample, if there is feedthrough.
            acting = -K.C @ identity[xc] - K.D @ identity[y] if at_once else identity[u]
            F[measurements[0]] = P.C @ identity[x] + P.D @ acting
            W[np.ix_(measurements[0], measurements[0])] = s.RN
            F[sampled] = identity[np.r_[x, xc][: len(sampled)]]
        elif event == MEASUREMENT:
            F[y] = identity[measurements[age]]
        elif event == COMPUTE:
            F[commands[age]] = -K.C @ identity[xc] - K.D @ identity[y]
            F[xc] = K.A @ identity[xc] + K.B @ identity[y]
            F[y] *= s.sensor_on_loss != "zero"
        else:
            F[u] = identity[commands[age]]
        return F, W, 0 * W, 0

    kick = np.zeros((size, size))
    kick[:n, :n] = s.noise if s.per_step else 0

    # The maps of each step, which starts just before its sample.
    count, first = (s.length, -2 * depth) if steps is None else (steps, 0)
    maps, now, newest = [[] for _ in range(count)], 0, -1
    events = _events(s, first, count + 2 * depth)
    at_once = {k for time, k, event in events if event == COMMAND and time == k * TICKS}
    for time, k, event in events:
        if 0 <= time <= count * TICKS:
            if time > now:
                maps[now // TICKS].append(wait(time - now))
            now, newest = time, k if event == SAMPLE else newest
            if time < count * TICKS:
                maps[time // TICKS].append(jump(event, newest - k, k in at_once))

    def run(Z):
        total, moments = 0, []
        for step in maps:
            moments.append(Z[:n, :n])
            for F, W, S, c in step:
                total += np.vdot(S, Z) + c
                Z = F @ Z @ F.T + W
            Z = Z + kick
        return Z, total / (count * s.dt), np.array(moments)

    if steps is not None:
        start = np.asarray(initial_state, float) @ identity[x]
        return run(np.outer(start, start))[2]

    product, log_scale = identity, 0.0
    for step in maps:
        for F, *_ in step:
            product = F @ product
        log_scale += np.log(scale := np.abs(product).max())
        product = product / scale
    radius = np.exp(2 * (np.log(np.abs(np.linalg.eigvals(product)).max()) + log_scale) / count)
    if radius >= 1:
        return SimpleNamespace(radius=radius, cost=np.inf)
    added = run(np.zeros((size, size)))[0]
    _, cost, moments = run(solve_discrete_lyapunov(product * np.exp(log_scale), added))
    peak = np.diagonal(moments, axis1=1, axis2=2).max(axis=0)
    return SimpleNamespace(
        radius=radius, cost=cost, covariance=moments.mean(axis=0), peak_variance=peak
    )


def simulate(s, *, steps, trials, rng, initial_state=0, fine=20):
    """States and inputs at the samples, (signal, trial, step), and each step's mean cost.

    A step has `fine` parts, and every latency must be a whole number of them.
    """
    P, K, h = s.plant, s.controller, s.dt / fine
    (n, m), p = P.B.shape, P.noutputs
    half = expm(np.block([[P.A, P.B], [np.zeros((m, n + m))]]) * h / 2)[:n]
    weight = np.block([[s.Q, s.N], [s.N.T, s.R]])

    def draw(covariance):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, trials).T

    def send(queue, latencies, tick, k, value):
        if np.isfinite(parts := latencies[k % len(latencies)] / h):
            assert abs(parts - round(parts)) < 1e-9
            queue[tick + round(parts)].append((k, value))

    def newest(queue, tick):
        return max(queue.pop(tick, []), key=lambda packet: packet[0], default=(-1, None))

    def rate(x, u):
        both = np.vstack([x, u])
        return np.sum(both * (weight @ both), axis=0)

    x = np.zeros((n, trials)) + np.reshape(initial_state, (-1, 1))
    u, y, xc = np.zeros((m, trials)), np.zeros((p, trials)), np.zeros((K.nstates, trials))
    to_controller, to_actuator = defaultdict(list), defaultdict(list)
    last_measurement = last_command = -1
    states, inputs, costs = [], [], np.zeros((trials, steps))
    assert not P.D.any(), "the fine steps do not order a feedthrough"
    for tick in range(steps * fine):
        step, on_clock = tick // fine, tick % fine == 0
        if on_clock:
            send(to_controller, s.sensor, tick, step, P.C @ x + draw(s.RN))
        k, value = newest(to_controller, tick)
        if fresh := k > last_measurement:
            last_measurement, y = k, value
        if fresh if s.sensor_on_loss == "skip" else on_clock:
            number = k if s.sensor_on_loss == "skip" else step
            send(to_actuator, s.actuator, tick, number, -K.C @ xc - K.D @ y)
            xc = K.A @ xc + K.B @ y
            y = y * (s.sensor_on_loss != "zero")
        k, value = newest(to_actuator, tick)
        if k > last_command:
            last_command, u = k, value
        if on_clock:
            states.append(x)
            inputs.append(u)
        before = rate(x, u)
        x = half @ np.vstack([half @ np.vstack([x, u]) + draw(s.noise * h), u])
        costs[:, step] += (before + rate(x, u)) / (2 * fine)
    return np.stack(states, axis=-1), np.stack(inputs, axis=-1), costs


def sampled(plant, dt, Q, R, QN, N=None):
    """One step under a held input: A, B, the noise, the weight on [x; u] and the noise's cost."""
    n, m = plant.B.shape
    N = np.zeros((n, m)) if N is None else N
    M = np.block([[plant.A, plant.B], [np.zeros((m, n + m))]])
    noise = block_diag(plant.B @ np.atleast_2d(QN) @ plant.B.T, np.zeros((m, m)))
    weight = np.block([[np.atleast_2d(Q), N], [N.T, np.atleast_2d(R)]])
    F, W, S, c = interval(M, noise, weight, dt)
    return F[:n, :n], F[:n, n:], (W + W.T)[:n, :n] / 2, (S + S.T) / 2, c


def lqg_for_latency(plant, dt, latency, Q, R, QN, RN):
    """The optimal controller for a constant latency of less than a step."""
    (n, m), C = plant.B.shape, plant.C
    x, old, new = np.split(np.eye(n + 2 * m), [n, n + m])
    weight = 0
    for time, u in (latency, old), (dt - latency, new):
        A, B, _, S, _ = sampled(plant, time, Q, R, QN)
        both = np.vstack([x, u])
        weight, x = weight + both.T @ S @ both, A @ x + B @ u
    F, B = np.hsplit(np.vstack([x, new]), [n + m])
    weight = (weight + weight.T) / 2
    Qd, Nd, Rd = weight[:-m, :-m], weight[:-m, -m:], weight[-m:, -m:]
    X = solve_discrete_are(F, B, Qd, Rd, s=Nd)
    K = np.linalg.solve(B.T @ X @ B + Rd, B.T @ X @ F + Nd.T)
    A, _, W, _, _ = sampled(plant, dt, Q, R, QN)
    P = solve_discrete_are(A.T, C.T, W, RN)
    L = np.eye(n + m, n) @ P @ C.T @ np.linalg.inv(C @ P @ C.T + RN)
    correct, closed = np.eye(n + m) - L @ C @ np.eye(n, n + m), F - B @ K
    return ct.ss(closed @ correct, closed @ L, K @ correct, K @ L, dt)

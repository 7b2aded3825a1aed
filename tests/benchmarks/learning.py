"""The estimators against noise, the coverage of their intervals, and their speed."""

import warnings
from functools import partial

import control as ct
import numpy as np

import control_mare as cm

from ..oracles import error, random_plant
from ..support import system
from .timing import figure, seconds

GAMMA = 0.8
PROBLEMS = {
    "paper": (cm.plants.double_integrator(), np.eye(2), 10 * np.eye(1)),
    "reactor": (cm.plants.batch_reactor(), np.eye(4), np.eye(2)),
}
NOISES = {
    "process": {"process_std": 0.1},
    "sensor": {"sensor_std": 0.3},
    "both": {"process_std": 0.1, "sensor_std": 0.3},
}


def closed_loop(problem, noise, seed, steps=5000):
    gain = ct.dlqr(*problem)[0]
    return cm.collect_data(problem[0], steps, gain=gain, episode_steps=steps, rng=seed, **noise)


def median_error(problem, datasets, estimator=None):
    truth, errors = cm.mare(*problem, GAMMA).X, []
    for data in datasets:
        with warnings.catch_warnings(action="ignore", category=cm.MareWarning):
            try:
                errors.append(
                    error(cm.mare_qlearn(data, *problem[1:], GAMMA, estimator=estimator).X, truth)
                )
            except cm.MareError:
                errors.append(np.inf)
    return figure(np.median(errors))


def estimators(quick):
    """median relative error in X over 50 seeds, from 5,000 steps of one closed-loop episode"""
    seeds, names = range(5 if quick else 50), ["bellman", "lstd", "pairs", "iv", None]
    yield "plant", "noise", *names[:-1], "default", "default; open loop", "default; 50000 steps"
    for plant, problem in PROBLEMS.items():
        for kind, noise in NOISES.items():
            closed = [closed_loop(problem, noise, seed) for seed in seeds]
            others = (
                (cm.collect_data(problem[0], 5000, rng=seed, **noise) for seed in seeds),
                (closed_loop(problem, noise, seed, 50_000) for seed in seeds),
            )
            errors = [median_error(problem, closed, name) for name in names]
            yield plant, kind, *errors, *(median_error(problem, data) for data in others)


def coverage(quick):
    """how often the default's 95% intervals hold the truth, over 200 seeds of the same runs"""
    yield "plant", "noise", "X", "G", "gamma_c", "runs that warned"
    for plant, problem in PROBLEMS.items():
        X, _, G = cm.mare(*problem, GAMMA)
        truths = {"X": X, "G": G, "gamma_c": cm.mare_gamma_c(problem[0])}
        for kind, noise in NOISES.items():
            hits, warned = [], 0
            for seed in range(10 if quick else 200):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    result = cm.mare_qlearn(closed_loop(problem, noise, seed), *problem[1:], GAMMA)
                ends = [(*result.interval(name), truth) for name, truth in truths.items()]
                hits.append(
                    [np.mean((low <= truth) & (truth <= high)) for low, high, truth in ends]
                )
                warned += bool(caught)
            yield plant, kind, *(f"{share:.1%}" for share in np.mean(hits, axis=0)), warned


def learn_with_intervals(data):
    result = cm.mare_qlearn(data, np.eye(10), np.eye(3), GAMMA)
    return [result.interval(name) for name in ("X", "G", "gamma_c")]


def scale(quick):
    """time to learn 10 states and 3 inputs, intervals included, over one numpy.linalg.lstsq"""
    plant = system(*random_plant(np.random.default_rng(0), 10, 3, 0.9))
    yield "samples", "noise", "seconds", "ratio"
    for steps in [100_000] if quick else [100_000, 1_000_000]:
        for kind, noise in {"none": {}, **NOISES}.items():
            data = cm.collect_data(plant, steps, episode_steps=steps, rng=0, **noise)
            lstsq = partial(np.linalg.lstsq, np.vstack([data.x, data.u]).T, data.x_next.T)
            ours, theirs = seconds(partial(learn_with_intervals, data), lstsq)
            yield steps, kind, figure(ours), figure(ours / theirs)

"""The estimators against noise, the coverage of their intervals, and their speed."""

import warnings
from collections import Counter
from functools import partial
from itertools import product

import control as ct
import numpy as np

import control_mare as cm

from ..learn.rigs import FAULTY, GOOD, MULTIPLICATIVE, PAPER, learn, multiplicative_log, outcome
from ..oracles import error, radius, random_plant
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
    """median relative error in X over 30 seeds, from 5,000 steps of one closed-loop episode"""
    seeds, names = range(5 if quick else 30), ["bellman", "lstd", "pairs", "iv", None]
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
    """how often the default's 95% intervals hold the truth, over 100 seeds of the same runs"""
    yield "plant", "noise", "X", "G", "gamma_c", "runs that warned"
    for plant, problem in PROBLEMS.items():
        X, _, G = cm.mare(*problem, GAMMA)
        truths = {"X": X, "G": G, "gamma_c": cm.mare_gamma_c(problem[0])}
        for kind, noise in NOISES.items():
            hits, warned = [], 0
            for seed in range(10 if quick else 100):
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


def safety(quick):
    """the default's gains on 1,500 random plants, with logs that are often far too poor"""
    outcomes = Counter()
    for seed in range(6000, 6100 if quick else 7500):
        rng = np.random.default_rng(seed)
        n, m, steps = rng.integers(1, 6), rng.integers(1, 3), int(rng.choice([30, 100, 400, 2000]))
        A, B = random_plant(rng, n, m, rng.uniform(0.8, 1.4))
        weights, gamma = (
            (np.eye(n), np.eye(m)),
            1 - (1 - cm.mare_gamma_c(A, B)) * rng.uniform(0.1, 0.9),
        )
        data = cm.collect_data(
            system(A, B),
            steps,
            gain=ct.dlqr(A, B, *weights)[0] if seed % 2 else None,
            episode_steps=steps if seed % 4 == 1 else None,
            exploration_std=rng.choice([0.1, 1]),
            process_std=rng.choice([0, 0.1, 1]),
            sensor_std=rng.choice([0, 0.1, 0.5]),
            rng=rng,
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                G = cm.mare_qlearn(data, *weights, gamma).G
            except cm.MareError:
                outcomes["an error", "-"] += 1
                continue
        gain = "stabilizes" if radius(A, B, G, gamma) < 1 else "destabilizes"
        outcomes[gain, "yes" if caught else "no"] += 1
    yield "gain", "warned", "runs"
    yield from ((*outcome, count) for outcome, count in sorted(outcomes.items()))


def faults(quick):
    """how often faulty and good logs warn or are refused, over 50 seeds"""
    yield "log", "kind", "warned or refused", "quiet and within 99% intervals", "quiet and outside"
    for kind, logs in ("faulty", FAULTY), ("good", GOOD):
        for name, log in logs.items():
            runs = [outcome(log, seed) for seed in range(10 if quick else 50)]
            said, right = np.mean([(bool(messages), within) for messages, within in runs], axis=0)
            yield (
                name.replace(",", ";"),
                kind,
                *(
                    "-" if np.isnan(share) else f"{abs(share):.1%}"
                    for share in (said, right, 1 - said - right)
                ),
            )


def multiplicative(quick):
    """the default and "moments" under multiplicative noise: 5,000 closed-loop steps, 50 seeds"""
    yield (
        "plant", "process_std", "default names moments", "default stabilizes", "default's error",
        "moments stabilizes", "its error", "covers X", "covers G", "it warns",
    )  # fmt: skip
    seeds = range(5 if quick else 50)
    for (name, (problem, noise)), process_std in product(MULTIPLICATIVE.items(), [0, 0.3]):
        runs = []
        for seed in seeds:
            data, truth = multiplicative_log(name, seed, process_std=process_std)
            (default, said), (moments, warned) = (
                learn(data, problem, estimator=estimator) for estimator in (None, "moments")
            )
            stable = [
                cm.lossy_analysis(problem[0], one.G, problem[3], multiplicative=noise).stable
                for one in (default, moments)
            ]
            ends = [(*moments.interval(key), getattr(truth, key)) for key in "XG"]
            runs.append([
                any("'moments'" in message for message in said), stable[0],
                error(default.X, truth.X), stable[1], error(moments.X, truth.X),
                *(np.mean((low <= true) & (true <= high)) for low, high, true in ends),
                bool(warned),
            ])  # fmt: skip
        shares = np.mean(runs, axis=0)
        shares[[2, 4]] = np.median(runs, axis=0)[[2, 4]]
        yield name, process_std, *(f"{share:.1%}" for share in shares)
    said = [outcome(log, seed)[0] for log in GOOD.values() for seed in seeds]
    named = sum(any("'moments'" in message for message in messages) for messages in said)
    yield "good logs on which the default names moments", f"{named} of {len(said)}"


def unacknowledged(quick):
    """the paper's plant at gamma = 0.7, from 20,000 commands with unrecorded losses; 100 seeds"""
    X, errors, hits = cm.mare(*PAPER).X, [], []
    for seed in range(5 if quick else 100):
        data = cm.collect_data(PAPER[0], 20_000, gamma=0.7, acknowledged=False, rng=seed)
        result = cm.mare_qlearn(data, *PAPER[1:])
        low, high = result.interval("X")
        errors.append(error(result.X, X))
        hits.append(np.mean((low <= X) & (high >= X)))
    yield "median error in X", "largest", "coverage"
    yield figure(np.median(errors)), figure(max(errors)), f"{np.mean(hits):.1%}"

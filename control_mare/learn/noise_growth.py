"""The test for noise that grows with the state or the input, which a fit of A and B cannot see.

It asks whether the rank of an error's size depends on the products of the signals. Ranks keep the
test valid however heavy the tails of the noise are.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.stats import rankdata

from .._util import TINY, Array, symmetric
from ..solve import Problem, solve
from .fit import Fit
from .fit_checks import SIGNIFICANCE, excitation_doubts, form_doubts, subsample
from .least_squares import (
    improvement,
    lengths,
    product_pairs,
    products,
    regress,
    size_weights,
    triangle,
)
from .loss_checks import lost_commands
from .moments import MAX_SIGNALS
from .residuals import Residuals, sensor_part

_SAMPLES = 4  # for each feature, below which there is no test
_BEYOND_LOSSES = 0.25  # of the growth: if lost commands leave less, they may be its cause
_HUBER_STEPS = 3  # of reweighted least squares
_MATTERS = 0.01  # a smaller relative change in X earns no warning
# A short log cannot reach the usual significance. A weaker sign will do if the stakes are high.
_SUSPECT = 0.03  # the p-value
_GRAVE = 0.25  # the relative change in X


class _Sample(NamedTuple):
    """Some transitions, with the errors' mean taken out as far as a cubic can."""

    rows: Array
    z: Array  # the state and the input, each over its ``units``
    units: Array
    weights: Array
    errors: Array

    @property
    def features(self) -> Array:
        """The constant and the products, weighted so that they are bounded."""
        return np.column_stack([np.ones(len(self.z)), products(self.z)]) * self.weights**2


def growing_noise_doubts(fit: Fit, problem: Problem) -> list[str]:
    """All the doubts about data that show such noise, or none if they do not.

    The usual checks assume noise of one size, and would blame the wrong cause. So they run on a
    weighted fit. If that finds another fault, such as a nonlinearity, the growth may come from it.
    """
    regression, record = fit.regression, fit.regression.record
    signals = regression.n + regression.m
    needed = _SAMPLES * (2 * signals + products(np.ones((1, signals))).size)
    if regression.exact or record.lags is not None or len(regression.rows) < needed:
        return []
    sample = _sample(fit)
    if (p_value := _p_value(sample, fit)) >= _SUSPECT:
        return []
    if _change_in_cost(sample, fit, problem) < (_MATTERS if p_value < SIGNIFICANCE else _GRAVE):
        return []
    weighted = Fit(fit.record, instruments=False, weighted=True)
    if weighted.regression.sensor_noise_test.p_value < SIGNIFICANCE:
        weighted = Fit(fit.record, instruments=True, weighted=True)
    if faults := form_doubts(weighted):
        return [] if form_doubts(fit) else faults
    remedy = "Use estimator='moments'"
    if record.rates is not None:
        remedy += ", on a log of the inputs that were applied"
    if signals > MAX_SIGNALS:
        remedy += f", on a model with at most {MAX_SIGNALS} states and inputs"
    grows = "grows" if p_value < SIGNIFICANCE else "seems to grow"
    return [
        f"the noise {grows} with the state or the input, as multiplicative noise does. A fit of A "
        "and B cannot see that, so a gain from such a fit may not stabilize the plant. "
        f"{remedy}{'' if p_value < SIGNIFICANCE else ', or record more to be sure'}",
        *excitation_doubts(weighted),
    ]


def _sample(fit: Fit) -> _Sample:
    regression, record = fit.regression, fit.regression.record
    sensor_noise = fit.instruments or regression.sensor_noise_test.p_value < 0.01
    rows = subsample(record.transitions(1 + sensor_noise))
    one, z, errors = np.ones((len(rows), 1)), record.table[rows], fit.errors(rows)
    if sensor_noise:
        z = z - sensor_part(fit, rows)
    weights, units = size_weights(z)[:, None], lengths(z) / len(z) ** 0.5
    z = z / units
    cubic = np.hstack([one, z, products(z), z**3])
    # Huber's weights keep a few outliers from tilting the mean, which would look like growth.
    robust = weights
    for _ in range(_HUBER_STEPS):
        errors = errors - cubic @ regress(errors * robust, cubic * robust)
        sizes = np.linalg.norm(errors * weights / lengths(errors * weights), axis=1, keepdims=True)
        robust = weights / np.sqrt(np.maximum(sizes / (3 * np.median(sizes) + TINY), 1))
    return _Sample(rows, z, units, weights, errors * regression.noisy)


def _p_value(sample: _Sample, fit: Fit) -> float:
    """The chance of so much growth in the errors without a cause, beyond any lost commands."""
    record, n, features = fit.regression.record, fit.regression.n, sample.features
    sizes = _ranks(sample.errors[:, fit.regression.noisy])

    def growth(base: Array) -> tuple[float, float]:
        cuts = np.cumsum([sizes.shape[1], base.shape[1]])
        parts = np.split(triangle(np.hstack([sizes, base, features])), cuts, axis=1)
        found = improvement(parts[0], parts[1], parts[2], len(sizes))
        return found.p_value, float(np.max(found.size) ** 2)

    one = np.ones((len(sizes), 1))
    p_value, total = growth(one)
    if p_value >= _SUSPECT:
        return p_value
    # A lost command errs by the change that it asked for: from 0, from u0 or from the last input.
    u, u0 = record.inputs(sample.rows), fit.operating_point[n:] - fit.regression.centre[n:]
    changes = u + fit.regression.centre[n:], u - u0, u - record.inputs(sample.rows - 1)
    asked = _ranks(np.nan_to_num(np.hstack([*changes, *(change @ fit.B.T for change in changes)])))
    p_rest, rest = growth(np.hstack([one, asked, asked**2, asked**3]))
    if p_rest < SIGNIFICANCE and rest > _BEYOND_LOSSES * total:
        return p_value
    if record.rates is not None or any(lost_commands(Residuals(fit), fit)):
        return max(p_rest, SIGNIFICANCE)  # beside losses, a small rest is only a weak sign
    return p_value


def _ranks(columns: Array) -> Array:
    """The rank of each entry's size in its column, from -1/2 to 1/2."""
    return rankdata(np.abs(columns), axis=0) / len(columns) - 0.5


def _change_in_cost(sample: _Sample, fit: Fit, problem: Problem) -> float:
    """The relative rise in X that the growth causes, to first order. It is tiny for rounding."""
    try:
        solution = solve(problem)
    except LinAlgError:
        return np.inf
    n, signals = len(problem.A), len(sample.units)
    cost = np.vecdot(sample.errors @ solution.X, sample.errors)[:, None]
    slopes = regress(cost * sample.weights**2, sample.features)[1:, 0]
    added = np.zeros((signals, signals))
    added[product_pairs(signals)] = slopes
    added = symmetric(added) / sample.units / sample.units[:, None]
    if fit.regression.record.rates is None:
        added[n:, n:] *= 1 + problem.channel.variance
    else:  # that block is the losses', which are known
        added[n:, n:] = 0
    policy = np.vstack([np.eye(n), -problem.channel.gammas[:, None] * solution.G])
    scaled, units = problem.balanced()
    loop = scaled.loop(units.gain(-policy[n:]))
    change = loop.solve(units.states.form(policy.T @ added @ policy))
    X = units.states.form(solution.X)
    return float(np.max(change.diagonal() / scaled.sizes(X) ** 2))

"""Noise that grows with the state or the input, which a fit of A and B cannot see.

With z = [x; u], the covariance of the error e in a step is a constant plus a linear map of zz':

    E[e_a e_b | z] = W[a, b] + sum over i, j of C[a, b, i, j] z_i z_j

One regression of ee' on zz' says whether C stands out from chance, how much it adds to the cost,
and what it is. The MARE needs the map to keep X positive, so C is fitted by terms M = [A_k B_k], as
the sum of M zz' M', with as few as the data ask for. A projection on all positive maps would keep
the positive half of the sampling error, and so inflate X.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.stats import rankdata

from .._util import Array, DataError
from ..solve import Problem
from .fit import Fit
from .least_squares import (
    BLOCKS,
    deviations,
    improvement,
    lengths,
    quadratic,
    size_weights,
    span,
    unexplained,
    whitening,
)
from .regression import Regression
from .residuals import Residuals

MAX_MOMENTS = 12  # states and inputs together; C has up to 20,000 entries at this size
_MOST_SAMPLES = 200_000  # that C is learned from
_SILENT = 1e-7  # of the largest error: a direction with less has no noise
_DEPENDENT = 1e-6  # a relative singular value at which the products of the signals repeat
_SAMPLES_TO_TEST = 4  # for each feature
_SAMPLES_TO_LEARN = 25  # for each feature; with fewer, the jackknife lets unstable gains pass
_NULL_DRAWS = 60  # of sampling error alone
_LEVEL = 0.8  # of those that a term must beat; a missed one does more harm than a needless one
_NEGLIGIBLE = 1e-5  # of the moments: a smaller term is what the optimizer left over


class Variance:
    """The regression of ee' on zz', in white coordinates, with less weight on large samples.

    Under sensor noise, z is the part of the sample that the instruments predict: a glitch makes
    both the sample and the next error large, which would pass for growth.
    """

    def __init__(self, residuals: Residuals) -> None:
        self.fit, regression, data = residuals.fit, residuals.regression, residuals.data
        signals = residuals.predicted[:, regression.fits_offset :] / data.one
        self._signals = signals = signals - regression.equilibrium(self.fit.coefficients)
        weights, one = size_weights(signals), np.ones((len(signals), 1))
        self._white = whitening(signals * weights) * len(signals) ** 0.5
        z = signals @ self._white
        # Noise that multiplies a signal about an operating point has terms that are linear in z.
        plain = np.hstack([one, z]) if self.fit.operating_point.any() else one
        self._plain, self._weights = plain * weights**2, weights
        self._products = self._products_of(signals) * weights**2
        self.features = np.hstack([self._plain, self._products])

        # A cubic takes up a mild nonlinearity, which would pass for growth too.
        cubic = span(np.hstack([one, z, self._products_of(signals), z**3]) * weights)
        errors = residuals.errors / data.one * weights
        self._errors = errors - cubic @ (cubic.T @ errors)
        self._errors /= max(1 - cubic.shape[1] / len(z), 1 / len(z)) ** 0.5

    def _products_of(self, signals: Array) -> Array:
        """All the products of a few signals, or the squares of many."""
        if signals.shape[1] > MAX_MOMENTS:
            return (signals / lengths(self._signals)) ** 2
        return quadratic(signals @ self._white)

    def p_value(self) -> float:
        """The chance of so much growth in the errors without a cause, beyond any stated losses."""
        regression, count = self.fit.regression, len(self._errors)
        if count < _SAMPLES_TO_TEST * self.features.shape[1]:
            return 1.0
        one, errors = np.ones((count, 1)), self._errors[:, regression.noisy]
        if regression.record._rates is None:
            # Ranks keep the test valid however heavy the tails of the noise are.
            sizes = rankdata(np.abs(errors / self._weights), axis=0)
            return improvement(sizes, one, self.features, count)
        commands = self._signals[:, regression.n :] + self.fit.operating_point[regression.p :]
        losses = np.hstack([self._plain, quadratic(commands) * self._weights**2])
        return improvement(errors**2, losses, self._products, count)

    def rise(self, problem: Problem, X: Array, G: Array) -> float:
        """The share by which the growth raises the cost of a step, over the logged states."""
        regression, n = self.fit.regression, len(X)
        harm = np.vecdot(self._errors @ X, self._errors)
        # A product that never varies, as under a two-level input, gets no slope.
        own = unexplained(self._products, self._plain)
        slopes = np.linalg.lstsq(own, harm, rcond=_DEPENDENT)[0]
        x = self._signals[:, :n] * self._weights
        z = np.hstack([x, -x @ (problem.channel.gammas[:, None] * G).T])
        added = self._products_of(z) @ slopes
        if regression.record._rates is not None:  # the commands' own part is that of the losses
            added -= self._products_of(z * (np.arange(z.shape[1]) >= n)) @ slopes
        return float(added.sum() / np.vdot(z @ problem.cost, z))

    @cached_property
    def terms(self) -> Array:
        """Each [A_k B_k] of the multiplicative noise: the estimate, and then its replicates."""
        e, z = span(self._errors, cutoff=_SILENT), self._signals @ self._white * self._weights
        growth = np.array_split(span(unexplained(self._products, self._plain)), BLOCKS)

        def moments(v: Array) -> Array:
            """The part of vv' along each feature: in the whole log, and without each block."""
            products = unexplained((v[:, :, None] * v[:, None]).reshape(len(v), -1), self._plain)
            parts = [H.T @ P for H, P in zip(growth, np.array_split(products, BLOCKS), strict=True)]
            sums = np.sum(parts, axis=0) - np.array([0 * parts[0], *parts])
            return np.reshape(sums, (*sums.shape[:2], v.shape[1], v.shape[1]))

        terms = _fewest_terms(moments(e), moments(z))
        return np.asarray(self._errors.T @ e @ terms @ self._white.T)

    def additive(self) -> Array:
        """W: what the multiplicative noise leaves of the errors' covariance."""
        driven = self._signals * self._weights @ self.terms[0].mT
        return intercept(self._errors, self._plain) - intercept(driven, self._plain).sum(axis=0)


def intercept(errors: Array, features: Array) -> Array:
    """The coefficient of the first feature, in the regression of ee' on them all."""
    own = unexplained(features[:, :1], features[:, 1:])
    return np.asarray(errors.mT @ (own * errors) / np.vdot(own, own))


def learn_variance(regression: Regression) -> Variance:
    """The estimator "moments", with its weighted fit. Raises DataError if C cannot be learned."""
    if regression.n + regression.m > MAX_MOMENTS:
        raise DataError(f"estimator='moments' handles up to {MAX_MOMENTS} states and inputs")
    if regression.record._rates is not None:
        raise DataError("estimator='moments' needs the inputs that were applied. Log those")
    weights = np.ones((len(regression.record._table), 1))
    weights[regression.rows] = size_weights(regression.record._table[regression.rows])
    variance = Variance(Residuals(Fit(Regression(regression.given, weights)), _MOST_SAMPLES))
    count, features = variance.features.shape
    if count < (needed := _SAMPLES_TO_LEARN * features):
        raise DataError(f"estimator='moments' needs {needed} transitions; got {count}. Record more")
    if span(variance.features, cutoff=_DEPENDENT).shape[1] < features:
        raise DataError(
            "estimator='moments' needs the products of the signals to be independent, which they "
            "are not under a two-level input. Explore with Gaussian noise"
        )
    return variance


def _fewest_terms(Y: Array, F: Array) -> Array:
    """Terms M, for which the sum of M F M' fits Y as well as sampling error allows.

    Y and F are the moments of the errors and of the signals, as (replicate, feature, row, column).
    Terms are added while the best next one lowers the misfit faster than it would for sampling
    error alone. The whole log decides how many there are.
    """
    size, unit = np.linalg.norm(Y[0]) or 1.0, np.linalg.norm(F[0]) / len(F[0]) ** 0.5
    Y, F, shape = Y / size, F / unit, (Y.shape[-1], F.shape[-1])
    terms = np.zeros((0, *shape))

    def left(terms: Array, k: int) -> Array:
        return np.asarray(Y[k] - np.sum(terms[:, None] @ F[k] @ terms[:, None].mT, axis=0))

    def misfit_and_gradient(flat: Array, k: int) -> tuple[float, Array]:
        terms = flat.reshape(-1, *shape)
        misfit = left(terms, k)
        gradient = -4 * np.sum(misfit @ terms[:, None] @ F[k], axis=1)
        return float(np.sum(misfit**2)), gradient.ravel()

    def fitted(start: Array, k: int) -> Array:
        best = minimize(misfit_and_gradient, start.ravel(), (k,), "L-BFGS-B", jac=True, tol=1e-12)
        return np.reshape(best.x, start.shape)

    while len(terms) < shape[0] * shape[1]:
        misfits = np.array([left(terms, k) for k in range(len(Y))])
        misfits = np.concatenate([misfits[:1], deviations(misfits[1:], _NULL_DRAWS)])
        # The misfit falls with the outer product of a small new term, by this quadratic form.
        slopes = np.einsum("dfab,fij->daibj", misfits, F[0], optimize=True)
        values, vectors = np.linalg.eigh(slopes.reshape(len(slopes), shape[0] * shape[1], -1))
        if values[0, -1] <= max(np.quantile(values[1:, -1], _LEVEL), _NEGLIGIBLE):
            break
        term = values[0, -1] ** 0.5 * vectors[0, :, -1].reshape(1, *shape)
        terms = fitted(np.concatenate([terms, term]), 0)
    replicates = [fitted(terms, k) if len(terms) else terms for k in range(len(Y))]
    return np.asarray(np.sqrt(size / unit) * np.array(replicates))

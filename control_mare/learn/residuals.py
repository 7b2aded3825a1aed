"""The errors of a fit, sample by sample, and tests of what they depend on."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .._util import Array
from .fit import Fit
from .least_squares import lengths, regress, span

_MOST_SAMPLES = 20_000  # that a test reads
_INPUT_LAGS = 30  # the longest delay that is looked for
_OWN_LAGS = 6
_FALSE_ALARMS = 1e-3  # the chance that any correlation of a good log leaves its band
_SILENT = 1e-7  # of a signal: a smaller part of it is rounding
_LEAST_VARIANCE = 0.3  # of a score, against that under white noise; less is an error of estimation
# How many steps apart errors may be correlated, if the estimator's model of the noise is right.
_COLOUR = {"pairs": 0, "iv": 1, "inputs": 8}


class Correlations(NamedTuple):
    """Of each signal's error with each older signal, as (lag, older signal, error)."""

    lags: Array
    scores: Array  # in standard deviations of what chance gives
    shares: Array  # of the error's variance that the older signal explains

    @property
    def band(self) -> float:
        """The score that a good log stays under, by Bonferroni's bound."""
        return float(-ndtri(_FALSE_ALARMS / 2 / self.scores.size))


class Residuals:
    """If the model is right, the error in a step owes nothing to its instruments."""

    def __init__(self, fit: Fit, most: int = _MOST_SAMPLES) -> None:
        self.fit, self.regression = fit, fit.regression
        self.rows = fit.regression.some_rows(most)
        self.data = data = fit.regression.samples(self.rows, fit.past)
        self.z, self.instruments = data.regressors, fit.instruments(data)
        self.errors = (data.target - self.z @ fit.coefficients.T) * fit.regression.noisy
        self.predicted = fit.predicted(self.z, data)
        self.basis = span(self.predicted, lengths(self.z))

    def _unfitted(self, signals: Array) -> Array:
        """The signals, each of length 1, less the part that the fit has absorbed."""
        z, signals = self.z / lengths(self.z), signals / lengths(signals)
        return np.asarray(signals - self.basis @ regress(z.T @ signals, z.T @ self.basis))

    def p_value(self, signals: Array) -> float:
        """Of the score test that the errors owe nothing to these signals.

        It allows for the fit, for feedback, and for noise that varies in size.
        """
        Z = span(self._unfitted(signals), np.ones(signals.shape[1]), _SILENT)
        errors, score = span(self.errors, cutoff=_SILENT), 0.0
        lags = range(1, 1 + _COLOUR[self.fit.estimator])
        overlaps = {lag: Z[lag:].T @ Z[:-lag] for lag in lags}
        for e in errors.T * len(Z) ** 0.5:
            terms = Z * e[:, None]
            shared = sum(e[lag:] @ e[:-lag] / len(Z) * (M + M.T) for lag, M in overlaps.items())
            values, vectors = np.linalg.eigh(terms.T @ terms + shared)
            score += np.sum((terms.sum(axis=0) @ vectors) ** 2 / values.clip(_LEAST_VARIANCE))
        free = errors.shape[1] * Z.shape[1]
        return float(chdtrc(free, score)) if free else 1.0

    @cached_property
    def sargan(self) -> float:
        """The p-value of Sargan's test, that the instruments do not predict the errors."""
        overall = self.p_value(self.instruments)
        if self.fit.estimator != "pairs" or self.regression.memory == 1:
            return overall
        # Sensor noise shows most in the previous sample, which all the older ones would dilute.
        previous = self.data.past[:, : self.regression.p + self.regression.m]
        return min(self.p_value(previous), 10 * overall)

    def shifted(self, values: Array, lag: int) -> Array:
        """Values for each row, taken so many steps back or ahead, and zero where there are none."""
        index = (np.arange(len(self.rows)) - lag).clip(0, len(self.rows) - 1)
        positions = self.regression.record._positions[self.rows]
        known = (self.rows[index] == self.rows - lag) & (positions[index] == positions - lag)
        return np.asarray(values[index] * known[:, None])

    @cached_property
    def with_inputs(self) -> Correlations:
        """A delay shows here."""
        p, lags = self.regression.p, self.regression.depth + np.arange(_INPUT_LAGS)
        return self._correlate(lags, [self.regression.older(self.rows, k)[:, p:] for k in lags])

    @cached_property
    def with_errors(self) -> Correlations:
        """Coloured noise shows here. White sensor noise alone ties an error to the one before."""
        lags = (self.fit.estimator == "iv") + np.arange(1, _OWN_LAGS + 1)
        return self._correlate(lags, [self.shifted(self.errors, lag) for lag in lags.tolist()])

    def _correlate(self, lags: Array, older: list[Array]) -> Correlations:
        """The score test for one signal and one error at a time."""
        Z, E = self._unfitted(np.hstack(older)), self.errors / lengths(self.errors)
        Z = Z / lengths(Z) * (lengths(Z) > _SILENT)
        sums, white = Z.T @ E, (Z**2).T @ E**2
        variances = white.copy()
        for lag in range(1, 1 + _COLOUR[self.fit.estimator]):
            variances += 2 * (Z[lag:] * Z[:-lag]).T @ (E[lag:] * E[:-lag])
        variances = np.maximum(variances, _LEAST_VARIANCE * white)
        scores = sums / np.sqrt(np.where(variances > 0, variances, np.inf))
        shape = len(lags), -1, self.regression.p
        return Correlations(lags, scores.reshape(shape), sums.reshape(shape) ** 2)

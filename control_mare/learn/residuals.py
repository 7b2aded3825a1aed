"""The errors of the one-step fit, sample by sample, and their correlations with the past."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._util import Array
from .fit import Fit
from .least_squares import lengths, regress, span, unexplained

_MOST_SAMPLES = 20_000  # that the checks read, in so many stretches:
_STRETCHES = 10
_INPUT_LAGS = 30  # the longest delay that is looked for
_OWN_LAGS = 6
_FALSE_ALARMS = 1e-3  # the chance that any correlation of a good log leaves its band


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
    """If the model is right, the error in a step owes nothing to the samples before it."""

    def __init__(self, fit: Fit) -> None:
        regression, self.instruments = fit.regression, fit.instruments
        self.record = record = regression.record
        rows = record.transitions(record.depth + fit.instruments)
        if len(rows) > _MOST_SAMPLES:
            parts = np.array_split(rows, _STRETCHES)
            rows = np.concatenate([part[: _MOST_SAMPLES // _STRETCHES] for part in parts])
        self.rows, self.p = rows, regression.p
        self.one = np.ones((len(rows), 1))[:, : regression.fits_offset]
        self.x, self.u = record.states(rows), record.inputs(rows)
        self.regressors = np.hstack([self.one, self.x, self.u])
        self.target = record.table[rows + 1, : self.p]
        self.errors = fit.errors(rows)
        self.steps = self.target - self.x[:, : self.p]
        # An error that is nothing beside the motion in a step cannot matter.
        self.noisy = np.linalg.norm(self.errors, axis=0) > 1e-6 * lengths(self.steps)

    def older(self, lag: int) -> Array:
        """The samples so many steps back, and zero before the start of an episode."""
        known = self.record.positions[self.rows] >= lag
        return np.where(known[:, None], self.record.table[np.maximum(self.rows - lag, 0)], 0.0)

    @cached_property
    def with_inputs(self) -> Correlations:
        """A delay shows here."""
        lags = self.record.depth + np.arange(_INPUT_LAGS)
        return self._correlate(lags, [self.older(lag)[:, self.p :] for lag in lags.tolist()])

    @cached_property
    def with_errors(self) -> Correlations:
        """Coloured noise shows here. White sensor noise alone ties an error to the one before."""
        lags, older = self.instruments + np.arange(1, _OWN_LAGS + 1), []
        for lag in lags:
            back = np.maximum(np.arange(len(self.rows)) - lag, 0)
            known = self.rows[back] == self.rows - lag
            known &= self.record.positions[self.rows] >= lag
            older.append(self.errors[back] * known[:, None])
        return self._correlate(lags, older)

    @cached_property
    def _fitted_on(self) -> Array:
        """An orthonormal basis of the regressors, as far as the instruments predict them."""
        if not self.instruments:
            return span(self.regressors)
        before = np.hstack([np.ones((len(self.rows), 1)), self.older(1)])
        instruments = np.hstack([before, unexplained(self.u, np.hstack([before, self.x]))])
        return span(self.regressors - unexplained(self.regressors, instruments))

    def _correlate(self, lags: Array, older: list[Array]) -> Correlations:
        """Score tests, which allow for the fit, for feedback, and for noise that varies in size."""
        Z, basis = np.hstack(older), self._fitted_on
        X, size = self.regressors / lengths(self.regressors), lengths(Z)
        # What the fit has absorbed is taken out of the older signals, and out of the errors.
        Z = Z - basis @ regress(X.T @ Z, X.T @ basis)
        Z = Z / lengths(Z) * (lengths(Z) > 1e-7 * size)
        E = self.errors - X @ regress(basis.T @ self.errors, basis.T @ X)
        E = E / lengths(E) * self.noisy
        sums, variances = Z.T @ E, (Z**2).T @ E**2
        if self.instruments:  # neighbouring errors share a sample of the sensor noise
            shared = 2 * (Z[1:] * Z[:-1]).T @ (E[1:] * E[:-1])
            variances = np.maximum(variances + shared, variances / 10)
        scores = sums / np.sqrt(np.where(variances > 0, variances, np.inf))
        shape = len(lags), -1, self.p
        return Correlations(lags, scores.reshape(shape), sums.reshape(shape) ** 2)

    def along_inputs(self, A: Array, B: Array) -> Array:
        """For each step, the change in its inputs that would best explain the errors.

        With lags, an input enters the predictions of several steps, and all their errors count.
        Each signal is weighed by its noise.
        """
        p, m, depth = self.p, B.shape[1], self.record.depth
        effects = [B[:p], *np.split(A[:p, p * depth :], range(m, m * depth, m), axis=1)][:depth]
        sizes = np.maximum(lengths(self.errors), 1e-6 * lengths(self.steps))
        later = []
        for lead in range(depth):
            ahead = np.minimum(np.arange(len(self.rows)) + lead, len(self.rows) - 1)
            later.append(
                self.errors[ahead] / sizes * (self.rows[ahead] == self.rows + lead)[:, None]
            )
        return regress(np.hstack(later).T, np.concatenate([M / sizes[:, None] for M in effects])).T


def sensor_part(fit: Fit, rows: Array) -> Array:
    """The part of each sample that may be sensor noise, or what feedback made of that.

    A glitch of a sensor makes both the sample and the next error large, which would pass for noise
    that grows with the signals. The rest of the sample owes nothing to it.
    """
    regression, table = fit.regression, fit.regression.record.table
    before = np.hstack([np.ones((len(rows), 1)), table[rows - 1]])
    news = fit.errors(rows - 1)
    return news @ regress(table[rows], np.hstack([news, before]))[: regression.p]

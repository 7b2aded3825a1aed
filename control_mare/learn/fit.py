"""A and B by two-stage least squares, and how far the data pin them down.

An instrument is a signal that moves with the state and the input, and not with the error of the
step. Which signals do that depends on the noise:

- "pairs" takes the present sample. That is least squares, and allows white process noise.
- "iv" takes older samples, and the input's own motion. That allows white sensor noise too.
- "inputs" takes only the input's own motion, now and earlier. That allows noise of any colour.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._util import Array, DataError, NoSolutionError
from ..stabilizability import NOISE, CriticalRate, OuterModes, critical_rate, stabilizable_modes
from .least_squares import deviations, lengths, regress, span, unexplained
from .regression import Columns, Regression

DRAWS = 200  # plausible plants: enough to see a failure rate of 1%
_MORE_MOTIONS = 8  # older motions of the input, beyond the n that it takes to reach every state


class Fit:
    """The coefficients, as (target, regressor), with the instruments of one estimator."""

    def __init__(self, regression: Regression, estimator: str = "pairs") -> None:
        self.regression, self.estimator = regression, estimator
        factors = regression.factors if estimator == "pairs" else regression.compressed(self.past)
        data = regression.split(np.concatenate(factors))
        # Surplus lags of a noise-free plant are no regressors of their own.
        project = regression.basis[1]
        states = np.eye(regression.n) if len(project) == regression.n else project
        self._expand = block_diag(np.eye(int(regression.fits_offset)), states, np.eye(regression.m))
        z = data.regressors @ self._expand.T

        basis = span(predicted := self.predicted(z, data), lengths(z))
        if estimator != "pairs" and basis.shape[1] < z.shape[1]:
            raise DataError(
                f"too few samples follow another in their episode for estimator={estimator!r}, or "
                "they do not move every state. Record longer episodes, or use estimator='pairs'"
            )
        fitted = regress(data.target, predicted)
        # The errors are orthogonal to the basis. Keep each block's part of those equations.
        H, Z, Y = (np.stack(np.split(M, len(factors))) for M in (basis, z, data.target))
        self._products, self._scores = H.mT @ Z, H.mT @ (Y - Z @ fitted)
        self.coefficients = fitted.T @ self._expand
        if regression.exact:
            # Rounding residue would pass for a coupling, and gamma_c jumps with those.
            effect = lengths(data.regressors) / lengths(data.target)[:, None]
            self.coefficients[np.abs(self.coefficients) * effect < regression.precision] = 0
        self.plant = regression.plant(self.coefficients)
        self.A, self.B = np.hsplit(self.plant, [regression.n])

    def past(self, rows: Array) -> Array:
        """The older signals among the instruments of these rows."""
        regression = self.regression
        if self.estimator != "inputs":
            return regression.past(rows)
        lags = range(regression.n + _MORE_MOTIONS)
        return np.hstack([regression.older(rows, lag, self._own_motion) for lag in lags])

    def instruments(self, data: Columns) -> Array:
        """Those of "pairs" include older samples, which leave its fit as it is but test it."""
        if self.estimator == "pairs":
            return np.hstack([data.regressors, data.past])
        if self.estimator == "inputs":
            return np.hstack([data.base, data.past])
        own = unexplained(data.u, np.hstack([data.base, data.past, data.x]))
        return np.hstack([data.base, data.past, own])

    def predicted(self, z: Array, data: Columns) -> Array:
        """The first stage: the regressors z, as far as the instruments predict them."""
        return z if self.estimator == "pairs" else z - unexplained(z, self.instruments(data))

    @cached_property
    def _own_motion(self) -> Array:
        """For each sample, the part of the input that the state and the past do not predict."""
        regression = self.regression
        data = regression.split(np.concatenate(regression.compressed(regression.past)))
        feedback = regress(data.u, np.hstack([data.base, data.past, data.x]))
        own = np.zeros((len(regression.record._table), regression.m))
        for rows in regression.blocks:
            data = regression.samples(rows, regression.past)
            own[rows] = data.u - np.hstack([data.base, data.past, data.x]) @ feedback
        return own

    def without(self, blocks: int | slice) -> Array:
        """The coefficients from the other blocks."""
        products = np.delete(self._products, blocks, axis=0).sum(axis=0)
        scores = np.delete(self._scores, blocks, axis=0).sum(axis=0)
        return np.asarray(self.coefficients + regress(scores, products).T @ self._expand)

    @cached_property
    def replicates(self) -> Array:
        """The jackknife: the coefficients with each block left out in turn."""
        return np.array([self.without(block) for block in range(len(self._scores))])

    def draw(self, count: int, random: np.random.Generator | None = None) -> Array:
        """So many [A B] that are plausible, given the data."""
        return self.regression.plant(self.coefficients + deviations(self.replicates, count, random))

    @cached_property
    def operating_point(self) -> Array:
        """The measurements and then the inputs, in the log's units."""
        return self.regression.centre + self.regression.equilibrium(self.coefficients)

    @cached_property
    def modes(self) -> OuterModes:
        precision = min(self.regression.precision, 1e-11) if self.regression.exact else NOISE
        try:
            return stabilizable_modes(self.A, self.B, precision)
        except NoSolutionError as error:
            raise NoSolutionError(f"as the data show it, {error}") from None

    @cached_property
    def gamma_c(self) -> CriticalRate:
        return critical_rate(self.modes)

    def gamma_c_interval(self, level: float) -> tuple[float, float]:
        value = self.gamma_c.value
        if self.regression.exact:
            slack = max(1e-9, self.regression.precision)
            return max(value - slack, 0.0), min(value + slack, 1.0)
        if self.regression.spare_samples < 1:
            return 0.0, 1.0
        rates = generic_rates(self.draw(DRAWS))
        low, high = np.quantile(rates, [(1 - level) / 2, (1 + level) / 2])
        # gamma_c has a corner at 0, where percentiles alone would miss a marginal plant.
        return float(min(low, value) if rates.all() else 0.0), float(max(high, value))


def generic_rates(plants: Array) -> Array:
    """gamma_c of each [A B]. A noisy fit has no special structure, so its poles decide."""
    n, signals = plants.shape[-2:]
    growth = 2 * np.log(np.maximum(np.abs(np.linalg.eigvals(plants[..., :n])), 1))
    return np.asarray(-np.expm1(-np.maximum(growth.max(-1), growth.sum(-1) / (signals - n))))

"""The fitted one-step model, and how far the data pin it down."""

from functools import cached_property

import numpy as np

from .._util import Array, DataError, NoSolutionError
from ..data import Record
from ..stabilizability import NOISE, CriticalRate, OuterModes, critical_rate, stabilizable_modes
from .excitation import require_excitation, require_range, require_samples
from .least_squares import lengths
from .regression import Regression

_MOST_LAGGED = 1200  # the time grows as the cube, and this many take about a quarter of an hour
_DRAWS = 200  # plausible plants: enough to see a failure rate of 1%


class Fit:
    """A and B by least squares or, against sensor noise, by instrumental variables.

    With ``instruments=None`` the data choose: a likelihood-ratio test, at 1%, asks whether the
    previous sample improves the prediction.
    """

    def __init__(
        self, record: Record, instruments: bool | None = None, weighted: bool = False
    ) -> None:
        if record.lags is not None and (size := len(record.state_labels)) > _MOST_LAGGED:
            raise DataError(
                f"lags must give a state of at most {_MOST_LAGGED} entries; got {size}, from "
                f"lags={record.lags}. Use fewer, and for a slow plant keep only every few samples"
            )
        require_samples(record)
        require_range(record)
        self.record = record  # as it was given
        self.regression = regression = Regression(record, weighted)
        require_excitation(regression)
        needed = 2 * (regression.n + regression.m) + 1
        if instruments and regression.consecutive_pairs < needed:
            raise DataError(
                f"too few samples: estimator='iv' needs {needed} transitions that follow another "
                f"in their episode; got {regression.consecutive_pairs}. Record longer episodes"
            )
        # The test for sensor noise needs transitions that follow one another.
        self.untested = (
            instruments is None and regression.consecutive_pairs <= needed + regression.n
        )
        self.instruments = (
            regression.sensor_noise_test.p_value < 0.01 if instruments is None else instruments
        )
        self.ruled_out_sensor_noise = instruments is None and not (
            self.instruments or self.untested
        )
        self.coefficients = regression.coefficients(self.instruments)
        if regression.exact:
            # Rounding residue would pass for a coupling, and gamma_c jumps with those.
            effect = lengths(regression.all.regressors) / lengths(regression.all.target)[:, None]
            self.coefficients[np.abs(self.coefficients) * effect < regression.precision] = 0
        self.A, self.B = regression.model(self.coefficients)

    def errors(self, rows: Array) -> Array:
        """The error in predicting the measurements that follow each of these rows."""
        regression, record = self.regression, self.regression.record
        one = np.ones((len(rows), int(regression.fits_offset)))
        regressors = np.hstack([one, record.states(rows), record.inputs(rows)])
        return record.table[rows + 1, : regression.p] - regressors @ self.coefficients.T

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

    @cached_property
    def replicates(self) -> Array:
        """The coefficients with each block left out in turn."""
        return _jackknife(self.regression, self.instruments)

    @cached_property
    def draws(self) -> list[tuple[Array, Array]]:
        """Plants that are plausible, given the data."""
        return _draw(self.regression, self.coefficients, self.replicates)

    def draws_under_sensor_noise(self) -> list[tuple[Array, Array]]:
        regression = self.regression
        return _draw(regression, regression.coefficients(True), _jackknife(regression, True))

    @cached_property
    def _drawn_rates(self) -> Array:
        # A drawn plant has no special structure, so its gamma_c needs only its eigenvalues.
        moduli = np.abs([np.linalg.eigvals(A) for A, _ in self.draws])
        growth = 2 * np.log(np.maximum(moduli, 1))
        return -np.expm1(-np.maximum(growth.max(axis=1), growth.sum(axis=1) / self.B.shape[1]))

    def gamma_c_interval(self, level: float) -> tuple[float, float]:
        value = self.gamma_c.value
        if self.regression.exact:
            slack = max(1e-9, self.regression.precision)
            return max(value - slack, 0.0), min(value + slack, 1.0)
        if self.regression.spare_samples < 1:
            return 0.0, 1.0
        rates = self._drawn_rates
        low, high = np.quantile(rates, [(1 - level) / 2, (1 + level) / 2])
        # gamma_c has a corner at 0, where percentiles alone would miss a marginal plant.
        return float(min(low, value) if rates.all() else 0.0), float(max(high, value))


def _jackknife(regression: Regression, instruments: bool) -> Array:
    blocks = np.arange(len(regression.blocks))
    return np.array([regression.coefficients(instruments, blocks != block) for block in blocks])


def _draw(regression: Regression, centre: Array, replicates: Array) -> list[tuple[Array, Array]]:
    return [regression.model(one) for one in plausible(centre, replicates, _DRAWS)]


def plausible(centre: Array, replicates: Array, draws: int) -> Array:
    """Draws from Student's t about an estimate, with the jackknife covariance and a fixed seed."""
    count, random = len(replicates), np.random.default_rng(0)
    deviations = (replicates - replicates.mean(axis=0)) * ((count - 1) / count) ** 0.5
    weights = random.standard_normal((draws // 2, count))
    weights /= np.sqrt(random.chisquare(count - 1, (draws // 2, 1)) / (count - 1))
    return centre + np.tensordot(np.concatenate([weights, -weights]), deviations, 1)

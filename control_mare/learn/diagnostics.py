"""Figures and a picture that say how good the data and the fit are, and how large the noise is."""

import numpy as np

from .._util import TINY, Array, DataError, Picture, Plotted, Summarized, double_precision, plotting
from ..linalg import spectral_radius
from .experiment import excitation
from .fit import Fit
from .least_squares import lengths, quadratic, size_weights, unexplained
from .residuals import Residuals
from .variance import Variance, intercept

LOST_COMMAND = "the design assumes that a lost command leaves u0 applied, and not 0"

_SIMULATED = 3000  # the most held-out transitions to simulate
_DRAWN = 600  # the most of those in a panel
_TRAINING = 0.7  # the share of the log that the simulated model is fitted to


class Diagnostics(Summarized, Plotted):
    """See `QLearnResult.diagnostics`."""

    def __init__(self, fit: Fit, warnings: tuple[str, ...]) -> None:
        regression, (covariance, sensor, process) = fit.regression, _noise_sources(fit)
        self._fit, self.warnings, self.samples = fit, warnings, len(regression.rows)
        self.offset = tuple(np.split(fit.operating_point, [regression.p]))
        self.excitation, self.prediction_fit = excitation(regression), _prediction_fit(fit)
        self._held_out = actual, simulated = _held_out(fit)
        spread = lengths(actual - actual.mean(axis=0))
        self.simulation_fit = 1 - np.linalg.norm(simulated - actual, axis=0) / spread
        self.noise_std = np.sqrt(covariance.diagonal())
        self.sensor_std = self.process_std = None
        # The two sources cannot be told apart with lags, if coloured, or from single transitions.
        if regression.record.lags is None and regression.ages.any() and fit.estimator != "inputs":
            self.sensor_std, self.process_std = np.sqrt([sensor, process.diagonal().clip(min=0)])

    def _draw(self, picture: Picture) -> None:
        record = self._fit.regression.record
        with double_precision("check the fit"):
            residuals = Residuals(self._fit)
            checks = {"inputs": residuals.with_inputs, "errors": residuals.with_errors}
        axes = picture.panels(record._measured + 2, wide=True, shared=False)
        logged, simulated = (values[:_DRAWN].T for values in self._held_out)
        time = np.arange(logged.shape[1]) * float(record.dt)
        for i, axis in enumerate(axes[: record._measured]):
            picture.beside(axis, time, logged[i], "log", color="0.7", lw=2)
            picture.curve(axis, time, simulated[i], "simulation", ls="--", lw=1)
            part = f"in the held-out part (fit {self.simulation_fit[i]:.0%})"
            axis.set_xlabel(f"{plotting.time_label(record.dt)} {part}")
            axis.set_ylabel(plotting.literal(record._measured_labels[i]))
        for axis, (name, found) in zip(axes[record._measured :], checks.items(), strict=False):
            lags, scores = np.broadcast_arrays(found.lags[:, None, None], found.scores)
            outside = np.abs(scores) > found.band
            for shown, style in (~outside, ".C0"), (outside, "xC3"):
                axis.plot(lags[shown], scores[shown], style)
            axis.axhspan(-found.band, found.band, color="0.88", lw=0)
            axis.locator_params(axis="x", integer=True)
            axis.margins(y=0.5)  # so that the edges of the band show
            axis.set(xlabel=f"Lag of the older {name}", ylabel="Correlation,\nin standard errors")

    def _summary(self) -> list[str]:
        record = self._fit.regression.record
        measured, inputs = record._measured_labels, record.input_labels
        rows = [
            ("excitation", inputs, self.excitation, ".1%"),
            ("held-out fit, one step", measured, self.prediction_fit, ".1%"),
            ("held-out fit, simulation", measured, self.simulation_fit, ".1%"),
            ("noise std, one step", measured, self.noise_std, ".3g"),
            ("noise std, sensor", measured, self.sensor_std, ".3g"),
            ("noise std, process", measured, self.process_std, ".3g"),
        ]
        if (point := np.concatenate(self.offset)).any():
            rows.append(("operating point", measured + inputs, point, ".5g"))
        lines = [f"Diagnostics of {self.samples} transitions"]
        for title, labels, values, style in rows:
            if values is not None:
                cells = (f"{name}: {v:{style}}" for name, v in zip(labels, values, strict=True))
                lines.append(f"{title:26}{', '.join(cells)}")
        if self.offset[1].any():
            lines.append(LOST_COMMAND)
        return lines + [f"warning: {message}" for message in self.warnings]


def _prediction_fit(fit: Fit) -> Array:
    """1 - |error| / |deviation from the mean|, with each block predicted from the others."""
    regression, errors = fit.regression, []
    for block, coefficients in enumerate(fit.replicates):
        held_out = regression.split(regression.factors[block])
        errors.append(held_out.target - held_out.regressors @ coefficients.T)
    spread = lengths(unexplained(regression.all.target, regression.all.one))
    return 1 - np.linalg.norm(np.concatenate(errors), axis=0) / spread


def _held_out(fit: Fit) -> tuple[Array, Array]:
    """The measurements at the end of the log, and their simulation by a fit to the rest."""
    regression, record, p = fit.regression, fit.regression.record, fit.regression.p
    split = max(1, int(_TRAINING * len(regression.blocks)))
    coefficients = fit.without(slice(split, None))
    A, B = np.hsplit(regression.plant(coefficients), [regression.n])
    rows = np.concatenate(regression.blocks[split:])[:_SIMULATED]
    drive = record._inputs(rows) @ B.T
    if regression.fits_offset:
        drive[:, :p] += coefficients[:, 0]
    horizon = _horizon(fit, A)
    logged, simulated, age = record._states(rows), np.empty((len(rows), p)), 0
    x = logged[0]
    for i, row in enumerate(rows):
        if age == horizon or row != rows[i - 1] + 1:
            x, age = logged[i], 0
        x, age = A @ x + drive[i], age + 1
        simulated[i] = x[:p]
    return record._table[rows + 1, :p] + regression.centre[:p], simulated + regression.centre[:p]


def _horizon(fit: Fit, A: Array) -> int:
    """The steps after which a simulation starts afresh, as it has magnified the noise fivefold."""
    if fit.regression.record.lags is not None:  # errors in a history cancel, so norms mislead
        return max(1, int(np.log(5) / np.log(max(spectral_radius(A), 1 + 1e-9))))
    size = fit.regression.units[0]
    power, steps = A * size / size[:, None], 1
    while steps < _SIMULATED and np.linalg.norm(power := power @ power, 2) < 5:
        steps *= 2
    return steps


def _noise_sources(fit: Fit) -> tuple[Array, Array, Array]:
    """The error in a step is w + v[k+1] - A v[k]. Its covariance, v's variances, and w's."""
    regression, spare = fit.regression, fit.regression.spare_samples
    residual = regression.all.target - regression.all.regressors @ fit.coefficients.T
    total = residual.T @ residual / (spare if spare > 0 else np.nan)
    if fit.estimator != "iv":
        return total, np.zeros(regression.p), total
    # Successive errors have covariance -A V, for the diagonal covariance V of v.
    residuals = Residuals(fit)
    errors, pairs = residuals.errors, np.count_nonzero(regression.record._positions[residuals.rows])
    lagged = errors.T @ residuals.shifted(errors, 1) / pairs
    weighted = fit.A / lengths(errors)[:, None] ** 2
    scale = np.maximum((weighted * fit.A).sum(axis=0), TINY)
    sensor = np.clip(-(weighted * lagged).sum(axis=0) / scale, 0, total.diagonal())
    return total, sensor, total - np.diag(sensor) - (fit.A * sensor) @ fit.A.T


def process_noise(fit: Fit, variance: Variance | None) -> Array:
    """The covariance of w, on the model's state. With lags it drives the newest output alone."""
    regression = fit.regression
    if regression.spare_samples < 1:
        raise DataError("too few samples to measure the noise. Record more")
    total, _, process = _noise_sources(fit)
    if variance:
        process = variance.additive()
    elif regression.record._rates is not None:
        process = process - total + _without_losses(fit)
    units = np.sqrt(total.diagonal() + TINY)[:, None]
    values, vectors = np.linalg.eigh(process / units / units.T)
    process = (vectors * values.clip(min=0)) @ vectors.T * units * units.T
    return np.pad(process * (not regression.exact), (0, regression.n - regression.p))


def _without_losses(fit: Fit) -> Array:
    """The error's covariance at a command of zero, where a lost one makes no difference."""
    regression, record, p = fit.regression, fit.regression.record, fit.regression.p
    residuals = Residuals(fit, len(regression.rows))
    rows, one, errors = residuals.rows, residuals.data.one, residuals.errors
    commands = [record._inputs(rows - lag) + regression.centre[p:] for lag in range(record._depth)]
    weights = size_weights(np.hstack(commands))
    return intercept(errors * weights, np.hstack([one, *map(quadratic, commands)]) * weights**2)
